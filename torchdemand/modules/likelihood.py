"""Likelihoods: how the sum of the terms, the predictor, gives rise to the target."""

from dataclasses import dataclass

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchdemand.core.component import Component, constant
from torchdemand.core.param import SERIES, Param
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import DataError, check_flag, listing
from torchdemand.priors import HalfNormal


@dataclass(frozen=True)
class TargetScale:
    """What a term needs to know about the target to scale its inputs and default priors."""

    size: np.ndarray  # [series] mean absolute target
    unit: np.ndarray  # [series] user units per unit of the predictor; 1 on a log scale
    level: np.ndarray  # [series] mean of the scaled target
    variation: float  # standard deviation of the scaled target within series


class Likelihood(Component):
    """The law of the target, `[..., series, period]`, given a predictor of the same shape."""

    scale: TargetScale

    def __init__(self, target: str) -> None:
        super().__init__()
        self.target = target

    def setup(self, panel: Panel) -> None:
        """Set `scale` and declare parameters, from the training data."""
        raise NotImplementedError

    def prepare(self, panel: Panel) -> Tensor:
        """The target as `distribution` sees it, with NaN where it is missing."""
        raise NotImplementedError

    def distribution(self, predictor: Tensor) -> dist.TorchDistribution:
        raise NotImplementedError

    def to_units(self, scaled: Tensor) -> Tensor:
        """Undo `prepare`."""
        raise NotImplementedError

    def log_slope(self, scaled: Tensor) -> Tensor:
        """log |d to_units / d scaled|, which turns a density into one in the user's units."""
        raise NotImplementedError

    def expected(self, predictor: Tensor) -> Tensor:
        """The mean of the target, in the user's units."""
        raise NotImplementedError

    def quantile(self, predictor: Tensor, probability: Tensor) -> Tensor:
        """A quantile of the target, in the user's units."""
        return self.to_units(self.distribution(predictor).icdf(probability))


class Gaussian(Likelihood):
    """y / size ~ N(predictor, noise²), or log y ~ N(predictor, noise²).

    `size` is each series' mean absolute target, or one common mean with `by_size=False`. Each
    series has its own `noise` (the paper's σ) unless `shared_noise` is set.
    """

    unit: Tensor

    def __init__(
        self,
        target: str,
        *,
        log: bool = False,
        noise: Prior | None = None,
        shared_noise: bool = False,
        by_size: bool = True,
    ) -> None:
        super().__init__(target)
        self.log = check_flag("log", log)
        self.shared_noise = check_flag("shared_noise", shared_noise)
        self.by_size = check_flag("by_size", by_size)
        self._priors = (noise,)

    def setup(self, panel: Panel) -> None:
        values = self._values(panel)
        seen = ~np.isnan(values)
        size = masked_mean(np.abs(values), seen)
        if (size == 0).any():
            empty = [label for label, s in zip(panel.series, size, strict=True) if s == 0]
            where = f" for {listing(empty)}" if len(size) > 1 else ""
            raise DataError(
                f"Column {self.target!r} is always zero or blank{where}. Drop those rows."
            )
        if not self.by_size:
            size = np.full_like(size, size.mean())
        unit = np.ones_like(size) if self.log else size
        scaled = np.log(values) if self.log else values / size[:, None]
        level = masked_mean(scaled, seen)
        variation = float(np.sqrt(np.nanmean((scaled - level[:, None]) ** 2)))
        if variation < 1e-12:
            raise DataError(
                f"Column {self.target!r} never varies over time: there are too few periods, or it "
                "is not the target."
            )
        self.scale = TargetScale(size, unit, level, variation)
        self.register_buffer("unit", constant(unit[:, None]))
        shared = self.shared_noise or len(size) == 1
        self.noise = Param(
            {} if shared else {SERIES: panel.series},
            prior=self._priors[0] or HalfNormal(variation, relative=True),
            signs=1,
            unit=unit.mean() if shared else unit,
        )

    def prepare(self, panel: Panel) -> Tensor:
        values = self._values(panel)
        return panel.tensor(np.log(values) if self.log else values) / self.unit

    def spread(self) -> Tensor:
        """The noise, `[..., series or 1, 1]`."""
        return self.noise()[..., None] if self.noise.shape else self.noise()[..., None, None]

    def distribution(self, predictor: Tensor) -> dist.TorchDistribution:
        return dist.Normal(predictor, self.spread(), validate_args=False)

    def to_units(self, scaled: Tensor) -> Tensor:
        return scaled.exp() if self.log else scaled * self.unit

    def log_slope(self, scaled: Tensor) -> Tensor:
        return scaled if self.log else self.unit.log().expand_as(scaled)

    def expected(self, predictor: Tensor) -> Tensor:
        # exp(predictor) alone would be the median.
        return self.to_units(
            predictor + 0.5 * torch.square(self.spread()) if self.log else predictor
        )

    def _values(self, panel: Panel) -> np.ndarray:
        if self.log:
            bad = panel.numbers(self.target) <= 0
            remedy = "A log target must be positive: blank those values, or model the level."
            panel.reject(self.target, bad, "is zero or negative", remedy)
        return panel.array(self.target)
