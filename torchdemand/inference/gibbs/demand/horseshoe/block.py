"""The update of a price system under a horseshoe prior."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.core.jit.compiled import enabled
from torchdemand.core.jit.random import streams
from torchdemand.core.param import Param
from torchdemand.core.threads import in_threads
from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import State
from torchdemand.inference.gibbs.demand.equations import Equations
from torchdemand.inference.gibbs.demand.horseshoe.chain import (
    Axis,
    Chain,
    Groups,
    Regressions,
    ScaleGrids,
    Structure,
)
from torchdemand.inference.gibbs.demand.horseshoe.rounds import run_rounds
from torchdemand.inference.gibbs.demand.system import SystemBlock
from torchdemand.priors import HalfCauchy
from torchdemand.priors.shrinkage import GlobalLocal
from torchdemand.priors.substitution import Substitution

_MOST_NUMBERS = 2_500_000  # in the Gram matrices, which grow as the cube of the products
# A sweep has a large fixed cost, so a small system gets more rounds in each.
_LEAF_VISITS, _ROUNDS = 3000, (3, 8)
_SCALE_GRID, _NOISE_GRID = (401, 0.02), (101, 0.08)  # points, and their spacing in the log


def suits_horseshoe_block(cross: Param) -> bool:
    """Whether the prior is a horseshoe, and the compiled rounds can run at this size."""
    prior, (equations, prices) = cross.prior, cross.shape
    if not isinstance(prior, GlobalLocal) or isinstance(prior, Substitution):
        return False
    fits = enabled() and cross.start.is_cpu and equations * prices**2 < _MOST_NUMBERS
    return fits and all(_is_standard_half_cauchy(level.local) for level in prior.levels)


def _is_standard_half_cauchy(local: Param | None) -> bool:
    if local is None or type(local.prior) is not HalfCauchy or local.has_learned_prior:
        return False
    return bool((local.prior.scale == 1).all())


class HorseshoeBlock(SystemBlock):
    """Runs compiled rounds on the noise, the leaves and their groups, and then a `SystemBlock`."""

    effort = 20
    prior: Any  # always a `GlobalLocal`

    def __init__(self, equations: Equations, noise: Param) -> None:
        super().__init__(equations, noise)
        *above, self.leaves = self.prior.levels
        #: The finest groups' level, if they have local scales. The top of a tree has none.
        self.groups = above[-1] if above else None
        if nesting := self.leaves.nesting:
            members = [nesting.parents(axis).numpy() for axis in range(2)]
            groups = self.leaves.parent.mask.nonzero().contiguous().numpy()
        else:
            members = [np.zeros(size, np.int64) for size in self.cross.shape]
            groups = np.zeros((0, 2), np.int64)
        rows, columns = map(Axis.of, members)
        counts = equations.counts.numpy()
        self.structure = Structure(rows, columns, groups, bool(above), counts, self.moves_noise)
        self.moves_noise = False  # the compiled rounds update the noise instead
        self.rounds = int(np.clip(_LEAF_VISITS // self.cross.shape.numel(), *_ROUNDS))

    def updates_prior_of(self, param: Param) -> bool:
        is_shallow = param is self.cross and len(self.means) <= 2
        return is_shallow or super().updates_prior_of(param)

    def update(self, state: State, adapting: bool) -> None:
        chains = len(state[self.noise])
        regressions, groups = self._regressions(state), self._groups(chains)
        scales = self._scale_grids(state)
        noise = _grids(state[self.noise], *_NOISE_GRID)
        log_prior = conjugate.log_scale_density(self.noise, noise[0].movedim(-1, 0))
        noise[1].copy_(log_prior.movedim(0, -1))

        def run(index: int, rng: np.ndarray) -> None:
            parts = regressions, groups, scales, noise
            a, b, c, d = ([tensor[index].numpy() for tensor in part] for part in parts)
            chain = Chain(Regressions(*a), Groups(*b), ScaleGrids(*c), ScaleGrids(*d), rng)
            run_rounds(chain, self.structure, self.rounds)

        in_threads([partial(run, *each) for each in enumerate(streams(chains))])
        state[self.noise] = _current_values(noise)
        self._write_to_state(state, regressions, groups, _current_values(scales))
        super().update(state, adapting)

    def _regressions(self, state: State) -> list[Tensor]:
        """The fields of `Regressions`, for every chain. A round starts by drawing the values."""
        centre, scale = self.equations.prior(len(state[self.noise]))
        sd = torch.cat([self.cross.moments()[1] * self.cross.get_buffer("mask"), scale], -1)
        gram = self.equations.rotated.gram.expand(len(sd), -1, -1, -1)
        return [torch.empty_like(sd), sd, centre, torch.empty_like(sd), gram]

    def _groups(self, chains: int) -> list[Tensor]:
        """The fields of `Groups`, for every chain."""
        prior, one = self.prior, self.cross.start.new_ones(())
        if self.groups:
            multiplier = prior.local_scale(-2)
            of_parent = multiplier / self.groups.local()
            fields = self.groups.node(), multiplier, prior.centre(-2), of_parent
        elif prior.top:
            fields = prior.top[0](), one, prior.top[0].moments()[0], one
        else:
            fields = 0 * one, one, 0 * one, one
        shape = chains, *(self.leaves.parent.shape if prior.top else (1, 1))
        return [each.expand(shape).clone(memory_format=torch.contiguous_format) for each in fields]

    def _scale_grids(self, state: State) -> list[Tensor]:
        """Grids for the global scales of leaves and groups. A fixed scale's allows one point."""
        prior, chains = self.prior, len(state[self.noise])
        top = prior.top[0].moments()[1] if prior.top else prior.fixed_scale
        both = prior.global_scale(), prior.global_scale(-2) if self.groups else top.flatten()[0]
        grids = _grids(torch.stack([x.flatten().expand(chains) for x in both], 1), *_SCALE_GRID)
        for row, param in self._learned_scales():
            grids[1][:, row] = conjugate.log_scale_density(param, grids[0][:, row])
        return grids

    def _learned_scales(self) -> list[tuple[int, Param]]:
        levels = enumerate((self.leaves, self.groups))
        return [(row, level.scale) for row, level in levels if level and level.scale is not None]

    def _write_to_state(
        self, state: State, regressions: list[Tensor], groups: list[Tensor], scales: Tensor
    ) -> None:
        """Keep the rounds' results, except for the cross elasticities, which are drawn next."""
        (value, sd, *_), (mean, multiplier, _, parent_multiplier) = regressions, groups
        prices = self.cross.shape[1]
        state |= self.equations.scatter(value[..., prices:])
        for row, param in self._learned_scales():
            state[param] = scales[:, row]
        if self.prior.top:
            state[self.leaves.parent] = mean
        typical = self.prior.global_scale()
        if self.groups:
            state[self.groups.local] = multiplier / parent_multiplier
            typical = typical * self.leaves.nesting.down(multiplier)
        state[self.leaves.local] = (sd[..., :prices] / typical).where(self.cross.mask, 1)


def _grids(current: Tensor, points: int, spacing: float) -> list[Tensor]:
    """The fields of `ScaleGrids` for `[chain, scale]`, with a prior that allows only `current`.

    The current value has a uniformly random index, which makes moves on the grid reversible.
    """
    at = random.randint(points, current.shape, device=current.device)
    offsets = (torch.arange(points, device=at.device) - at[..., None]).to(current)
    spacings = spacing * (0.5 + random.rand_like(current[:, :1, None]))
    values = current[..., None] * (offsets * spacings).exp()
    return [values, torch.zeros_like(values).masked_fill(offsets != 0, -torch.inf), at]


def _current_values(grids: list[Tensor]) -> Tensor:
    values, _, at = grids
    return values.gather(-1, at[..., None])[..., 0]
