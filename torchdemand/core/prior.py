"""What a parameter needs from its prior."""

import math
from typing import Any, Self, TypeAlias

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchdemand.core.component import Component, constant, copy_of
from torchdemand.core.distributions import Restricted
from torchdemand.core.domain import Box
from torchdemand.core.overrides import overrides
from torchdemand.core.runtime import default_device

# A prior declares `Param`s and is held by one, so it cannot import that class.
Param: TypeAlias = Any


class Prior(Component):
    """A prior on every element of a parameter. Subclasses give `distribution`.

    It is stated in the user's units. With `relative=True` it is stated in the model's internal
    units instead, as the defaults are: shares of mean sales, multiples of typical spend.

    Args:
        relative: true states it in the model's internal units, such as shares of mean sales, and
            not in yours.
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

    def _bind(self, param: Param) -> Self:
        bound = copy_of(self).to("cpu", torch.float64)
        if not self.relative and not (param.unit == 1).all():
            bound.unit = constant(param.unit)
        bound._align(len(param.shape))
        bound.setup(param)
        return bound

    def _align(self, axes: int) -> None:
        """Give scalar hyperparameters axes of length one, so that they broadcast in any batch."""
        single = {f"all{axis}": [None] for axis in range(axes)}
        for name, child in list(self.named_children()):
            if getattr(child, "dims", None) == {}:
                hyper: Any = child
                setattr(self, name, hyper._resized(single, hyper.unit))

    def _locations(self) -> list[Param]:
        """The hyperparameters that only shift the prior, and so can be maximised jointly."""
        return []

    def _support(self) -> tuple[Tensor, Tensor]:
        """The lower and upper limits, in internal units."""
        with default_device(torch.device("cpu")):
            support = self.distribution().support
        lower = constant(getattr(support, "lower_bound", -math.inf))
        upper = constant(getattr(support, "upper_bound", math.inf))
        return (lower, upper) if self.unit is None else (lower / self.unit, upper / self.unit)

    def _law(self, box: Box) -> Distribution:
        with default_device(box.lower.device):  # for arguments that are plain numbers
            return Restricted(self.distribution(), self.unit, box)

    def _own_domain(self) -> tuple[nn.Module, Tensor] | None:
        """The domain and a start, for a prior on something other than a box."""
        return None

    def _is_normal(self) -> bool:
        """Whether it has `moments`, and they say all there is to it."""
        return False

    def _is_learned(self) -> bool:
        return next(self.parameters(), None) is not None


class GaussianPrior(Prior):
    """A prior that is normal given its hyperparameters. Subclasses give `moments`.

    The fast engines integrate out coefficients with such a prior.

    Args:
        relative: true states it in the model's internal units, such as shares of mean sales, and
            not in yours.
    """

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation, broadcastable to `[..., *parameter.shape]`."""
        raise NotImplementedError(f"{type(self).__name__} must define moments().")

    def distribution(self) -> Distribution:
        return torch.distributions.Normal(*self.moments(), validate_args=False)

    def _is_normal(self) -> bool:
        if not overrides(self, GaussianPrior, "distribution"):
            return True
        law = self.distribution()
        return isinstance(law, torch.distributions.Normal) and all(
            map(torch.allclose, (law.loc, law.scale), self.moments())
        )

    def _internal_moments(self) -> tuple[Tensor, Tensor]:
        loc, scale = self.moments()
        return (loc, scale) if self.unit is None else (loc / self.unit, scale / self.unit)
