"""The noise in log units, measured on rows without promotion so that it can be simulated.

In promoted rows, noise cannot be told from real differences between promotions. The other rows
have noise alone. It is a sum of four shocks a period, each of which may persist: one for the whole
chain, one for each store, one for each item, and one for each series.
"""

import numpy as np
import scipy.signal

from torchdemand.analysis.discrete import summing_matrix
from torchdemand.data.panel import Panel

_PRIOR_ROWS = 10  # a series' variance is shrunk toward the pooled one, which weighs this much
_LEAST_RATIO = 0.1  # of a series' own variance to the pooled one
_MOST_PERSISTENCE = 0.95
_BACKFITTING_ROUNDS = 10
_SIMULATIONS = 20


class Noise:
    """Normal AR(1) shocks to log units, estimated from the `residuals` of the `unpromoted` rows.

    Attributes:
        covariances: the estimates from `covariances_of`, which may be negative.
        own_ratio: each series' own variance over the pooled one.
    """

    def __init__(
        self, panel: Panel, unpromoted: np.ndarray, residuals: np.ndarray, rng: np.random.Generator
    ) -> None:
        count, self.periods = panel.shape
        self.series, self.period = panel.row_series, panel.row_period
        self.unpromoted, self.rng = unpromoted, rng
        #: For the chain's, stores', items' and series' shocks, which one each series gets.
        self.codes = [np.zeros(count, int), panel.series_group, panel.series_item, np.arange(count)]
        self.covariances = self.covariances_of(residuals)
        pooled, own = np.mean(residuals**2), self.covariances[3, 0]
        squares = np.bincount(self.series[unpromoted], residuals**2, count)
        counts = np.bincount(self.series[unpromoted], minlength=count)
        excess = (squares - counts * pooled) / (counts + _PRIOR_ROWS)
        self.own_ratio = np.maximum(1 + excess / own, _LEAST_RATIO) if own > 0 else np.ones(count)

    def covariances_of(self, residuals: np.ndarray) -> np.ndarray:
        """`[shock, lag]`: each shock's variance, and its covariance with the next period's."""
        products, pairs = self._products(residuals), self._products(np.ones(len(residuals)))
        means = products / np.maximum(pairs, 1)
        chain = means[0]
        # With one store or one item, two shocks are the same thing and only one of them counts.
        store, item = (means[1:3] - chain) * (pairs[1:3] > 0)
        return np.array([chain, store, item, means[3] - chain - store - item])

    def _products(self, values: np.ndarray) -> np.ndarray:
        """Sums of products over row pairs that share nothing, only a store, only an item, both."""
        rows, totals = self.unpromoted, []
        for code in self.codes:
            cell = code[self.series[rows]] * self.periods + self.period[rows]
            sums = np.bincount(cell, values, (code.max() + 1) * self.periods)
            sums = sums.reshape(-1, self.periods)
            totals.append([np.sum(sums**2), np.sum(sums[:, 1:] * sums[:, :-1])])
        every, store, item, both = np.array(totals)
        return np.array([every - store - item + both, store - both, item - both, both])

    def variances(self, rows: np.ndarray) -> tuple[float, np.ndarray]:
        """The variances of the two parts that `draw` gives, for these rows."""
        chain, store, item, own = np.maximum(self.covariances[:, 0], 0)
        return chain + item, store + own * self.own_ratio[self.series[rows]]

    def draw(self) -> tuple[np.ndarray, np.ndarray]:
        """Noise for every row, in two parts: what all stores share, and what is local to one."""
        shocks = []
        for code, (variance, lagged) in zip(self.codes, self.covariances, strict=True):
            persistence = np.clip(lagged / variance, 0, _MOST_PERSISTENCE) if variance > 0 else 0
            steps = self.rng.standard_normal((code.max() + 1, self.periods))
            steps[:, 1:] *= np.sqrt(1 - persistence**2)
            paths = scipy.signal.lfilter([np.sqrt(max(variance, 0))], [1, -persistence], steps)
            shocks.append(paths[code[self.series], self.period])
        chain, store, item, own = shocks
        return chain + item, store + own * np.sqrt(self.own_ratio)[self.series]

    def scale_in_promotions(
        self, rows: np.ndarray, offers: np.ndarray, log_lift: np.ndarray, depth: np.ndarray
    ) -> float:
        """How many times larger the local noise is in these promoted rows than in the others.

        Stores that ran the same offer would have the same lift but for local noise, their usual
        response and their discount's depth. What remains is compared with simulated noise.
        """
        simulated = [self.draw()[1][rows] for _ in range(_SIMULATIONS)]
        left = _without_means(np.c_[depth, log_lift, *simulated], offers, self.series[rows])
        depth, left = left[:, :1], left[:, 1:]
        if np.abs(depth).max() > 1e-6:
            left = left - depth @ np.linalg.lstsq(depth, left, rcond=None)[0]
        squares = np.sum(left**2, axis=0) + _PRIOR_ROWS * self.variances(rows)[1].mean()
        return float(np.sqrt(squares[0] / squares[1:].mean())) if squares[1:].any() else 1.0


def _without_means(values: np.ndarray, *groupings: np.ndarray) -> np.ndarray:
    """Each column's residuals after a fixed effect for every group of every grouping."""
    members = [summing_matrix(codes) for codes in groupings]
    for _ in range(_BACKFITTING_ROUNDS):
        for codes, member in zip(groupings, members, strict=True):
            values = values - (member @ values)[codes] / np.bincount(codes)[codes, None]
    return values
