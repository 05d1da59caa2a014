"""The rest of a threshold model's sweep, with the weeks' effects integrated out until last."""

import torch
from torch import Tensor

from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.inference.gibbs.cycle import CELLS, CycleEvidence
from torchdemand.inference.gibbs.equations import times
from torchdemand.inference.gibbs.griddy import griddy, midpoints
from torchdemand.inference.gibbs.messages import Elementwise
from torchdemand.inference.gibbs.series import SeriesRegressions
from torchdemand.inference.gibbs.thresholds import to_slopes
from torchdemand.inference.gibbs.traits import draw_slopes


class SeasonalBlock(Block):
    """The weeks' scale, the peak, all coefficients with the second level, and the noise.

    Lagged sales are strongly correlated with the seasonal intercepts, so those are drawn as one
    block.
    """

    def __init__(self, data: SeriesRegressions) -> None:
        self.data, self.term = data, data.season
        self.scale = self.term.week.prior.scale
        self.walk = conjugate.Walk(torch.full_like(self.scale.start, 0.3))
        self.grid = midpoints(CELLS, data.mask)
        self.tabulate()

    def tabulate(self) -> None:
        data = self.data
        self.fixed = torch.cat(
            [data.columns, data.change[:, None].expand_as(data.columns[..., :1, :])], -2
        )
        self.gram, self.sums = self.fixed @ self.fixed.mT, self.fixed @ data.seasons

    def update(self, state: State, adapting: bool) -> None:
        data, term, chains = self.data, self.term, len(state[self.scale])
        gram, sums = self._moments(chains)
        noise = data.spread()[..., None]
        mixing = to_slopes(gram)
        plain = data.columns.shape[-2]
        unmix = torch.linalg.inv_ex(mixing).inverse

        def residual_weights() -> Tensor:
            others = data.by_series([state[param] for param in data.params], chains)
            return torch.nn.functional.pad(
                -torch.cat([others, state[data.price.coefficient] @ unmix.T], -1), (0, 1), value=1.0
            )

        left = (residual_weights()[..., None, :] @ sums)[..., 0, :]
        self._scale(
            state,
            left - data.counts * state[term.amplitude][..., None] * term.cosine(),
            noise,
            adapting,
        )
        evidence = CycleEvidence(term, left, data.counts, noise)
        turns = state[term.peak] / term.seasons % 1
        point = griddy(evidence(self.grid), turns)
        new, old = evidence(torch.stack([point.proposal, turns], -1)).unbind(-1)
        state[term.peak] = (
            torch.where(point.accept(new - old), point.proposal, turns) * term.seasons
        )

        # Columns: the cosine, the plain terms, the three price features, the target.
        cosine, variance = term.cosine(), state[self.scale][..., None] ** 2
        shrink = 1 / (noise**2 + data.counts * variance)
        both = torch.cat([(cosine * data.counts)[..., None, :], sums], -2)
        inner = torch.nn.functional.pad(gram, (1, 0, 1, 0))
        inner[..., 0, :] = inner[..., :, 0] = (both @ cosine[..., None])[..., 0]
        inner = (inner - (both * (variance * shrink)[..., None, :]) @ both.mT) / noise[
            ..., None
        ] ** 2
        locs, scales = (
            torch.cat(
                [
                    first.expand(chains, len(data.mask))[..., None],
                    data.by_series(list(rest), chains),
                ],
                -1,
            )
            for first, *rest in zip(
                term.amplitude.moments(), *(param.moments() for param in data.params), strict=True
            )
        )
        head, tail = slice(plain + 1), slice(plain + 1, None)
        factor = torch.linalg.cholesky_ex(inner[..., head, head] + (scales**-2).diag_embed()).L
        inner[..., head, -1] += locs / scales**2
        border = torch.linalg.solve_triangular(factor, inner[..., head, tail], upper=False)
        schur = inner[..., tail, tail] - border.mT @ border
        slopes = draw_slopes(
            data.price.coefficient,
            state,
            unmix.T @ schur[..., :3, :3] @ unmix,
            schur[..., :3, 3] @ unmix,
        )
        white = border[..., 3:] - border[..., :3] @ (slopes @ unmix.T)[..., None]
        drawn = torch.linalg.solve_triangular(
            factor.mT, white + conjugate.normal_like(white), upper=True
        )[..., 0]
        for param, value in zip(
            data.params, drawn[..., 1:].split([p.shape[-1] for p in data.params], -1), strict=True
        ):
            state[param] = value.reshape(chains, *param.shape)
        # A negative amplitude is the same cycle half a year on.
        state[term.amplitude], state[term.peak] = (
            drawn[..., 0].abs(),
            (state[term.peak] + (drawn[..., 0] < 0) * (term.seasons / 2)) % term.seasons,
        )

        weights, cycle = residual_weights(), drawn[..., :1] * cosine
        left = (weights[..., None, :] @ sums)[..., 0, :]
        weeks = Elementwise(data.counts / noise**2, (left - data.counts * cycle) / noise**2)
        state[term.week] = weeks.draw(torch.zeros_like(left), variance.sqrt())
        state[self.scale] = conjugate.scale(
            self.scale, state[self.scale], float(term.seasons), state[term.week].square().sum(-1)
        )
        profile, count = cycle + state[term.week], data.counts.sum(-1)
        squares = ((gram @ weights[..., None])[..., 0] * weights).sum(-1) + (
            profile * (data.counts * profile - 2 * left)
        ).sum(-1)
        noise = conjugate.scale(data.noise, noise[..., 0], count, squares.clamp_min(0))
        state[data.noise] = noise.reshape(chains, *data.noise.shape)
        self.log_likelihood = -(count * noise.log() + 0.5 * squares / noise**2).sum(-1)

    def statistics(self) -> dict[str, Tensor]:
        return {"log_density": self.log_likelihood}

    def _moments(self, chains: int) -> tuple[Tensor, Tensor]:
        """The Gram matrix and the sums by season of: the fixed columns, the hinges, the target."""
        data = self.data
        moving = [*data.hinges, data.target.expand(chains, -1, -1)]
        mixed = torch.stack([times(self.fixed, each) for each in moving], -1)
        own = mixed.new_empty(*mixed.shape[:2], 3, 3)
        for i, j in zip(*torch.tril_indices(3, 3, device="cpu").tolist(), strict=True):
            own[..., i, j] = own[..., j, i] = torch.linalg.vecdot(moving[i], moving[j])
        upper = torch.cat([self.gram.expand(chains, -1, -1, -1), mixed], -1)
        sums = torch.stack(
            [(each @ data.seasons).expand(chains, -1, -1) for each in (*data.hinges, data.target)],
            -2,
        )
        return torch.cat([upper, torch.cat([mixed.mT, own], -1)], -2), torch.cat(
            [self.sums.expand(chains, -1, -1, -1), sums], -2
        )

    def _scale(self, state: State, sums: Tensor, noise: Tensor, adapting: bool) -> None:
        """Given the weeks' effects their scale moves slowly, as each is seen few times."""
        current = state[self.scale]
        options = torch.stack([current, current * self.walk.step(len(current)).exp()])
        weeks = Elementwise(self.data.counts / noise**2, sums / noise**2)
        old, new = weeks.integrate(options[..., None])[1].sum(-1) + conjugate.log_scale_density(
            self.scale, options
        )
        state[self.scale] = torch.where(self.walk.decide(new - old, adapting), options[1], current)
