"""The block for the parameters that have no conjugate update."""

from torch import Tensor

from torchdemand.core.param import Param
from torchdemand.data.panel import Panel
from torchdemand.inference.best_target import best_target
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.inference.hmc.hamiltonian import Hamiltonian, laplace_draws
from torchdemand.inference.hmc.leapfrog import State as Point
from torchdemand.inference.target import Target
from torchdemand.modules.model import Model


class HMCBlock(Block):
    """HMC within Gibbs: one transition of all parameters except those `held` for other blocks.

    Normal coefficients without a sign are integrated out of the transition, and drawn exactly
    afterwards. Signed ones are not integrated out, since their collapsed coordinates depend on the
    held scales, which the other blocks change.
    """

    def __init__(
        self, model: Model, panel: Panel, held: list[Param], chains: int, warmup: int
    ) -> None:
        self.params, self.held = model.params, held
        start = {name: param.start[None] for name, param in self.params.items() if param in held}
        self.target: Target = best_target(model, panel, held=start, signed=False)
        # Rescaled coordinates depend on the held scales too.
        draws = laplace_draws(self.target, chains, rescale=not held)
        self.kernel = Hamiltonian(self.target, *draws, warmup)

    def update(self, state: State, adapting: bool) -> None:
        self.target.held |= {param: state[param] for param in self.held}
        self.kernel.state = Point.at(self.target, self.kernel.state.x)
        self.stats = self.kernel.advance()
        values = self.target.values(self.kernel.state.x)
        state |= {self.params[name]: value for name, value in values.items()}

    def statistics(self) -> dict[str, Tensor]:
        return self.stats
