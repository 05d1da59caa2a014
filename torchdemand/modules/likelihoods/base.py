"""Likelihoods: how the sum of the terms, the predictor, gives rise to the target."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchdemand.core.component import Component, constant, keep_indices
from torchdemand.core.overrides import overrides
from torchdemand.core.param import SERIES, Param
from torchdemand.core.prior import Prior
from torchdemand.data.frames import as_name
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.data.series import log_target
from torchdemand.errors import DataError, check_flag, listing
from torchdemand.priors import HalfNormal, RootInverseGamma

# The usual ratio of mean to standard deviation in sales, for which the default priors were set.
_SIZE_IN_DEVIATIONS = 8.0


@dataclass(frozen=True)
class TargetScale:
    """What a term needs to know about the target to scale its inputs and default priors."""

    size: np.ndarray  # [series] mean absolute target
    unit: np.ndarray  # [series] user units per unit of the predictor; 1 on a log scale
    level: np.ndarray  # [series] mean of the scaled target
    variation: float  # standard deviation of the scaled target within series
    known: np.ndarray  # [series, period] where the target has a value


class Likelihood(Component):
    """The distribution of the target given the predictor, both `[..., series, period]`.

    A subclass gives `setup`, `prepare`, `distribution`, `to_units`, `log_slope` and `expected`.

    Args:
        target: the column to explain.

    Attributes:
        mask_zeros: true if a target of zero counts as missing.
        additive_errors: false if the errors are not on the predictor's own scale, as with counts.
        joins_items: true if the errors of a group's items are correlated; see `correlated`.
        series_axes: as for a `Term`: if the series' errors are independent, the series axis of each
            buffer that the density reads.
    """

    scale: TargetScale
    mask_zeros = False
    additive_errors = True
    joins_items = False
    series_axes: ClassVar[Mapping[str, int] | None] = None

    def __init__(self, target: str) -> None:
        super().__init__()
        self.target = as_name(target)

    @property
    def targets(self) -> list[str]:
        """The columns it explains. Several have an axis of their own, before the series."""
        return [self.target]

    def setup(self, panel: Panel) -> None:
        """Set `scale` and declare parameters, from the training data.

        Args:
            panel: the training data, from which all scaling is learned.
        """
        raise NotImplementedError

    def prepare(self, panel: Panel) -> Tensor:
        """The target as `distribution` sees it, with NaN where it is missing.

        Args:
            panel: any rows on the training series, with the target column.
        """
        raise NotImplementedError

    def distribution(self, predictor: Tensor) -> dist.TorchDistribution:
        """The Pyro distribution of each cell's target, on the scale of `prepare`.

        Args:
            predictor: the sum of the terms, `[..., series, period]`.
        """
        raise NotImplementedError

    def log_density(self, predictor: Tensor, target: Tensor, observed: Tensor) -> Tensor:
        """The log density of each cell's target, and zero where the target is not observed.

        Args:
            predictor: the sum of the terms, `[..., series, period]`.
            target: from the likelihood's `prepare`, and zero where it is not observed.
            observed: `[series, period]`, true where the target counts.
        """
        return torch.where(observed, self.distribution(predictor).log_prob(target), 0)

    def loss(self, predictor: Tensor, target: Tensor, observed: Tensor) -> Tensor:
        """The data's part of the training objective.

        Args:
            predictor: the sum of the terms, `[..., series, period]`.
            target: from the likelihood's `prepare`, and zero where it is not observed.
            observed: `[series, period]`, true where the target counts.
        """
        return -self.log_density(predictor, target, observed).sum((-2, -1))

    def observe(self, predictor: Tensor, target: Tensor, observed: Tensor) -> None:
        """The likelihood as a Pyro statement.

        Args:
            predictor: the sum of the terms, `[..., series, period]`.
            target: from the likelihood's `prepare`, and zero where it is not observed.
            observed: `[series, period]`, true where the target counts.
        """
        if overrides(self, Likelihood, "log_density"):
            pyro.factor("observed", self.log_density(predictor, target, observed).sum((-2, -1)))
            return
        pyro.sample("observed", self.distribution(predictor).mask(observed).to_event(2), obs=target)

    def to_units(self, scaled: Tensor) -> Tensor:
        """Convert values from the scale of `prepare` back to the user's units.

        Args:
            scaled: values of the target on the internal scale, `[..., series, period]`.
        """
        raise NotImplementedError

    def log_slope(self, scaled: Tensor) -> Tensor:
        """`log |d to_units / d scaled|`, which turns a density into one in the user's units.

        Args:
            scaled: values of the target on the internal scale, `[..., series, period]`.
        """
        raise NotImplementedError

    def expected(self, predictor: Tensor) -> Tensor:
        """The mean of the target, in the user's units.

        Args:
            predictor: the sum of the terms, `[..., series, period]`.
        """
        raise NotImplementedError

    def quantile(self, predictor: Tensor, probability: Tensor) -> Tensor:
        """A quantile of the target, in the user's units.

        Args:
            predictor: the sum of the terms, `[..., series, period]`.
            probability: between 0 and 1. It broadcasts against the predictor.
        """
        return self.to_units(self.distribution(predictor).icdf(probability))

    def estimate_from(self, model: Any) -> None:
        """After an optimiser has finished, set any fixed parameters that follow from the residuals.

        Args:
            model: the model that holds this likelihood, with its parameters at the estimate.
        """

    def correlated(self, white: Tensor) -> Tensor:
        """Give standard normal draws, `[..., series, period]`, the correlation of the errors.

        Args:
            white: independent standard normals, in that shape.
        """
        return white

    def _excess_mean(self) -> Tensor | float:
        """The ratio of `expected` to the mean of the distribution that `quantile` describes."""
        return 1.0


class Gaussian(Likelihood):
    """`y / size ~ N(predictor, noise²)`, or `log y ~ N(predictor, noise²)`.

    The paper's symbol for `noise` is σ.

    Args:
        target: the column to explain.
        log: take the target's log, so effects multiply. It must be positive, but see `mask_zeros`.
        noise: the prior of the errors' scale. By default it is set from the target's variation.
        shared_noise: true for a single noise, "item" for one per item, false for one per series.
        by_size: `size` is each series' own mean absolute target. False takes one common mean.
        mask_zeros: under a log target, treat zeros as missing.
        signed: the target's zero is arbitrary, so its `size` is eight times its standard deviation.
    """

    unit: Tensor
    series_item: Tensor
    series_axes: ClassVar = {"series_item": 0}

    def __init__(
        self,
        target: str,
        *,
        log: bool = False,
        noise: Prior | None = None,
        shared_noise: bool | Literal["item"] = False,
        by_size: bool = True,
        mask_zeros: bool = False,
        signed: bool = False,
    ) -> None:
        super().__init__(target)
        self.signed = check_flag("signed", signed)
        self.log = check_flag("log", log)
        by_item = shared_noise == "item"
        self.shared_noise = "item" if by_item else check_flag("shared_noise", shared_noise)
        self.mask_zeros = check_flag("mask_zeros", mask_zeros)
        self.by_size = check_flag("by_size", by_size)
        self._priors = (noise,)

    def setup(self, panel: Panel) -> None:
        values = self._values(panel)
        seen = ~np.isnan(values)
        size = masked_mean(np.abs(values), seen)
        if (size == 0).all() or ((size == 0).any() and self.by_size):
            empty = [label for label, s in zip(panel.series, size, strict=True) if s == 0]
            where = f" for {listing(empty)}" if len(size) > 1 else ""
            raise DataError(
                f"Column {self.target!r} is always zero or blank{where}. Drop those rows."
            )
        if self.signed:
            spread = np.sqrt(masked_mean((values - masked_mean(values, seen)[:, None]) ** 2, seen))
            size = np.where(spread > 0, _SIZE_IN_DEVIATIONS * spread, size)
        if not self.by_size:
            size = np.full_like(size, size.mean())
        unit = np.ones_like(size) if self.log else size
        scaled = np.log(values) if self.log else values / size[:, None]
        level = np.where(seen.any(-1), masked_mean(scaled, seen), np.nanmean(scaled))
        variation = float(np.sqrt(np.nanmean((scaled - level[:, None]) ** 2)))
        if variation < 1e-12:
            raise DataError(
                f"Column {self.target!r} never varies over time: there are too few periods, or it "
                "is not the target."
            )
        self.scale = TargetScale(size, unit, level, variation, seen)
        self.register_buffer("unit", constant(unit[:, None]))
        keep_indices(self, panel, "series_item")
        self._declare_noise(panel)

    def _declare_noise(self, panel: Panel) -> None:
        unit, dims = self.scale.unit, {SERIES: panel.series}
        if self.shared_noise is True or len(unit) == 1:
            unit, dims = unit.mean(), {}
        elif self.shared_noise == "item":
            unit = np.bincount(panel.series_item, unit) / np.bincount(panel.series_item)
            dims = {"item": panel.items}
        self.noise = Param(dims, prior=self._priors[0] or self._default_noise(), signs=1, unit=unit)

    def _default_noise(self) -> Prior:
        if self.shared_noise == "item" or self.mask_zeros:
            # This prior keeps the noise off zero, where many price effects could fit every row.
            return RootInverseGamma(1.0, 0.01 * min(self.scale.variation, 1.0) ** 2, relative=True)
        return HalfNormal(self.scale.variation, relative=True)

    def prepare(self, panel: Panel) -> Tensor:
        return panel.tensor(self.scaled(panel))

    def scaled(self, panel: Panel) -> np.ndarray:
        """`prepare` as a float64 array, `[series, period]`.

        Args:
            panel: any rows on the training series, with the target column.
        """
        values = self._values(panel)
        return np.log(values) if self.log else values / self.unit.double().cpu().numpy()

    def spread(self) -> Tensor:
        """The errors' standard deviation, `[..., series or 1, 1]`."""
        if "item" in self.noise.dims:
            return self.noise()[..., self.series_item, None]
        return self.noise()[..., None] if self.noise.shape else self.noise()[..., None, None]

    def distribution(self, predictor: Tensor) -> dist.TorchDistribution:
        return dist.Normal(predictor, self.spread(), validate_args=False)

    def to_units(self, scaled: Tensor) -> Tensor:
        return scaled.exp() if self.log else scaled * self.unit

    def log_slope(self, scaled: Tensor) -> Tensor:
        return scaled if self.log else self.unit.log().expand_as(scaled)

    def expected(self, predictor: Tensor) -> Tensor:
        return self.mean_in_units(predictor, self.spread())

    def mean_in_units(self, mean: Tensor, spread: Tensor) -> Tensor:
        """The target's mean in the user's units, if it is normal on the internal scale.

        Args:
            mean: of that normal, `[..., series, period]`.
            spread: its standard deviation.
        """
        # exp(mean) alone would be the median.
        return self.to_units(mean + 0.5 * spread**2 if self.log else mean)

    def _values(self, panel: Panel) -> np.ndarray:
        if self.log:
            return panel.spread(log_target(panel, self.target, self.mask_zeros), np.nan)
        return panel.array(self.target)
