"""The block for all of a threshold model's parameters except the thresholds."""

import torch
from torch import Tensor

from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.inference.gibbs.demand.equations import matvec
from torchdemand.inference.gibbs.messages import DiagonalMessage
from torchdemand.inference.gibbs.threshold.cycle import CELLS, CycleEvidence
from torchdemand.inference.gibbs.threshold.griddy import griddy, midpoints
from torchdemand.inference.gibbs.threshold.pooling import PoolingUpdate
from torchdemand.inference.gibbs.threshold.series import CrossProducts, SeriesRegressions
from torchdemand.inference.gibbs.threshold.thresholds import price_prior, to_slopes
from torchdemand.inference.gibbs.threshold.traits import draw_slopes

_CANDIDATES = 8


class SeasonalBlock(Block):
    """A partially collapsed Gibbs update, in which the week effects are integrated out.

    In order, it updates the week effects' scale, the cycle's peak (by griddy Gibbs), all
    coefficients and their priors' parameters, the week effects, and the noise. The coefficient of
    lagged sales is strongly correlated with the seasonal intercepts, so they are drawn jointly.
    """

    def __init__(self, data: SeriesRegressions) -> None:
        self.data, self.term = data, data.season
        self.scale = self.term.week.prior.scale
        steps = torch.full_like(self.scale.start, 0.5)
        self.walk, self.amplitude_walk = conjugate.RandomWalk(steps), conjugate.RandomWalk(steps)
        self.grid = midpoints(CELLS, data.mask)
        self.from_slopes = torch.linalg.inv_ex(to_slopes(data.mask)).inverse
        self.pooling = PoolingUpdate(data.params, first=1)
        self.tabulate()

    def tabulate(self) -> None:
        """Precompute what depends only on the data."""
        self.products = CrossProducts(self.data)

    def carried_attributes(self) -> list[tuple[object, str]]:
        return []

    def update(self, state: State, adapting: bool) -> None:
        self.products.refresh()
        sums, squares = self._residual(state)
        self._update_variance_split(state, sums, squares, adapting)
        noise = self.data.noise_by_series()[..., None]
        evidence = CycleEvidence(self.term, sums, self.data.counts, noise)
        self._update_peak(state, evidence)
        if self.term.amplitude.has_learned_prior:
            self._update_amplitude_scale(state, evidence, adapting)
        cycle = self._draw_coefficients(state, noise, adapting)
        self._draw_weeks_and_noise(state, noise, cycle)

    def _residual(self, state: State) -> tuple[Tensor, Tensor]:
        """For the residual without the season: its sum in each week, and its sum of squares."""
        data = self.data
        others = data.by_series([state[param] for param in data.params], len(state[self.scale]))
        weights = torch.cat([others, state[data.price.coefficient] @ self.from_slopes.T], -1)
        return self.products.sums_and_squares(torch.nn.functional.pad(-weights, (0, 1), value=1.0))

    def _update_peak(self, state: State, evidence: CycleEvidence) -> None:
        peak, seasons = self.term.peak, self.term.seasons
        turns = state[peak] / seasons % 1
        proposal, correction = griddy(evidence(self.grid), turns)
        new, old = evidence(torch.stack([proposal, turns], -1)).unbind(-1)
        state[peak] = proposal.where(conjugate.accept(new - old + correction), turns) * seasons

    def _update_amplitude_scale(
        self, state: State, evidence: CycleEvidence, adapting: bool
    ) -> None:
        param, walk = self.term.amplitude.prior.scale, self.amplitude_walk
        factors, current_index = walk.candidates(_CANDIDATES, len(state[param]))
        options, turns = state[param] * factors, state[self.term.peak] / self.term.seasons
        density = evidence(turns[..., None], options[..., None] ** 2)[..., 0]
        density += conjugate.log_scale_density(param, options)
        state[param] = state[param] * walk.choose(factors, current_index, density, adapting)

    def _draw_coefficients(self, state: State, noise: Tensor, adapting: bool) -> Tensor:
        """Draw the amplitude, the linear terms and the price slopes jointly. Returns the cycle."""
        data, term, from_slopes = self.data, self.term, self.from_slopes
        # Columns: the cosine, the linear terms, the three price features, the target.
        cosine, chains = term.cosine(), len(noise)
        inner = self.products.marginal_gram(cosine, noise, state[self.scale][..., None])

        if self.pooling.columns:
            prior = self._prior(chains)
            self.pooling.move(state, self._posterior(inner, *prior), prior, adapting)

        locs, scales = self._prior(chains)
        head, tail = slice(locs.shape[-1]), slice(locs.shape[-1], None)
        factor = torch.linalg.cholesky_ex(inner[..., head, head] + (scales**-2).diag_embed()).L
        inner[..., head, -1] += locs / scales**2
        border = torch.linalg.solve_triangular(factor, inner[..., head, tail], upper=False)
        schur = inner[..., tail, tail] - border.mT @ border
        precision = from_slopes.T @ schur[..., :3, :3] @ from_slopes
        linear = schur[..., :3, 3] @ from_slopes
        slopes = draw_slopes(data.price.coefficient, state, precision, linear)

        white = border[..., 3:] - border[..., :3] @ (slopes @ from_slopes.T)[..., None]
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
        """Prior means and scales of the amplitude and linear terms, `[chain, series, column]`."""
        data, joined = self.data, []
        moments = (param.moments() for param in (self.term.amplitude, *data.params))
        for amplitude, *plain in zip(*moments, strict=True):
            first = amplitude.expand(chains, len(data.mask))[..., None]
            joined.append(torch.cat([first, data.by_series(plain, chains)], -1))
        return joined[0], joined[1]

    def _draw_weeks_and_noise(self, state: State, noise: Tensor, cycle: Tensor) -> None:
        data, term, (left, squares) = self.data, self.term, self._residual(state)
        weeks = DiagonalMessage(data.counts / noise**2, (left - data.counts * cycle) / noise**2)
        state[term.week] = weeks.draw(torch.zeros_like(left), state[self.scale][..., None])
        profile, count = cycle + state[term.week], data.counts.sum(-1)
        squares = squares + (profile * (data.counts * profile - 2 * left)).sum(-1)
        noise = conjugate.draw_scale(data.noise, noise[..., 0], count, squares.clamp_min(0))
        state[data.noise] = noise.reshape(len(noise), *data.noise.shape)
        self.log_likelihood = -(count * noise.log() + 0.5 * squares / noise**2).sum(-1)

    def _update_variance_split(
        self, state: State, sums: Tensor, squares: Tensor, adapting: bool
    ) -> None:
        """Update how a series' variance is split between noise and week effects, keeping the sum.

        A few years of data hardly separate the two. The week effects are integrated out. `sums` and
        `squares` come from `_residual`.
        """
        data, scale, noise = self.data, state[self.scale], self.data.noise_by_series()
        seen, alike = data.counts.clamp_min(1), self.products.count_indicator
        within = (squares - (sums.square() / seen).sum(-1)).clamp_min(0)
        cycle = data.counts * state[self.term.amplitude][..., None] * self.term.cosine()
        between = matvec(alike, (sums - cycle).square() / seen)

        factors, current_index = self.walk.candidates(_CANDIDATES, len(scale))
        renormaliser = ((noise**2 + scale**2) / (noise**2 + (scale * factors) ** 2)).sqrt()
        scales, noises = scale * factors * renormaliser, noise * renormaliser
        variances = noises[..., None] ** 2 + self.products.distinct_counts * scales[..., None] ** 2
        of_weeks = (alike.sum(-1) * variances.log() + between / variances).sum(-1)
        within_df = (data.counts - 1).clamp_min(0).sum(-1)
        density = -0.5 * (of_weeks + within / noises**2) - within_df * noises.log()
        density += conjugate.log_scale_density(self.scale, scales)
        density += conjugate.log_scale_density(data.noise, noises)

        factor = self.walk.choose(factors, current_index, density, adapting)
        renormaliser = ((noise**2 + scale**2) / (noise**2 + (scale * factor) ** 2)).sqrt()
        state[self.scale] = scale * factor * renormaliser
        state[data.noise] = (noise * renormaliser).view_as(state[data.noise])
