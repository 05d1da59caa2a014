"""The sweep of a price system under a horseshoe, with its scales in compiled rounds."""

from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.jit.compiled import enabled
from torchdemand.core.jit.random import streams
from torchdemand.core.param import Param
from torchdemand.core.threads import in_threads
from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import State
from torchdemand.inference.gibbs.demand.equations import Equations, Rotated
from torchdemand.inference.gibbs.demand.horseshoe.chain import (
    Axis,
    Chain,
    Groups,
    Ladders,
    Layout,
    Regressions,
)
from torchdemand.inference.gibbs.demand.horseshoe.rounds import run_rounds
from torchdemand.inference.gibbs.demand.system import SystemBlock
from torchdemand.priors import HalfCauchy
from torchdemand.priors.shrinkage import GlobalLocal

_MOST_NUMBERS = 2_500_000  # in the Gram matrices, which grow as the cube of the products
_LEAF_VISITS, _ROUNDS = 3000, (3, 8)  # a small system gets more, beside the fixed cost of a sweep
_SCALE_RUNGS, _NOISE_RUNGS = (401, 0.02), (101, 0.08)  # how many, and how far apart in the log


def suits_horseshoe_block(cross: Param) -> bool:
    prior, (equations, prices) = cross.prior, cross.shape
    is_horseshoe = isinstance(prior, GlobalLocal) and prior._local is HalfCauchy
    return (
        is_horseshoe and enabled() and cross.start.is_cpu and equations * prices**2 < _MOST_NUMBERS
    )


class HorseshoeBlock(SystemBlock):
    """The rounds move the noise, the leaves and their groups. The upper levels move as usual."""

    effort = 20

    def __init__(self, equations: Equations, noise: Param) -> None:
        super().__init__(equations, noise)
        if nesting := self.leaves.nesting:
            members = [nesting.get_buffer(f"parent{axis}").numpy() for axis in range(2)]
            filled = self.leaves.parent.mask.numpy()
        else:
            members = [np.zeros(size, np.int64) for size in self.cross.shape]
            filled = np.ones((1, 1), dtype=bool)
        rows, columns = map(Axis.of, members)
        counts = equations.counts.numpy()
        learned = bool(nesting), bool(self.groups)
        self.layout = Layout(rows, columns, filled, *learned, counts, self.moves_noise)
        self.moves_noise = False  # the rounds do
        self.rounds = int(np.clip(_LEAF_VISITS // self.cross.shape.numel(), *_ROUNDS))
        self._gram: tuple[Rotated, Tensor] | None = None

    @property
    def leaves(self) -> Any:
        return cast(GlobalLocal, self.prior).levels[-1]

    @property
    def groups(self) -> Any:
        """The finest groups' level, if they have local scales. The top of a tree has none."""
        levels = cast(GlobalLocal, self.prior).levels
        return levels[-2] if len(levels) > 1 else None

    def covers(self, param: Param) -> bool:
        is_shallow = param is self.cross and len(self.means) <= 2
        return is_shallow or super().covers(param)

    def update(self, state: State, adapting: bool) -> None:
        chains = len(state[self.noise])
        regressions, groups = self._regressions(state), self._groups(chains)
        scales = self._scale_ladders(state)
        noise = _ladders(state[self.noise], *_NOISE_RUNGS)
        by_rung = conjugate.log_scale_density(self.noise, noise[0].movedim(-1, 0))
        noise[1].copy_(by_rung.movedim(0, -1))

        def run(index: int, stream: np.ndarray) -> None:
            parts = regressions, groups, scales, noise
            a, b, c, d = ([tensor[index].numpy() for tensor in part] for part in parts)
            chain = Chain(Regressions(*a), Groups(*b), Ladders(*c), Ladders(*d), stream)
            run_rounds(chain, self.layout, self.rounds)

        in_threads([partial(run, *each) for each in enumerate(streams(chains))])
        state[self.noise] = _standing(noise)
        self._store(state, regressions, groups, _standing(scales))
        super().update(state, adapting)

    def _regressions(self, state: State) -> list[Tensor]:
        """The fields of `Regressions`, for every chain. A round starts by drawing the values."""
        rotated, prices = self.equations.rotated, self.cross.shape[1]
        if self._gram is None or self._gram[0] is not rotated:
            rows = rotated.columns.shape[:-1]
            design = torch.cat([rotated.prices.expand(*rows, -1), rotated.columns], -1)
            self._gram = rotated, design.mT @ design
            self._gram[1][..., prices:, prices:] += rotated.rest
        centre, scale = self.equations.prior(len(state[self.noise]))
        sd = torch.cat([self.cross.moments()[1] * self.cross.get_buffer("mask"), scale], -1)
        gram = self._gram[1].expand(len(sd), -1, -1, -1)
        return [torch.empty_like(sd), sd, centre, torch.empty_like(sd), gram]

    def _groups(self, chains: int) -> list[Tensor]:
        """The fields of `Groups`, for every chain."""
        prior: Any = self.prior
        one = self.cross.start.new_ones(())
        if self.groups:
            reach = prior.local_scale(-2)
            fields = self.groups.node(), reach, prior.centre(-2), reach / self.groups.local()
        elif prior.top:
            fields = prior.top[0](), one, prior.top[0].moments()[0], one
        else:
            fields = 0 * one, one, 0 * one, one
        shape = chains, *self.layout.filled.shape
        return [each.expand(shape).clone(memory_format=torch.contiguous_format) for each in fields]

    def _scale_ladders(self, state: State) -> list[Tensor]:
        """For the leaves' global scale and the groups'. A fixed one cannot leave its rung."""
        prior: Any = self.prior
        top = prior.top[0].moments()[1] if prior.top else prior.fixed_scale
        both = prior.global_scale(), prior.global_scale(-2) if self.groups else top.flatten()[0]
        chains = len(state[self.noise])
        ladders = _ladders(
            torch.stack([x.flatten().expand(chains) for x in both], 1), *_SCALE_RUNGS
        )
        for row, param in self._learned_scales():
            ladders[1][:, row] = conjugate.log_scale_density(param, ladders[0][:, row])
        return ladders

    def _learned_scales(self) -> list[tuple[int, Param]]:
        levels = enumerate((self.leaves, self.groups))
        return [(row, level.scale) for row, level in levels if level and level.scale is not None]

    def _store(
        self, state: State, regressions: list[Tensor], groups: list[Tensor], scales: Tensor
    ) -> None:
        """The elasticities themselves are drawn again afterwards."""
        prior: Any = self.prior
        (value, sd, *_), (mean, reach, _, parent_reach) = regressions, groups
        prices = self.cross.shape[1]
        state |= self.equations.scatter(value[..., prices:])
        for row, param in self._learned_scales():
            state[param] = scales[:, row]
        if prior.top:
            state[self.leaves.parent] = mean
        typical = prior.global_scale()
        if self.groups:
            state[self.groups.local] = reach / parent_reach
            typical = typical * self.leaves.nesting.down(reach)
        state[self.leaves.local] = (sd[..., :prices] / typical).where(self.cross.mask, 1)


def _ladders(current: Tensor, rungs: int, spacing: float) -> list[Tensor]:
    """The fields of `Ladders` for `[chain, scale]`, with only the current rung allowed.

    That rung is a random one, which keeps moves along the ladder reversible.
    """
    at = torch.randint(rungs, current.shape, device=current.device)
    offsets = (torch.arange(rungs, device=at.device) - at[..., None]).to(current)
    spacings = spacing * (0.5 + torch.rand_like(current[:, :1, None]))
    values = current[..., None] * (offsets * spacings).exp()
    return [values, torch.zeros_like(values).masked_fill(offsets != 0, -torch.inf), at]


def _standing(ladders: list[Tensor]) -> Tensor:
    values, _, at = ladders
    return values.gather(-1, at[..., None])[..., 0]
