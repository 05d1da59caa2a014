"""The sweep for a price system with independent errors."""

from itertools import accumulate, pairwise, starmap
from typing import Any

import torch
from torch import Tensor

from torchdemand.core.param import Param
from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.inference.gibbs.demand.equations import Equations, times
from torchdemand.inference.gibbs.demand.group_means import GroupDesign
from torchdemand.inference.gibbs.demand.pooling import JointPooling
from torchdemand.inference.gibbs.demand.solvers import Factor, Solver, Spectral, Tall, Wide
from torchdemand.inference.gibbs.demand.tree import TreeMove
from torchdemand.inference.gibbs.messages import RowWise, message
from torchdemand.priors.shrinkage import GlobalLocal

_FEW_TERMS = 3


def is_ridge(param: Param) -> bool:
    """Whether the prior has global scales alone."""
    return isinstance(param.prior, GlobalLocal) and param.prior.levels[-1].local is None


def solver_for(equations: Equations) -> Solver:
    if is_ridge(equations.system.cross):
        return Spectral(equations)
    rows, prices = equations.rotated.prices.shape[1:]
    return Wide(equations) if rows < prices else Tall(equations)


class SystemBlock(Block):
    """The noise, the global scale, the group means and all coefficients.

    All but the cross elasticities are updated with those integrated out. Given them, the scale and
    the means would hardly move.
    """

    #: See `TreeMove`. It is for the cross elasticities' tree.
    effort = 1

    def __init__(self, equations: Equations, noise: Param, solver: Solver | None = None) -> None:
        self.equations, self.noise, self.cross = equations, noise, equations.system.cross
        self.solver = solver or solver_for(equations)
        self.prior = self.cross.prior if isinstance(self.cross.prior, GlobalLocal) else None
        leaves = self.prior.levels[-1] if self.prior else None
        self.scale = leaves.scale if leaves else None
        self.means = self.prior._locations() if self.prior else []
        self.design = (
            GroupDesign(equations, leaves.nesting, self.solver)
            if leaves and leaves.nesting
            else None
        )
        self.moves = {
            param: TreeMove(
                param.prior, [*param.prior._locations(), *[param] * (param is not self.cross)]
            )
            for param in (self.cross, *equations.params)
            if isinstance(param.prior, GlobalLocal) and not equations.by_slot(param)
        }
        spans = starmap(slice, pairwise(accumulate(equations.widths, initial=0)))
        by_param = zip(equations.params, spans, strict=True)
        self.pooled = {param: span for param, span in by_param if param in self.moves}
        many = len(self.pooled) > _FEW_TERMS
        self.joint = JointPooling(self.moves, self.pooled) if many else None
        counts = equations.counts
        # With rows to spare, the noise is well known even given the elasticities.
        self.moves_noise = self.scale is None or bool(counts.min() < 2 * self.cross.shape[1])
        self.noise_walk = conjugate.Walk((counts + 1).rsqrt() * 2)
        self.scale_walk = conjugate.Walk((counts.sum() + 1).rsqrt() * 4)
        self.across_walks = [conjugate.Walk(counts.new_full((), 0.5)) for _ in range(2)]
        self.within = False
        self.trade_off = torch.zeros_like(counts)
        self.turn = 0

    def covers(self, param: Param) -> bool:
        """Whether it moves every mean and scale of this parameter's prior."""
        return param in self.moves and is_ridge(param)

    def carried(self) -> list[tuple[object, str]]:
        turns: list[tuple[object, str]] = [(self, "within"), (self, "turn")]
        return [*turns, (self.joint, "sweep")] if self.joint else turns

    def update(self, state: State, adapting: bool) -> None:
        equations, solver, rotated = self.equations, self.solver, self.equations.rotated
        noise = state[self.noise]
        if self.prior is None:
            centre, local = self.cross.moments()
            scale = torch.ones_like(noise)
        else:
            centre, local = self.prior.centre(), self.prior.local_scale()
            scale = self.prior.global_scale().reshape(-1, 1).expand_as(noise)
        if equations.leaning:
            # Its mean is among the other columns, and its reach is in the prices.
            centre, local = centre.new_zeros(()), local / equations.leaning.reach
        if not isinstance(solver, Spectral):
            solver.set_local(local * self.cross.get_buffer("mask"))
        fitted = self._at_prior_mean(state, centre)

        residual, squares = self._residual(state, fitted)
        factor = solver.factor(scale, noise)
        for _ in range(min(solver.steps + 1, 3) if hasattr(equations.leaning, "across") else 0):
            factor = self._across(state, factor, residual, adapting)
        factor = self._scales(state, factor, residual, squares, adapting)
        self._others(state, factor, fitted, adapting)
        residual, squares = self._residual(state, fitted)
        if self.prior and self.design:
            likelihood = message(*self.design.likelihood(factor, residual), state[self.means[-1]])
            self.moves[self.cross](state, likelihood, adapting, self.effort)
            centre = self.prior.centre()
            residual = residual + fitted - self._at_prior_mean(state, centre)
        deviation = solver.draw(factor, residual)

        squares = squares + (residual - times(rotated.prices, deviation)).square().sum(-1)
        if equations.leaning:
            centre, deviation = equations.leaning.centre(), deviation * equations.leaning.reach
        state[self.cross] = deviation.add_(centre).mul_(self.cross.get_buffer("mask"))
        state[self.noise] = noise = conjugate.scale(
            self.noise, factor.noise, equations.counts, squares
        )
        self.log_likelihood = -(equations.counts * noise.log() + 0.5 * squares / noise**2).sum(-1)

    def _at_prior_mean(self, state: State, centre: Tensor) -> Tensor:
        if self.design:
            return self.design.predict(state[self.means[-1]])
        if self.prior:
            return centre
        return times(
            self.solver.prices,
            (centre * self.cross.get_buffer("mask")).expand_as(state[self.cross]),
        )

    def _residual(self, state: State, fitted: Tensor) -> tuple[Tensor, Tensor]:
        """The rotated residual at the prior mean, and the squares outside its basis."""
        equations = self.equations
        others = equations.gather(
            [state[param] for param in equations.params], len(state[self.noise])
        )
        weights = torch.nn.functional.pad(-others, (0, 1), value=1.0)
        squares = (times(equations.rotated.rest, weights) * weights).sum(-1).clamp_min(0)
        return times(equations.rotated.columns, weights) - fitted, squares

    def _across(self, state: State, factor: Factor, residual: Tensor, adapting: bool) -> Factor:
        """A Metropolis step on the scale of the elasticities across categories, or within them.

        The second moves the global scale against `across`, whose product the data may well fix.
        """
        prior: Any = self.equations.leaning
        solver, local, scale = self.solver, self.solver.local, prior.levels[-1].scale
        self.within = not self.within
        walk = self.across_walks[self.within]

        def density(each: Factor, across: Tensor) -> Tensor:
            of_rows = -0.5 * (each.log_det + solver.energy(each, residual)).sum(-1)
            of_scale = conjugate.log_scale_density(scale, each.scale[:, 0])
            return of_rows + of_scale + conjugate.log_scale_density(prior.across, across)

        current = density(factor, state[prior.across])
        ratio = walk.step(len(residual)).exp()
        solver.set_local(local * prior.widening(ratio))
        moved = factor.scale / ratio[:, None] if self.within else factor.scale
        proposal = solver.factor(moved, factor.noise, proposal=True)
        keep = walk.decide(density(proposal, state[prior.across] * ratio) - current, adapting)
        ratio = torch.where(keep, ratio, 1)
        solver.set_local(local * prior.widening(ratio))
        state[prior.across] = state[prior.across] * ratio
        return factor.take(keep[:, None], proposal)

    def _scales(
        self, state: State, factor: Factor, residual: Tensor, squares: Tensor, adapting: bool
    ) -> Factor:
        """Metropolis steps, in turn on each equation's noise and on the global scale."""
        spare = self.equations.counts - residual.shape[-1]
        chains = len(residual)

        def density(each: Factor) -> Tensor:
            quadratic = self.solver.energy(each, residual) + squares / each.noise**2
            return (
                conjugate.log_scale_density(self.noise, each.noise)
                - spare * each.noise.log()
                - 0.5 * (each.log_det + quadratic)
            )

        if adapting and isinstance(self.solver, Spectral):
            # With many prices, noise and scale explain the same variance, so they move together.
            share = factor.matrix * factor.noise[..., None] ** 2
            along = (share * (1 - share)).sum(-1) / (
                share.square().sum(-1) + spare.clamp_min(0) + 1
            )
            self.trade_off = self.trade_off.lerp(along.mean(0), 0.1)
        current = density(factor)
        for _ in range(self.solver.steps if self.moves_noise else (self.solver.steps + 1) // 2):
            self.turn = (self.turn + 1) % 2
            if self.scale is None or (self.moves_noise and self.turn):
                proposal = self.solver.factor(
                    factor.scale, factor.noise * self.noise_walk.step(chains).exp(), proposal=True
                )
                proposed = density(proposal)
                keep = self.noise_walk.decide(proposed - current, adapting)
            else:
                step = self.scale_walk.step(chains)[:, None]
                proposal = self.solver.factor(
                    factor.scale * step.exp(),
                    factor.noise * (-step * self.trade_off).exp(),
                    proposal=True,
                )
                proposed = density(proposal)
                new, old = (
                    conjugate.log_scale_density(self.scale, each.scale[:, 0])
                    for each in (proposal, factor)
                )
                gain = (proposed - current).sum(-1) + new - old
                keep = self.scale_walk.decide(gain, adapting)[:, None]
            factor = factor.take(keep, proposal)
            current = torch.where(keep, proposed, current)
        if self.scale is not None:
            state[self.scale] = factor.scale[:, 0]
        return factor

    def _others(self, state: State, factor: Factor, fitted: Tensor, adapting: bool) -> None:
        """Own elasticities, intercepts and controls, and then their priors' means and scales."""
        equations = self.equations
        rotated = self.equations.rotated
        chains = len(factor.noise)
        columns = rotated.columns.expand(chains, -1, -1, -1).clone()
        columns[..., -1] -= fitted
        gram = (
            self.solver.inner(factor, columns) + rotated.rest / factor.noise[..., None, None] ** 2
        )
        precision, linear = gram[..., :-1, :-1], gram[..., :-1, -1]
        loc, scale = equations.prior(chains)
        if self.joint:
            self.joint(state, RowWise(precision, linear), loc, scale, adapting)
        state |= equations.scatter(
            conjugate.gaussian(precision + (scale**-2).diag_embed(), linear + loc / scale**2)
        )
        if self.joint:
            return
        for param, part in self.pooled.items():
            others = equations.gather([state[each] for each in equations.params], chains)
            slope = linear[..., part] - (precision[..., part, :] @ others[..., None])[..., 0]
            self.moves[param](
                state, message(precision[..., part, part], slope, state[param]), adapting
            )
