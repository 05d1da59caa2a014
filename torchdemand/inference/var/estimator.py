"""The alternating estimator, at given strengths."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdemand.errors import DataError
from torchdemand.inference.var.errors import Within
from torchdemand.inference.var.steps import AXES, PrecisionStep, coefficient_step
from torchdemand.modules.var.term import Autoregression
from torchdemand.penalties import L1, Fusion
from torchdemand.penalties.base import Scaled, is_built_in

Pair = tuple[float, float]  # the strengths of fusion and of sparsity


@dataclass(frozen=True)
class Estimate:
    """The coefficients B and the errors' precision Ω."""

    b: Tensor
    omega: Tensor
    converged: bool = False


class Estimator:
    """Minimises the penalised loss over B and over Ω in turn."""

    def __init__(
        self, term: Autoregression, errors: Within, smoothing: float | None = None
    ) -> None:
        self.term, self.errors, self.smoothing = term, errors, smoothing
        self.weights = term.weights(errors.data)
        self.free = term.free.to(errors.data.x)
        self.precision_step = PrecisionStep(errors)

    def start(self) -> Estimate:
        """The ridge estimate, with uncorrelated errors of the series' own variance."""
        b = self.errors.data.ridge(self.term.ridge) * self.free
        count, squares = self.errors.count, self.errors.squares(0 * b)
        variance = (squares.diagonal(dim1=-2, dim2=-1) / count[:, None]).mean(-2, keepdim=True)
        return Estimate(b, (1 / variance).expand(*variance.shape[:-2], len(count), -1).diag_embed())

    def coefficients(self, at: Estimate, strengths: Pair, tolerance: float) -> Estimate:
        b, data = at.b, self.errors.data
        if not any(strengths) and self.free.all():
            _require_rank(data.gram, "sparsity")
            b = data.ridge(0)
        penalty = self.term.penalty_for(*strengths, self.weights)
        b, converged = coefficient_step(
            self.errors, at.omega, b, penalty, self.free, tolerance, self.smoothing
        )
        return Estimate(b, at.omega, converged)

    def precision(self, at: Estimate, strengths: Pair, tolerance: float) -> Estimate:
        squares = self.errors.squares(at.b)
        if not strengths[1]:
            _require_rank(squares.sum(-3) if strengths[0] else squares, "precision_sparsity")
        if not any(strengths):
            omega = torch.linalg.inv(squares / self.errors.count[:, None, None])
            return Estimate(at.b, omega, converged=True)
        fusion, sparsity = self._on_precision(strengths)
        return Estimate(at.b, *self.precision_step(squares, at.omega, fusion, sparsity, tolerance))

    def objective(self, at: Estimate, on_b: Pair, on_omega: Pair) -> Tensor:
        """The loss plus all four penalties, for each replicate."""
        fused, sparse = _by_replicate(self.term.penalty_for(*on_b, self.weights), at.b)
        fusion, sparsity = self._on_precision(on_omega)
        fused = fused + fusion.differences(self.errors.blocks(at.omega)).sum((-2, -1))
        sparse = sparse + sparsity.value_by_element(at.omega).sum(AXES)
        return self.errors.loss(at.b, at.omega) + fused + sparse

    def alternate(
        self,
        at: Estimate,
        on_b: Pair,
        on_omega: Pair,
        tolerance: float,
        most: int,
        report: Callable[[Tensor], None] | None = None,
    ) -> Estimate:
        """Alternate until a round gains less than `tolerance` per observation.

        A step that would raise a replicate's objective is discarded.
        """
        objective = self.objective(at, on_b, on_omega)
        inner = 0.1 * tolerance**0.5
        observations = float(self.errors.data.count.sum()) * at.b.shape[-2]
        for _ in range(most):
            before, solved = objective, True
            for solve, strengths in ((self.coefficients, on_b), (self.precision, on_omega)):
                new = solve(at, strengths, inner)
                reached = self.objective(new, on_b, on_omega)
                keep = (reached <= objective)[..., None, None, None]
                solved = solved and new.converged
                at = Estimate(new.b.where(keep, at.b), new.omega.where(keep, at.omega))
                objective = reached.fmin(objective)
                if report:
                    report(objective)
            if (before - objective).max() <= tolerance * observations:
                return Estimate(at.b, at.omega, solved)
        return at

    def _on_precision(self, strengths: Pair) -> tuple[Fusion, L1]:
        device = self.free.device
        fusion = Fusion(strengths[0], pair_weights=self.term.pair_weights, axis=-3)
        return fusion.to(device), L1(strengths[1]).to(device)


def _by_replicate(penalty: Fusion, b: Tensor) -> tuple[Tensor, Tensor | float]:
    """Two parts that add up to the penalty's value, for each replicate."""
    if is_built_in(penalty, Fusion) and is_built_in(penalty.penalty, Scaled):
        return penalty.differences(b).sum((-2, -1)), penalty.penalty.value_by_element(b).sum(AXES)
    values = [penalty.value(each) for each in b.reshape(-1, *b.shape[-3:])]
    return torch.stack(values).reshape(b.shape[:-3]), 0.0


def _require_rank(matrices: Tensor, strength: str) -> None:
    values = torch.linalg.eigvalsh(matrices)
    if (values[..., 0] <= 1e-11 * values[..., -1]).any():
        raise DataError(
            f"Some store has too few periods, or collinear series, for a fit with {strength}=0. "
            "Give it a positive value, or leave it out."
        )
