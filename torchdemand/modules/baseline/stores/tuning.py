"""Setting a store baseline's scales, jumps and stand-ins, from a few clusters at a time.

An engine goes through the `minibatches`, fits the other terms to each, and lets it `learn`. After
each pass `update` takes a Newton step on the scales' marginal posterior, with the average of the
observed and the expected information as the curvature (Gilmour, Thompson and Cullis).
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core.covariance import cluster_sums
from torchdemand.core.curvature import prior_slopes
from torchdemand.core.param import Param, params_of, substitute
from torchdemand.core.state_space.process import WEEKS
from torchdemand.modules.baseline.stores import censoring
from torchdemand.modules.baseline.stores.gathering import gathered, in_minibatches
from torchdemand.modules.baseline.stores.jumps import found_jumps, jumps_at
from torchdemand.modules.baseline.stores.scales import OWN, SHARED
from torchdemand.modules.baseline.stores.stand_ins import (
    Errors,
    first,
    free_params,
    held_values,
    looked_up,
    place,
    values_of,
)
from torchdemand.modules.batch import Batch
from torchdemand.modules.likelihoods.base import Gaussian
from torchdemand.modules.term import Data

_LONGEST = 0.7  # Newton step, in logs
_DAMPING = 0.7  # for the stand-ins, and for the likelihood's parameters, which rival the shocks
_CALM_PASSES, _SEARCHING = 2, range(2, 9)  # before any damping, and those that look for jumps
_STRICTER = 4.0  # how much calmer than the scales the likelihood's parameters must become
_LEAST_SPREAD = 0.02  # of the predictor, for finite differences


class Tuning:
    """Starts from the priors' medians, whatever an earlier fit left in the baseline."""

    def __init__(self, term: Any, data: Data, batch: Batch) -> None:
        self.term, self.data, self.observed = term, data, batch.observed
        self.target, self.likelihood, self.passes = batch.target.double(), term.likelihood, 0
        self._reset()
        every = params_of(self.likelihood).values()
        #: The likelihood's parameters, unconstrained.
        self.raws = {p: p.raw if p.fixed else p.domain.unconstrain(p.start) for p in every}
        self.raws = {param: raw.detach().double() for param, raw in self.raws.items()}
        if isinstance(self.likelihood, Gaussian) and not (noise := self.likelihood.noise).fixed:
            usual = 0 * noise.start + 0.5 * self.likelihood.scale.variation
            self.raws[noise] = noise.domain.unconstrain(usual).double().nan_to_num(0, 0, 0)
        self.precisions = {param: torch.zeros_like(raw) for param, raw in self.raws.items()}
        self.has_stand_ins = not term.is_normal or bool((data["censored"] & self.observed).any())
        #: Each cell's predictor, as its posterior mean and standard deviation.
        self.predictor = self.target.new_zeros(2, *self.target.shape)
        self._scores: list[tuple[Tensor, Tensor]] = []
        self._moved: dict[Param, float] = {}  # the last step of each of the likelihood's parameters
        self._step, self._reach = self.target.new_zeros(()), self.target.new_ones(())

    @property
    def noise(self) -> Tensor:
        """`[cluster]`: what the baseline's scales are multiples of."""
        cluster, every = self.term.cluster, self.target.new_zeros(self.term.by_item.shape[0])
        with substitute(values_of(self.raws)):
            return every.index_put(
                (cluster,), self.term.noise()[:, 0].double().expand(len(cluster))
            )

    def minibatches(self) -> Iterator["Minibatch"]:
        noise = self.noise
        for series, term, data in in_minibatches(self.term, self.data):
            yield Minibatch(self, series, term, data, noise[term.clusters])

    def update(self) -> float:
        """Use what the minibatches have learned. Returns the typical change, in logs."""
        slopes, curvatures = map(torch.cat, zip(*self._scores, strict=True))
        self._scores, self.passes = [], self.passes + 1
        if not self.term.is_normal:
            self._place_stand_ins()
        elif self.has_stand_ins:
            self._place_censored()
        return max([self._move_scales(slopes, curvatures), *self._moved.values()])

    def _reset(self) -> None:
        term = self.term
        for param in params_of(term).values():
            param.assign(param.start)
        if term.finds_jumps:
            term.jump_sizes.zero_()
        if term.is_normal:
            term.forget_censoring()
            return
        more = max(int(self.data["period"][-1]) + 1 - term.stand_ins.shape[-1], 0)
        term.stand_ins = pad(term.stand_ins, (0, more), value=censoring.LEAST_WEIGHT)
        place(term, self.data, first(self.likelihood, self.target, self.observed))

    def _place_censored(self) -> None:
        term, white = self.term, self.term.own_scales().white(self.term.smallness.double())
        spread = self.noise[term.cluster, None] * white.sqrt()
        placed = censoring.stand_ins((self.predictor[0] - self.target) / spread)
        placed[0] *= spread
        place(term, self.data, placed)

    def _place_stand_ins(self) -> None:
        term, at = self.term, (self.predictor[0], self.predictor[1].clamp_min(_LEAST_SPREAD))
        errors = Errors(self.likelihood, self.target, self.observed, self.data["censored"])
        params = free_params(self.likelihood)
        # One parameter in a pass, since several may stand for the same noise.
        for param in params[self.passes % max(len(params), 1) :][:1]:
            owner = term.series_item if "item" in param.dims else None

            def total(cells: Tensor, owner: Any = owner, shape: Any = param.shape) -> Tensor:
                return (
                    cells.sum(1) if owner is None else cluster_sums(cells.sum(1), owner, shape[0])
                )

            slope, information = errors.scores(param, self.raws, at, total)
            with substitute(values_of(self.raws)):
                of_prior, curvature = prior_slopes(param, self.raws[param])
            self.precisions[param] = information + curvature
            step = (slope + of_prior) / self.precisions[param]
            step = (_DAMPING * step).clamp(-1, 1)
            self.raws[param] = self.raws[param] + step
            # By its effect on a cell's log density, since near Poisson the concentration has none.
            seen = (information * step**2).sum() / self.observed.sum()
            self._moved[param] = _STRICTER * float(seen.clamp_min(0).sqrt())
        with substitute(values_of(self.raws)):
            new = errors.stand_ins(*at, errors.at_nodes(*at))
        if self.passes > _CALM_PASSES:  # whole steps go round in circles where the data are thin
            shift, weight = (looked_up(term, self.data, part, 0.0).double() for part in range(2))
            damped = weight.lerp(new[1], _DAMPING)
            new[0], new[1] = (shift * weight).lerp(new[0] * new[1], _DAMPING) / damped, damped
        place(term, self.data, new)
        for param, held in held_values(term).items():
            held.copy_(torch.stack([self.raws[param], self.precisions[param]]))

    def _move_scales(self, slopes: Tensor, curvatures: Tensor) -> float:
        """The directions are: the shared scales, the noise, both persistences, the own scales."""
        term, parts = self.term, len(SHARED)
        # In logs, a scale that should fall has more curvature than the information shows.
        curvatures = curvatures + (-slopes).clamp_min(0).diag_embed()
        common = [term.shared, term.persistence, *([term.own] if term.shares else [])]
        at = torch.tensor([*range(parts), *range(parts + 1, slopes.shape[1])], device=slopes.device)
        priors = [prior_slopes(param, param.raw.double()) for param in common]
        slope, curvature = map(torch.cat, zip(*priors, strict=True))
        slope = slope + slopes[:, at].sum(0)
        curvature = curvature.diag() + curvatures.sum(0)[at][:, at]
        # Each cluster has multipliers of its own, and under normal errors a noise.
        own_slope, own_curvature = prior_slopes(term.by_item, term.by_item.raw.double())
        noise = self.likelihood.noise if term.is_normal else None
        if noise is not None and (noise.fixed or noise.shape.numel() != len(slopes)):
            noise = None
        if noise is not None:
            with substitute(values_of(self.raws)):
                more = [x.reshape(-1, 1) for x in prior_slopes(noise, self.raws[noise])]
            own_slope, own_curvature = (
                torch.cat([own_slope, more[0]], 1),
                torch.cat([own_curvature, more[1]], 1),
            )
        local = slice(own_slope.shape[1])
        own_slope, between = own_slope + slopes[:, local], curvatures[:, local][:, :, at]
        own_curvature = own_curvature.diag_embed() + curvatures[:, local, local]
        solved = torch.linalg.solve(own_curvature, torch.cat([own_slope[..., None], between], 2))
        taken = (between.mT @ solved).sum(0)
        step = torch.linalg.solve(curvature - taken[:, 1:], slope - taken[:, 0])
        # A step that turns back is halved, and so are those after it.
        self._reach = (self._reach * torch.where(step * self._step < 0, 0.5, 1.2)).clamp_max(1)
        self._step = step = self._reach * step.clamp(-_LONGEST, _LONGEST)
        own_step = (solved[..., 0] - solved[..., 1:] @ step).clamp(-_LONGEST, _LONGEST)
        for param, change in zip(common, step.split([p.shape[0] for p in common]), strict=True):
            param.raw += change.to(param.raw)
        term.by_item.raw += own_step[:, :parts].to(term.by_item.raw)
        if noise is not None:
            self.raws[noise] = self.raws[noise] + own_step[:, parts].reshape(noise.shape)
            self.precisions[noise] = own_curvature[:, parts, parts].reshape(noise.shape)
        # A scale that the data hardly see may go on moving, and does no harm.
        moved = slopes.new_zeros(slopes.shape).index_copy(1, at, step.expand(len(slopes), -1))
        moved[:, local] += own_step
        seen = (moved * (curvatures @ moved[..., None])[..., 0]).sum()
        return float((seen / curvatures.diagonal(0, 1, 2).sum().clamp_min(1e-12)).sqrt())


class Minibatch:
    """Some clusters, with Σ⁻¹ as dense matrices. Columns are `[series, period, column]`."""

    def __init__(self, whole: Tuning, series: Tensor, term: Any, data: Data, noise: Tensor) -> None:
        self.whole, self.clusters, self.series, self.cluster = (
            whole,
            term.clusters,
            series,
            term.cluster,
        )
        self.term, self.data, self.noise, self.observed = term, data, noise, whole.observed[series]
        self.cells = gathered(term, data, self.observed, dense=True)
        self.steps, self.covariance = self.cells.steps, self.cells.covariance
        self._shared, self._own = self.covariance.precisions()
        #: What the other terms are regressed on.
        self.target = term.to_explain(data, whole.target[series]).where(self.observed, 0)

    @property
    def precision(self) -> Tensor:
        """`[cluster, step, step]`: about a path that is added to all of a cluster's series."""
        return self._shared / self.noise[:, None, None] ** 2

    def products(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """By cluster: columns' Σ⁻¹ columns, and Σ⁻¹ columns summed by step."""
        means = self.steps.mean(columns)
        solved = self.covariance.solve_often(means.double())
        gram = means.double().mT @ solved
        if self.steps.size > 1:
            gram += self.steps.within(columns, means)
        variance = self.noise[:, None, None] ** 2
        return self._summed(gram) / variance, self._summed(solved) / variance

    def learn(self, fitted: Tensor, doubt: Tensor, freedom: Tensor) -> None:
        """Take the other terms' sum, `[series, period]`, at their coefficients' means.

        The coefficients' uncertainty takes `doubt @ doubt.mT` from `precision`, and they use up
        `freedom` observations in each cluster.
        """
        whole, steps, cells, term = self.whole, self.steps, self.cells, self.term
        noise = self.noise[self.cluster, None]
        residual = ((self.target - fitted) / noise).where(self.observed, 0)[..., None]
        means = steps.mean(residual)
        solved = self.covariance.solve_often(means)[..., 0]
        doubt = doubt * self.noise[:, None, None]
        shared = torch.baddbmm(self._shared, doubt, doubt.mT, alpha=-1)
        if whole.has_stand_ins:
            white = cells.white.where(cells.seen, 0)
            error = residual + steps.spread((white * solved)[..., None] - means)
            whole.predictor[0, self.series] = self.target + term.offset - noise * error[..., 0]
            diagonal = (self._own if term.shares else shared[self.cluster]).diagonal(0, 1, 2)
            variance = steps.spread((white - white**2 * diagonal).clamp_min(0)[..., None])
            whole.predictor[1, self.series] = noise * variance[..., 0].sqrt()
            whole.predictor[:, self.series] *= self.observed
        directions, traces = self._directions(solved, means[..., 0], shared)
        slopes = 0.5 * (self._summed((solved[..., None] * directions).sum(1)) - traces)
        curvatures = 0.5 * self._summed(directions.mT @ self.covariance.solve_often(directions))
        inside = self._summed(steps.within(residual, means)[:, 0, 0])
        counts = self._summed((term.counts(self.data) * self.observed).sum(1).double())
        slopes[:, len(SHARED)] += inside - counts + freedom
        curvatures[:, len(SHARED), len(SHARED)] += 2 * inside
        whole._scores.append((slopes, curvatures))
        if term.finds_jumps and whole.passes in _SEARCHING:
            self._look_for_jumps(self._summed(solved), shared)

    def _directions(
        self, solved: Tensor, residual: Tensor, shared: Tensor
    ) -> tuple[Tensor, Tensor]:
        """For each scale's log: Σ's derivative times `solved`, and the trace of Σ⁻¹ times it."""
        term, periods, (scales, persistence) = (
            self.term,
            self.cells.periods,
            self.term.shared_scales(),
        )
        weekly = term.persistence.domain.constrain(term.persistence.raw.detach()).double()
        by_logit = periods.lag * (WEEKS / term.per_year * (1 - weekly))[:, None, None]
        passing, pooled = periods.passing(persistence), self._summed(solved)
        kernels = torch.stack(
            [periods.fixed[0], passing, *periods.fixed[1:], passing * by_logit[0]]
        )
        moves, traces = _along(kernels, pooled, shared)
        white = torch.stack([0 * pooled + 1, self.cells.depth**2], 2)
        white_traces = (shared.diagonal(0, 1, 2)[..., None] * white).sum(1)
        moves = torch.cat([moves[..., :-1], white * pooled[..., None], moves[..., -1:]], 2)
        traces = torch.cat([traces[:, :-1], white_traces, traces[:, -1:]], 1)
        factors = torch.cat([2 * scales**2, scales[:, 1:2] ** 2], 1)
        moves, traces = (moves * factors[:, None])[self.cluster], traces * factors
        own_moves, own_traces = 0 * moves[..., :1], 0 * traces[:, :1]
        if term.shares:
            own_moves, own_traces = self._own_directions(solved, by_logit[1])
        every_move = [moves[..., :-1], 2 * residual[..., None], moves[..., -1:], own_moves]
        every_trace = [traces[:, :-1], 0 * traces[:, :1], traces[:, -1:], own_traces]
        return torch.cat(every_move, 2), torch.cat(every_trace, 1)

    def _own_directions(self, solved: Tensor, by_logit: Tensor) -> tuple[Tensor, Tensor]:
        """The same for the stores' own persistence, and then for the scales of `OWN`."""
        own, periods, price = self.term.own_scales(), self.cells.periods, self.cells.price
        passing, yearly = periods.passing(own.persistence), periods.waves @ periods.waves.T
        kernels = [passing * by_logit, periods.fixed[0], passing, yearly, 0 * passing + 1]
        moves, traces = _along(torch.stack(kernels), solved, self._own)
        smallness = self.term.smallness.double()
        small = self.cells.white.where(self.cells.seen, 0) * smallness / own.white(smallness)
        of_slope = (price[:, None] @ self._own @ price[..., None]).flatten()
        more_moves = [price * (price * solved).sum(1, keepdim=True), small * solved]
        more_traces = [of_slope, (self._own.diagonal(0, 1, 2) * small).sum(1)]
        factors = torch.stack([own.passing**2, *(2 * getattr(own, name) ** 2 for name in OWN)])
        moves = torch.cat([moves, torch.stack(more_moves, 2)], 2) * factors
        return moves, self._summed(torch.cat([traces, torch.stack(more_traces, 1)], 1) * factors)

    def _look_for_jumps(self, pull: Tensor, precision: Tensor) -> None:
        sizes, at = self.whole.term.jump_sizes, self.steps.position
        seen, inside = self._summed(self.cells.seen.double()) > 0, at < sizes.shape[-1]
        present = jumps_at(self.term, at)
        found = found_jumps(present, pull, precision, self.noise, seen & inside, self.term._year)
        sizes[:, self.clusters, at[inside]] = found[..., inside].to(sizes)

    def _summed(self, values: Tensor) -> Tensor:
        return self.covariance.by_cluster(values)


def _along(kernels: Tensor, solved: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Each kernel times `solved`, `[row, step, kernel]`, and its trace with each precision."""
    return (solved @ kernels).permute(1, 2, 0), precision.flatten(1) @ kernels.flatten(1).T
