"""Likelihoods for outliers and for counts. They have no conjugate updates."""

import itertools
from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import scipy.stats
import torch
from torch import Tensor

from torchdemand.core.component import keep_indices
from torchdemand.core.param import SERIES, Param
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import DataError, check_flag
from torchdemand.modules.likelihoods.base import Gaussian, Likelihood, TargetScale
from torchdemand.priors import Gamma, LogNormal

_BETWEEN_ITEMS = 0.8
_MOST_ADDED_UP, _MOST_SEARCHED = 60.0, 1e7  # about the mean


class StudentTErrors(Gaussian):
    """As `Gaussian`, with t errors whose degrees of `freedom` are learned, above 2.

    Under a log target the mean is infinite, so predictions give the mean without the outliers.

    Args:
        target: the column to explain.
        log: take the target's log, so effects multiply. It must be positive, but see `mask_zeros`.
        noise: the prior of the errors' scale. By default it is set from the target's variation.
        freedom: the prior of the degrees of freedom. None is `Gamma(2, 0.1)`.
        shared_noise: true for a single noise, "item" for one per item, false for one per series.
        by_size: `size` is each series' own mean absolute target. False takes one common mean.
        mask_zeros: under a log target, treat zeros as missing.
        signed: the target's zero is arbitrary, so its `size` is eight times its standard deviation.
    """

    series_axes: ClassVar = {}

    def __init__(
        self,
        target: str,
        *,
        log: bool = False,
        noise: Prior | None = None,
        freedom: Prior | None = None,
        shared_noise: Any = False,
        by_size: bool = True,
        mask_zeros: bool = False,
        signed: bool = False,
    ) -> None:
        super().__init__(
            target,
            log=log,
            noise=noise,
            shared_noise=shared_noise,
            by_size=by_size,
            signed=signed,
            mask_zeros=mask_zeros,
        )
        self.freedom = Param(prior=freedom or Gamma(2.0, 0.1), bounds=(2, np.inf))

    def distribution(self, predictor: Tensor) -> dist.TorchDistribution:
        freedom = self.freedom()[..., None, None]
        return dist.StudentT(freedom, predictor, self.spread(), validate_args=False)

    def quantile(self, predictor: Tensor, probability: Tensor) -> Tensor:
        if self._own_distribution:
            return super().quantile(predictor, probability)
        standard = _by_scipy(scipy.stats.t.ppf, probability, self.freedom()[..., None, None])
        return self.to_units(predictor + self.spread() * standard)

    def _log_tail(self, predictor: Tensor, target: Tensor) -> Tensor:
        """The log chance of at least the target."""
        standard = (target - predictor) / self.spread()
        return _by_scipy(scipy.stats.t.logsf, standard, self.freedom()[..., None, None])


class NegativeBinomial(Likelihood):
    """Counts with mean `μ = exp(predictor)` and variance `μ + μ² / concentration`. Zeros are data.

    Args:
        target: a column of whole numbers, none negative.
        concentration: its prior, by default `LogNormal(2, 1.5)`. Large values approach Poisson.
        by_item: multiply the concentration by a factor for each item, or for each series if the
            panel has no items.
        fractions: allow amounts that are not whole, such as weights. The mean and the variance are
            as for counts, and quantiles are whole numbers.
    """

    log = True
    additive_errors = False
    series_axes: ClassVar = {"series_item": 0}
    series_item: Tensor

    def __init__(
        self,
        target: str,
        *,
        concentration: Prior | None = None,
        by_item: bool = False,
        fractions: bool = False,
    ) -> None:
        super().__init__(target)
        self.by_item = check_flag("by_item", by_item)
        self.fractions = check_flag("fractions", fractions)
        self.concentration = Param(prior=concentration or LogNormal(2.0, 1.5), signs=1)

    def setup(self, panel: Panel) -> None:
        counts = self._counts(panel)
        seen = ~np.isnan(counts)
        if not np.nansum(counts):
            raise DataError(f"Column {self.target!r} is always zero or blank.")
        size = np.maximum(masked_mean(counts, seen), 0.5 / seen.sum(-1).clip(1))
        logs = np.log(counts + 0.5)
        variation = float(np.sqrt(np.nanmean((logs - masked_mean(logs, seen)[:, None]) ** 2)))
        self.scale = TargetScale(size, np.ones_like(size), np.log(size), max(variation, 0.05), seen)
        if self.by_item:
            dims = {"item": panel.items} if panel.item else {SERIES: panel.series}
            self.concentration_factor = Param(dims, prior=LogNormal(0.0, _BETWEEN_ITEMS), signs=1)
            keep_indices(self, panel, "series_item")

    def prepare(self, panel: Panel) -> Tensor:
        return panel.tensor(self._counts(panel))

    def distribution(self, predictor: Tensor) -> dist.TorchDistribution:
        shape = self._concentration()
        return dist.NegativeBinomial(shape, logits=predictor - shape.log(), validate_args=False)

    def log_slope(self, scaled: Tensor) -> Tensor:
        return torch.zeros_like(scaled)

    def expected(self, predictor: Tensor) -> Tensor:
        return super().expected(predictor) if self._own_distribution else predictor.exp()

    def quantile(self, predictor: Tensor, probability: Tensor) -> Tensor:
        if self._own_distribution:
            return super().quantile(predictor, probability)
        shape = self._concentration()
        return _by_scipy(_count_quantile, probability, shape, (shape.log() - predictor).sigmoid())

    def _log_tail(self, predictor: Tensor, target: Tensor) -> Tensor:
        """The log chance of at least the target."""
        shape = self._concentration()
        success = (shape.log() - predictor).sigmoid()
        return _by_scipy(scipy.stats.nbinom.logsf, target - 1, shape, success).clamp_min(-700)

    def _concentration(self) -> Tensor:
        shape = self.concentration()[..., None, None]
        if not self.by_item:
            return shape
        factor = self.concentration_factor
        return (
            shape
            * (factor()[..., self.series_item] if "item" in factor.dims else factor())[..., None]
        )

    def _counts(self, panel: Panel) -> np.ndarray:
        values = panel.numbers(self.target)
        odd = (values < 0) | ((values % 1 > 0) & (not self.fractions))
        panel.reject(self.target, odd, "is not a count", "Round it, or use another likelihood.")
        return panel.spread(values, np.nan)


def _count_quantile(probability: np.ndarray, shape: np.ndarray, success: np.ndarray) -> np.ndarray:
    """As SciPy's, which is some fifty times slower than adding up the chances of small counts."""
    arrays = np.broadcast_arrays(probability, shape, success)
    left, shape, success = (each.ravel() for each in arrays)
    odds = (1 - success) / success.clip(1e-300)
    found, size = np.zeros(len(left)), odds * np.maximum(shape, 1)
    is_small, is_huge = size < _MOST_ADDED_UP, ~(size < _MOST_SEARCHED)
    rest = ~(is_small | is_huge)
    found[rest] = scipy.stats.nbinom.ppf(*(x[rest] for x in (left, shape, success)))
    # A prior can give means for which SciPy's search never ends. Such counts are nearly gamma.
    found[is_huge] = (scipy.stats.gamma.ppf(left[is_huge], shape[is_huge]) * odds[is_huge]).round()
    at = np.flatnonzero(is_small)
    left, shape, failure, chance = left[at], shape[at], 1 - success[at], success[at] ** shape[at]
    for count in itertools.count(1):
        left = left - chance
        # Far in the tail, rounding may keep the chances from ever adding up.
        going = np.flatnonzero((left > 0) & (chance > 1e-300))
        if not len(going):
            break
        at, left, shape, failure = at[going], left[going], shape[going], failure[going]
        found[at], chance = count, chance[going] * failure * (shape + count - 1) / count
    return found.reshape(arrays[0].shape)


def _by_scipy(function: Any, *arguments: Tensor) -> Tensor:
    """Call a SciPy quantile function, since torch has none for these distributions."""
    values = function(*(each.detach().double().cpu().numpy() for each in arguments))
    return torch.from_numpy(values).to(arguments[-1])
