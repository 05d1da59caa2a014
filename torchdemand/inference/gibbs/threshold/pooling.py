"""The update of the learned means and scales of a threshold model's linear terms."""

from itertools import accumulate, pairwise, starmap
from typing import Any

import torch
from torch import Tensor

from torchdemand.core.covariance import half_log_det
from torchdemand.core.param import Param
from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import State
from torchdemand.priors import Ridge
from torchdemand.priors.hierarchical import PooledByItem

_CANDIDATES, _RIDGE_STEPS = 8, 2
Pair = tuple[Tensor, Tensor]


def learned_scale(param: Param) -> Param | None:
    """The scale of this parameter's prior, if it is of a kind that `PoolingUpdate` handles."""
    prior: Any = param.prior
    if type(prior) is PooledByItem:
        return prior.spread
    return prior.levels[-1].scale if type(prior) is Ridge else None


class PoolingUpdate:
    """Updates the `Ridge` and `PooledByItem` priors of `params`, coefficients integrated out.

    The regressions are `[chain, series, column]`, and `params` fill the columns from `first` on.
    """

    def __init__(self, params: list[Param], first: int) -> None:
        ends = accumulate((param.shape[-1] for param in params), initial=first)
        spans = zip(params, starmap(slice, pairwise(ends)), strict=True)
        learned = {param: span for param, span in spans if learned_scale(param) is not None}
        pooled = {p: span for p, span in learned.items() if type(p.prior) is PooledByItem}
        ridges = {param: span for param, span in learned.items() if param not in pooled}
        self.ridges = [(learned_scale(param), param.shape[-1]) for param in ridges]
        self.priors: list[Any] = [param.prior for param in pooled]
        self.spreads = [(p.spread, k) for p in self.priors for k in range(p.spread.shape[0])]
        in_order = (*ridges.values(), *pooled.values())
        self.columns = [at for span in in_order for at in range(span.start, span.stop)]
        size = params[0].start.new_full((), 0.2)
        self.walks = {key: conjugate.RandomWalk(size) for key in (*self.ridges, *self.spreads)}

    def move(self, state: State, posterior: Pair, prior: Pair, adapting: bool) -> None:
        """Update the scales, and then draw the items' means.

        `posterior` is the coefficients' precision and linear term, and `prior` is their mean and
        standard deviation. The caller must draw the coefficients afterwards.
        """
        loc, weight = prior[0][..., self.columns], prior[1][..., self.columns] ** -2
        factor = torch.linalg.cholesky_ex(posterior[0]).L
        right = weight.new_zeros(*posterior[1].shape, len(self.columns) + 1)
        right[..., self.columns, :-1], right[..., -1] = weight.diag_embed(), posterior[1]
        white = torch.linalg.solve_triangular(factor, right, upper=False)
        used = white[..., :-1].mT @ white
        # Each series' likelihood of its prior means: the precision, then a column of gradients.
        likelihood = torch.cat([weight.diag_embed(), -(weight * loc)[..., None]], -1)
        likelihood[..., :-1] -= used[..., :-1]
        likelihood[..., -1] += used[..., -1]
        for ridge in self.ridges:
            likelihood = self._move_ridge(state, ridge, likelihood, adapting)
        for column in range(len(self.spreads)):
            added = self._move_spread(state, column, likelihood, adapting)
            row = likelihood[..., column, None, :]
            share = added[..., None, None] / (1 + added[..., None, None] * row[..., column, None])
            likelihood = likelihood - share * row[..., :-1].mT * row
        if self.priors:
            self._move_means(state, likelihood[..., :-1], likelihood[..., -1])

    def _move_ridge(
        self, state: State, ridge: tuple[Any, int], likelihood: Tensor, adapting: bool
    ) -> Tensor:
        """Metropolis steps on the first columns' scale. Returns the other columns' likelihood."""
        (scale, width), walk = ridge, self.walks[ridge]
        old, rows = state[scale], likelihood[..., :width, :]
        eye = torch.eye(width, dtype=old.dtype, device=old.device)

        def factored(value: Tensor) -> tuple[Tensor, Tensor]:
            added = (value**2 - old**2)[:, None, None, None]
            return added, torch.linalg.cholesky_ex(eye + added * rows[..., :width]).L

        current = conjugate.log_scale_density(scale, old)
        for _ in range(_RIDGE_STEPS):
            proposal = state[scale] * walk.step(len(old)).exp()
            added, factor = factored(proposal)
            white = torch.linalg.solve_triangular(factor, rows[..., -1:], upper=False)
            density = 0.5 * (added * white**2).sum((1, 2, 3)) - half_log_det(factor).sum(-1)
            density += conjugate.log_scale_density(scale, proposal)
            keep = walk.decide(density - current, adapting)
            state[scale], current = proposal.where(keep, state[scale]), density.where(keep, current)
        added, factor = factored(state[scale])
        white = torch.linalg.solve_triangular(factor, rows[..., width:], upper=False)
        return likelihood[..., width:, width:] - added * white[..., :-1].mT @ white

    def _move_spread(self, state: State, column: int, likelihood: Tensor, adapting: bool) -> Tensor:
        """Update one column's spread between series. Returns the change in its square."""
        spread, feature = self.spreads[column]
        old, walk = state[spread], self.walks[spread, feature]
        factors, current_index = walk.candidates(_CANDIDATES, len(old))
        added = (old[:, feature] ** 2 * (factors**2 - 1))[..., None]
        inflation = 1 + added * likelihood[..., column, column]
        density = 0.5 * (added * likelihood[..., column, -1] ** 2 / inflation - inflation.log())
        of_prior = conjugate.log_scale_density(spread, old * factors[..., None])[..., feature]
        state[spread] = new = old.clone()
        new[:, feature] *= walk.choose(factors, current_index, density.sum(-1) + of_prior, adapting)
        return (new**2 - old**2)[:, feature, None]

    def _move_means(self, state: State, precision: Tensor, slope: Tensor) -> None:
        """Draw the items' means of all pooled terms jointly."""
        means, pool = [prior.mean for prior in self.priors], self.priors[0].pool
        weight = torch.cat([(m.moments()[1] ** -2).expand_as(state[m]) for m in means], -1)
        towards = torch.cat([m.moments()[0] - state[m] for m in means], -1)
        pooled_precision = weight.diag_embed().index_add(1, pool, precision)
        pooled_slope = (weight * towards).index_add(1, pool, slope)
        shift = conjugate.draw_gaussian(pooled_precision, pooled_slope)
        for mean, part in zip(means, shift.split([m.shape[-1] for m in means], -1), strict=True):
            state[mean] = state[mean] + part
