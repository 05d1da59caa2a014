"""The Gaussian process of the moving baseline, and how it lies over a panel.

One *copy* of the process is level + passing + yearly + trend + white noise, where the level is a
random walk and the passing part is AR(1). Series s has its own copy, times its noise σ[s]. A
*cluster* of series, such as one item's regions, adds one shared copy.

On a full panel the mean over the cluster, weighted by 1 / σ², and the deviations from that mean are
independent processes of the same kind. So the density takes time linear in the series and periods.
"""

from typing import NamedTuple

import numpy as np

#: The places in a vector of settings. All but the last are variances, which add across copies.
WHITE, LEVEL, PASSING, SMOOTH, SHARP, CONSTANT, TREND, PERSISTENCE = range(8)

WEEKS = 365.25 / 7  # in a year
_SMOOTH_WAVES = 2.5  # cycles a year, above which the smooth part fades


class Grid(NamedTuple):
    """Which series belong together, and what the calendar says of each period."""

    members: np.ndarray  # the series that have data, cluster by cluster
    starts: np.ndarray  # [cluster + 1] where each begins in `members`
    seen: np.ndarray  # [cluster, period] any of its series has data
    season: np.ndarray  # [period] its place in the year
    clock: np.ndarray  # [period] what the trend multiplies
    waves: np.ndarray  # [frequency, season] cosines, which diagonalise the yearly covariance
    spectra: np.ndarray  # [3, frequency] of the smooth, the sharp and the constant part

    @classmethod
    def of(
        cls,
        observed: np.ndarray,
        cluster: np.ndarray,
        season: np.ndarray,
        seasons: int,
        clock: np.ndarray,
    ) -> "Grid":
        members = np.flatnonzero(observed.any(1))
        members = members[np.argsort(cluster[members], kind="stable")]
        starts = np.flatnonzero(np.diff(cluster[members], prepend=-1, append=-1))
        seen = np.logical_or.reduceat(observed[members], starts[:-1])
        waves = np.cos(2 * np.pi * np.outer(np.arange(seasons), np.arange(seasons)) / seasons)
        return cls(members, starts, seen, season, clock, waves, yearly_spectra(seasons))

    def gaps(self, observed: np.ndarray) -> np.ndarray:
        """`[series, period]`: where a series lacks a period that others of its cluster have."""
        needed = np.zeros_like(observed)
        needed[self.members] = self.seen.repeat(np.diff(self.starts), 0)
        return needed & ~observed


def hartley_basis(seasons: int) -> np.ndarray:
    """cos + sin, which is real and orthonormal, and diagonalises a symmetric circulant."""
    angles = 2 * np.pi * np.outer(*[np.arange(seasons)] * 2) / seasons
    return (np.cos(angles) + np.sin(angles)) / seasons**0.5


def yearly_spectra(seasons: int) -> np.ndarray:
    """The eigenvalues of each part's covariance over the seasons, at a variance of one."""
    waves = np.minimum(np.arange(seasons), seasons - np.arange(seasons))
    smooth = (waves > 0) / (1 + (waves / _SMOOTH_WAVES) ** 2) ** 2
    return np.stack([smooth / max(smooth.mean(), 1e-9), waves > 0, seasons * (waves == 0)])
