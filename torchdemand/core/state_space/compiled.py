"""A full panel's density under the moving baseline, compiled, as `process` describes it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchdemand.core.jit.algebra import fill
from torchdemand.core.jit.compiled import as_array, compiled, compiled_in_subprocess, inner
from torchdemand.core.jit.threaded import run_in_threads
from torchdemand.core.state_space.kalman import Factored, process_density, process_solve
from torchdemand.core.state_space.process import PERSISTENCE, Grid

_SETTINGS = PERSISTENCE + 1


def nanoseconds(grid: Grid) -> int:
    """About what one density takes."""
    return 4 * len(grid.season) * (len(grid.members) + 2 * len(grid.seen) * len(grid.waves))


@compiled_in_subprocess
def panel_density(
    grid: Grid, residual: np.ndarray, settings: np.ndarray, grad: np.ndarray, kept: Factored
) -> float:
    """The log density but for its 2π. `residual` is overwritten by the gradient in it.

    `settings` are the own process's, the shared one's, and then each series' noise. `kept` gets
    the deviations' factors for each cluster, and then its mean's.
    """
    own, shared, noise = settings[:_SETTINGS], settings[_SETTINGS:], settings[2 * _SETTINGS :]
    periods, density = residual.shape[1], 0.0
    both, d_v = np.empty(_SETTINGS), np.empty(_SETTINGS)
    both[PERSISTENCE] = own[PERSISTENCE]
    fill(grad, 0.0)
    for cluster in range(len(grid.seen)):
        members = grid.members[grid.starts[cluster] : grid.starts[cluster + 1]]
        seen, count, known = grid.seen[cluster], len(members), 0
        for t in range(periods):
            known += seen[t]
        total, mean, deviations = _split(members, noise, residual)
        for s in members:
            density -= known * math.log(noise[s])
        density -= 0.5 * known * math.log(total)

        gains, upper = kept.gains[2 * cluster :], kept.upper[2 * cluster :]
        if count > 1:
            density += process_density(
                grid, seen, own, deviations, count - 1, d_v, gains[0], upper[0]
            )
            for j in range(_SETTINGS):
                grad[j] += d_v[j]
        for j in range(PERSISTENCE):
            both[j] = own[j] / total + shared[j]
        density += process_density(grid, seen, both, mean, np.int64(1), d_v, gains[1], upper[1])
        d_total = -0.5 * known / total
        for j in range(PERSISTENCE):
            grad[j] += d_v[j] / total
            grad[_SETTINGS + j] += d_v[j]
            d_total -= d_v[j] * own[j] / total**2
        grad[PERSISTENCE] += d_v[PERSISTENCE]
        for i in range(count):
            s = members[i]
            weight, root = 1 / (noise[s] ** 2 * total), 1 / noise[s]
            pull = -2 * d_total * root**2 - known
            for t in range(periods):
                by_mean, by_own = weight * mean[t, 0], root * deviations[t, i]
                pull += (2 * by_mean + by_own) * residual[s, t]
                residual[s, t] = -by_mean - by_own
            grad[2 * _SETTINGS + s] = pull * root
    return density


@inner
def panel_solve(grid: Grid, rows: np.ndarray, settings: np.ndarray, kept: Factored) -> None:
    """`rows` becomes Σ⁻¹ rows, for the settings at which `panel_density` last ran."""
    noise, phi = settings[2 * _SETTINGS :], settings[PERSISTENCE]
    for cluster in range(len(grid.seen)):
        members = grid.members[grid.starts[cluster] : grid.starts[cluster + 1]]
        total, mean, deviations = _split(members, noise, rows)
        gains, upper = kept.gains[2 * cluster :], kept.upper[2 * cluster :]
        if len(members) > 1:
            process_solve(grid, phi, deviations, gains[0], upper[0])
        process_solve(grid, phi, mean, gains[1], upper[1])
        for i in range(len(members)):
            root = 1 / noise[members[i]]
            for t in range(rows.shape[1]):
                rows[members[i], t] = root * (root * mean[t, 0] / total + deviations[t, i])


@inner
def _split(
    members: np.ndarray, noise: np.ndarray, rows: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """A cluster's total precision, its mean, and the standardised deviations, `[period, member]`.

    The mean is taken out of `rows`.
    """
    periods, total = rows.shape[1], 0.0
    mean, deviations = np.empty((periods, 1)), np.empty((periods, len(members)))
    fill(mean, 0.0)
    for s in members:
        total += 1 / noise[s] ** 2
    for s in members:
        weight = 1 / (noise[s] ** 2 * total)
        for t in range(periods):
            mean[t, 0] += weight * rows[s, t]
    for i in range(len(members)):
        s, root = members[i], 1 / noise[members[i]]
        for t in range(periods):
            rows[s, t] -= mean[t, 0]
            deviations[t, i] = root * rows[s, t]
    return total, mean, deviations


def factors_for(grid: Grid) -> Factored:
    return Factored.empty(grid, 2 * len(grid.seen))


def _each(start: int, stop: int, grid: Grid, *arrays: np.ndarray) -> None:
    _densities(start, stop, grid, factors_for(grid), *arrays)


@compiled
def _densities(
    start: int,
    stop: int,
    grid: Grid,
    kept: Factored,
    residual: np.ndarray,
    settings: np.ndarray,
    grad: np.ndarray,
    density: np.ndarray,
) -> None:
    for draw in range(start, stop):
        density[draw] = panel_density(grid, residual[draw], settings[draw], grad[draw], kept)


class PanelDensity(torch.autograd.Function):
    """`panel_density` for `[draw, series, period]` and `[draw, setting]`."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, settings: Tensor, grid: Grid) -> Tensor:
        slopes, grad = as_array(residual).copy(), np.empty(settings.shape)
        density = np.empty(len(grad))
        work = len(grad) * nanoseconds(grid)
        run_in_threads(_each, len(grad), work, grid, slopes, as_array(settings), grad, density)
        ctx.gradients = torch.from_numpy(slopes), torch.from_numpy(grad)
        return torch.from_numpy(density)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, Tensor, None]:
        slopes, grad = ctx.gradients
        return weight[:, None, None] * slopes, weight[:, None] * grad, None
