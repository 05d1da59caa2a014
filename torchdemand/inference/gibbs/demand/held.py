"""The parameters of errors for which a baseline has normal stand-ins."""

from typing import Any

from torchdemand.core import random
from torchdemand.core.param import Param
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.priors import RootInverseGamma

_FIRM = 1e7  # observations that the prior of `noise` is worth


class HeldErrors(Block):
    """Draws the likelihood's parameters from their normal approximation.

    The stand-ins' variances are known, so the other blocks get a `noise` that cannot move.
    """

    def __init__(self, baseline: Any) -> None:
        self.held = {param: x.double() for param, x in baseline.held_values().items()}
        noise = float(baseline.noise())
        prior, rows = RootInverseGamma(_FIRM, _FIRM * noise**2), baseline.by_item.shape[0]
        self.noise = Param({"row": range(rows)}, prior=prior, signs=1, init=noise).to(
            baseline.held.device
        )

    def update(self, state: State, adapting: bool) -> None:
        state[self.noise] = self.noise.start.expand(len(next(iter(state.values()))), -1)
        for param, (mode, precision) in self.held.items():
            spread = precision.clamp_min(1).rsqrt()
            state[param] = param.domain.constrain(mode + spread * random.randn_like(state[param]))

    def carried_attributes(self) -> list[tuple[object, str]]:
        return []
