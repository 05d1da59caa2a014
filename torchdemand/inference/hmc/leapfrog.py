"""One Hamiltonian transition for a batch of chains."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.inference.hmc.metric import Metric
from torchdemand.inference.target import Target

DIVERGENT = 1000.0  # the energy error that Stan and Pyro also call a divergence
FAILED = 20.0  # an energy error that leaves no real chance of acceptance
_FINER = 4  # times as many steps, in the second try


class State(NamedTuple):
    x: Tensor
    density: Tensor
    grad: Tensor

    @classmethod
    def at(cls, target: Target, x: Tensor) -> "State":
        return cls(x, *target.value_and_grad(x))

    def where(self, keep: Tensor, other: "State") -> "State":
        rows = keep[:, None]
        return State(
            torch.where(rows, self.x, other.x),
            torch.where(keep, self.density, other.density),
            torch.where(rows, self.grad, other.grad),
        )


def transition(
    target: Target, metric: Metric, state: State, step: Tensor, steps: int, *, retry: bool = False
) -> tuple[State, Tensor, Tensor]:
    """The next state, its acceptance probability, and whether each chain diverged.

    `step` is `[chain, 1]`. A bounded target needs a diagonal metric, and bounces off its bounds.
    With `retry`, a chain whose trajectory fails tries again with finer steps, and has diverged only
    if that one does too.
    """
    momentum = random.randn_like(state.x)
    proposal, _, error = _trajectory(target, metric, state, momentum, step, steps)
    acceptance = (-error).exp().clamp_max(1)
    accepted = random.rand_like(acceptance) < acceptance
    moved, diverging = proposal.where(accepted, state), error > DIVERGENT
    if retry and len(failed := ((error > FAILED) & ~accepted).nonzero()[:, 0]):
        start = State(*(each[failed] for each in state))
        uniform = random.rand_like(first_error := error[failed])
        second, diverging[failed] = second_try(
            target, metric, start, momentum[failed], step[failed], steps, first_error, uniform
        )
        pairs = zip(moved, second, strict=True)
        moved = State(*(old.index_put((failed,), new) for old, new in pairs))
    return moved, acceptance, diverging


def second_try(
    target: Target,
    metric: Metric,
    state: State,
    momentum: Tensor,
    step: Tensor,
    steps: int,
    first_error: Tensor,
    uniform: Tensor,
) -> tuple[State, Tensor]:
    """Delayed rejection (Modi, Barnett and Carpenter), which frees a chain from a narrow region.

    For detailed balance, a coarse trajectory back from the proposal has to fail as well.
    """
    proposal, end, error = _trajectory(
        target, metric, state, momentum, step / _FINER, steps * _FINER
    )
    back_error = _trajectory(target, metric, proposal, -end, step, steps)[2]
    chance = (-error).exp() * (-back_error).expm1() / (-first_error).expm1()
    accepted = (uniform < chance) & (back_error > FAILED)
    return proposal.where(accepted, state), error > DIVERGENT


def _trajectory(
    target: Target, metric: Metric, state: State, momentum: Tensor, step: Tensor, steps: int
) -> tuple[State, Tensor, Tensor]:
    """The state and the momentum at its end, and the error in the energy."""
    energy = 0.5 * momentum.square().sum(-1) - state.density
    if target.program is None:
        proposal, momentum = leapfrog(target, metric, state, momentum, step, steps)
    else:
        *ends, momentum = target.program.leapfrog(
            metric, state.x, state.grad, momentum, step, steps
        )
        proposal = State(*ends)
    error = 0.5 * momentum.square().sum(-1) - proposal.density - energy
    return proposal, momentum, error.nan_to_num(torch.inf, torch.inf, torch.inf)


def leapfrog(
    target: Target, metric: Metric, state: State, momentum: Tensor, step: Tensor, steps: int
) -> tuple[State, Tensor]:
    bounds = target.bounds() if target.bounded else None
    for index in range(steps):
        momentum = momentum.addcmul(
            step, metric.whiten_gradient(state.grad), value=1 if index else 0.5
        )
        x = state.x.addcmul(step, metric.unwhiten(momentum))
        if bounds is not None:
            x, momentum = reflect(x, momentum, *bounds)
        state = State.at(target, x)
    return state, momentum.addcmul(step, metric.whiten_gradient(state.grad), value=0.5)


def reflect(x: Tensor, momentum: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Fold a position back within its bounds, reversing the momentum at each bounce."""
    width = upper - lower
    phase = torch.remainder(x - lower, 2 * width)
    between = width.isfinite()
    bounced = torch.where(between, phase > width, (x < lower) | (x > upper))
    mirrored = torch.where(x < lower, 2 * lower - x, torch.where(x > upper, 2 * upper - x, x))
    folded = torch.where(between, upper - (phase - width).abs(), mirrored)
    return folded, torch.where(bounced, -momentum, momentum)
