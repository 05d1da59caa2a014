"""A tree prior's scales with its means integrated out, and then all its means at once."""

import torch
from torch import Tensor

from torchdemand.core.param import Param
from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import State
from torchdemand.inference.gibbs.messages import Elementwise, Message, RowWise
from torchdemand.priors.shrinkage import GlobalLocal

_CANDIDATES = 8
# Numbers in a chain's message, below which extra candidates cost next to nothing.
_CHEAP = {Elementwise: 3000, RowWise: 150}


class TreeMove:
    """Given each level's nodes, a scale with few or weakly known nodes would be stuck in a funnel.

    `nodes` are the prior's levels from the top, ending at the one that the likelihood sees.
    """

    def __init__(self, prior: GlobalLocal, nodes: list[Param]) -> None:
        self.prior, self.nodes, self.offset = prior, nodes, len(prior.top)
        self.walks = [conjugate.Walk(node.start.new_full((), 0.3)) for node in nodes]

    def __call__(self, state: State, likelihood: Message, adapting: bool, effort: int = 1) -> None:
        """`effort` multiplies the size of message that still gets many candidates."""
        prior, last = self.prior, len(self.nodes) - 1
        if prior.top:
            top_centre, top_scale = prior.top[0].moments()
            top_scale = top_scale.expand(self.nodes[0].shape)
        locals_ = [prior.local_scale(depth) for depth in range(last + 1 - self.offset)]

        def scale(index: int) -> Tensor:
            depth = index - self.offset
            return top_scale if depth < 0 else prior.global_scale(depth) * locals_[depth]

        def marginal(index: int, current: Message, own: Tensor) -> Tensor:
            current, left = current.integrate(own)
            total = _by_chain(left)
            for above in range(index - 1, -1, -1):
                current, left = current.up(prior.nestings[above]).integrate(scale(above))
                total = total + _by_chain(left)
            return total + _by_chain(current.at(top_centre)) if prior.top else total

        messages = [likelihood]
        for index in range(last, self.offset - 1, -1):
            param = prior.levels[index - self.offset].scale
            if param is not None:
                # A window of evenly spaced candidates, placed at random around the current value.
                cheap = messages[0].precision[0].numel() < effort * _CHEAP[type(likelihood)]
                count = _CANDIDATES if cheap else 2
                factors, stay = self.walks[index].window(count, len(state[param]))
                density = marginal(
                    index,
                    messages[0],
                    scale(index) * factors[(..., *[None] * len(self.nodes[0].shape))],
                )
                density = density + conjugate.log_scale_density(param, state[param] * factors)
                state[param] = state[param] * self.walks[index].pick(
                    factors, stay, density, adapting
                )
            if index:
                messages.insert(
                    0, messages[0].integrate(scale(index))[0].up(prior.nestings[index - 1])
                )
        centre = top_centre if prior.top else torch.zeros_like(likelihood.linear)
        for index, node in enumerate(self.nodes):
            state[node] = messages[index].draw(centre, scale(index))
            centre = prior.nestings[index].down(state[node]) if index < last else centre


def _by_chain(x: Tensor) -> Tensor:
    """Sum all but the candidate and chain axes."""
    return x.reshape(*x.shape[:2], -1).sum(-1)
