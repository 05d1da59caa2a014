"""Penalised least squares in torch, with folds as a batch. It needs only `value` and `prox`."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdemand.core.accelerated import Accelerated

_ROUND = 25  # gradient steps between checks of convergence, which wait for the device


class BatchedPenalty(NamedTuple):
    """Functions of `[batch, column]`. A penalty that is a sum over elements has `by_element`."""

    value: Callable[[Tensor], Tensor]
    prox: Callable[[Tensor, Tensor], Tensor]
    by_element: Callable[[Tensor], Tensor] | None = None


class BatchedSolver:
    """Rounds of accelerated proximal gradient, each followed by exact coordinate steps.

    With the gradient step 1/L, a non-convex penalty's entry threshold is higher than a single
    coordinate's, so gradient steps alone would stay at zero. `gram` is `[batch, column, column]`.
    """

    def __init__(self, gram: Tensor, slope: Tensor, total: Tensor) -> None:
        self.gram, self.slope, self.total = gram, slope, total
        self.step = 1 / torch.linalg.eigvalsh(gram)[:, -1:].clamp_min(1)

    def solve(
        self, beta: Tensor, penalty: BatchedPenalty, tolerance: float, max_steps: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """β, the residual sum of squares, and the steps used, negated if it did not converge.

        `beta` must start within any bounds.
        """
        one, steps = torch.ones_like(self.step), 0
        at = Accelerated(beta, beta, torch.zeros_like(self.step))
        objective: Tensor

        def descend(ahead: Tensor) -> tuple[Tensor, Tensor]:
            """A step that would raise the objective is dropped, and the momentum with it."""
            nonlocal objective
            new = penalty.prox(ahead + self.step * self._gradient(ahead)[0], self.step)
            reached = self._objective(new, penalty)
            keep = (reached <= objective + 1e-15 * self.total)[:, None] | (at.count == 0)
            objective = torch.where(keep[:, 0], reached, objective)
            return torch.where(keep, new, at.x), keep

        while True:
            beta = at.x
            grad, squares = self._gradient(beta)
            limit = tolerance * squares.sqrt() + 1e-13 * self.total.sqrt()
            exact = penalty.prox(beta + grad, one)
            stepped = self._coordinate_steps(beta, grad, exact, penalty)
            residual = exact - beta
            if not penalty.by_element:
                residual = (penalty.prox(beta + self.step * grad, self.step) - beta) / self.step
            done = torch.maximum(residual.abs(), (stepped - beta).abs()).amax(-1) <= limit
            if steps >= max_steps or done.all():
                return beta, squares, torch.where(done, steps, -steps)
            # Momentum survives a round unless the coordinate steps change the active set.
            changed = ((stepped == 0) != (beta == 0)).any(-1, keepdim=True)
            at.x, at.count = torch.where(changed, stepped, beta), at.count * ~changed
            objective = self._objective(at.x, penalty)
            at.run(descend, _ROUND)
            steps += _ROUND

    def _gradient(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the loss's gradient, and the residual sum of squares."""
        grad = self.slope - (beta[:, None] @ self.gram)[:, 0]
        return grad, (self.total - (beta * (self.slope + grad)).sum(-1)).clamp_min(0)

    def _objective(self, beta: Tensor, penalty: BatchedPenalty) -> Tensor:
        return 0.5 * self._gradient(beta)[1] + penalty.value(beta)

    def _coordinate_steps(
        self, beta: Tensor, grad: Tensor, exact: Tensor, penalty: BatchedPenalty
    ) -> Tensor:
        """Take the exact steps of the best 1, 2, 4, ... coordinates, whichever ends lowest."""
        change, by_element = exact - beta, penalty.by_element
        if by_element:
            gain = change * (grad - 0.5 * change) + by_element(beta) - by_element(exact)
        else:
            gain = change.abs()
        # Changes to the active set come first, since gradient steps can make all other changes.
        priority = gain + gain.amax(-1, keepdim=True) * ((exact == 0) != (beta == 0))
        rank = priority.argsort(-1, descending=True).argsort(-1)
        best, lowest = beta, self._objective(beta, penalty) - 1e-14 * self.total
        for power in range(beta.shape[-1].bit_length()):
            option = torch.where(rank < 2**power, exact, beta)
            reached = self._objective(option, penalty)
            best = torch.where((reached < lowest)[:, None], option, best)
            lowest = torch.minimum(reached, lowest)
        return best
