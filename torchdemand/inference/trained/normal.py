"""The normal approximation at a target's mode, from the full Hessian."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core import random
from torchdemand.core.curvature import HessianProbe
from torchdemand.core.minimize import minimize
from torchdemand.inference.hmc.metric import Metric
from torchdemand.inference.target import Target

_ROUNDS, _STEPS = 4, 100
_NEAR = 0.1  # standard deviations from the mode
_WEAK = 0.25  # a curvature below that of the usual priors, in unconstrained coordinates
_FALL = 2.0  # of a normal's log density, at two standard deviations
_DOUBLINGS = 16
_CHUNK = 32


class Normal(NamedTuple):
    """`gap` is the distance left to the mode, in standard deviations.

    `bent` counts the directions of negative curvature, and `flat` those that nothing bounds.
    """

    mode: Tensor
    metric: Metric
    gap: float
    bent: int
    flat: int

    @property
    def is_at_mode(self) -> bool:
        return self.gap <= _NEAR and not (self.bent or self.flat)

    def draw(self, count: int) -> Tensor:
        """In opposite pairs, so that the draws' mean has no error."""
        z = random.randn_like(self.mode.expand((count + 1) // 2, -1))
        return self.mode + self.metric.unwhiten(torch.stack([z, -z], 1).flatten(0, 1)[:count])


def normal_near(target: Target, x: Tensor) -> Normal:
    """Climb from x, `[1, dimension]` in float64, in coordinates whitened by the last Hessian."""
    for _ in range(_ROUNDS):
        if (normal := normal_at(target, x)).gap <= _NEAR:
            return normal
        x = _climb(target, normal)
    return normal_at(target, x)


def normal_at(target: Target, x: Tensor) -> Normal:
    """Coordinates that the search for a mode leaves at zero are standard normal by design."""
    count = target.dimension - target.unsearched
    density, grad = target.value_and_grad(x)
    units = torch.eye(count, target.dimension, dtype=x.dtype, device=x.device)
    probe = HessianProbe(lambda y: target.value_and_grad(y)[1], x, units, 1e-6, grad, _CHUNK)
    hessian = -probe.products()[:, :count]
    if not hessian.isfinite().all():
        raise ValueError(
            "The loss has no finite curvature near the trained values. Check custom terms and "
            "priors, or use td.fit."
        )
    curvature, directions = torch.linalg.eigh(0.5 * (hessian + hessian.T))
    width, weak = curvature.clamp_min(_WEAK).rsqrt(), int((curvature < _WEAK).sum())
    flat = 0
    if weak:
        along = pad(directions[:, :weak].T, (0, target.unsearched))
        width[:weak], flat = _measured_widths(target, x, density, along)
    metric = Metric(directions * width, x.new_ones(target.unsearched))
    gap = float((grad[:, :count] @ metric.dense).norm())
    return Normal(x, metric, gap, int((curvature < -1e-3).sum()), flat)


def _measured_widths(
    target: Target, x: Tensor, density: Tensor, directions: Tensor
) -> tuple[Tensor, int]:
    """Widths from how far the density holds up on the wider side, and how many have no end.

    A weak or negative curvature says little about that. For a normal, the two agree.
    """
    width = torch.zeros_like(directions[:, 0])
    left, reach = torch.arange(len(width), device=x.device), 1.0
    for _ in range(_DOUBLINGS):
        reach *= 2
        points = torch.cat([x + reach * directions[left], x - reach * directions[left]])
        sides = torch.cat([target.value_and_grad(part)[0] for part in points.split(_CHUNK)])
        fall = (density - sides).nan_to_num(torch.inf).reshape(2, -1).amin(0)
        width[left] = reach * (2 * fall.clamp(_FALL, 4 * _FALL)).rsqrt()
        if not len(left := left[fall < _FALL]):
            break
    return width, len(left)


def _climb(target: Target, normal: Normal) -> Tensor:
    factor = pad(normal.metric.dense.T, (0, target.unsearched))

    def objective(z: Tensor) -> tuple[Tensor, Tensor]:
        density, grad = target.value_and_grad(normal.mode + z @ factor)
        return -density.sum(), -grad @ factor.T

    options = {"maxiter": _STEPS, "ftol": 0, "gtol": 0.1 * _NEAR / len(factor) ** 0.5}
    z = minimize(objective, factor.new_zeros(1, len(factor)), method="L-BFGS-B", options=options)[0]
    return normal.mode + z @ factor
