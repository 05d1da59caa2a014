"""Pyro's own NUTS on `model.pyro_model`, behind the batched kernel interface."""

import torch
from pyro.infer import NUTS
from pyro.infer.autoguide import init_to_value

from torchdemand.core import random
from torchdemand.data.panel import Panel
from torchdemand.inference.mcmc.kernel import BatchedKernel, Stats
from torchdemand.inference.starts import starting_values
from torchdemand.inference.target import Values
from torchdemand.modules.model import Model

_MOST_FOR_DENSE_MASS = 100


class PyroNUTS(BatchedKernel):
    """Independent chains, two by default, advanced one after another. It is far slower than HMC."""

    default_warmup = 300

    def __init__(
        self,
        model: Model,
        chains: int | None = None,
        *,
        target_accept: float = 0.85,
        max_tree_depth: int = 10,
    ) -> None:
        super().__init__(model, chains)
        self.target_accept, self.max_tree_depth = target_accept, max_tree_depth

    def start(self, panel: Panel, warmup: int) -> None:
        chains = self.requested_chains or 2
        starts = starting_values(self.module, panel, chains + 1, spread=0.2)
        size, self.kernels = sum(value[0].numel() for value in starts.values()), []
        for chain in range(1, chains + 1):
            start = {name: value[chain] for name, value in starts.items()}
            kernel = NUTS(
                self.module.pyro_model,
                step_size=0.05,
                full_mass=size <= _MOST_FOR_DENSE_MASS,
                max_plate_nesting=0,
                target_accept_prob=self.target_accept,
                max_tree_depth=self.max_tree_depth,
                init_strategy=init_to_value(values=start),
            )
            with random.redirected():
                kernel.setup(warmup, panel)
            self.kernels.append(kernel)
        self.points = [kernel.initial_params for kernel in self.kernels]
        self._adapting, self._seen = warmup, [0] * chains
        self._kept: list[list[Values]] = []

    def advance(self) -> Stats:
        rows = []
        for chain, kernel in enumerate(self.kernels):
            self.points[chain], acceptance = _sample(kernel, self.points[chain])
            count = 0 if self._adapting else len(kernel.diagnostics()["divergences"])
            density = -float(kernel.potential_fn(self.points[chain]).detach())
            rows.append([density, kernel.step_size, acceptance, count - self._seen[chain]])
            self._seen[chain] = count
        self._adapting = max(self._adapting - 1, 0)
        table = torch.tensor(rows, dtype=torch.float64, device="cpu").T
        stats = dict(zip(("log_density", "step_size", "acceptance"), table[:3], strict=True))
        return stats | {"diverging": table[3] > 0}

    def keep(self) -> None:
        self._kept.append(list(self.points))

    @torch.no_grad()
    def collect(self) -> Values:
        chains, self._kept = list(zip(*self._kept, strict=True)), []
        transforms = self.kernels[0].transforms
        values, size = {}, (len(chains), len(chains[0]))
        for name, param in self.module.params.items():
            if param.fixed:
                values[name] = param().detach().clone().expand(*size, *param.shape)
                continue
            points = [torch.stack([point[name] for point in chain]) for chain in chains]
            values[name] = transforms[name].inv(torch.stack(points))
        return values


def _sample(kernel: NUTS, point: Values) -> tuple[Values, float]:
    """The next point, and this draw's acceptance rate, recovered from Pyro's running mean."""
    before = kernel._mean_accept_prob
    point = kernel.sample(point)
    count = kernel._t - kernel._warmup_steps * (kernel._t > kernel._warmup_steps)
    return point, min(max(before + count * (kernel._mean_accept_prob - before), 0.0), 1.0)
