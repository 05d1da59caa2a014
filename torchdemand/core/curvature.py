"""Estimates of a Hessian, and of a prior's curvature."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_LEAST_CURVATURE = 0.1  # so that a flat prior still limits a Newton step


class HessianProbe:
    """Hessian-vector products at `x`, for `directions` that are unit vectors or random signs.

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
        moves = (step * directions).split(chunk)
        changes = [gradient(x + h) - (gradient(x - h) if at_x is None else at_x) for h in moves]
        self.directions, self.changes = directions, torch.cat(changes)
        self.span = 2 * step if at_x is None else step

    def products(self) -> Tensor:
        """The Hessian times each direction."""
        return self.changes / self.span

    def diagonal(self) -> Tensor:
        """The diagonal: exact from unit vectors, and Hutchinson's estimate from random signs."""
        along = (self.changes * self.directions).sum(0)
        return along / (self.span * self.directions.square().sum(0))

    def row_norms(self) -> Tensor:
        """The rows' norms, from random signs. Unlike an estimated diagonal, none is negative."""
        return self.products().square().mean(0).sqrt()


def prior_slopes(param: Any, raw: Tensor) -> tuple[Tensor, Tensor]:
    """The slope of a parameter's log prior at an unconstrained value, and minus its curvature."""
    with torch.enable_grad():
        leaf = raw.detach().requires_grad_()
        value = param.domain.constrain(leaf).to(param.start)
        density = param.log_prior(value).sum() + param.domain.log_jacobian(leaf).sum()
        (slope,) = torch.autograd.grad(density + 0 * leaf.square().sum(), leaf, create_graph=True)
        (curvature,) = torch.autograd.grad(slope.sum(), leaf)
    return slope.detach(), (-curvature).clamp_min(_LEAST_CURVATURE)
