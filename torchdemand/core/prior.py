"""What a parameter needs from its prior."""

import math
from typing import Any, Self, TypeAlias

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchdemand.core.component import Component, constant, copy_of
from torchdemand.core.overrides import overrides
from torchdemand.core.runtime import default_device

# A prior declares `Param`s and is held by one, so it cannot import that class.
Param: TypeAlias = Any


class Prior(Component):
    """A prior on every element of a parameter. Subclasses give `distribution`.

    It is stated in the user's units. With `relative=True` it is stated in the model's internal
    units instead, as the defaults are: shares of mean sales, multiples of typical spend.

    Args:
        relative: true states it in the model's internal units, such as shares of mean sales.
    """

    unit: Tensor | None

    def __init__(self, *, relative: bool = False) -> None:
        super().__init__()
        self.relative = relative
        self.register_buffer("unit", None)

    def distribution(self) -> Distribution:
        """The elementwise distribution, built from this module's buffers and parameters."""
        raise NotImplementedError(f"{type(self).__name__} must define distribution().")

    def setup(self, param: Param) -> None:
        """Declare any hyperparameters, now that the parameter's shape is known.

        Args:
            param: the `Param` that this copy of the prior is for.
        """

    def copy_for(self, param: Param) -> Self:
        """The copy of this prior that a parameter keeps, in its units and after `setup`.

        Args:
            param: the `Param` that was given this prior.
        """
        bound = copy_of(self).to("cpu", torch.float64)
        if not self.relative and not (param.unit == 1).all():
            bound.unit = constant(param.unit)
        bound._align_hyperparameters(len(param.shape))
        bound.setup(param)
        return bound

    def _align_hyperparameters(self, axes: int) -> None:
        """Give scalar hyperparameters axes of length one, so that they broadcast in any batch."""
        single = {f"all{axis}": [None] for axis in range(axes)}
        for name, child in list(self.named_children()):
            if getattr(child, "dims", None) == {}:
                hyper: Any = child
                setattr(self, name, hyper.resized(single, hyper.unit))

    def location_params(self) -> list[Param]:
        """The hyperparameters that only shift the prior, broadest first.

        The posterior mode maximises over these, and holds the other hyperparameters.
        """
        return []

    def learns_hyperparameters(self) -> bool:
        """Whether the distribution depends on parameters that are fitted."""
        return next(self.parameters(), None) is not None


class JointPrior(Prior):
    """A prior on a parameter as a whole, which sets its domain and takes no signs or bounds."""

    def domain_and_start(self) -> tuple[nn.Module, Tensor]:
        """The set of values that the parameter may take, and its starting value."""
        raise NotImplementedError

    def distribution_on(self, domain: Any) -> Distribution:
        """The distribution of the parameter, in internal units.

        Args:
            domain: the one from `domain_and_start`, now on the parameter's device.
        """
        return self.distribution()


class GaussianPrior(Prior):
    """A prior that is normal given its hyperparameters. Subclasses give `moments`.

    The fast engines integrate out coefficients with such a prior.

    Args:
        relative: true states it in the model's internal units, such as shares of mean sales.
    """

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation, broadcastable to `[..., *parameter.shape]`."""
        raise NotImplementedError(f"{type(self).__name__} must define moments().")

    def distribution(self) -> Distribution:
        return torch.distributions.Normal(*self.moments(), validate_args=False)


def is_normal(prior: Prior | None) -> bool:
    """Whether the prior is exactly the normal distribution that its `moments` describe."""
    if not isinstance(prior, GaussianPrior):
        return False
    if not overrides(prior, GaussianPrior, "distribution"):
        return True
    given = prior.distribution()
    return isinstance(given, torch.distributions.Normal) and all(
        map(torch.allclose, (given.loc, given.scale), prior.moments())
    )


def support_limits(prior: Prior) -> tuple[Tensor, Tensor]:
    """The lower and upper limits of the prior's support, in internal units."""
    with default_device(torch.device("cpu")):
        support = prior.distribution().support
    lower = constant(getattr(support, "lower_bound", -math.inf))
    upper = constant(getattr(support, "upper_bound", math.inf))
    return (lower, upper) if prior.unit is None else (lower / prior.unit, upper / prior.unit)
