"""The collapsed update of a tree prior's global scales and group means."""

import torch
from torch import Tensor

from torchdemand.core.param import Param, params_of
from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import State
from torchdemand.inference.gibbs.messages import DiagonalMessage, Message, RowMessage
from torchdemand.priors.shrinkage import GlobalLocal

_CANDIDATES = 8
# Numbers in a chain's message, below which extra candidates cost next to nothing.
_SMALL_MESSAGE = {DiagonalMessage: 3000, RowMessage: 150}


class TreeUpdate:
    """Updates each level's global scale with the means integrated out, then draws all the means.

    Messages pass up the tree and the means are drawn on the way down, as in forward filtering and
    backward sampling. Conditional on the means, a scale with few or poorly known nodes would mix
    slowly, as in Neal's funnel.

    `nodes` are the parameters of the levels, from the top to the one that the likelihood is about.
    """

    def __init__(self, prior: GlobalLocal, nodes: list[Param]) -> None:
        self.prior, self.nodes, self.offset = prior, nodes, len(prior.top)
        learned = ([x for x in params_of(top).values() if x is not top] for top in prior.top)
        self.scales = [next(iter(each), None) for each in learned]
        self.scales += [level.scale for level in prior.levels]
        self.walks = [conjugate.RandomWalk(node.start.new_full((), 0.3)) for node in nodes]

    def __call__(self, state: State, likelihood: Message, adapting: bool, effort: int = 1) -> None:
        """A scale gets many candidates if its message is small. `effort` multiplies that limit."""
        prior, last = self.prior, len(self.nodes) - 1
        top_centre = prior.top[0].moments()[0] if prior.top else torch.zeros_like(likelihood.linear)
        locals_ = [prior.local_scale(depth) for depth in range(last + 1 - self.offset)]

        def scale(index: int) -> Tensor:
            if (depth := index - self.offset) < 0:
                return prior.top[0].moments()[1] * torch.ones_like(self.nodes[0].start)
            own = prior.global_scale(depth) * locals_[depth]
            return own if own.dim() else own.expand(self.nodes[index].shape)  # a fixed scale

        def marginal(index: int, current: Message, own: Tensor) -> Tensor:
            current, log_factor = current.integrate(own)
            total = _by_chain(log_factor)
            for above in range(index - 1, -1, -1):
                current, log_factor = current.up(prior.nestings[above]).integrate(scale(above))
                total = total + _by_chain(log_factor)
            return total + _by_chain(current.at(top_centre)) if prior.top else total

        messages = [likelihood]
        for index in range(last, -1, -1):
            if (param := self.scales[index]) is not None:
                cheap = messages[0].precision[0].numel() < effort * _SMALL_MESSAGE[type(likelihood)]
                count = _CANDIDATES if cheap else 2
                walk, axes = self.walks[index], [None] * len(self.nodes[0].shape)
                factors, current_index = walk.candidates(count, len(state[param]))
                density = marginal(index, messages[0], scale(index) * factors[(..., *axes)])
                density = density + conjugate.log_scale_density(param, state[param] * factors)
                state[param] = state[param] * walk.choose(factors, current_index, density, adapting)
            if index:
                about_centre = messages[0].integrate(scale(index))[0]
                messages.insert(0, about_centre.up(prior.nestings[index - 1]))
        centre = top_centre
        for index, node in enumerate(self.nodes):
            state[node] = messages[index].draw(centre, scale(index))
            centre = prior.nestings[index].down(state[node]) if index < last else centre


def _by_chain(x: Tensor) -> Tensor:
    """Sum all but the candidate and chain axes."""
    return x.reshape(*x.shape[:2], -1).sum(-1)
