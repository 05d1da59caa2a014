"""Likelihoods: how the sum of the terms, the predictor, gives rise to the target."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Cauchy, Distribution, Normal, StudentT, constraints

from torchdemand.core.component import Component, Scratch, constant, keep_indices
from torchdemand.core.overrides import overrides
from torchdemand.core.param import SERIES, Param
from torchdemand.core.prior import Prior
from torchdemand.data.frames import as_name
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.data.series import log_target
from torchdemand.errors import DataError, check_flag, listing
from torchdemand.modules.likelihoods import link, sampling
from torchdemand.modules.likelihoods.link import TargetScale as TargetScale
from torchdemand.priors import HalfNormal, RootInverseGamma

# The usual ratio of mean to standard deviation in sales, for which the default priors were set.
_SIZE_IN_DEVIATIONS = 8.0


class Likelihood(Component):
    """The distribution of the target given the predictor, both `[..., series, period]`.

    A subclass declares its parameters and defines `distribution`, which needs only `log_prob` and
    `sample`. If its mean is the predictor, the target is divided by each series' mean size. If it
    is `predictor.exp()`, or anything else, the target stays as it is. Means and quantiles that the
    distribution lacks come from seeded samples.

    Args:
        target: the column to explain.

    Attributes:
        log: true says that the predictor is the log of the mean, so that effects multiply. If it
            is not set, it is found from the distribution.
        mask_zeros: true if a target of zero counts as missing.
        additive_errors: false if the errors are not on the predictor's own scale, as with counts.
        joins_items: true if the errors of a group's items are correlated; see `correlated`.
        series_axes: as for a `Term`: if the series' errors are independent, the series axis of each
            buffer that the density reads.
    """

    log = False
    mask_zeros = False
    additive_errors = True
    joins_items = False
    series_axes: ClassVar[Mapping[str, int] | None] = None
    _link: link.Link | None = None
    # Whether the distribution, and the conversion to units, are a user's.
    _own_distribution = _own_units = False
    # Whether the predictor only moves the distribution, so that errors can be scaled and added up.
    _shifts = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        hooks = cls.distribution, cls.to_units
        cls._own_distribution, cls._own_units = (
            not getattr(hook, "__module__", "").startswith("torchdemand.") for hook in hooks
        )

    def __init__(self, target: str) -> None:
        super().__init__()
        self.target = as_name(target)
        self._scratch = Scratch()

    @property
    def targets(self) -> list[str]:
        """The columns it explains. Several have an axis of their own, before the series."""
        return [self.target]

    def setup(self, panel: Panel) -> None:
        """Take the training data. Extend it to declare parameters that depend on the panel.

        Args:
            panel: the training data, from which all scaling is learned.
        """
        vars(self).pop("scale", None)
        self._training = panel
        self.register_buffer("target_unit", constant(1.0))

    @cached_property
    def scale(self) -> TargetScale:
        """The target's size, level and variation by series, which scale the terms' priors."""
        # It is found on first use, since a subclass may declare parameters after `super().setup`.
        if "scale" in self._modules:
            raise ValueError(f"{type(self).__name__}.scale is the target's. Rename your parameter.")
        if "_training" not in vars(self):
            raise ValueError(f"{type(self).__name__}.setup must call super().setup(panel).")
        try:
            return link.learn_scale(self.to("cpu", torch.float64), vars(self).pop("_training"))
        except AttributeError as error:  # a module would report that `scale` itself is missing
            raise TypeError(f"{type(self).__name__} could not be set up: {error}") from error

    def prepare(self, panel: Panel) -> Tensor:
        """The target as `distribution` sees it, with NaN where it is missing.

        Args:
            panel: any rows on the training series, with the target column.
        """
        values = panel.array(self.target)
        values = np.where((values == 0) & self.mask_zeros, np.nan, values)
        return panel.tensor(values) / getattr(self, "target_unit", 1.0)

    def distribution(self, predictor: Tensor) -> Distribution:
        """The torch or Pyro distribution of each cell's target, on the scale of `prepare`.

        Args:
            predictor: the sum of the terms, `[..., series, period]`.
        """
        raise NotImplementedError(f"{type(self).__name__} defines no distribution(predictor).")

    def log_density(self, predictor: Tensor, target: Tensor, observed: Tensor) -> Tensor:
        """The log density of each cell's target, and zero where the target is not observed.

        Args:
            predictor: the sum of the terms, `[..., series, period]`.
            target: from the likelihood's `prepare`, and zero where it is not observed.
            observed: `[series, period]`, true where the target counts.
        """
        if self._own_distribution:
            predictor, target = _without_masked(predictor, target, observed)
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
        if self._own_distribution:
            pyro.sample("observed", _Cells(self, predictor, observed), obs=target)
            return
        law: Any = self.distribution(predictor)
        pyro.sample("observed", law.mask(observed).to_event(2), obs=target)

    def to_units(self, scaled: Tensor) -> Tensor:
        """Convert values from the scale of `prepare` back to the user's units.

        Args:
            scaled: values of the target on the internal scale, `[..., series, period]`.
        """
        return scaled * getattr(self, "target_unit", 1.0)

    def log_slope(self, scaled: Tensor) -> Tensor:
        """`log |d to_units / d scaled|`, which turns a density into one in the user's units.

        Args:
            scaled: values of the target on the internal scale, `[..., series, period]`.
        """
        step = torch.finfo(scaled.dtype).eps ** (1 / 3) * scaled.abs().clamp_min(1)
        rise = self.to_units(scaled + step) - self.to_units(scaled - step)
        return (rise / (2 * step)).abs().log()

    def expected(self, predictor: Tensor) -> Tensor:
        """The mean of the target, in the user's units.

        Args:
            predictor: the sum of the terms, `[..., series, period]`.
        """
        law = self.distribution(predictor)
        linear = not (self._own_units or (self.log and self.additive_errors))
        if linear and (mean := link.known_mean(law)) is not None:
            return self.to_units(mean)
        if self._link is not None and self._link.equal:
            return predictor.exp()
        if self.log and self.additive_errors and isinstance(law, Normal | StudentT | Cauchy):
            # Heavy tails make the mean infinite, so this is the mean without the outliers.
            return self.to_units(law.loc + 0.5 * law.scale**2)
        if linear:
            mean = sampling.sampled_moment(self, predictor, "mean", lambda x: x.mean(0))
            return self.to_units(mean)
        return sampling.sampled_moment(self, predictor, "mean", lambda x: self.to_units(x).mean(0))

    def quantile(self, predictor: Tensor, probability: Tensor) -> Tensor:
        """A quantile of the target, in the user's units.

        Args:
            predictor: the sum of the terms, `[..., series, period]`.
            probability: between 0 and 1. It broadcasts against the predictor.
        """
        exact = sampling.known(self.distribution(predictor), "icdf", probability)
        if exact is None:
            return sampling.sampled_quantile(self, predictor, probability)
        return self.to_units(exact)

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

    def _variance(self, predictor: Tensor) -> Tensor:
        """Each cell's variance, on the scale of `prepare`."""
        if (variance := sampling.known(self.distribution(predictor), "variance")) is not None:
            return variance
        return sampling.sampled_moment(self, predictor, "variance", lambda x: x.var(0))

    def _predictor_at(self, target: Tensor) -> Tensor:
        """The target on the predictor's scale, roughly, where the two differ."""
        if self._link is not None:
            return self._link.predictor_at(target)
        return target if self.additive_errors else (target + 0.5).log()

    def _check(self, panel: Panel) -> None:
        """Try a user's distribution on the training data, once the model is complete."""
        if self._link is not None:
            link.check_support(self, panel)


class _Cells(dist.TorchDistribution):
    """All cells' targets as one event, whose density leaves out those that are not observed."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.real, 2)

    def __init__(self, likelihood: Likelihood, predictor: Tensor, observed: Tensor) -> None:
        self.predictor, self.observed = predictor, observed
        # Pyro asks for the density later, when the parameters no longer have these values.
        self.law = likelihood.distribution(_without_masked(predictor, predictor, observed)[0])
        super().__init__(predictor.shape[:-2], predictor.shape[-2:], validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        value = _without_masked(self.predictor, value, self.observed)[1]
        return torch.where(self.observed, self.law.log_prob(value), 0).sum((-2, -1))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.law.sample(torch.Size(sample_shape))


def _without_masked(predictor: Tensor, target: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Each masked cell as a copy of an observed one, of its own series if that has any.

    A masked cell may be one that the distribution cannot give, and masking its infinite density
    afterwards would still leave NaN in the gradients.
    """
    cell = torch.arange(observed.numel(), device=observed.device).reshape(observed.shape)
    own = torch.where(observed, cell, -1)
    of_series = own.amax(-1, keepdim=True)
    source = torch.where(observed, cell, torch.where(of_series < 0, own.amax(), of_series))
    index = source.clamp_min(0).flatten()

    def copied(x: Tensor) -> Tensor:
        x = x.expand(*x.shape[:-2], *observed.shape)
        return torch.where(source < 0, 1, x.flatten(-2)[..., index].reshape(x.shape))

    return copied(predictor), copied(target)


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
        if self._own_distribution:
            return super().expected(predictor)
        return self.mean_in_units(predictor, self.spread())

    def mean_in_units(self, mean: Tensor, spread: Tensor) -> Tensor:
        """The target's mean in the user's units, if it is normal on the internal scale.

        Args:
            mean: of that normal, `[..., series, period]`.
            spread: its standard deviation.
        """
        # exp(mean) alone would be the median.
        return self.to_units(mean + 0.5 * spread**2 if self.log else mean)

    def _check(self, panel: Panel) -> None:
        if self._own_distribution and not overrides(self, Gaussian, "log_density"):
            link.check_support(self, panel)
            self._shifts = link.only_shifts(self, panel)

    def _values(self, panel: Panel) -> np.ndarray:
        if self.log:
            return panel.spread(log_target(panel, self.target, self.mask_zeros), np.nan)
        return panel.array(self.target)
