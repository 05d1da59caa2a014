"""One Hamiltonian transition for a batch of chains."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemand.inference.hmc.metric import Metric
from torchdemand.inference.target import Target

_DIVERGENT = 1000.0  # the energy error that Stan and Pyro also call a divergence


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
    target: Target, metric: Metric, state: State, step: Tensor, steps: int
) -> tuple[State, Tensor, Tensor]:
    """The next state, its acceptance probability, and whether each chain diverged.

    `step` is `[chain, 1]`. A bounded target needs a diagonal metric, and bounces off its bounds.
    """
    momentum = torch.randn_like(state.x)
    energy = 0.5 * momentum.square().sum(-1) - state.density
    if target.program is None:
        proposal, momentum = leapfrog(target, metric, state, momentum, step, steps)
    else:
        *ends, momentum = target.program.leapfrog(
            metric, state.x, state.grad, momentum, step, steps
        )
        proposal = State(*ends)
    error = 0.5 * momentum.square().sum(-1) - proposal.density - energy
    error = error.nan_to_num(torch.inf, torch.inf, torch.inf)
    acceptance = (-error).exp().clamp_max(1)
    accepted = torch.rand_like(acceptance) < acceptance
    return proposal.where(accepted, state), acceptance, error > _DIVERGENT


def leapfrog(
    target: Target, metric: Metric, state: State, momentum: Tensor, step: Tensor, steps: int
) -> tuple[State, Tensor]:
    bounds = target.bounds() if target.bounded else None
    for index in range(steps):
        momentum = momentum.addcmul(step, metric.pull(state.grad), value=1 if index else 0.5)
        x = state.x.addcmul(step, metric.colour(momentum))
        if bounds is not None:
            x, momentum = reflect(x, momentum, *bounds)
        state = State.at(target, x)
    return state, momentum.addcmul(step, metric.pull(state.grad), value=0.5)


def reflect(x: Tensor, momentum: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Fold a position back within its bounds, reversing the momentum at each bounce."""
    width = upper - lower
    phase = torch.remainder(x - lower, 2 * width)
    between = width.isfinite()
    bounced = torch.where(between, phase > width, (x < lower) | (x > upper))
    mirrored = torch.where(x < lower, 2 * lower - x, torch.where(x > upper, 2 * upper - x, x))
    folded = torch.where(between, upper - (phase - width).abs(), mirrored)
    return folded, torch.where(bounced, -momentum, momentum)
