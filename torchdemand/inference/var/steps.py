"""The convex steps on B and on Ω. Each returns its solution and whether it converged."""

import torch
from torch import Tensor

from torchdemand.core.accelerated import Accelerated
from torchdemand.core.threads import across_threads
from torchdemand.inference.var.errors import Within
from torchdemand.penalties import L1, Fusion
from torchdemand.penalties.base import is_built_in
from torchdemand.penalties.fusion import needs_alternation, pair_costs

_CHECK_EVERY = 5
_MOST_STEPS = 20_000
_INNER_ROUNDS = 2
_RELAXATION = 1.6
_BALANCED_STEPS = 500
AXES = (-3, -2, -1)


def coefficient_step(
    errors: Within,
    omega: Tensor,
    b: Tensor,
    penalty: Fusion,
    free: Tensor,
    tolerance: float,
    smoothing: float | None = None,
) -> tuple[Tensor, bool]:
    """Accelerated proximal gradient on B, until that gradient per period is small.

    With `smoothing`, fusion is replaced by the paper's Huber approximation, which never fuses
    exactly.
    """
    loss_gradient = errors.gradient(omega)
    curvature = errors.curvature(omega)
    plain = is_built_in(penalty, Fusion)
    if smoothing is not None:
        if not plain:
            name = type(penalty).__name__
            raise ValueError(f"smoothing cannot stand in for {name}. Leave it out.")
        cost = pair_costs(penalty, b)
        curvature += b.shape[-3] * float(cost.max()) ** 2 / smoothing
    step, limit = 1 / curvature, tolerance * float(errors.count.mean()) / curvature
    alternates = plain and needs_alternation(penalty)
    at = Accelerated(b, b, b.new_zeros(*b.shape[:-3], 1, 1, 1))
    move = dual = before = torch.zeros_like(b)

    def descend(ahead: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal move, dual, before
        gradient = loss_gradient(ahead)
        if smoothing is not None:
            gradient = gradient + _smoothed_fusion_gradient(ahead, cost, smoothing)
        target, before = torch.add(ahead, gradient, alpha=-step) * free, dual
        if smoothing is not None:
            new = penalty.penalty.prox(target, step)
        elif alternates:
            new, dual = penalty.alternate(target, step, dual, _INNER_ROUNDS)
        else:
            new = penalty.prox(target, step)
        move = new - ahead
        # Momentum restarts when it points against the step (O'Donoghue and Candès).
        return new, (move * (new - at.x)).sum(AXES, keepdim=True) >= 0

    for index in range(_MOST_STEPS // _CHECK_EVERY):
        at.run(descend, _CHECK_EVERY if index else 1)  # a warm start may need only one step
        if max(move.abs().max(), (dual - before).abs().max()) <= limit:
            return at.x, True
    return at.x, False


def _smoothed_fusion_gradient(b: Tensor, cost: Tensor, smoothing: float) -> Tensor:
    members = b.movedim(-3, -1)
    pull = (cost * (members[..., None] - members[..., None, :]) / smoothing).clamp(-1, 1) * cost
    return pull.sum(-1).movedim(-1, -3)


class PrecisionStep:
    """The fused joint graphical lasso (Danaher, Wang and Witten), by warm-started ADMM."""

    def __init__(self, errors: Within) -> None:
        self.errors, self.rho = errors, 0.0
        self.dual: Tensor | float = 0.0

    def __call__(
        self, squares: Tensor, omega: Tensor, fusion: Fusion, sparsity: L1, tolerance: float
    ) -> tuple[Tensor, bool]:
        count = self.errors.count[:, None]
        size, rows = float(omega.diagonal(dim1=-2, dim2=-1).mean()), float(count.mean())
        self.rho = self.rho or rows / size**2
        for index in range(_MOST_STEPS):
            values, vectors = _eigh(self.rho * omega - self.dual - squares)
            values = (values + (values**2 + 4 * self.rho * count).sqrt()) / (2 * self.rho)
            smooth = vectors * values[..., None, :] @ vectors.mT
            relaxed = omega.lerp((smooth + smooth.mT) / 2, _RELAXATION)
            previous = omega
            omega = self.errors.prox(fusion, sparsity, relaxed + self.dual / self.rho, 1 / self.rho)
            self.dual = self.dual + self.rho * (relaxed - omega)
            if index % _CHECK_EVERY == 0:
                primal = float((smooth - omega).abs().max()) / size
                moved = float((omega - previous).abs().max()) * self.rho * size / rows
                if max(primal, moved) <= tolerance:
                    return omega, True
                if index < _BALANCED_STEPS:
                    self.rho *= 2.0 if primal > 4 * moved else 0.5 if moved > 4 * primal else 1.0
        return omega, False


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    flat = matrices.flatten(0, -3)
    values = flat.new_empty(flat.shape[:-1])
    vectors = torch.empty_like(flat).mT
    across_threads(
        lambda a, w, v: torch.linalg.eigh(a, out=(w, v)), flat, values, vectors, least=20_000
    )
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)
