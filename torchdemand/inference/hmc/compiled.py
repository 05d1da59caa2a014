"""What the programs that run whole trajectories in compiled code share.

A program has `nanoseconds`, about what one gradient takes, and `run(start, stop, dense, diagonal,
step, steps, moving, density)`, which moves some chains in place. `moving` is `[3, chain,
dimension]`: the position, the gradient and the momentum.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.jit.algebra import dot
from torchdemand.core.jit.compiled import as_array, no_allocation, span
from torchdemand.core.jit.threaded import run_in_threads
from torchdemand.inference.hmc.metric import Metric


def run_leapfrog(program: Any, metric: Metric, *state: Any) -> tuple[Tensor, ...]:
    """The position, its density and gradient, and the momentum, after some steps.

    `state` is the position, the gradient, the momentum, the step by chain and the number of steps.
    """
    x, grad, momentum, step, steps = state
    moving = np.stack([as_array(each) for each in (x, grad, momentum)])
    density = np.empty(len(x))
    fixed = map(as_array, (metric.dense, metric.diagonal, step))
    work = len(x) * steps * program.nanoseconds
    run_in_threads(program.run, len(x), work, *fixed, steps, moving, density)
    x, grad, momentum = torch.from_numpy(moving).to(x.dtype)
    return x, torch.from_numpy(density), grad, momentum


def value_and_grad(program: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """As one step of no length."""
    still = torch.zeros_like(x)
    nowhere = Metric(x.new_zeros(0, 0), torch.zeros_like(x[0]))
    _, density, grad, _ = run_leapfrog(program, nowhere, x, still, still, still[:, :1], 1)
    return density, grad


@no_allocation
def kick(
    dense: np.ndarray, diagonal: np.ndarray, grad: np.ndarray, size: float, momentum: np.ndarray
) -> None:
    for i in range(len(dense)):
        weight = size * grad[i]
        for j in range(len(dense)):
            momentum[j] += weight * dense[i, j]
    slope, moving = grad[len(dense) :], momentum[len(dense) :]
    for i in span(0, len(diagonal)):
        moving[i] += size * slope[i] * diagonal[i]


@no_allocation
def drift(
    dense: np.ndarray, diagonal: np.ndarray, momentum: np.ndarray, size: float, x: np.ndarray
) -> None:
    for i in range(len(dense)):
        x[i] += size * dot(dense[i], momentum)
    position, moving = x[len(dense) :], momentum[len(dense) :]
    for i in span(0, len(diagonal)):
        position[i] += size * moving[i] * diagonal[i]
