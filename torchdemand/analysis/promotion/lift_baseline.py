"""The regression on rows without promotion, and the errors that noise would cause in lift."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.promotion.lift_noise import Noise
from torchdemand.analysis.promotion.selection import required_term
from torchdemand.inference.penalized.paths import Folds, polish
from torchdemand.inference.penalized.problem import Design, Problem
from torchdemand.inference.penalized.selection import PATH_TOLERANCE, Selection, select, unpenalized
from torchdemand.inference.penalized.solver import Settings
from torchdemand.inference.progress import Progress

FOLDS = 5
_MAX_STEPS = 20_000
_CORRECTIONS = 2
_REFITS = 10  # for each correction


def cross_validated(
    x: Any, y: np.ndarray, penalty: Any, device: Any, rng: np.random.Generator
) -> tuple[Problem, Selection]:
    """A sparse regression, and its fit at the strength that random folds select."""
    settings = Settings.of(penalty, "auto", device, PATH_TOLERANCE, _MAX_STEPS)
    folds = Folds(Design(x, y, needs_gram=not settings.compiled), rng.permutation(len(y)) % FOLDS)
    return folds.problems[0], select(folds, settings, None, PATH_TOLERANCE, Progress())


@dataclass(frozen=True)
class Baseline:
    """One fit to the rows without promotion."""

    intercept: float
    coefficients: np.ndarray
    offsets: np.ndarray  # each series' mean residual
    smearing: np.ndarray  # each series' mean of exp(residual): Duan's smearing factor

    def log_units(self, x: Any, series: np.ndarray) -> np.ndarray:
        return self.intercept + x @ self.coefficients + self.offsets[series]

    def units(self, x: Any, series: np.ndarray) -> np.ndarray:
        return np.exp(self.intercept + x @ self.coefficients) * self.smearing[series]


class BaselineRegression:
    """Selects the penalty's strength on the `unpromoted` rows, and fits any target with it."""

    def __init__(
        self, fit: Fitted, unpromoted: np.ndarray, target: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.panel, self.unpromoted, term = fit.panel, unpromoted, required_term(fit)
        self.x, self.series = term.matrix(fit.panel, unpromoted), fit.panel.row_series[unpromoted]
        self.refit, device = fit.result.details.get("refit"), fit.model.device
        self.problem, self.chosen = cross_validated(self.x, target, term.penalty, device, rng)
        self.baseline = self._fit(target)
        self.fitted = self.baseline.log_units(self.x, self.series)
        self.noise = Noise(fit.panel, unpromoted, target - self.fitted, rng)
        self._correct_noise()

    def _correct_noise(self) -> None:
        """Add the part of the noise that the fit absorbed.

        Residuals understate noise, above all under week effects. So the noise is adjusted until
        fits to simulated sales leave residuals like the real ones.
        """
        noise, observed = self.noise, self.noise.covariances
        for _ in range(_CORRECTIONS):
            left = []
            for _ in range(_REFITS):
                shared, local = noise.draw()
                target = self.fitted + (shared + local)[self.unpromoted]
                residuals = target - self._fit(target).log_units(self.x, self.series)
                left.append(noise.covariances_of(residuals))
            noise.covariances = noise.covariances + observed - np.mean(left, 0)

    def errors(
        self, x: Any, promoted: np.ndarray, noise_scale: float, replicates: int
    ) -> np.ndarray:
        """Simulated ratios of promoted rows' units, and of their baselines, to the true values.

        The shape is `[2, replicate, row]`. One draw of noise serves both, since all rows share
        their period's shocks. `noise_scale` multiplies the local noise of the promoted rows, and
        `x` is their design matrix at the regular price.
        """
        noise, series = self.noise, self.panel.row_series[promoted]
        shared_variance, local_variance = noise.variances(promoted)
        true = np.exp(self.baseline.log_units(x, series) + (shared_variance + local_variance) / 2)
        mean_factor = np.exp((shared_variance + noise_scale**2 * local_variance) / 2)
        errors = np.empty((2, replicates, len(promoted)), np.float32)
        for index in range(replicates):
            shared, local = noise.draw()
            refitted = self._fit(self.fitted + (shared + local)[self.unpromoted])
            errors[0, index] = np.exp((shared + noise_scale * local)[promoted]) / mean_factor
            errors[1, index] = refitted.units(x, series) / true
        return errors

    def _problem(self, target: np.ndarray) -> Problem:
        """The same regression for another target, which reuses the Gram matrix."""
        problem, y = self.problem, target - target.mean()
        return replace(
            problem,
            y_mean=target.mean(),
            slope=(self.x.T @ y) * problem.live / problem.norm,
            total=y @ y,
            columns=problem.columns and (problem.columns[0], y, problem.columns[2]),
        )

    def _fit(self, target: np.ndarray) -> Baseline:
        problem, chosen = self._problem(target), self.chosen
        point = polish(problem, chosen.settings, chosen.coefficients, chosen.strength)
        intercept, values = point.intercepts[0], point.coefficients[0]
        if self.refit:
            intercept, values = unpenalized(problem, chosen.settings, values)
        residuals = target - intercept - self.x @ values
        offsets, smearing = (self._series_means(each) for each in (residuals, np.exp(residuals)))
        return Baseline(intercept, values, offsets, smearing)

    def _series_means(self, values: np.ndarray) -> np.ndarray:
        """Each series' mean, with the overall mean as one more row, in case it has no others."""
        sums, counts = (np.bincount(self.series, x, self.panel.shape[0]) for x in (values, None))
        return (sums + values.mean()) / (counts + 1)
