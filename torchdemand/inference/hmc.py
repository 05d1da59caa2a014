"""Hamiltonian Monte Carlo on a batch of chains that adapt together."""

import math

import torch
from torch import Tensor

from torchdemand.data.panel import Panel
from torchdemand.errors import check_flag
from torchdemand.inference.collapse.target import best_target
from torchdemand.inference.kernel import BatchedKernel, Stats
from torchdemand.inference.laplace import dense_count, find_mode, laplace_metric
from torchdemand.inference.leapfrog import State, transition
from torchdemand.inference.metric import Metric
from torchdemand.inference.target import Target, Values
from torchdemand.modules.model import Model

_WINDOW_ENDS = (0.15, 0.4, 0.8)  # shares of the warm-up at which the metric is refitted
_MAX_STEPS = 256
_DECODE_CELLS = 20_000


class HMC(BatchedKernel):
    """HMC with linear terms' coefficients integrated out, and plain gradients for the rest.

    Chains start from the Laplace approximation, and share a metric and a jittered trajectory
    length.

    Args:
        chains: by default 16, or fewer on large panels.
        collapse: false samples every coefficient directly.
        reflect: the paper's sampler, which moves on the constrained values and bounces off their
            bounds. It collapses nothing.
        target_accept: the mean acceptance probability that the step size is tuned to.
    """

    def __init__(
        self,
        model: Model,
        chains: int | None = None,
        *,
        collapse: bool = True,
        reflect: bool = False,
        target_accept: float = 0.85,
    ) -> None:
        super().__init__(model, chains)
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept}.")
        self.reflect = check_flag("reflect", reflect)
        self.collapse = check_flag("collapse", collapse) and not reflect
        self.target_accept = target_accept
        self.default_warmup = 150 if self.collapse else 400

    @torch.no_grad()
    def start(self, panel: Panel, warmup: int) -> None:
        target = best_target(self.module, panel)
        self.cells = target.batch.target.numel()
        chains = self.requested_chains or (
            16 if self.cells <= 1000 else 8 if self.cells <= 5000 else 4
        )
        mode = find_mode(target)
        metric = laplace_metric(target, mode)
        draws = max(chains, 0 if self.collapse else 64)
        x = mode + metric.colour(torch.randn_like(mode.expand(draws, -1)))
        if not self.collapse:
            # Without the collapse the mode is no guide, so start from the collapsed posterior.
            values, target = target.values(x), Target(self.module, panel, bounded=self.reflect)
            x, dense = target.position(values), 0 if self.reflect else dense_count(target)
            mode, spread = x.median(0, keepdim=True).values, x.std(0)
            metric = Metric(spread[:dense].diag(), spread[dense:])
        state, centre = State.at(target, x[:chains]), State.at(target, mode.expand(chains, -1))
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
        self._kept: list[Tensor] = []

    @torch.no_grad()
    def advance(self) -> Stats:
        jitter = 0.5 + float(torch.rand((), device="cpu", dtype=torch.float64))
        steps = min(max(round(jitter * self.length / self.step), 1), _MAX_STEPS)
        # A step of its own lets a chain leave a narrow region where the common step is too long.
        step = self.step * (0.7 + 0.6 * torch.rand_like(self.state.x[:, :1]))
        self.state, acceptance, diverging = transition(
            self.target, self.metric, self.state, step, steps
        )
        if self._remaining:
            self._adapt(acceptance)
        return {
            "log_density": self.state.density,
            "step_size": step[:, 0],
            "steps": torch.full_like(acceptance, steps),
            "acceptance": acceptance,
            "diverging": diverging,
        }

    def keep(self) -> None:
        self._kept.append(self.state.x)

    @torch.no_grad()
    def collect(self) -> Values:
        x, self._kept = torch.stack(self._kept, 1), []
        chunks = [
            self.target.values(part)
            for part in x.flatten(0, 1).split(max(_DECODE_CELLS // self.cells, 4))
        ]
        return {
            name: torch.cat([chunk[name] for chunk in chunks]).unflatten(0, x.shape[:2])
            for name in chunks[0]
        }

    def _adapt(self, acceptance: Tensor) -> None:
        self._remaining -= 1
        self._since_refit += 1
        error = float(acceptance.mean()) - self.target_accept
        self.step *= math.exp(1.5 * error / self._since_refit**0.5)
        self._log_steps.append(math.log(self.step))
        self._window.append(self.state)
        if self._remaining in self._refits and len(self._window) * len(acceptance) >= 20:
            # Chains come first, so that each half of the draws is independent of the other.
            x, grad = (torch.stack([s[i] for s in self._window], 1).flatten(0, 1) for i in (0, 2))
            self.metric = self.metric.refined(x, grad)
            self.length = math.pi / 2 * max(self.metric.widest(x), 1.0)
            self._window, self._log_steps, self._since_refit = (
                self._window[len(self._window) * 2 // 3 :],
                [],
                0,
            )
        if not self._remaining and self._log_steps:
            settled = self._log_steps[len(self._log_steps) // 3 :]
            self.step, self._window = math.exp(sum(settled) / len(settled)), []
