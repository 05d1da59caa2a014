"""The noise in log units, measured on rows without promotion so that it can be simulated.

In promoted rows, noise cannot be told from real differences between promotions. The other rows
have noise alone. It is a sum of four shocks a period, each of which may persist: one for the whole
chain, one for each store, one for each item, and one for each series.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.signal
import scipy.sparse

from torchdemand.data.panel import Panel

_PRIOR_ROWS = 10  # a variance from few rows leans on the usual one, as if that had this many
_LEAST_OWN = 0.1  # no series' own variance is below this share of the usual one
_MOST_PERSISTENCE = 0.95
_SWEEPS = 10
_TRIALS = 20


@dataclass(frozen=True)
class Layout:
    """Which rows share a shock."""

    series: np.ndarray  # by row
    period: np.ndarray  # by row
    periods: int
    sharers: list[np.ndarray]  # each series' chain, store, item and own number

    @classmethod
    def of(cls, panel: Panel) -> "Layout":
        count, periods = panel.shape
        sharers = [np.zeros(count, int), panel.series_group, panel.series_item, np.arange(count)]
        return cls(panel.row_series, panel.row_period, periods, sharers)

    def items(self, rows: np.ndarray) -> np.ndarray:
        return self.sharers[2][self.series[rows]]

    def series_sums(self, rows: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Each series' sum of `values` over these rows, or else its number of them."""
        return np.bincount(self.series[rows], values, len(self.sharers[0]))

    def covariances(self, rows: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """`[shock, lag]`: each shock's variance, and its covariance with the next period's."""
        products, pairs = (self._products(rows, each) for each in (residuals, np.ones(len(rows))))
        means = products / np.maximum(pairs, 1)
        chain = means[0]
        # With one store or one item, two shocks are the same thing and only one of them counts.
        store, item = (means[1:3] - chain) * (pairs[1:3] > 0)
        return np.array([chain, store, item, means[3] - chain - store - item])

    def _products(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Sums of products over pairs that share nothing, only a store, only an item, and both."""
        totals = []
        for sharer in self.sharers:
            cell = sharer[self.series[rows]] * self.periods + self.period[rows]
            sums = np.bincount(cell, values, (sharer.max() + 1) * self.periods)
            sums = sums.reshape(-1, self.periods)
            totals.append([np.sum(sums**2), np.sum(sums[:, 1:] * sums[:, :-1])])
        every, store, item, both = np.array(totals)
        return np.array([every - store - item + both, store - both, item - both, both])


@dataclass(frozen=True)
class Noise:
    """Normal AR(1) shocks to log units."""

    layout: Layout
    covariances: np.ndarray  # as `Layout.covariances` gives them, so some may be negative
    own_ratio: np.ndarray  # each series' own variance over the usual one

    @classmethod
    def of(cls, layout: Layout, rows: np.ndarray, residuals: np.ndarray) -> "Noise":
        """The noise that these rows' residuals show."""
        covariances = layout.covariances(rows, residuals)
        usual, own = np.mean(residuals**2), covariances[3, 0]
        squares, counts = layout.series_sums(rows, residuals**2), layout.series_sums(rows)
        excess = (squares - counts * usual) / (counts + _PRIOR_ROWS)
        ratio = np.maximum(1 + excess / own, _LEAST_OWN) if own > 0 else np.ones(len(counts))
        return cls(layout, covariances, ratio)

    def variances(self, rows: np.ndarray) -> tuple[float, np.ndarray]:
        """The variances of the two parts that `draw` gives, for these rows."""
        chain, store, item, own = np.maximum(self.covariances[:, 0], 0)
        return chain + item, store + own * self.own_ratio[self.layout.series[rows]]

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Noise for every row, in two parts: what all stores share, and what is local to one."""
        layout, shocks = self.layout, []
        for sharer, (variance, lagged) in zip(layout.sharers, self.covariances, strict=True):
            persistence = np.clip(lagged / variance, 0, _MOST_PERSISTENCE) if variance > 0 else 0
            steps = rng.standard_normal((sharer.max() + 1, layout.periods))
            steps[:, 1:] *= np.sqrt(1 - persistence**2)
            paths = scipy.signal.lfilter([np.sqrt(max(variance, 0))], [1, -persistence], steps)
            shocks.append(paths[sharer[layout.series], layout.period])
        chain, store, item, own = shocks
        return chain + item, store + own * np.sqrt(self.own_ratio)[layout.series]

    def growth_in_promotions(
        self,
        rows: np.ndarray,
        offers: np.ndarray,
        log_lift: np.ndarray,
        depth: np.ndarray,
        rng: np.random.Generator,
    ) -> float:
        """How many times larger the local noise is in these promoted rows than in the others.

        Stores that ran the same offer would have the same lift but for local noise, their usual
        response and their discount's depth. So their scatter is set against simulated noise's.
        """
        simulated = [self.draw(rng)[1][rows] for _ in range(_TRIALS)]
        left = _without_means(np.c_[depth, log_lift, *simulated], offers, self.layout.series[rows])
        depth, left = left[:, :1], left[:, 1:]
        if np.abs(depth).max() > 1e-6:
            left = left - depth @ np.linalg.lstsq(depth, left, rcond=None)[0]
        squares = np.sum(left**2, axis=0) + _PRIOR_ROWS * self.variances(rows)[1].mean()
        return float(np.sqrt(squares[0] / squares[1:].mean())) if squares[1:].any() else 1.0


def _without_means(values: np.ndarray, *groupings: np.ndarray) -> np.ndarray:
    """What is left of each column after an effect for every group of every grouping."""
    members: list[Any] = [
        scipy.sparse.csr_matrix((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        for codes in groupings
    ]
    for _ in range(_SWEEPS):
        for codes, member in zip(groupings, members, strict=True):
            values = values - (member @ values)[codes] / np.bincount(codes)[codes, None]
    return values
