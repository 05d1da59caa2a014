"""The thresholds of a smooth transition, with its three slopes integrated out."""

import torch
from torch import Tensor

from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.inference.gibbs.equations import times
from torchdemand.inference.gibbs.griddy import griddy, midpoints
from torchdemand.inference.gibbs.series import SeriesRegressions
from torchdemand.modules.transition import beyond

_CELLS = 40


def to_slopes(like: Tensor) -> Tensor:
    """From the coefficients of (change, rise, cut) to the slopes (small, increase, decrease)."""
    matrix = torch.eye(3, dtype=like.dtype, device=like.device)
    matrix[:, 0] = 1
    return matrix


def _evidence(
    kept: tuple[Tensor, ...], first: Tensor, second: Tensor, own: Tensor, linear: Tensor
) -> Tensor:
    """The log marginal likelihood that a third column adds to two."""
    pivot, coupling, other, white0, white1 = kept
    first = first / pivot
    second = (second - coupling * first) / other
    left = own - first.square() - second.square()
    return 0.5 * ((linear - first * white0 - second * white1).square() / left - left.log())


class ThresholdBlock(Block):
    """Griddy Gibbs for each threshold, then the slopes, then any learned sharpness."""

    def __init__(self, data: SeriesRegressions) -> None:
        self.data, self.term = data, data.price
        self.domain = self.term.threshold.domain
        self.width = self.domain.upper - self.domain.lower
        self.grid = self.domain.lower + self.width * midpoints(_CELLS, data.change)[:, None, None]
        # The grid only proposes, so it can stay at the starting sharpness.
        self.sharpness = self.term.steepness().detach()
        self.tabulate()
        self.walk = conjugate.Walk(data.change.new_full((), 0.3))

    def tabulate(self) -> None:
        self.tables = [self._table(side) for side in range(2)]

    def _table(self, side: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each grid point's hinge times itself, the fixed columns and seasons, and the target."""
        data = self.data
        hinge = self._hinge(side, self.grid[..., side], self.sharpness).transpose(0, 1)
        rest = torch.cat([hinge @ data.change[..., None], hinge @ data.seasons], -1)
        plain = hinge @ data.columns.mT
        sums = torch.cat([plain, rest.expand(*plain.shape[:-1], -1)], -1)
        return hinge.square().sum(-1), sums, (hinge @ data.target[..., None])[..., 0]

    def update(self, state: State, adapting: bool) -> None:
        data = self.data
        term = self.term
        chains = len(state[self.term.threshold])
        if not data.hinges:
            data.hinges = [
                self._hinge(side, state[term.threshold][..., side], term.steepness())
                for side in range(2)
            ]
        others = data.by_series([state[param] for param in data.params], chains)
        profile = data.season.profile()
        residual = (
            data.target
            - times(data.columns.mT, others)
            - (profile @ data.seasons.T).mul_(data.mask)
        )
        explained = torch.cat([others, torch.zeros_like(others[..., :1]), profile], -1)
        weight = data.spread() ** -2
        mixing = to_slopes(residual)
        prior = term.coefficient.prior
        inverse = torch.linalg.inv_ex(prior.covariance()).inverse
        precision = (mixing.T @ inverse @ mixing)[:, None].repeat(1, len(data.mask), 1, 1)
        linear = prior.design @ prior.effects() @ inverse @ mixing

        def dot(a: Tensor, b: Tensor) -> Tensor:
            return torch.linalg.vecdot(a, b) * weight

        columns = [data.change, *data.hinges]
        base = (precision.clone(), linear.clone())
        for i, column in enumerate(columns):
            linear[..., i] += dot(column, residual)
            for j in range(i + 1):
                precision[..., i, j] = precision[..., j, i] = precision[..., i, j] + dot(
                    column, columns[j]
                )
        thresholds = state[term.threshold].clone()
        law = term.threshold.distribution()
        heights = law.log_prob(self.grid).permute(2, 1, 0)
        for side, (own, other) in enumerate([(1, 2), (2, 1)]):
            pivot = precision[..., 0, 0].sqrt()
            coupling, white = precision[..., 0, other] / pivot, linear[..., 0] / pivot
            second = (precision[..., other, other] - coupling**2).sqrt()
            kept = pivot, coupling, second, white, (linear[..., other] - coupling * white) / second
            offsets = [*(base[0][..., own, j] for j in (0, other, own)), base[1][..., own]]
            squares, sums, with_target = self.tables[side]
            # The rise and the cut barely overlap, so the proposal leaves their product out.
            moments = [
                sums[..., data.columns.shape[-2]],
                torch.zeros_like(squares),
                squares,
                with_target - times(sums, explained),
            ]
            on_grid = (
                offset[..., None] + weight[..., None] * moment
                for offset, moment in zip(offsets, moments, strict=True)
            )
            now = [*(precision[..., own, j] for j in (0, other, own)), linear[..., own]]
            lower, width = self.domain.lower[:, side], self.width[:, side]

            point = griddy(
                _evidence(tuple(x[..., None] for x in kept), *on_grid) + heights[side],
                (thresholds[..., side] - lower) / width,
            )
            moved = thresholds.clone()
            moved[..., side] = lower + width * point.proposal
            hinge = self._hinge(side, moved[..., side], term.steepness())
            new = [
                offset + dot(hinge, x)
                for offset, x in zip(
                    offsets, (data.change, columns[other], hinge, residual), strict=True
                )
            ]
            keep = point.accept(
                _evidence(kept, *new)
                - _evidence(kept, *now)
                + (law.log_prob(moved) - law.log_prob(thresholds))[..., side]
            )
            thresholds = torch.where(keep[..., None], moved, thresholds)
            columns[own] = torch.where(keep[..., None], hinge, columns[own])
            *row, linear[..., own] = (
                torch.where(keep, a, b) for a, b in zip(new, now, strict=True)
            )
            for j, value in zip((0, other, own), row, strict=True):
                precision[..., own, j] = precision[..., j, own] = value
        weights = conjugate.gaussian(precision, linear)
        data.hinges = columns[1:]
        state[term.threshold], state[term.coefficient] = thresholds, weights @ mixing.T
        if hasattr(term, "sharpness"):
            self._sharpness(
                state, residual - weights[..., :1] * data.change, weights[..., 1:], adapting
            )

    def _sharpness(self, state: State, residual: Tensor, weights: Tensor, adapting: bool) -> None:
        param, data = self.term.sharpness, self.data

        def density(value: Tensor, hinges: list[Tensor]) -> Tensor:
            errors = residual - weights[..., :1] * hinges[0] - weights[..., 1:] * hinges[1]
            return conjugate.log_scale_density(param, value) - 0.5 * (
                errors.square().sum(-1) / data.spread() ** 2
            ).sum(-1)

        proposal = state[param] * self.walk.step(len(residual)).exp()
        hinges = [
            self._hinge(side, state[self.term.threshold][..., side], proposal[:, None, None])
            for side in range(2)
        ]
        keep = self.walk.decide(
            density(proposal, hinges) - density(state[param], data.hinges), adapting
        )
        state[param] = torch.where(keep, proposal, state[param])
        data.hinges = [
            torch.where(keep[:, None, None], *pair)
            for pair in zip(hinges, data.hinges, strict=True)
        ]

    def _hinge(self, side: int, threshold: Tensor, sharpness: Tensor) -> Tensor:
        sign = 1 - 2 * side
        return beyond(sign * self.data.change, threshold[..., None], sharpness).mul_(
            sign * self.data.mask
        )
