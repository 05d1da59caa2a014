"""The rest of a threshold model's sweep, with the weeks' effects integrated out until last."""

import torch
from torch import Tensor

from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.inference.gibbs.demand.equations import times
from torchdemand.inference.gibbs.messages import Elementwise
from torchdemand.inference.gibbs.threshold.cycle import CELLS, CycleEvidence
from torchdemand.inference.gibbs.threshold.griddy import griddy, midpoints
from torchdemand.inference.gibbs.threshold.series import SeriesRegressions
from torchdemand.inference.gibbs.threshold.thresholds import to_slopes
from torchdemand.inference.gibbs.threshold.traits import draw_slopes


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
        self.unmix = torch.linalg.inv_ex(to_slopes(data.mask)).inverse
        self.tabulate()

    def tabulate(self) -> None:
        data = self.data
        self.fixed = torch.cat(
            [data.columns, data.change[:, None].expand_as(data.columns[..., :1, :])], -2
        )
        self.gram, self.sums = self.fixed @ self.fixed.mT, self.fixed @ data.seasons

    def update(self, state: State, adapting: bool) -> None:
        data, term = self.data, self.term
        gram, sums = self._moments(len(state[self.scale]))
        noise = data.spread()[..., None]
        left = (self._residual_weights(state)[..., None, :] @ sums)[..., 0, :]
        cycle = data.counts * state[term.amplitude][..., None] * term.cosine()
        self._scale(state, left - cycle, noise, adapting)
        self._peak(state, CycleEvidence(term, left, data.counts, noise))
        cycle = self._coefficients(state, gram, sums, noise)
        self._weeks_and_noise(state, gram, sums, noise, cycle)

    def _residual_weights(self, state: State) -> Tensor:
        """The residual without the season, as a combination of the columns of `_moments`."""
        data = self.data
        others = data.by_series([state[param] for param in data.params], len(state[self.scale]))
        weights = torch.cat([others, state[data.price.coefficient] @ self.unmix.T], -1)
        return torch.nn.functional.pad(-weights, (0, 1), value=1.0)

    def _peak(self, state: State, evidence: CycleEvidence) -> None:
        peak, seasons = self.term.peak, self.term.seasons
        turns = state[peak] / seasons % 1
        point = griddy(evidence(self.grid), turns)
        new, old = evidence(torch.stack([point.proposal, turns], -1)).unbind(-1)
        state[peak] = torch.where(point.accept(new - old), point.proposal, turns) * seasons

    def _coefficients(self, state: State, gram: Tensor, sums: Tensor, noise: Tensor) -> Tensor:
        """The amplitude, the plain terms and the slopes at once. Returns the new cycle."""
        data, term, unmix = self.data, self.term, self.unmix
        # Columns: the cosine, the plain terms, the three price features, the target.
        cosine, variance = term.cosine(), state[self.scale][..., None] ** 2
        shrink = 1 / (noise**2 + data.counts * variance)
        both = torch.cat([(cosine * data.counts)[..., None, :], sums], -2)
        inner = torch.nn.functional.pad(gram, (1, 0, 1, 0))
        inner[..., 0, :] = inner[..., :, 0] = (both @ cosine[..., None])[..., 0]
        by_weeks = (both * (variance * shrink)[..., None, :]) @ both.mT
        inner = (inner - by_weeks) / noise[..., None] ** 2

        locs, scales = self._prior(len(gram))
        head, tail = slice(locs.shape[-1]), slice(locs.shape[-1], None)
        factor = torch.linalg.cholesky_ex(inner[..., head, head] + (scales**-2).diag_embed()).L
        inner[..., head, -1] += locs / scales**2
        border = torch.linalg.solve_triangular(factor, inner[..., head, tail], upper=False)
        schur = inner[..., tail, tail] - border.mT @ border
        precision, linear = unmix.T @ schur[..., :3, :3] @ unmix, schur[..., :3, 3] @ unmix
        slopes = draw_slopes(data.price.coefficient, state, precision, linear)

        white = border[..., 3:] - border[..., :3] @ (slopes @ unmix.T)[..., None]
        white = white + conjugate.normal_like(white)
        drawn = torch.linalg.solve_triangular(factor.mT, white, upper=True)[..., 0]
        amplitude, *others = drawn.split([1, *(param.shape[-1] for param in data.params)], -1)
        for param, value in zip(data.params, others, strict=True):
            state[param] = value.reshape(len(gram), *param.shape)
        # A negative amplitude is the same cycle half a year on.
        state[term.amplitude] = amplitude[..., 0].abs()
        shift = (amplitude[..., 0] < 0) * (term.seasons / 2)
        state[term.peak] = (state[term.peak] + shift) % term.seasons
        return amplitude * cosine

    def _prior(self, chains: int) -> list[Tensor]:
        """The mean and deviation of the amplitude and the plain terms, `[chain, series,
        column]`.
        """
        data, joined = self.data, []
        moments = (param.moments() for param in (self.term.amplitude, *data.params))
        for amplitude, *plain in zip(*moments, strict=True):
            first = amplitude.expand(chains, len(data.mask))[..., None]
            joined.append(torch.cat([first, data.by_series(plain, chains)], -1))
        return joined

    def _weeks_and_noise(
        self, state: State, gram: Tensor, sums: Tensor, noise: Tensor, cycle: Tensor
    ) -> None:
        data, term, weights = self.data, self.term, self._residual_weights(state)
        left = (weights[..., None, :] @ sums)[..., 0, :]
        weeks = Elementwise(data.counts / noise**2, (left - data.counts * cycle) / noise**2)
        state[term.week] = weeks.draw(torch.zeros_like(left), state[self.scale][..., None])
        state[self.scale] = conjugate.scale(
            self.scale, state[self.scale], float(term.seasons), state[term.week].square().sum(-1)
        )
        profile, count = cycle + state[term.week], data.counts.sum(-1)
        squares = ((gram @ weights[..., None])[..., 0] * weights).sum(-1)
        squares = squares + (profile * (data.counts * profile - 2 * left)).sum(-1)
        noise = conjugate.scale(data.noise, noise[..., 0], count, squares.clamp_min(0))
        state[data.noise] = noise.reshape(len(gram), *data.noise.shape)
        self.log_likelihood = -(count * noise.log() + 0.5 * squares / noise**2).sum(-1)

    def _moments(self, chains: int) -> tuple[Tensor, Tensor]:
        """The Gram matrix and the sums by season of: the fixed columns, the hinges, the target."""
        data = self.data
        moving = [*data.hinges, data.target.expand(chains, -1, -1)]
        mixed = torch.stack([times(self.fixed, each) for each in moving], -1)
        own = mixed.new_empty(*mixed.shape[:2], 3, 3)
        for i, j in zip(*torch.tril_indices(3, 3, device="cpu").tolist(), strict=True):
            own[..., i, j] = own[..., j, i] = torch.linalg.vecdot(moving[i], moving[j])
        upper = torch.cat([self.gram.expand(chains, -1, -1, -1), mixed], -1)
        by_season = (*data.hinges, data.target)
        sums = torch.stack([(each @ data.seasons).expand(chains, -1, -1) for each in by_season], -2)
        gram = torch.cat([upper, torch.cat([mixed.mT, own], -1)], -2)
        return gram, torch.cat([self.sums.expand(chains, -1, -1, -1), sums], -2)

    def _scale(self, state: State, sums: Tensor, noise: Tensor, adapting: bool) -> None:
        """Given the weeks' effects their scale moves slowly, as each is seen few times."""
        current = state[self.scale]
        options = torch.stack([current, current * self.walk.step(len(current)).exp()])
        weeks = Elementwise(self.data.counts / noise**2, sums / noise**2)
        old, new = weeks.integrate(options[..., None])[1].sum(-1) + conjugate.log_scale_density(
            self.scale, options
        )
        state[self.scale] = torch.where(self.walk.decide(new - old, adapting), options[1], current)
