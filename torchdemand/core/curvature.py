"""A Hessian, as differences of the gradient reveal it."""

from collections.abc import Callable

import torch
from torch import Tensor


class HessianProbe:
    """The Hessian at `x` along each of `directions`: unit vectors, or else random signs.

    Args:
        gradient: takes points along its first axis, at most `chunk` at a time.
        step: one length, or one for each coordinate.
        at_x: the gradient at `x`, for one-sided differences. Without it they are central.
    """

    def __init__(
        self,
        gradient: Callable[[Tensor], Tensor],
        x: Tensor,
        directions: Tensor,
        step: float | Tensor,
        at_x: Tensor | None = None,
        chunk: int = 32,
    ) -> None:
        changes = [
            gradient(x + move) - (gradient(x - move) if at_x is None else at_x)
            for move in (step * directions).split(chunk)
        ]
        self.directions, self.changes = directions, torch.cat(changes)
        self.span = 2 * step if at_x is None else step

    def products(self) -> Tensor:
        """The Hessian times each direction."""
        return self.changes / self.span

    def diagonal(self) -> Tensor:
        """Exact from unit vectors, and Hutchinson's estimate from random signs."""
        along = (self.changes * self.directions).sum(0)
        return along / (self.span * self.directions.square().sum(0))

    def row_norms(self) -> Tensor:
        """From random signs. Unlike an estimate of the diagonal, they are never negative."""
        return self.products().square().mean(0).sqrt()
