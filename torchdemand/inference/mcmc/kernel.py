"""What the sampling loop needs from a kernel, and the bridge to Pyro's own loop."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from torchdemand.data.panel import Panel
from torchdemand.errors import check_count
from torchdemand.inference.target import Values
from torchdemand.modules.model import Model

Stats = dict[str, Tensor]


class BatchedKernel(MCMCKernel):
    """A sampler that moves many chains at once.

    Under `pyro.infer.MCMC(kernel, ...).run(panel)` the chains adapt together and the first one is
    reported, with the sites of `model.pyro_model`.
    """

    #: The warm-up that `torchdemand.fit` runs unless told otherwise.
    default_warmup: int

    def __init__(self, model: Model, chains: int | None = None) -> None:
        super().__init__()
        self.module = model
        self.requested_chains = None if chains is None else check_count("chains", chains)
        self.transforms: dict[str, Any] = {}  # tells Pyro that samples are already constrained
        #: Why the kernel takes a slower path than it might, once it has started.
        self.notes: list[str] = []
        self._initial: Values = {}
        self._stats: Stats = {}
        self._divergences: list[int] = []
        self._iteration = 0

    @property
    def model(self) -> Callable[[Panel], None]:
        """The Pyro program, where Pyro's own kernels have it and `arviz.from_pyro` looks for it."""
        return self.module.pyro_model

    def start(self, panel: Panel, warmup: int) -> None:
        """Place the chains. The next `warmup` calls of `advance` may adapt.

        Args:
            panel: the training data.
            warmup: how many transitions may tune the sampler.
        """
        raise NotImplementedError

    def advance(self) -> Stats:
        """Move every chain once, and return `[chain]` statistics such as `diverging`."""
        raise NotImplementedError

    def keep(self) -> None:
        """Record the current state as a draw."""
        raise NotImplementedError

    def collect(self) -> Values:
        """The draws kept since the last call, `[chain, draw, *shape]`."""
        raise NotImplementedError

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        (panel,) = (*args, *kwargs.values())
        self.start(panel, warmup_steps)
        self._iteration, self._divergences = -warmup_steps, []
        self._initial = self._first_chain()

    def sample(self, params: Values) -> Values:
        self._stats = self.advance()
        if self._iteration >= 0 and "diverging" in self._stats and self._stats["diverging"][0]:
            self._divergences.append(self._iteration)
        self._iteration += 1
        return self._first_chain()

    def logging(self) -> OrderedDict[str, str]:
        return OrderedDict((name, f"{float(value[0]):.3g}") for name, value in self._stats.items())

    def diagnostics(self) -> dict[str, Any]:
        return {"divergences": self._divergences}

    @property
    def initial_params(self) -> Values:
        return self._initial

    @initial_params.setter
    def initial_params(self, params: Values) -> None:
        raise ValueError("This kernel finds its own starting point. Leave initial_params out.")

    def _first_chain(self) -> Values:
        self.keep()
        return {name: value[0, 0] for name, value in self.collect().items()}
