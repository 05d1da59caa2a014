"""Hamiltonian Monte Carlo on a batch of chains that adapt together."""

import torch
from torch import Tensor

from torchdemand.data.panel import Panel
from torchdemand.errors import check_flag
from torchdemand.inference.anatomy import passed_over_note
from torchdemand.inference.best_target import best_target
from torchdemand.inference.hmc.hamiltonian import TARGET_ACCEPT, Hamiltonian, laplace_draws
from torchdemand.inference.hmc.laplace import dense_count
from torchdemand.inference.hmc.metric import Metric
from torchdemand.inference.mcmc.kernel import BatchedKernel, Stats
from torchdemand.inference.starts import starting_values
from torchdemand.inference.target import Target, Values
from torchdemand.modules.model import Model

_START_DRAWS = 60
_COLLECTED_CELLS = 200_000


class HMC(BatchedKernel):
    """HMC with linear terms' coefficients integrated out, and plain gradients for the rest.

    Chains start from the Laplace approximation, and share a metric and a jittered trajectory
    length.

    Args:
        model: the one to sample. Its panel comes later, as in
            `pyro.infer.MCMC(kernel, ...).run(panel)`.
        chains: by default 16, or fewer on large panels and with a moving baseline.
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
        target_accept: float = TARGET_ACCEPT,
    ) -> None:
        super().__init__(model, chains)
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept}.")
        self.reflect = check_flag("reflect", reflect)
        can_collapse = not reflect and model.default_method != "gibbs"
        self.collapse = check_flag("collapse", collapse) and can_collapse
        self.target_accept = target_accept
        self.default_warmup = 150 if self.collapse else 400

    @torch.no_grad()
    def start(self, panel: Panel, warmup: int) -> None:
        model, cells = self.module, self.module.prepare(panel).target.numel()
        # Many chains pay where a gradient is cheap beside the overhead of a step.
        cheap = cells <= 1000 and not model.terms_with("process")
        chains = self.requested_chains or (16 if cheap else 8 if cells <= 5000 else 4)
        if self.collapse:
            self.target = best_target(model, panel)
            start = laplace_draws(self.target, chains)
        else:
            self.target = Target(model, panel, bounded=self.reflect)
            start = self._uncollapsed_start(panel, chains)
        self.chains = Hamiltonian(self.target, *start, warmup, self.target_accept)
        self._kept: list[Tensor] = []
        self.notes = passed_over_note("collapsed HMC", self.target.collapse_obstacles)
        if self.target.fallback:
            self.notes += passed_over_note("the much faster compiled code", [self.target.fallback])

    def _uncollapsed_start(self, panel: Panel, chains: int) -> tuple[Tensor, Tensor, Metric]:
        """The joint mode lies in a funnel, so start from the collapsed posterior or from Gibbs."""
        if self.module.default_method == "gibbs":
            values = starting_values(self.module, panel, _START_DRAWS, 0)
        else:
            collapsed = best_target(self.module, panel)
            values = collapsed.values(laplace_draws(collapsed, _START_DRAWS)[0])
        x = self.target.position(values)
        dense = 0 if self.reflect else dense_count(self.target)
        spread = x.std(0).where(x.std(0) > 1e-12, 1)
        starts = x[torch.arange(chains, device=x.device) % len(x)]
        metric = Metric(spread[:dense].diag(), spread[dense:])
        return starts, x.median(0, keepdim=True).values, metric

    @torch.no_grad()
    def advance(self) -> Stats:
        return self.chains.advance()

    def keep(self) -> None:
        self._kept.append(self.chains.state.x)

    @torch.no_grad()
    def collect(self) -> Values:
        x, self._kept = torch.stack(self._kept, 1), []
        size = max(_COLLECTED_CELLS // self.target.batch.target.numel(), 4)
        chunks = [self.target.values(part) for part in x.flatten(0, 1).split(size)]
        draws = {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]}
        return {name: each.unflatten(0, x.shape[:2]) for name, each in draws.items()}
