"""Likelihoods for outliers and for counts. They have no conjugate updates."""

from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import scipy.stats
import torch
from torch import Tensor

from torchdemand.core.param import Param
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import DataError
from torchdemand.modules.likelihoods.base import Gaussian, Likelihood, TargetScale
from torchdemand.priors import Gamma, LogNormal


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


class NegativeBinomial(Likelihood):
    """Counts with mean `μ = exp(predictor)` and variance `μ + μ² / concentration`. Zeros are data.

    Args:
        target: a column of whole numbers, none negative.
        concentration: its prior, by default `LogNormal(2, 1.5)`. Large values approach Poisson.
    """

    log = True
    additive_errors = False
    series_axes: ClassVar = {}

    def __init__(self, target: str, *, concentration: Prior | None = None) -> None:
        super().__init__(target)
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

    def prepare(self, panel: Panel) -> Tensor:
        return panel.tensor(self._counts(panel))

    def distribution(self, predictor: Tensor) -> dist.TorchDistribution:
        shape = self.concentration()[..., None, None]
        return dist.NegativeBinomial(shape, logits=predictor - shape.log(), validate_args=False)

    def log_slope(self, scaled: Tensor) -> Tensor:
        return torch.zeros_like(scaled)

    def expected(self, predictor: Tensor) -> Tensor:
        return super().expected(predictor) if self._own_distribution else predictor.exp()

    def quantile(self, predictor: Tensor, probability: Tensor) -> Tensor:
        if self._own_distribution:
            return super().quantile(predictor, probability)
        shape = self.concentration()[..., None, None]
        success = (shape.log() - predictor).sigmoid()
        return _by_scipy(scipy.stats.nbinom.ppf, probability, shape, success)

    def _counts(self, panel: Panel) -> np.ndarray:
        values = panel.numbers(self.target)
        odd = (values < 0) | (values % 1 > 0)
        panel.reject(self.target, odd, "is not a count", "Round it, or use another likelihood.")
        return panel.spread(values, np.nan)


def _by_scipy(function: Any, *arguments: Tensor) -> Tensor:
    """Call a SciPy quantile function, since torch has none for these distributions."""
    values = function(*(each.detach().double().cpu().numpy() for each in arguments))
    return torch.from_numpy(values).to(arguments[-1])
