"""What the built-in penalties share, and the box and sign constraints that go on top of them."""

import copy
import math
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import Component, constant
from torchdemand.core.overrides import overrides
from torchdemand.core.penalty import within, within_signs
from torchdemand.errors import choose

P = TypeVar("P", bound="Penalty")


class Penalty(Component):
    """A base for a penalty of your own, which lets a saved fit keep it."""

    def value(self, x: Tensor) -> Tensor:
        """The penalty at `x`, as a scalar tensor.

        Args:
            x: a parameter's value, in internal units.
        """
        raise NotImplementedError(f"{type(self).__name__} must define value(x).")

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """The `v` that minimises `½|v - x|² + step value(v)`, in the shape and dtype of `x`.

        Args:
            x: the point to shrink, which must be left unchanged.
            step: the step's length, a positive number or a tensor that broadcasts against `x`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, step).")


class Scaled(Penalty):
    """The base of the penalties that are a weighted sum times a `strength`, or None to select."""

    weights: Tensor

    def __init__(self, strength: float | None = None, *, weights: Any = None) -> None:
        super().__init__()
        if strength is not None and not 0 <= strength < math.inf:
            raise ValueError(
                f"strength must be zero or positive, not {strength}. Leave it out to have it "
                "cross-validated."
            )
        self.strength = strength
        self.register_buffer("weights", constant(1.0 if weights is None else weights))
        if not (self.weights.isfinite() & (self.weights >= 0)).all():
            raise ValueError(
                "weights must be finite and not negative. Use 0 to leave an element unpenalised."
            )

    def value(self, x: Tensor) -> Tensor:
        return self.value_by_element(x).sum()

    def extra_repr(self) -> str:
        return f"strength={self.strength}"

    def value_by_element(self, x: Tensor) -> Tensor:
        """Each element's part of `value`, in the shape of `x`.

        Args:
            x: a parameter's value, in internal units.
        """
        raise NotImplementedError(f"{type(self).__name__} must define value_by_element(x).")

    def prox_within(self, x: Tensor, step: float | Tensor, bounds: tuple[Tensor, Tensor]) -> Tensor:
        """As `prox`, within bounds. Clamping is exact for a convex sum over elements.

        Args:
            x: the point to shrink.
            step: the step's length, a positive number or a tensor that broadcasts against `x`.
            bounds: the lower and upper limits.
        """
        return self.prox(x, step).clamp(*bounds)

    def path_strengths(self, gradient: Tensor, ratios: Tensor) -> Tensor:
        """The strengths of a regularisation path, for columns of unit norm.

        Args:
            gradient: of the loss, where every penalised coefficient is zero.
            ratios: the gradient that a coefficient needs to leave zero at each strength, as a
                share of the largest one there is.
        """
        return largest_ratio(gradient.abs(), self.weights.to(gradient)) * ratios


class Box(Penalty):
    """`penalty`, or nothing, where `lower <= x <= upper`, and infinity elsewhere.

    Args:
        lower: the least value, for all elements or one each.
        upper: the greatest value, likewise.
        penalty: a built-in lasso, ridge, elastic net, alpha-norm or group lasso, or None.
    """

    lower: Tensor
    upper: Tensor

    def __init__(
        self, lower: Any = -math.inf, upper: Any = math.inf, penalty: Scaled | None = None
    ) -> None:
        super().__init__()
        if penalty is not None and not isinstance(penalty, Scaled):
            raise ValueError(
                "Bounds combine exactly only with the built-in penalties, not "
                f"{type(penalty).__name__}. Apply them inside its own prox."
            )
        self.penalty = penalty
        self.register_buffer("lower", constant(lower))
        self.register_buffer("upper", constant(upper))
        if not (self.lower <= self.upper).all():
            raise ValueError("Each lower bound must be at most its upper bound.")

    def value(self, x: Tensor) -> Tensor:
        inside = ((x >= self.lower.to(x)) & (x <= self.upper.to(x))).all()
        value = x.new_zeros(()) if self.penalty is None else self.penalty.value(x)
        return torch.where(inside, value, math.inf)

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        bounds = self.lower.to(x), self.upper.to(x)
        if self.penalty is None:
            return x.clamp(*bounds)
        if is_built_in(self.penalty, Scaled):
            return self.penalty.prox_within(x, step, bounds)
        return within_signs(self.penalty, *(side.expand_as(x) for side in bounds)).prox(x, step)


class Sign(Box):
    """`penalty`, or nothing, where each element has its sign, and infinity elsewhere.

    Args:
        signs: one for all elements, or one each: "+" or 1, "-" or -1, and "free" or 0.
        penalty: as for `Box`, or None for the signs alone.
    """

    def __init__(self, signs: Any = "+", penalty: Scaled | None = None) -> None:
        codes = {"+": 1, "-": -1, "free": 0, 1: 1, -1: -1, 0: 0}
        sign = np.vectorize(lambda each: choose("sign", each, codes))(np.array(signs, dtype=object))
        super().__init__(np.where(sign > 0, 0, -np.inf), np.where(sign < 0, 0, np.inf), penalty)


def is_built_in(penalty: Any, kind: type[Penalty]) -> bool:
    """Whether the penalty is a `kind` whose value and prox no subclass has overridden.

    Only then may a solver use its own formulas, and not call `value` and `prox`.
    """
    if not isinstance(penalty, kind):
        return False
    built_in = next(c for c in type(penalty).__mro__ if c.__module__.startswith("torchdemand."))
    hooks = ("value", "prox", "value_by_element", "prox_within")
    return not overrides(penalty, built_in, *(name for name in hooks if hasattr(built_in, name)))


def effective_weights(penalty: Scaled, like: Tensor) -> Tensor:
    """The strength times the weights, in the dtype and on the device of `like`."""
    if penalty.strength is None:
        raise ValueError(f"{type(penalty).__name__} needs a strength here, as in strength=1.0.")
    return penalty.strength * penalty.weights.to(like)


def replaced(penalty: P, /, **changes: Any) -> P:
    """A shallow copy of the penalty, with new values for some attributes."""
    changed = copy.copy(penalty)
    changed._buffers, changed._modules = dict(penalty._buffers), dict(penalty._modules)
    for name, value in changes.items():
        setattr(changed, name, value)
    return changed


def box_like(box: Box, penalty: Any, lower: Any, upper: Any) -> Box:
    """`Box(lower, upper, penalty)` of the same class as `box`, so that its overrides still act."""
    checked = Box(lower, upper, penalty)
    return replaced(box, penalty=penalty, lower=checked.lower, upper=checked.upper)


@within.register
def _scaled_within(penalty: Scaled, lower: Tensor, upper: Tensor) -> Box:
    return Box(lower, upper, penalty)


@within.register
def _box_within(box: Box, lower: Tensor, upper: Tensor) -> Box:
    return box_like(box, box.penalty, box.lower.maximum(lower), box.upper.minimum(upper))


def largest_ratio(size: Tensor, weights: Tensor) -> Tensor:
    """The largest size / weight among the penalised elements, or one if that is zero."""
    most = torch.where(weights > 0, size / weights, 0).max()
    return torch.where(most > 0, most, 1)
