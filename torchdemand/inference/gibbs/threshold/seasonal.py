"""The rest of a threshold model's sweep, with the weeks' effects integrated out until last."""

import torch
from torch import Tensor

from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.inference.gibbs.demand.equations import times
from torchdemand.inference.gibbs.messages import Elementwise
from torchdemand.inference.gibbs.threshold.cycle import CELLS, CycleEvidence
from torchdemand.inference.gibbs.threshold.griddy import griddy, midpoints
from torchdemand.inference.gibbs.threshold.moments import Moments
from torchdemand.inference.gibbs.threshold.pooling import Pooling
from torchdemand.inference.gibbs.threshold.series import SeriesRegressions
from torchdemand.inference.gibbs.threshold.thresholds import price_prior, to_slopes
from torchdemand.inference.gibbs.threshold.traits import draw_slopes

_CANDIDATES = 8


class SeasonalBlock(Block):
    """The weeks' scale, the peak, all coefficients with the second level, and the noise.

    Lagged sales are strongly correlated with the seasonal intercepts, so those are drawn as one
    block.
    """

    def __init__(self, data: SeriesRegressions) -> None:
        self.data, self.term = data, data.season
        self.scale = self.term.week.prior.scale
        steps = torch.full_like(self.scale.start, 0.5)
        self.walk, self.amplitude_walk = conjugate.Walk(steps), conjugate.Walk(steps)
        self.grid = midpoints(CELLS, data.mask)
        self.unmix = torch.linalg.inv_ex(to_slopes(data.mask)).inverse
        self.pooling = Pooling(data.params, first=1)
        self.tabulate()

    def tabulate(self) -> None:
        self.moments = Moments(self.data)

    def carried(self) -> list[tuple[object, str]]:
        return []

    def update(self, state: State, adapting: bool) -> None:
        self.moments.refresh()
        sums, squares = self._residual(state)
        self._divide_variance(state, sums, squares, adapting)
        noise = self.data.spread()[..., None]
        evidence = CycleEvidence(self.term, sums, self.data.counts, noise)
        self._peak(state, evidence)
        if self.term.amplitude.has_learned_prior:
            self._amplitude_scale(state, evidence, adapting)
        cycle = self._coefficients(state, noise, adapting)
        self._weeks_and_noise(state, noise, cycle)

    def _residual(self, state: State) -> tuple[Tensor, Tensor]:
        """The sums by season and the sum of squares of the residual without the season."""
        data = self.data
        others = data.by_series([state[param] for param in data.params], len(state[self.scale]))
        weights = torch.cat([others, state[data.price.coefficient] @ self.unmix.T], -1)
        return self.moments.of(torch.nn.functional.pad(-weights, (0, 1), value=1.0))

    def _peak(self, state: State, evidence: CycleEvidence) -> None:
        peak, seasons = self.term.peak, self.term.seasons
        turns = state[peak] / seasons % 1
        point = griddy(evidence(self.grid), turns)
        new, old = evidence(torch.stack([point.proposal, turns], -1)).unbind(-1)
        state[peak] = torch.where(point.accept(new - old), point.proposal, turns) * seasons

    def _amplitude_scale(self, state: State, evidence: CycleEvidence, adapting: bool) -> None:
        param, walk = self.term.amplitude.prior.scale, self.amplitude_walk
        factors, stay = walk.window(_CANDIDATES, len(state[param]))
        options, turns = state[param] * factors, state[self.term.peak] / self.term.seasons
        density = evidence(turns[..., None], options[..., None] ** 2)[..., 0]
        density += conjugate.log_scale_density(param, options)
        state[param] = state[param] * walk.pick(factors, stay, density, adapting)

    def _coefficients(self, state: State, noise: Tensor, adapting: bool) -> Tensor:
        """The amplitude, the plain terms and the slopes at once. Returns the new cycle."""
        data, term, unmix = self.data, self.term, self.unmix
        # Columns: the cosine, the plain terms, the three price features, the target.
        cosine, chains = term.cosine(), len(noise)
        inner = self.moments.without_weeks(cosine, noise, state[self.scale][..., None])

        if self.pooling.columns:
            prior = self._prior(chains)
            self.pooling.move(state, self._posterior(inner, *prior), prior, adapting)

        locs, scales = self._prior(chains)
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
            state[param] = value.reshape(chains, *param.shape)
        # A negative amplitude is the same cycle half a year on.
        state[term.amplitude] = amplitude[..., 0].abs()
        shift = (amplitude[..., 0] < 0) * (term.seasons / 2)
        state[term.peak] = (state[term.peak] + shift) % term.seasons
        return amplitude * cosine

    def _posterior(self, inner: Tensor, locs: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
        """The precision and the linear term of all coefficients, the price features' last."""
        precision, linear = inner[..., :-1, :-1].clone(), inner[..., :-1, -1].clone()
        of_prices, pull = price_prior(self.data)
        precision.diagonal(dim1=-2, dim2=-1)[..., :-3] += scales**-2
        precision[..., -3:, -3:] += of_prices
        linear += torch.cat([locs / scales**2, pull], -1)
        return precision, linear

    def _prior(self, chains: int) -> tuple[Tensor, Tensor]:
        """The mean and deviation of the amplitude and the plain terms, `[chain, series,
        column]`.
        """
        data, joined = self.data, []
        moments = (param.moments() for param in (self.term.amplitude, *data.params))
        for amplitude, *plain in zip(*moments, strict=True):
            first = amplitude.expand(chains, len(data.mask))[..., None]
            joined.append(torch.cat([first, data.by_series(plain, chains)], -1))
        return joined[0], joined[1]

    def _weeks_and_noise(self, state: State, noise: Tensor, cycle: Tensor) -> None:
        data, term, (left, squares) = self.data, self.term, self._residual(state)
        weeks = Elementwise(data.counts / noise**2, (left - data.counts * cycle) / noise**2)
        state[term.week] = weeks.draw(torch.zeros_like(left), state[self.scale][..., None])
        profile, count = cycle + state[term.week], data.counts.sum(-1)
        squares = squares + (profile * (data.counts * profile - 2 * left)).sum(-1)
        noise = conjugate.scale(data.noise, noise[..., 0], count, squares.clamp_min(0))
        state[data.noise] = noise.reshape(len(noise), *data.noise.shape)
        self.log_likelihood = -(count * noise.log() + 0.5 * squares / noise**2).sum(-1)

    def _divide_variance(self, state: State, sums: Tensor, squares: Tensor, adapting: bool) -> None:
        """Share a series' variance anew between its noise and its weeks, with those integrated out.

        A few years hardly tell the two apart. `sums` by season and `squares` are of the residual
        without the season.
        """
        data, scale, noise = self.data, state[self.scale], self.data.spread()
        seen, alike = data.counts.clamp_min(1), self.moments.alike
        within = (squares - (sums.square() / seen).sum(-1)).clamp_min(0)
        cycle = data.counts * state[self.term.amplitude][..., None] * self.term.cosine()
        between = times(alike, (sums - cycle).square() / seen)

        factors, stay = self.walk.window(_CANDIDATES, len(scale))
        restoring = ((noise**2 + scale**2) / (noise**2 + (scale * factors) ** 2)).sqrt()
        scales, noises = scale * factors * restoring, noise * restoring
        variances = noises[..., None] ** 2 + self.moments.times_seen * scales[..., None] ** 2
        of_weeks = (alike.sum(-1) * variances.log() + between / variances).sum(-1)
        spare = (data.counts - 1).clamp_min(0).sum(-1)
        density = -0.5 * (of_weeks + within / noises**2) - spare * noises.log()
        density += conjugate.log_scale_density(self.scale, scales)
        density += conjugate.log_scale_density(data.noise, noises)

        factor = self.walk.pick(factors, stay, density, adapting)
        restoring = ((noise**2 + scale**2) / (noise**2 + (scale * factor) ** 2)).sqrt()
        state[self.scale] = scale * factor * restoring
        state[data.noise] = (noise * restoring).view_as(state[data.noise])
