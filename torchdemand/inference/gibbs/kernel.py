"""The Gibbs kernel."""

from typing import Any

import torch

from torchdemand.core import random
from torchdemand.core.component import copy_of
from torchdemand.data.panel import Panel
from torchdemand.inference.gibbs.block import State
from torchdemand.inference.gibbs.plan import blocks_for
from torchdemand.inference.gibbs.sweep import ReplayedSweep, sweep
from torchdemand.inference.mcmc.kernel import BatchedKernel, Stats
from torchdemand.inference.target import Values


class _DefaultWarmup:
    """Gives 300, or 100 under a store baseline, whose collapsed updates converge sooner.

    Unlike a property, it can be read on the class, and assigned on a class or an instance.
    """

    def __get__(self, kernel: "Gibbs | None", owner: type) -> int:
        return 100 if kernel is not None and kernel.module.terms_with("store_slopes") else 300


class Gibbs(BatchedKernel):
    """Sweeps through blocks chosen from the model's terms and priors, in float64.

    Args:
        model: the one to sample. Its panel comes later, as in
            `pyro.infer.MCMC(kernel, ...).run(panel)`.
        chains: by default 4. They start from scattered scales.
    """

    default_warmup: Any = _DefaultWarmup()

    @torch.no_grad()
    def start(self, panel: Panel, warmup: int) -> None:
        model = self.module if self.module.dtype == torch.float64 else copy_of(self.module).double()
        self.params, chains = model.params, self.requested_chains or 4
        self.state: State = {}
        for param in self.params.values():
            value = param.domain.constrain(param.raw.detach()) if param.fixed else param.start
            value = value.expand(chains, *param.shape)
            if param.domain.kind == "positive" and not (param.auxiliary or param.fixed):
                value = value * (0.5 * random.randn_like(value) - 0.5).exp()
            self.state[param] = value
        self.blocks = blocks_for(model, panel, chains, warmup)
        self._adapting = warmup
        self.replayed = ReplayedSweep()
        self._kept: list[Values] = []

    def continue_from(self, values: Values) -> None:
        """Move the chains to another run's `values`. Fixed parameters keep their own.

        Args:
            values: by parameter, `[chain, *shape]` in internal units.
        """
        for name, value in values.items():
            if not self.params[name].fixed:
                self.state[self.params[name]] = value.double()

    @torch.no_grad()
    def advance(self) -> Stats:
        adapting, self._adapting = self._adapting > 0, self._adapting - 1
        if adapting or next(iter(self.state.values())).is_cpu:
            return sweep(self.blocks, self.state, adapting)
        return self.replayed(self.blocks, self.state)

    def values(self) -> Values:
        """The current state, `[chain, *shape]`."""
        dtype = self.module.dtype
        return {name: self.state[param].to(dtype) for name, param in self.params.items()}

    def keep(self) -> None:
        values = self.values().items()
        self._kept.append({name: x for name, x in values if not self.params[name].auxiliary})

    def collect(self) -> Values:
        kept, self._kept = self._kept, []
        if len(kept) == 1:
            return {name: value[:, None] for name, value in kept[0].items()}
        return {name: torch.stack([each[name] for each in kept], 1) for name in kept[0]}
