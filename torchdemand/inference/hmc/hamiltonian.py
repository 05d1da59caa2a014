"""Chains of Hamiltonian transitions that tune one metric, step and trajectory together."""

import math

import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.inference.hmc.compiled import batch_length, transitions
from torchdemand.inference.hmc.laplace import find_mode, laplace_metric, marginal_mode, polished
from torchdemand.inference.hmc.leapfrog import State, transition
from torchdemand.inference.hmc.metric import Metric
from torchdemand.inference.mcmc.kernel import Stats
from torchdemand.inference.target import Target

TARGET_ACCEPT = 0.85
_WINDOW_ENDS = (0.15, 0.4, 0.8)  # shares of the warm-up at which the metric is refitted
_MAX_STEPS = 256
# After each refit of the metric: when the host first waits for an accelerator, and then how often.
_FIRST_READ, _READ_EVERY = 4, 16


def laplace_draws(
    target: Target, count: int, *, rescale: bool = True
) -> tuple[Tensor, Tensor, Metric]:
    """Draws from the Laplace approximation, its mode, and its metric."""
    mode = marginal_mode(target) if rescale else find_mode(target)
    metric = laplace_metric(target, mode)
    if rescale and (better := polished(target, mode, metric)) is not None:
        mode = marginal_mode(target, start=better)
        metric = laplace_metric(target, mode)
    return mode + metric.unwhiten(random.randn_like(mode.expand(count, -1))), mode, metric


class Hamiltonian:
    """Starts at `x`, scattered about `mode`, and adapts for `warmup` transitions."""

    def __init__(
        self,
        target: Target,
        x: Tensor,
        mode: Tensor,
        metric: Metric,
        warmup: int,
        target_accept: float = TARGET_ACCEPT,
    ) -> None:
        self.target_accept = target_accept
        state, centre = State.at(target, x), State.at(target, mode.expand_as(x))
        # Far from normal, a Laplace draw can land where no step is accepted: pull it in.
        for _ in range(8):
            near = state.density > centre.density - 10 - 1.5 * target.dimension
            if near.all():
                break
            state = state.where(near, State.at(target, 0.5 * (state.x + mode)))
        self.target, self.metric, self.state = target, metric, state
        self.step, self.length = 0.7 * target.dimension**-0.25, math.pi / 2
        self._remaining, self._since_refit = warmup, 0
        self._refits = {warmup - round(share * warmup) for share in _WINDOW_ENDS}
        self._window: list[State] = []
        self._log_steps: list[float] = []
        # Changes to the log step that are still on the device. The step size includes them at once,
        # and the number of steps once the host has read them.
        self._unread: list[Tensor] = []
        # Transitions that are made but not yet handed out, the next one last.
        self._pending: list[tuple[State, Stats]] = []

    def advance(self) -> Stats:
        if not self._pending:
            is_single = self._remaining or self.target.program is None
            self._pending = [self._move()] if is_single else self._compiled_moves()[::-1]
        self.state, stats = self._pending.pop()
        if self._remaining:
            self._adapt(stats["acceptance"])
        return stats

    @property
    def _usual_steps(self) -> float:
        return self.target.reach * self.length / self.step

    def _jittered(self, *count: int) -> tuple[Tensor, list[int]]:
        """Each chain's step, `[*count, chain, 1]`, and each transition's number of steps."""
        jitter = 0.5 + random.rand(count, device=random.CPU, dtype=torch.float64).flatten()
        steps = (jitter * self._usual_steps).round().clamp(1, _MAX_STEPS).long().tolist()
        # A step size for each chain lets one leave a region too narrow for the common step.
        uniform = random.rand_like(self.state.x[:, :1].expand(*count, -1, -1))
        return self.step * (0.7 + 0.6 * uniform), steps

    def _compiled_moves(self) -> list[tuple[State, Stats]]:
        assert self.target.program is not None
        count = batch_length(self.target.program, len(self.state.x), self._usual_steps)
        step, steps = self._jittered(count)
        made = transitions(self.target, self.metric, self.state, step, steps)
        return [_with_stats(*each, step[i], steps[i]) for i, each in enumerate(made)]

    def _move(self) -> tuple[State, Stats]:
        step, (steps,) = self._jittered()
        if self._unread:
            step = step * torch.stack(self._unread).sum().exp().to(step.dtype)
        # A second try takes some chains alone, so they must all have the same posterior.
        # Finding them would make an accelerator wait for the host.
        alike = all(len(value) == 1 for value in self.target.held.values())
        retry = alike and self.state.x.is_cpu and not self._remaining
        made = transition(self.target, self.metric, self.state, step, steps, retry=retry)
        return _with_stats(*made, step, steps)

    def _adapt(self, acceptance: Tensor) -> None:
        self._remaining -= 1
        self._since_refit += 1
        error = acceptance.mean().double() - self.target_accept
        self._unread.append(1.5 * error / self._since_refit**0.5)
        is_refit_or_end = self._remaining in {0, *self._refits}
        if acceptance.is_cpu or is_refit_or_end or self._since_refit % _READ_EVERY == _FIRST_READ:
            self._read_changes()
        self._window.append(self.state)
        if self._remaining in self._refits and len(self._window) * len(acceptance) >= 20:
            # Chains come first, so that each half of the draws is independent of the other.
            x, grad = (torch.stack([s[i] for s in self._window], 1).flatten(0, 1) for i in (0, 2))
            self.metric = self.metric.refined(x, grad)
            self.length = math.pi / 2 * max(self.metric.widest(x), 1.0)
            self._window = self._window[len(self._window) * 2 // 3 :]
            self._log_steps, self._since_refit = [], 0
        if not self._remaining and self._log_steps:
            settled = self._log_steps[len(self._log_steps) // 3 :]
            self.step = math.exp(sum(settled) / len(settled))
            self._window = []

    def _read_changes(self) -> None:
        """Apply to `step` the changes that were made on the device."""
        for change in torch.stack(self._unread).tolist():
            self.step *= math.exp(change)
            self._log_steps.append(math.log(self.step))
        self._unread = []


def _with_stats(
    state: State, acceptance: Tensor, diverging: Tensor, step: Tensor, steps: int
) -> tuple[State, Stats]:
    return state, {
        "log_density": state.density,
        "step_size": step[:, 0],
        "steps": torch.full_like(acceptance, steps),
        "acceptance": acceptance,
        "diverging": diverging,
    }
