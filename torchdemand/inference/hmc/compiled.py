"""Several HMC transitions of a compiled posterior at once, each as in `leapfrog.transition`.

Each thread takes its chains through all of them, so no thread waits for another, or for torch,
between trajectories. The random numbers are drawn beforehand, so threads do not change the draws.
"""

import numpy as np
import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.core.jit.compiled import as_array
from torchdemand.core.jit.threaded import run_in_threads
from torchdemand.inference.compiled.program import CompiledPosterior
from torchdemand.inference.hmc.leapfrog import DIVERGENT, FAILED, State, second_try
from torchdemand.inference.hmc.metric import Metric
from torchdemand.inference.target import Target

# Limits on one batch of transitions, since an interrupt waits for it and the last is partly unused.
_MOST, _NANOSECONDS = 32, 50_000_000


def batch_length(program: CompiledPosterior, chains: int, steps: float) -> int:
    """How many transitions to make at once."""
    each = chains * max(steps, 1) * max(program.nanoseconds, 1)
    return int(min(max(_NANOSECONDS // each, 1), _MOST))


def transitions(
    target: Target, metric: Metric, state: State, step: Tensor, steps: list[int]
) -> list[tuple[State, Tensor, Tensor]]:
    """`transition` with `retry`, for each of `steps`. `step` is `[transition, chain, 1]`."""
    run = _Transitions(target, metric, state, step, steps)
    chains = len(state.x)
    run_in_threads(run.advance, chains, chains * sum(steps) * run.program.nanoseconds)
    x, grad = (torch.from_numpy(each[1:]).to(state.x.dtype) for each in (run.x, run.grad))
    states = map(State, x, torch.from_numpy(run.density[1:]), grad)
    acceptance = (-torch.from_numpy(run.error)).exp().clamp_max(1)
    return list(zip(states, acceptance, torch.from_numpy(run.diverging), strict=True))


class _Transitions:
    """Arrays of `[transition, chain, ...]`. The state's have a first row for the starting point."""

    def __init__(
        self, target: Target, metric: Metric, state: State, step: Tensor, steps: list[int]
    ) -> None:
        assert target.program is not None
        self.target, self.program, self.metric, self.steps = target, target.program, metric, steps
        self.step, shape = as_array(step), step.shape[:2]
        self.momentum = as_array(random.randn_like(state.x.new_empty(*shape, state.x.shape[1])))
        self.kinetic = 0.5 * np.square(self.momentum).sum(-1)
        # A proposal is accepted if its error in the energy is below this.
        self.allowed = as_array(-random.rand(shape, device=step.device, dtype=torch.float64).log())
        self.second_chance = random.rand(shape, device=step.device, dtype=torch.float64)
        self.x, self.density, self.grad = (
            as_array(each)[None].repeat(len(steps) + 1, 0) for each in state
        )
        self.error, self.diverging = np.empty(shape), np.empty(shape, bool)
        self.scales = as_array(metric.dense), as_array(metric.diagonal)

    def advance(self, start: int, stop: int) -> None:
        own = slice(start, stop)
        x, grad, density = self.x[:, own], self.grad[:, own], self.density[:, own]
        proposal, reached = np.empty((3, *x.shape[1:])), np.empty(stop - start)
        for now, steps in enumerate(self.steps):
            proposal[0], proposal[1], proposal[2] = x[now], grad[now], self.momentum[now, own]
            arguments = *self.scales, self.step[now, own], steps, proposal, reached
            self.program.run(0, stop - start, *arguments)
            with np.errstate(all="ignore"):  # a trajectory that diverges may overflow
                energy = self.kinetic[now, own] - density[now]
                error = 0.5 * np.square(proposal[2]).sum(-1) - reached - energy
            error[~np.isfinite(error)] = np.inf
            accepted = error < self.allowed[now, own]
            x[now + 1] = np.where(accepted[:, None], proposal[0], x[now])
            grad[now + 1] = np.where(accepted[:, None], proposal[1], grad[now])
            density[now + 1] = np.where(accepted, reached, density[now])
            self.error[now, own], self.diverging[now, own] = error, error > DIVERGENT
            if error.max() > FAILED:
                for chain in start + np.flatnonzero((error > FAILED) & ~accepted):
                    self._try_again(now, int(chain))

    def _try_again(self, now: int, chain: int) -> None:
        one, held = (now, slice(chain, chain + 1)), (self.x, self.density, self.grad)
        state = State(*(torch.from_numpy(each[one]) for each in held))
        momentum, step, error = (
            torch.from_numpy(each[one]) for each in (self.momentum, self.step, self.error)
        )
        chance = self.second_chance[one]
        second, diverging = second_try(
            self.target, self.metric, state, momentum, step, self.steps[now], error, chance
        )
        self.diverging[one] = diverging.numpy()
        for each, value in zip(held, second, strict=True):
            each[now + 1, chain] = value[0].numpy()
