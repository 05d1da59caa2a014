"""The update of a smooth transition's thresholds, with its three slopes integrated out."""

from typing import Any

import torch
from torch import Tensor

from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.inference.gibbs.demand.equations import matvec
from torchdemand.inference.gibbs.threshold.griddy import griddy, midpoints
from torchdemand.inference.gibbs.threshold.series import SeriesRegressions
from torchdemand.modules.price.transition import beyond

_CELLS = 40


def to_slopes(like: Tensor) -> Tensor:
    """From the coefficients of (change, rise, cut) to the slopes (small, increase, decrease)."""
    matrix = torch.eye(3, dtype=like.dtype, device=like.device)
    matrix[:, 0] = 1
    return matrix


def price_prior(data: SeriesRegressions) -> tuple[Tensor, Tensor]:
    """The prior's precision and linear term, for the coefficients of (change, rise, cut)."""
    prior: Any = data.price.coefficient.prior
    mixing, inverse = to_slopes(data.mask), torch.linalg.inv_ex(prior.covariance()).inverse
    return (mixing.T @ inverse @ mixing)[:, None], prior.design @ prior.effects() @ inverse @ mixing


def _added_log_evidence(
    kept: tuple[Tensor, ...], first: Tensor, second: Tensor, own: Tensor, linear: Tensor
) -> Tensor:
    """How much a third column adds to the log marginal likelihood of a regression on two.

    `kept` comes from `_SlopeRegression.without`, and the other arguments are the column's `row`.
    """
    pivot, coupling, other, white0, white1 = kept
    first = first / pivot
    second = (second - coupling * first) / other
    left = own - first.square() - second.square()
    return 0.5 * ((linear - first * white0 - second * white1).square() / left - left.log())


class _SlopeRegression:
    """Each series' posterior for the coefficients of the price change and of the two hinges.

    The argument `own` is a hinge's column: 1 for the rise and 2 for the cut.
    """

    def __init__(self, data: SeriesRegressions, residual: Tensor) -> None:
        self.columns, self.residual = [data.change, *data.hinges], residual
        self.weight = data.noise_by_series() ** -2
        self.prior_precision, self.prior_linear = price_prior(data)
        self.precision = self.prior_precision.repeat(1, len(data.mask), 1, 1)
        self.linear = self.prior_linear.clone()
        for i, column in enumerate(self.columns):
            self.linear[..., i] += self.dot(column, residual)
            for j in range(i + 1):
                entry = self.precision[..., i, j] + self.dot(column, self.columns[j])
                self.precision[..., i, j] = self.precision[..., j, i] = entry

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.vecdot(a, b) * self.weight

    def without(self, own: int) -> tuple[Tensor, ...]:
        """The Cholesky factor and the whitened linear term of the two other columns."""
        precision, linear, other = self.precision, self.linear, 3 - own
        pivot = precision[..., 0, 0].sqrt()
        coupling, white = precision[..., 0, other] / pivot, linear[..., 0] / pivot
        second = (precision[..., other, other] - coupling**2).sqrt()
        return pivot, coupling, second, white, (linear[..., other] - coupling * white) / second

    def row(self, own: int, *, prior: bool = False) -> list[Tensor]:
        """A hinge's products with the change, the other hinge, itself and the residual."""
        precision = self.prior_precision if prior else self.precision
        linear = self.prior_linear if prior else self.linear
        return [*(precision[..., own, j] for j in (0, 3 - own, own)), linear[..., own]]

    def row_for(self, own: int, hinge: Tensor) -> list[Tensor]:
        """What `row` would be if this hinge replaced the current one."""
        partners = self.columns[0], self.columns[3 - own], hinge, self.residual
        pairs = zip(self.row(own, prior=True), partners, strict=True)
        return [offset + self.dot(hinge, partner) for offset, partner in pairs]

    def replace(self, own: int, keep: Tensor, hinge: Tensor, row: list[Tensor]) -> None:
        """Put in the new hinge and its row, wherever `keep` is true."""
        self.columns[own] = torch.where(keep[..., None], hinge, self.columns[own])
        pairs = zip(row, self.row(own), strict=True)
        *entries, self.linear[..., own] = (torch.where(keep, *pair) for pair in pairs)
        for j, entry in zip((0, 3 - own, own), entries, strict=True):
            self.precision[..., own, j] = self.precision[..., j, own] = entry


class ThresholdBlock(Block):
    """Updates each threshold by griddy Gibbs, draws the slopes, then steps on any sharpness."""

    def __init__(self, data: SeriesRegressions) -> None:
        self.data, self.term = data, data.price
        self.domain = self.term.threshold.domain
        self.width = self.domain.upper - self.domain.lower
        self.grid = self.domain.lower + self.width * midpoints(_CELLS, data.change)[:, None, None]
        # The grid only makes proposals, so its tables can keep the starting sharpness.
        self.sharpness = self.term.steepness().detach()
        self.tabulate()
        self.walk = conjugate.RandomWalk(data.change.new_full((), 0.3))

    def tabulate(self) -> None:
        """Precompute what depends only on the data."""
        self.tables = [self._table(side) for side in range(2)]

    def _table(self, side: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each grid point's hinge times itself, the fixed columns and seasons, and the target."""
        data = self.data
        hinge = self._hinge(side, self.grid[..., side], self.sharpness).transpose(0, 1)
        rest = torch.cat([hinge @ data.change[..., None], hinge @ data.seasons], -1)
        plain = hinge @ data.columns.mT
        sums = torch.cat([plain, rest.expand(*plain.shape[:-1], -1)], -1)
        return hinge.square().sum(-1), sums, (hinge @ data.target[..., None])[..., 0]

    def carried_attributes(self) -> list[tuple[object, str]]:
        return [(self.data, "hinges")]

    def update(self, state: State, adapting: bool) -> None:
        data, term, thresholds = self.data, self.term, state[self.term.threshold]
        if not data.hinges:
            data.hinges = self._hinges(thresholds, term.steepness())
        others = data.by_series([state[param] for param in data.params], len(thresholds))
        profile = data.season.profile()
        residual = data.target - matvec(data.columns.mT, others)
        residual = residual - (profile @ data.seasons.T).mul_(data.mask)
        explained = torch.cat([others, torch.zeros_like(others[..., :1]), profile], -1)
        regression = _SlopeRegression(data, residual)
        for side in range(2):
            thresholds = self._update_thresholds(side, thresholds, regression, explained)
        weights = conjugate.draw_gaussian(regression.precision, regression.linear)
        data.hinges = regression.columns[1:]
        state[term.threshold] = thresholds
        state[term.coefficient] = weights @ to_slopes(weights).T
        if hasattr(term, "sharpness"):
            residual = residual - weights[..., :1] * data.change
            self._update_sharpness(state, residual, weights[..., 1:], adapting)

    def _update_thresholds(
        self, side: int, thresholds: Tensor, regression: _SlopeRegression, explained: Tensor
    ) -> Tensor:
        """Update one side's thresholds, and `regression` with them."""
        own, prior = 1 + side, self.term.threshold.distribution()
        kept = regression.without(own)
        squares, sums, with_target = self.tables[side]
        # The rise and the cut barely overlap, so the proposal leaves their product out.
        with_change = sums[..., self.data.columns.shape[-2]]
        with_residual = with_target - matvec(sums, explained)
        moments = with_change, torch.zeros_like(squares), squares, with_residual
        on_grid = (
            offset[..., None] + regression.weight[..., None] * moment
            for offset, moment in zip(regression.row(own, prior=True), moments, strict=True)
        )
        heights = _added_log_evidence(tuple(x[..., None] for x in kept), *on_grid)
        heights = heights + prior.log_prob(self.grid)[..., side].T
        lower, width = self.domain.lower[:, side], self.width[:, side]
        proposal, correction = griddy(heights, (thresholds[..., side] - lower) / width)

        moved = thresholds.clone()
        moved[..., side] = lower + width * proposal
        hinge = self._hinge(side, moved[..., side], self.term.steepness())
        row = regression.row_for(own, hinge)
        gain = _added_log_evidence(kept, *row) - _added_log_evidence(kept, *regression.row(own))
        gain = gain + (prior.log_prob(moved) - prior.log_prob(thresholds))[..., side]
        keep = conjugate.accept(gain + correction)
        regression.replace(own, keep, hinge, row)
        return torch.where(keep[..., None], moved, thresholds)

    def _update_sharpness(
        self, state: State, residual: Tensor, weights: Tensor, adapting: bool
    ) -> None:
        """A random-walk Metropolis step, given the slopes."""
        param, data = self.term.sharpness, self.data

        def density(value: Tensor, hinges: list[Tensor]) -> Tensor:
            errors = residual - weights[..., :1] * hinges[0] - weights[..., 1:] * hinges[1]
            squares = errors.square().sum(-1) / data.noise_by_series() ** 2
            return conjugate.log_scale_density(param, value) - 0.5 * squares.sum(-1)

        proposal = state[param] * self.walk.step(len(residual)).exp()
        hinges = self._hinges(state[self.term.threshold], proposal[:, None, None])
        gain = density(proposal, hinges) - density(state[param], data.hinges)
        keep = self.walk.decide(gain, adapting)
        state[param] = torch.where(keep, proposal, state[param])
        pairs = zip(hinges, data.hinges, strict=True)
        data.hinges = [torch.where(keep[:, None, None], *pair) for pair in pairs]

    def _hinges(self, thresholds: Tensor, sharpness: Tensor) -> list[Tensor]:
        return [self._hinge(side, thresholds[..., side], sharpness) for side in range(2)]

    def _hinge(self, side: int, threshold: Tensor, sharpness: Tensor) -> Tensor:
        """The smoothed price change beyond the threshold: rises for side 0, and cuts for 1."""
        sign = 1 - 2 * side
        size = beyond(sign * self.data.change, threshold[..., None], sharpness)
        return size.mul_(sign * self.data.mask)
