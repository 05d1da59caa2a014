"""What the built-in penalties share."""

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor

from torchdemand.core.component import Component, constant
from torchdemand.core.overrides import overrides


class Penalty(Component):
    """A base for a penalty of your own, which lets a saved fit keep it."""

    def value(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define value(x).")

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """The v that minimises ½|v - x|² + step value(v)."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, step).")


class Scaled(Penalty):
    """`strength` times a weighted penalty. Without a strength, a model selects one."""

    weights: Tensor

    def __init__(self, strength: float | None, weights: Any) -> None:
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
        return self._each(x).sum()

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        return self._prox_within(x, step, None)

    def extra_repr(self) -> str:
        return f"strength={self.strength}"

    def _each(self, x: Tensor) -> Tensor:
        """Each element's share of the value."""
        raise NotImplementedError

    def _prox_within(
        self, x: Tensor, step: float | Tensor, bounds: tuple[Tensor, Tensor] | None
    ) -> Tensor:
        raise NotImplementedError

    def _entry(self, slope: Tensor, ratios: Tensor) -> Tensor:
        """Strengths whose entry thresholds are `ratios` of the least that admits nothing."""
        raise NotImplementedError

    def _within(self, lower: Tensor, upper: Tensor) -> Any:
        from torchdemand.penalties.bounds import Box  # which itself wraps this class

        return Box(lower, upper, self)

    def _weights(self, like: Tensor) -> Tensor:
        if self.strength is None:
            raise ValueError(f"{type(self).__name__} needs a strength here, as in strength=1.0.")
        return self.strength * self.weights.to(like)

    def _replace(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        changed._buffers = dict(self._buffers)
        for name, value in changes.items():
            setattr(changed, name, value)
        return changed


def unchanged(penalty: Any, kind: type[Penalty]) -> bool:
    """Whether it is a `kind` that computes as the built-in class it derives from does.

    Only then may a shortcut go around its `value` and `prox`.
    """
    if not isinstance(penalty, kind):
        return False
    built_in = next(c for c in type(penalty).__mro__ if c.__module__.startswith("torchdemand."))
    hooks = ("value", "prox", "_each", "_prox_within", "_weights")
    return not overrides(penalty, built_in, *(name for name in hooks if hasattr(built_in, name)))


def largest_ratio(size: Tensor, weights: Tensor) -> Tensor:
    """max size / weights over the penalised elements, and one if that is zero."""
    most = torch.where(weights > 0, size / weights, 0).max()
    return torch.where(most > 0, most, 1)
