"""A full panel's density under the moving baseline, compiled, as `process` describes it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchdemand.core.jit.compiled import as_array, compiled
from torchdemand.core.jit.crew import share
from torchdemand.modules.baseline.kalman import process_density
from torchdemand.modules.baseline.process import PERSISTENCE, Grid

_SETTINGS = PERSISTENCE + 1


def nanoseconds(grid: Grid) -> int:
    """About what one density takes."""
    return 4 * len(grid.season) * (len(grid.members) + 2 * len(grid.seen) * len(grid.waves))


@compiled
def panel_density(
    grid: Grid, residual: np.ndarray, settings: np.ndarray, grad: np.ndarray
) -> float:
    """The log density but for its 2π. `residual` is overwritten by the gradient in it.

    `settings` are the own process's, the shared one's, and then each series' noise.
    """
    own, shared, noise = settings[:_SETTINGS], settings[_SETTINGS:], settings[2 * _SETTINGS :]
    periods, density = residual.shape[1], 0.0
    both, d_v = own.copy(), np.empty(_SETTINGS)
    grad[:] = 0
    for cluster in range(len(grid.seen)):
        members = grid.members[grid.starts[cluster] : grid.starts[cluster + 1]]
        seen, count, total = grid.seen[cluster], len(members), 0.0
        known = seen.sum()
        mean, deviations = np.zeros((periods, 1)), np.empty((periods, count))
        for s in members:
            total += 1 / noise[s] ** 2
            density -= known * math.log(noise[s])
        density -= 0.5 * known * math.log(total)
        for s in members:
            weight = 1 / (noise[s] ** 2 * total)
            for t in range(periods):
                mean[t, 0] += weight * residual[s, t]
        for i, s in enumerate(members):
            for t in range(periods):
                residual[s, t] -= mean[t, 0]
                deviations[t, i] = residual[s, t] / noise[s]

        if count > 1:
            density += process_density(grid, seen, own, deviations, count - 1, d_v)
            for j in range(_SETTINGS):
                grad[j] += d_v[j]
        for j in range(PERSISTENCE):
            both[j] = own[j] / total + shared[j]
        density += process_density(grid, seen, both, mean, 1, d_v)
        d_total = -0.5 * known / total
        for j in range(PERSISTENCE):
            grad[j] += d_v[j] / total
            grad[_SETTINGS + j] += d_v[j]
            d_total -= d_v[j] * own[j] / total**2
        grad[PERSISTENCE] += d_v[PERSISTENCE]
        for i, s in enumerate(members):
            weight, root = 1 / (noise[s] ** 2 * total), 1 / noise[s]
            pull = -2 * d_total * root**2 - known
            for t in range(periods):
                by_mean, by_own = weight * mean[t, 0], root * deviations[t, i]
                pull += (2 * by_mean + by_own) * residual[s, t]
                residual[s, t] = -by_mean - by_own
            grad[2 * _SETTINGS + s] = pull * root
    return density


@compiled
def _each(
    start: int, stop: int, grid: Grid, residual: Any, settings: Any, grad: Any, density: Any
) -> None:
    for draw in range(start, stop):
        density[draw] = panel_density(grid, residual[draw], settings[draw], grad[draw])


class PanelDensity(torch.autograd.Function):
    """`panel_density` for `[draw, series, period]` and `[draw, setting]`."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, settings: Tensor, grid: Grid) -> Tensor:
        slopes, grad = as_array(residual).copy(), np.empty(settings.shape)
        density = np.empty(len(grad))
        work = len(grad) * nanoseconds(grid)
        share(_each, len(grad), work, grid, slopes, as_array(settings), grad, density)
        ctx.gradients = torch.from_numpy(slopes), torch.from_numpy(grad)
        return torch.from_numpy(density)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, Tensor, None]:
        slopes, grad = ctx.gradients
        return weight[:, None, None] * slopes, weight[:, None] * grad, None
