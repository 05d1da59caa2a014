"""What treated units would have sold, from the units that were left alone.

Sales are `size[unit] × common[period] × (1 + deviation)`. Deviations follow the moving baseline's
process, so units may drift apart. Its covariance is blended with the controls' own, which lets a
unit follow those that have moved with it. Sales are never logged, so zeros and totals need no
correction. Each control is then measured as if it were treated, and that calibrates the errors.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special
import torch
from torch import Tensor

from torchdemand.core.minimize import minimize
from torchdemand.core.state_space.process import WEEKS
from torchdemand.data.scaling import masked_mean
from torchdemand.data.timeline import Timeline
from torchdemand.modules.baseline.stores.scales import Calendar, Periods

# The priors' medians of the passing part, the level, the smooth and sharp cycle and the trend, as
# multiples of the white noise, and then the odds of the passing part's persistence.
_MEDIANS, _SPREAD = np.log([0.7, 0.3, 0.1, 0.15, 0.1, 1.0]), 1.2
_CONSTANT = 1e4  # the variance of a unit's constant, which is as good as free
_BLENDS = np.array([0, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
_BLEND_COST = 10.0  # in log density, for the controls' covariance alone
_LEAST_COMMON = 0.2  # of its mean. Deviations are shares of no less, for days when little sells.
_LAW_PERIODS = 10  # what the law of noise against size counts as, in a control's weight
_MODEL_PLACEBOS = 10  # what the model's own error counts as, among the placebos
_DRIFT_CHANCES = 0.1, 0.01  # beyond which the treated units' drift widens the interval, and warns
_POOR_DRIFT, _POOR_NOISE = 1.5, 2.5
_WILD = 3.0  # a placebo's error counts as at most so many standard errors


class Effect(NamedTuple):
    """By period from the test's start. Treated cells without data are in neither path."""

    actual: np.ndarray
    expected: np.ndarray
    error: np.ndarray  # of the expected total up to each period
    freedom: float
    fits_poorly: bool  # before the test, the treated units were far noisier, or drifted far more


class Counterfactual:
    """Built from the controls' sales, `[unit, period]`, of which `before` periods precede the test.

    Missing cells are NaN. `positions` has each period's place on the `timeline`.
    """

    weight: np.ndarray  # [control] in the common path
    common: np.ndarray  # [period]
    scale: np.ndarray  # [period] what deviations are shares of
    _signal: float  # the share of the common path's variance that is not its noise

    def __init__(
        self,
        controls: np.ndarray,
        before: int,
        timeline: Timeline,
        positions: np.ndarray,
        settings: np.ndarray | None = None,
    ) -> None:
        self.before, self.count = before, len(controls)
        self._weigh(controls)
        size, deviation = self.deviations(controls)
        periods = _periods(timeline, positions[-1] - positions[0] + 1)
        self._kernels = periods, torch.from_numpy(positions - positions[0])
        self._use(_MEDIANS if settings is None else settings)
        if settings is None and self.count > 1:
            self._use(self._best_settings(self._filled(deviation)[:, :before]))
        filled, freedom = self._filled(deviation), self._freedom(deviation)
        past, ahead = self._innovations(filled)
        # A control is part of the mean that it deviates from.
        variance = (past**2).sum(1) / freedom / (1 - self.weight).clip(1e-9)
        #: Each control's noise, as a share of its sales.
        self.noise, self.size = _pooled_by_size(variance, freedom, size) ** 0.5, size
        self.weight = self.noise**-2 / (self.noise**-2).sum()
        self.common = self.common + self.scale * (self.weight @ filled)
        past, ahead = ((x - self.weight @ x) / self.noise[:, None] for x in (past, ahead))
        self._blend(past, ahead)
        gaps = (filled - self.weight @ filled)[:, :before]
        self._unsteadiness = self._signal * self._variance_of_mean(gaps)

    def deviations(self, sales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's size, and its deviation from the common path."""
        seen = ~np.isnan(sales[:, : self.before])
        size = np.nansum(sales[:, : self.before], 1) / (seen @ self._mean[: self.before])
        return size, (sales / size[:, None] - self.common) / self.scale

    def pooled(self, sales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By period: the size of the units that have data, and their deviation together."""
        size, deviation = self.deviations(sales)
        covered = size @ ~np.isnan(deviation)
        return covered, size @ np.nan_to_num(deviation) / np.where(covered > 0, covered, np.nan)

    def effect(self, sales: np.ndarray, counted: np.ndarray | bool = True) -> Effect:
        """Of treating these units, which are not among the controls, in the `counted` periods."""
        (covered, deviation), test = self.pooled(sales), slice(self.before, None)
        covered[test] *= counted
        hidden = np.where(np.arange(len(deviation)) < self.before, deviation, 0)
        (past,), (ahead,) = self._innovations(self._filled(hidden[None]))
        expected = past @ self._slopes - ahead - self._excess(deviation)
        own = self._freedom(deviation[None])[0]
        noise = past @ self._precision @ past / own
        weights = np.tril(np.outer(np.ones(len(ahead)), (covered * self.scale)[test]))
        # A period in which some units have no data is noisier.
        thin = (covered.max() / covered[test].clip(1e-12) - 1) * (covered[test] > 0)
        variance = ((weights @ (self._spread + np.diag(thin))) * weights).sum(1) * noise
        placebos = self.placebos(weights[-1])
        squares = np.minimum(placebos**2, _WILD**2).sum()
        inflation = (_MODEL_PLACEBOS + squares) / (_MODEL_PLACEBOS + len(placebos))
        drift = self._drift(past, len(ahead))
        return Effect(
            np.nansum(sales[:, test], 0) * counted,
            covered[test] * (self.common[test] + self.scale[test] * expected),
            np.sqrt(variance * inflation * max(drift[0], 1)),
            1 / (1 / own + 1 / (8 * _MODEL_PLACEBOS + len(placebos))),
            bool(
                drift[1] > 1
                or (self.count > 2 and noise > _POOR_NOISE**2 * self._usual_noise(sales))
            ),
        )

    def fitted(self, sales: np.ndarray) -> np.ndarray:
        """These units' total before the test, with each period forecast from those before it."""
        (covered, deviation), early = self.pooled(sales), slice(1, self.before)
        past = self._innovations(self._filled(deviation[None]))[0][0]
        root = np.linalg.cholesky(np.linalg.inv(self._precision))
        error = self._root.diagonal()[early] * root.diagonal() * np.linalg.solve(root, past)
        expected = self.common[early] + self.scale[early] * (deviation[early] - error)
        return np.r_[np.nan, covered[early] * expected]

    def _usual_noise(self, sales: np.ndarray) -> float:
        """The variance that these units would have, if they were like controls of their size."""
        own = self.noise_of(np.arange(self.count)[:, None]) ** 2
        size, law = self.deviations(sales)[0], _size_law(own, self.size)
        return (
            size**2 @ np.exp(np.polyval(law, np.log(size))) / size.sum() ** 2 + self.weight**2 @ own
        )

    def noise_of(self, sets: np.ndarray) -> np.ndarray:
        """Of each set of controls, `[set, member]`, after what the other controls explain."""
        white = (self._past @ self._white)[sets]
        inner, weights = white @ white.swapaxes(1, 2), (self.size * self.noise)[sets][..., None]
        # A set is left out only roughly, which could overshoot for a large one.
        values, vectors = np.linalg.eigh(inner)
        values = values / (1 - self._share * values).clip(0.02)
        squares = ((vectors * weights).sum(1) ** 2 * values).sum(1) / (self.before - 1)
        return np.sqrt(squares) / self.size[sets].sum(1)

    def _excess(self, deviation: np.ndarray) -> float:
        """What dividing by a noisy common path, as of small counts, adds on average."""
        return float(np.nanmean(deviation[: self.before]) if self.count < 3 else self._unsteadiness)

    def _drift(self, past: np.ndarray, length: int) -> np.ndarray:
        """The variance of earlier windows' errors, over each limit that chance seldom passes."""
        white, length = self._white @ past, min(length, max(len(past) // 4, 1))
        ratio = (np.convolve(white, np.ones(length), "valid") ** 2).mean() / length
        freedom = 1.5 * len(white) / length
        limits = scipy.special.chdtri(freedom, _DRIFT_CHANCES) / freedom * [1, _POOR_DRIFT]
        return np.asarray(ratio / max((white**2).mean(), 1e-300) / limits)

    def placebos(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Each control's weighted total in standard errors, with the others as its controls."""
        if self.count < 3:
            return np.zeros(0)
        weights = self.scale[self.before :] if weights is None else weights
        quadratic = ((self._past @ self._precision) * self._past).sum(1)
        kept = 1 - self._share * quadratic
        error = (self._ahead - self._past @ self._slopes) @ weights / kept
        variance = weights @ self._spread @ weights - self._share * error**2 * kept
        noise = quadratic / kept / self._past.shape[1]
        return error / np.sqrt(variance * noise).clip(1e-12)

    def _weigh(self, controls: np.ndarray) -> None:
        """Set the common path, as the controls' mean by the inverse of their variances."""
        seen, early = ~np.isnan(controls), slice(self.before)
        size = masked_mean(controls[:, early], seen[:, early])
        self.weight = size**0.5 / (size**0.5).sum()
        for last in (False, False, True):
            weights = self.weight[:, None] * seen
            self.common = (weights * np.nan_to_num(controls) / size[:, None]).sum(0) / weights.sum(
                0
            )
            self._mean, self.scale = (
                self.common,
                self.common.clip(_LEAST_COMMON * self.common[early].mean()),
            )
            size, deviation = self.deviations(controls)
            if last or self.count < 3:
                continue
            variance = masked_mean(deviation[:, early] ** 2, seen[:, early]) / (1 - self.weight)
            precision = 1 / _pooled_by_size(variance, seen[:, early].sum(1), size)
            self.weight = precision / precision.sum()
        # Deviations are shares of the path without its own noise.
        noise = self._variance_of_mean((deviation * self.scale)[:, early]) * (self.count > 2)
        self._signal = max(1 - noise / max(self.common[early].var(), 1e-12), 0)
        self.scale = self._signal * self.scale + (1 - self._signal) * self.scale[early].mean()

    def _variance_of_mean(self, gaps: np.ndarray) -> float:
        """From the controls' gaps to their weighted mean."""
        return self.weight**2 / (1 - self.weight).clip(1e-9) @ np.nanmean(gaps**2, 1)

    def _covariance(self, settings: Tensor, length: int | None = None) -> Tensor:
        periods, at = self._kernels
        at, variances = at[:length], (2 * settings[:-1]).exp()
        passing = settings[-1].sigmoid() ** periods.lag[0]
        lasting = torch.tensordot(variances[1:], periods.fixed[:, at[:, None], at], 1)
        moving = variances[0] * passing[periods.lag[at[:, None], at]] + lasting
        return moving + torch.eye(len(at), dtype=moving.dtype, device="cpu") + _CONSTANT

    def _use(self, settings: np.ndarray) -> None:
        self.settings = settings
        self._root = np.linalg.cholesky(self._covariance(torch.from_numpy(settings)).numpy())
        self._whitener = scipy.linalg.solve_triangular(
            self._root, np.eye(len(self._root)), lower=True
        )

    def _best_settings(self, deviations: np.ndarray) -> np.ndarray:
        """Their posterior mode, where each control has a noise of its own."""
        columns, medians = torch.from_numpy(deviations.T), torch.from_numpy(_MEDIANS)
        weight = (self.count - 1) / self.count

        @torch.enable_grad()
        def objective(settings: Tensor) -> tuple[Tensor, Tensor]:
            root = torch.linalg.cholesky(self._covariance(settings.requires_grad_(), self.before))
            white = torch.linalg.solve_triangular(root, columns, upper=False)[1:]
            squares = white.square().sum(0).clamp_min(1e-18).log().sum() * len(white) / 2
            value = weight * (squares + self.count * root.diagonal()[1:].log().sum())
            value = (value + ((settings - medians) / _SPREAD).square().sum() / 2) / self.count
            return value.detach(), torch.autograd.grad(value, settings)[0]

        bounds = [(each - 5, each + 5) for each in _MEDIANS]
        options = {"maxiter": 40, "gtol": 0.05 / self.count**0.5}
        return minimize(objective, medians, method="L-BFGS-B", bounds=bounds, options=options)[
            0
        ].numpy()

    def _filled(self, deviations: np.ndarray) -> np.ndarray:
        """Missing cells get their mean, given the unit's others on that side of the start."""
        filled = np.nan_to_num(deviations)
        for length in (self.before, deviations.shape[1]):
            precision = self._whitener[:length, :length].T @ self._whitener[:length, :length]
            missing = np.isnan(deviations[:, :length])
            missing[:, : self.before] &= length == self.before
            for unit in np.flatnonzero(missing.any(1)):
                at = np.flatnonzero(missing[unit])
                pull = precision[at] @ filled[unit, :length]
                filled[unit, at] = -np.linalg.solve(precision[np.ix_(at, at)], pull)
        return filled

    def _freedom(self, deviations: np.ndarray) -> np.ndarray:
        return (~np.isnan(deviations[:, : self.before])).sum(1) - 1.0

    def _innovations(self, deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whitened past, and the test's deviations less their forecast from that past."""
        white, test = deviations @ self._whitener.T, slice(self.before, None)
        return white[:, 1 : self.before], white[:, test] @ self._root[test, test].T

    def _blend(self, past: np.ndarray, ahead: np.ndarray) -> None:
        """Choose the share of the controls' covariance by how well each follows from the rest."""
        (count, length), others = past.shape, np.sqrt((1 - self.weight).clip(1e-9))[:, None]
        # Leaving a control out takes its row here from the sums of squares.
        self._past, self._ahead = past / others, ahead / others
        values, vectors = np.linalg.eigh(past.T @ past)
        shares = _BLENDS[: 1 if count < 4 else None] / max(count - 2, 1)
        spectra = 1 - _BLENDS[: len(shares), None] + shares[:, None] * values.clip(0)
        quadratic = (1 / spectra) @ ((self._past @ vectors) ** 2).T
        kept = (1 - shares[:, None] * quadratic).clip(1e-12)
        volume = np.log(spectra).sum(1, keepdims=True) + np.log(kept)
        density = -(volume + length * np.log((quadratic / kept).clip(1e-12))).sum(1) / 2
        best = (density - _BLEND_COST * _BLENDS[: len(shares)]).argmax()
        self.blend, self._share = _BLENDS[best], shares[best]
        self._precision = vectors / spectra[best] @ vectors.T
        self._white = vectors / spectra[best] ** 0.5 @ vectors.T
        between = self._share * past.T @ ahead
        self._slopes = self._precision @ between
        root = self._root[self.before :, self.before :]
        self._spread = (1 - self.blend) * root @ root.T + self._share * ahead.T @ ahead
        self._spread -= between.T @ self._slopes


def _periods(timeline: Timeline, length: int) -> Periods:
    """The cycle is the week on daily rows, and otherwise the year."""
    per_year, period = timeline.periods_per_year, np.arange(length)
    cycle = 7.0 if per_year > 6 * WEEKS else per_year
    seasons = max(round(cycle), 1)
    season = np.round(period * seasons / cycle).astype(np.int64) % seasons
    calendar = Calendar.of(season, seasons, period / per_year, torch.device("cpu"))
    return Periods.of(calendar, per_year)


def _size_law(variance: np.ndarray, size: np.ndarray) -> tuple[float, float]:
    """The slope and the intercept of log variance on log size."""
    logs, centre = np.log(variance + 1e-12), np.log(size).mean()
    centred = np.log(size) - centre
    slope = (centred @ logs / (centred @ centred + 1)).clip(-1, 0)
    return slope, logs.mean() - slope * centre


def _pooled_by_size(variance: np.ndarray, count: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Variances from `count` periods each, drawn toward a power of the units' size."""
    law = np.exp(np.polyval(_size_law(variance, size), np.log(size)))
    return (count * variance + _LAW_PERIODS * law) / (count + _LAW_PERIODS)
