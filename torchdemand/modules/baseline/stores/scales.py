"""The scales of a store baseline, as multiples of the noise, and the covariances that they give."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.state_space.process import yearly_spectra

#: The priors' medians. A level's is its drift in a year, and a trend's its slope.
#: `shock` lasts a period, and `deal` is a further one per unit of the stores' mean price cut.
SHARED = {
    "level": 0.5,
    "passing": 0.3,
    "smooth": 0.4,
    "sharp": 0.2,
    "trend": 0.2,
    "shock": 0.3,
    "deal": 1.5,
}
#: `offset` is a store's constant, `slope` its own part of the elasticity, and `small` further noise
#: whose variance is inversely proportional to the store's sales, as that of a count's log is.
OWN = {"level": 0.3, "passing": 0.3, "smooth": 0.1, "offset": 1.5, "slope": 0.7, "small": 0.4}
_OWN_WAVES = (1, 2, 3)


class Own(NamedTuple):
    """The standard deviations of `OWN`, and the passing part's persistence."""

    level: Tensor
    passing: Tensor
    smooth: Tensor
    offset: Tensor
    slope: Tensor
    small: Tensor
    persistence: Tensor

    def white(self, smallness: Tensor) -> Tensor:
        """Each series' white variance."""
        return 1 + self.small**2 * smallness


class Calendar(NamedTuple):
    """Where some consecutive periods lie in the year."""

    season: Tensor  # [period]
    clock: Tensor  # [period] what the trend multiplies
    by_lag: Tensor  # [2, season] the smooth and the sharp covariance of seasons so far apart
    waves: Tensor  # as in `Periods`

    @classmethod
    def of(
        cls, season: np.ndarray, seasons: int, clock: np.ndarray, device: torch.device
    ) -> "Calendar":
        spectra = yearly_spectra(seasons)[:2]
        orders = np.array([order for order in _OWN_WAVES if 2 * order < seasons], dtype=np.int64)
        angles = 2 * math.pi * np.outer(season, orders) / seasons
        sizes = np.sqrt(2 * spectra[0, orders] / seasons)
        waves = np.hstack([sizes * np.cos(angles), sizes * np.sin(angles)])
        arrays = season, clock, np.fft.ifft(spectra).real, waves
        return cls(*(torch.from_numpy(x.copy()).to(device) for x in arrays))


@dataclass(frozen=True)
class Periods:
    """The covariances over some consecutive periods, at scales of one."""

    lag: Tensor  # [period, period] how many periods apart
    fixed: Tensor  # [4, period, period] level, smooth, sharp and trend
    waves: Tensor  # [period, wave] a root of a series' own smooth yearly covariance
    per_year: float

    @classmethod
    def of(cls, calendar: Calendar, per_year: float) -> "Periods":
        season, clock, by_lag, waves = calendar
        time = torch.arange(len(season), device=season.device)[:, None]
        yearly = by_lag[:, (season[:, None] - season) % by_lag.shape[1]]
        fixed = [time.minimum(time.T).to(clock) / per_year, *yearly, clock[:, None] * clock]
        return cls((time - time.T).abs(), torch.stack(fixed), waves, per_year)

    def passing(self, persistence: Tensor) -> Tensor:
        return (persistence ** self.lag[0])[self.lag]

    def shared(
        self, scales: Tensor, persistence: Tensor, depth: Tensor, jumps: Tensor | None = None
    ) -> Tensor:
        """`[cluster, period, period]`, from `[cluster, part]` and the mean cut by period.

        `jumps` has the variances of steps and of outliers, `[2, cluster, period]`.
        """
        parts = torch.cat([self.fixed[:1], self.passing(persistence)[None], self.fixed[1:]])
        variances = scales.square()
        shocks = variances[:, -2, None] + variances[:, -1, None] * depth.square()
        lasting = (variances[:, :-2] @ parts.flatten(1)).unflatten(1, self.lag.shape)
        if jumps is not None:
            so_far = jumps[0].cumsum(1)
            lasting, shocks = (
                lasting + so_far[:, None].minimum(so_far[..., None]),
                shocks + jumps[1],
            )
        return lasting + shocks.diag_embed()

    def own(self, own: Own) -> Tensor:
        """`[period, period]`: a series' level, passing and yearly parts."""
        moving = own.level**2 * self.fixed[0] + own.passing**2 * self.passing(own.persistence)
        return moving + own.smooth**2 * self.waves @ self.waves.T

    def loadings(self, own: Own, price: Tensor) -> Tensor:
        """`[series, period, k]`: the columns of the offset, the slope and the yearly waves."""
        steady = torch.stack([own.offset.expand_as(price), own.slope * price], -1)
        return torch.cat([steady, (own.smooth * self.waves).expand(len(price), -1, -1)], -1)
