"""Blocks for the hyperparameters of global-local priors."""

from typing import Any

import torch
from torch import Tensor

from torchdemand.core.param import Param
from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.inference.gibbs.conjugate import log_scale_density
from torchdemand.inference.gibbs.messages import DiagonalMessage
from torchdemand.inference.gibbs.tree import TreeUpdate
from torchdemand.priors.shrinkage import GlobalLocal


def hyperparameters(prior: GlobalLocal) -> list[Param]:
    """The means and scales that a `ShrinkageBlock` updates."""
    scales = (each for level in prior.levels for each in (level.scale, level.local))
    return [*prior.location_params(), *(each for each in scales if each is not None)]


class ShrinkageBlock(Block):
    """Updates the means and scales of `param`'s prior, given `param`.

    The means are drawn jointly by a `TreeUpdate`, and each scale from its full conditional. A
    Metropolis step then moves along the ridge between the global and the local scales. Pass
    `means=False` if another block already updates the means with `param` integrated out.
    """

    def __init__(self, param: Param, *, means: bool = True) -> None:
        assert isinstance(param.prior, GlobalLocal)
        self.param, self.prior = param, param.prior
        has_means = means and self.prior.top
        self.move = TreeUpdate(self.prior, self.prior.location_params()) if has_means else None
        self.nodes = [level.node or param for level in self.prior.levels]
        sizes = (2 / node.shape.numel() ** 0.5 for node in self.nodes)
        self.walks = [conjugate.RandomWalk(param.start.new_full((), size)) for size in sizes]
        # Masked elements, such as own prices in a matrix of cross effects, count in no sum.
        self.weights = [
            torch.ones_like(n.start) if n.mask is None else n.mask.to(n.start) for n in self.nodes
        ]
        self.counts = list(self.weights)
        for depth in reversed(range(len(self.nodes) - 1)):
            self.counts[depth] = self.weights[depth] + self._up(depth + 1, self.counts[depth + 1])

    def carried_attributes(self) -> list[tuple[object, str]]:
        return []

    def update(self, state: State, adapting: bool) -> None:
        if self.move is not None:
            weight = self.weights[-1] * (self.prior.global_scale() * self.prior.local_scale()) ** -2
            precision, linear = self._up(-1, weight), self._up(-1, weight * state[self.param])
            self.move(state, DiagonalMessage(precision, linear), adapting)
        self._draw_scales(state)
        for depth in range(len(self.nodes)):
            self._rescale_global_against_local(state, depth, adapting)

    def _rescale_global_against_local(self, state: State, depth: int, adapting: bool) -> None:
        """A Metropolis step: divide a level's local scales by a factor, and multiply the global.

        The global scales of all lower levels are multiplied too. No standard deviation changes, so
        the acceptance ratio involves only the priors of the scales.
        """
        local, walk = self.prior.levels[depth].local, self.walks[depth]
        scales: list[Any] = [level.scale for level in self.prior.levels[depth:]]
        if local is None or scales[0] is None:
            return
        # A masked leaf's local scale is held at one, and has no prior to count.
        weight = self.weights[depth] if self.nodes[depth] is self.param else 1.0
        factor = walk.step(len(state[local])).exp()
        options = torch.stack([torch.ones_like(factor), factor])
        locals_ = state[local] / options[(..., *[None] * len(local.shape))]
        density = local.total(log_scale_density(local, locals_) * weight)
        density += sum(log_scale_density(scale, state[scale] * options) for scale in scales)
        factor = torch.where(walk.decide(density[1] - density[0], adapting), factor, 1)
        state[local] = state[local] / factor[(..., *[None] * len(local.shape))]
        for scale in scales:
            state[scale] = state[scale] * factor

    def _draw_scales(self, state: State) -> None:
        """Draw each level's global and local scales from their conditionals, the finest first."""
        below: Tensor | float = 0.0  # the standardised squares of all descendants
        for depth in reversed(range(len(self.nodes))):
            level, weight = self.prior.levels[depth], self.weights[depth]
            loc, scale = self.prior.moments(depth)
            squares = ((state[self.nodes[depth]] - loc) / scale).square_().mul_(weight)
            if level.scale is not None:
                old = state[level.scale]
                total = squares.flatten(1).sum(1) * old**2
                state[level.scale] = conjugate.draw_scale(level.scale, old, weight.sum(), total)
                shrink = (old / state[level.scale]) ** 2
                squares = squares * shrink.reshape(-1, *[1] * weight.dim())
            if level.local is not None:
                old, leaf = state[level.local], level.node is None
                count, total = 1.0 if leaf else self.counts[depth], (squares + below) * old**2
                new = conjugate.draw_scale(level.local, old, count, total)
                if leaf and self.param.mask is not None:
                    # A masked element's scale has no effect, so it is held at one.
                    new = torch.where(self.param.mask, new, 1.0)
                state[level.local] = new
                below = self._up(depth, total / new**2) if depth else 0.0

    def _up(self, depth: int, x: Tensor) -> Tensor:
        nesting = self.prior.levels[depth].nesting
        assert nesting is not None
        return nesting.up(x)
