"""A wild bootstrap of the differences between stores' own least-squares effects.

A replicate flips the sign of each period's residuals, in all stores and series at once, so it keeps
each period's size and every correlation between the errors. The series are then rebuilt with the
same dynamics in every store. Keeping the observed lags instead would miss part of least squares'
error in a short sample, which adds up over many effects to false verdicts.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdemand.analysis.var.sample import TrainingSeries
from torchdemand.inference.var.bootstrap import rebuilt

_TINY = 1e-12  # series have unit spread, so this only keeps equal stores from giving 0 / 0
_BATCH_NUMBERS = 300_000
_BINS, _BIN_WIDTH = 2000, 0.01  # a histogram of t ratios, which are too many to keep


@dataclass(frozen=True)
class Contrasts:
    """Differences between stores' effects, by pair of stores in the order of `triu_indices`."""

    difference: np.ndarray  # [pair, tested effect]
    sd: np.ndarray
    critical: np.ndarray  # [pair]: the interval's half-width, in standard errors
    squares: np.ndarray  # [pair, the data and then each replicate]: the mean squared t ratio
    largest: np.ndarray  # the same for the largest t ratio


class _OwnEstimates:
    """Least squares for each store by itself, on `values[replicate, store, period, variable]`."""

    def __init__(self, sample: TrainingSeries, values: Tensor) -> None:
        regression = sample.regression(values)
        self.weights = regression.x @ torch.linalg.inv(regression.gram)
        self.b = regression.y.mT @ self.weights
        # Leave-one-out errors, since plain residuals hide the size of the most volatile periods.
        others = sample.others * sample.rows[..., None]
        through_others = (others * torch.linalg.pinv(others, rtol=1e-9).mT).sum(-1)
        leverage = (self.weights * regression.x).sum(-1) + through_others
        self.errors = regression.residuals(self.b) / (1 - leverage).clamp_min(1e-6)[..., None]

    def by_pair(self, tested: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each store's differences from the later stores, with sandwich standard errors.

        Both are `[later store, replicate, effect]`.
        """
        b, errors, weights = (
            x.transpose(0, 1).contiguous() for x in (self.b, self.errors, self.weights)
        )
        variance = errors.square().mT @ weights.square()
        for store in range(len(b) - 1):
            later = slice(store + 1, None)
            covariance = (errors[store] * errors[later]).mT @ (weights[store] * weights[later])
            sd = (variance[store] + variance[later] - 2 * covariance).clamp_min(_TINY).sqrt()
            yield (b[store] - b[later]).flatten(-2)[..., tested], sd.flatten(-2)[..., tested]


def contrasts(
    sample: TrainingSeries, tested: Tensor, level: float, replicates: int, seed: int
) -> Contrasts:
    """Compare all pairs of stores on the effects at the flat positions `tested`."""
    own = _OwnEstimates(sample, sample.values[None])
    difference, sd = (torch.cat(x)[:, 0] for x in zip(*own.by_pair(tested), strict=True))
    summaries = [_mean_square_and_max((difference.abs() / sd)[:, None])]
    counts = sd.new_zeros(len(sd), _BINS, dtype=torch.int64)
    for values in _replicates(sample, own.errors, replicates, seed):
        pairs = _OwnEstimates(sample, values).by_pair(tested)
        ratios = torch.cat([gap.abs() / error for gap, error in pairs])
        summaries.append(_mean_square_and_max(ratios))
        bins = (ratios.flatten(1) / _BIN_WIDTH).clamp_max(_BINS - 1).long()
        counts.scatter_add_(1, bins, torch.ones_like(bins))
    below = counts.cumsum(1) < level * replicates * len(tested)
    critical = (below.sum(1).numpy() + 1) * _BIN_WIDTH
    return Contrasts(difference.numpy(), sd.numpy(), critical, *torch.cat(summaries, -1).numpy())


def _mean_square_and_max(ratios: Tensor) -> Tensor:
    return torch.stack([ratios.square().mean(-1), ratios.amax(-1)])


def _replicates(
    sample: TrainingSeries, errors: Tensor, replicates: int, seed: int
) -> Iterator[Tensor]:
    """Batches of series in which no stores differ."""
    regression = sample.regression()
    common = regression.pooled()
    drift = sample.others @ regression.others(common).mT
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (replicates, 1, errors.shape[-2], 1))
    for batch in torch.from_numpy(signs).split(max(_BATCH_NUMBERS // errors.numel(), 1)):
        yield rebuilt(sample.values, common, drift + batch * errors, sample.rows)
