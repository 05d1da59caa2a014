"""What a parameter needs from its penalty."""

from functools import singledispatch
from typing import Any, Protocol

import torch
from torch import Tensor


class Penalizing(Protocol):
    """Any object that can serve as a penalty."""

    def value(self, x: Tensor) -> Tensor: ...

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor: ...


class AbsentPenaltyError(ValueError):
    """A loaded fit is asked for a penalty that was not saved with it."""


def is_penalty(candidate: Any) -> bool:
    has_methods = all(callable(getattr(candidate, name, None)) for name in ("value", "prox"))
    return has_methods and not isinstance(candidate, type)


def require_penalty(candidate: Any) -> None:
    if not is_penalty(candidate):
        needs = "value(x) and prox(x, step), as in td.penalties.L1()"
        raise TypeError(f"A penalty needs {needs}; got {candidate!r}.")


def total_value(penalty: Penalizing, x: Tensor) -> Tensor:
    """The penalty as a scalar tensor. A user's `value` may return a number, or one per element."""
    return torch.as_tensor(penalty.value(x), device=x.device).sum()


@singledispatch
def within(penalty: Any, lower: Tensor, upper: Tensor) -> Penalizing:
    """The penalty inside these bounds, and infinity outside.

    The built-in penalties register exact forms for any bounds. Others can take only signs.
    """
    return within_signs(penalty, lower, upper)


def within_signs(penalty: Penalizing, lower: Tensor, upper: Tensor) -> Penalizing:
    """The penalty under sign constraints, using only its `value` and `prox`."""
    signs_alone = all(((side == 0) | side.isinf()).all() for side in (lower, upper))
    if not (signs_alone and _is_even(penalty, lower)):
        raise ValueError(
            f"{type(penalty).__name__} cannot be combined with this parameter's sign or bounds: "
            "a penalty of your own can take only a sign, and only if it treats both signs alike. "
            "Make the parameter free, and apply the limits in the penalty's own prox."
        )
    return _Signed(penalty, lower, upper)


def _is_even(penalty: Penalizing, like: Tensor) -> bool:
    """Whether the penalty ignores the signs of the elements, judged at one irregular point."""
    x = torch.arange(4, 4 + like.numel(), device=like.device).to(like).sin().reshape(like.shape)
    try:
        return all(torch.allclose(penalty.value(each), penalty.value(x.abs())) for each in (x, -x))
    except AbsentPenaltyError:  # the penalty passed this check before the fit was saved
        return True


class _Signed:
    """An even penalty under sign constraints. Its prox keeps signs, so clamping first is exact."""

    def __init__(self, penalty: Penalizing, lower: Tensor, upper: Tensor) -> None:
        self.penalty, self.bounds = penalty, (lower, upper)

    def value(self, x: Tensor) -> Tensor:
        return torch.where((x == self._clamped(x)).all(), self.penalty.value(x).sum(), torch.inf)

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        return self._clamped(self.penalty.prox(self._clamped(x), step))

    def _clamped(self, x: Tensor) -> Tensor:
        return x.clamp(*(side.to(x) for side in self.bounds))
