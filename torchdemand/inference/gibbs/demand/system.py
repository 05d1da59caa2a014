"""The sweep for a price system with independent errors."""

from itertools import accumulate, pairwise, starmap
from typing import Any

import torch
from torch import Tensor

from torchdemand.core.param import Param
from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.inference.gibbs.demand.equations import Equations, matvec
from torchdemand.inference.gibbs.demand.group_means import GroupDesign
from torchdemand.inference.gibbs.demand.pooling import JointPooling
from torchdemand.inference.gibbs.demand.solvers import Factor, Solver, Spectral, Tall, Wide
from torchdemand.inference.gibbs.messages import RowMessage, message
from torchdemand.inference.gibbs.tree import TreeUpdate
from torchdemand.priors.shrinkage import GlobalLocal

_MOST_POOLED_SEPARATELY = 3


def is_ridge(param: Param) -> bool:
    """Whether the prior has global scales alone."""
    return isinstance(param.prior, GlobalLocal) and param.prior.levels[-1].local is None


def solver_for(equations: Equations) -> Solver:
    if is_ridge(equations.system.cross):
        return Spectral(equations)
    rows, prices = equations.rotated.prices.shape[1:]
    return Wide(equations) if rows < prices else Tall(equations)


class SystemBlock(Block):
    """A partially collapsed Gibbs update of a price system with independent errors.

    With the cross elasticities integrated out, it makes Metropolis steps on the noise and the
    global scale, and draws the other coefficients and the group means. It then draws the cross
    elasticities, and the noise given them. Conditional on the cross elasticities, their scale and
    their means would mix very slowly.
    """

    #: The `effort` of the `TreeUpdate` for the cross elasticities' prior.
    effort = 1

    def __init__(self, equations: Equations, noise: Param) -> None:
        self.equations, self.noise, self.cross = equations, noise, equations.system.cross
        self.solver, self.mask = solver_for(equations), self.cross.get_buffer("mask")
        self.prior = self.cross.prior if isinstance(self.cross.prior, GlobalLocal) else None
        leaves = self.prior.levels[-1] if self.prior else None
        self.scale = leaves.scale if leaves else None
        self.means = self.prior.location_params() if self.prior else []
        nesting = leaves.nesting if leaves else None
        self.design = GroupDesign(equations, nesting, self.solver) if nesting else None
        self.moves: dict[Param, TreeUpdate] = {}
        for param in (self.cross, *equations.params):
            if isinstance(param.prior, GlobalLocal) and not equations.by_slot(param):
                # The cross elasticities are integrated out, so their tree ends at their means.
                finest = [] if param is self.cross else [param]
                nodes = [*param.prior.location_params(), *finest]
                self.moves[param] = TreeUpdate(param.prior, nodes)
        spans = starmap(slice, pairwise(accumulate(equations.widths, initial=0)))
        by_param = zip(equations.params, spans, strict=True)
        self.pooled = {param: span for param, span in by_param if param in self.moves}
        many = len(self.pooled) > _MOST_POOLED_SEPARATELY
        self.joint = JointPooling(self.moves, self.pooled) if many else None
        counts = equations.counts
        # With many more rows than prices, the noise mixes well without a collapsed step.
        self.moves_noise = self.scale is None or bool(counts.min() < 2 * self.cross.shape[1])
        self.noise_walk = conjugate.RandomWalk((counts + 1).rsqrt() * 2)
        self.scale_walk = conjugate.RandomWalk((counts.sum() + 1).rsqrt() * 4)
        self.across_walks = [conjugate.RandomWalk(counts.new_full((), 0.5)) for _ in range(2)]
        #: How far each log noise falls when a proposal raises the log global scale by one.
        self.noise_coupling = torch.zeros_like(counts)
        self.within, self.turn = False, 0  # each alternates between two kinds of proposal

    def updates_prior_of(self, param: Param) -> bool:
        """Whether this block updates every mean and scale of the parameter's prior."""
        return param in self.moves and is_ridge(param)

    def carried_attributes(self) -> list[tuple[object, str]]:
        turns: list[tuple[object, str]] = [(self, "within"), (self, "turn")]
        return [*turns, (self.joint, "parity")] if self.joint else turns

    def update(self, state: State, adapting: bool) -> None:
        equations, solver, rotated = self.equations, self.solver, self.equations.rotated
        noise = state[self.noise]
        if self.prior is None:
            centre, local = self.cross.moments()
            scale = torch.ones_like(noise)
        else:
            centre, local = self.prior.centre(), self.prior.local_scale()
            scale = self.prior.global_scale().reshape(-1, 1).expand_as(noise)
        if equations.substitution:
            # `Equations` has made this prior's mean a column, and put its reach into the prices.
            centre, local = centre.new_zeros(()), local / equations.substitution.reach
        if not isinstance(solver, Spectral):
            solver.set_local(local * self.mask)
        fitted = self._fitted_at_prior_mean(state, centre)

        residual, squares = self._residual(state, fitted)
        factor = solver.factor(scale, noise)
        if hasattr(equations.substitution, "across"):
            for _ in range(min(solver.steps + 1, 3)):
                factor = self._update_across(state, factor, residual, adapting)
        factor = self._update_noise_and_scale(state, factor, residual, squares, adapting)
        self._draw_other_coefficients(state, factor, fitted, adapting)
        residual, squares = self._residual(state, fitted)
        if self.prior and self.design:
            likelihood = message(*self.design.likelihood(factor, residual), state[self.means[-1]])
            self.moves[self.cross](state, likelihood, adapting, self.effort)
            centre = self.prior.centre()
            residual = residual + fitted - self._fitted_at_prior_mean(state, centre)
        deviation = solver.draw(factor, residual)

        squares = squares + (residual - matvec(rotated.prices, deviation)).square().sum(-1)
        if equations.substitution:
            centre = equations.substitution.centre()
            deviation = deviation * equations.substitution.reach
        state[self.cross] = deviation.add_(centre).mul_(self.mask)
        noise = conjugate.draw_scale(self.noise, factor.noise, equations.counts, squares)
        state[self.noise] = noise
        self.log_likelihood = -(equations.counts * noise.log() + 0.5 * squares / noise**2).sum(-1)

    def _fitted_at_prior_mean(self, state: State, centre: Tensor) -> Tensor:
        if self.design:
            return self.design.predict(state[self.means[-1]])
        if self.prior:
            return centre
        return matvec(self.solver.prices, (centre * self.mask).expand_as(state[self.cross]))

    def _residual(self, state: State, fitted: Tensor) -> tuple[Tensor, Tensor]:
        """The rotated residual at the prior mean, and the sum of squares outside the basis."""
        equations = self.equations
        others = equations.others(state)
        weights = torch.nn.functional.pad(-others, (0, 1), value=1.0)
        squares = (matvec(equations.rotated.outside_gram, weights) * weights).sum(-1).clamp_min(0)
        return matvec(equations.rotated.columns, weights) - fitted, squares

    def _update_across(
        self, state: State, factor: Factor, residual: Tensor, adapting: bool
    ) -> Factor:
        """A Metropolis step on the `Substitution` prior's `across`.

        Every second step also divides the global scale by the same factor. That changes only the
        scale within categories, and keeps the product of the two, which the data may determine
        well.
        """
        prior: Any = self.equations.substitution
        solver, local, scale = self.solver, self.solver.local, prior.levels[-1].scale
        self.within = not self.within
        walk = self.across_walks[self.within]

        def density(each: Factor, across: Tensor) -> Tensor:
            of_rows = -0.5 * (each.log_det + solver.quadratic_form(each, residual)).sum(-1)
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
        return factor.updated(keep[:, None], proposal)

    def _update_noise_and_scale(
        self, state: State, factor: Factor, residual: Tensor, squares: Tensor, adapting: bool
    ) -> Factor:
        """Metropolis steps, in turn on each equation's noise and on the global scale."""
        outside_rows = self.equations.counts - residual.shape[-1]
        chains = len(residual)

        def density(each: Factor) -> Tensor:
            quadratic = self.solver.quadratic_form(each, residual) + squares / each.noise**2
            prior = conjugate.log_scale_density(self.noise, each.noise)
            return prior - outside_rows * each.noise.log() - 0.5 * (each.log_det + quadratic)

        if adapting and isinstance(self.solver, Spectral):
            # With many prices, noise and scale are negatively correlated. Learn how strongly.
            share = factor.matrix * factor.noise[..., None] ** 2
            information = share.square().sum(-1) + outside_rows.clamp_min(0) + 1
            along = (share * (1 - share)).sum(-1) / information
            self.noise_coupling = self.noise_coupling.lerp(along.mean(0), 0.1)
        current = density(factor)
        for _ in range(self.solver.steps if self.moves_noise else (self.solver.steps + 1) // 2):
            self.turn = (self.turn + 1) % 2
            if self.scale is None or (self.moves_noise and self.turn):
                noise = factor.noise * self.noise_walk.step(chains).exp()
                proposal = self.solver.factor(factor.scale, noise, proposal=True)
                proposed = density(proposal)
                keep = self.noise_walk.decide(proposed - current, adapting)
            else:
                step = self.scale_walk.step(chains)[:, None]
                noise = factor.noise * (-step * self.noise_coupling).exp()
                proposal = self.solver.factor(factor.scale * step.exp(), noise, proposal=True)
                proposed = density(proposal)
                new = conjugate.log_scale_density(self.scale, proposal.scale[:, 0])
                old = conjugate.log_scale_density(self.scale, factor.scale[:, 0])
                gain = (proposed - current).sum(-1) + new - old
                keep = self.scale_walk.decide(gain, adapting)[:, None]
            factor = factor.updated(keep, proposal)
            current = torch.where(keep, proposed, current)
        if self.scale is not None:
            state[self.scale] = factor.scale[:, 0]
        return factor

    def _draw_other_coefficients(
        self, state: State, factor: Factor, fitted: Tensor, adapting: bool
    ) -> None:
        """Draw own elasticities, intercepts and controls, and update their priors' parameters."""
        equations, rotated, chains = self.equations, self.equations.rotated, len(factor.noise)
        columns = rotated.columns.expand(chains, -1, -1, -1).clone()
        columns[..., -1] -= fitted
        inside = self.solver.inner_products(factor, columns)
        gram = inside + rotated.outside_gram / factor.noise[..., None, None] ** 2
        precision, linear = gram[..., :-1, :-1], gram[..., :-1, -1]
        loc, scale = equations.prior(chains)
        if self.joint:
            self.joint(state, RowMessage(precision, linear), loc, scale, adapting)
        posterior = precision + (scale**-2).diag_embed(), linear + loc / scale**2
        state |= equations.scatter(conjugate.draw_gaussian(*posterior))
        if self.joint:
            return
        for param, part in self.pooled.items():
            others = equations.others(state)
            slope = linear[..., part] - (precision[..., part, :] @ others[..., None])[..., 0]
            likelihood = message(precision[..., part, part], slope, state[param])
            self.moves[param](state, likelihood, adapting)
