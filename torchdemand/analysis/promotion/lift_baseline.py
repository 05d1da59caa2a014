"""The regression on rows without promotion, and the errors that noise would cause in lift."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdemand.analysis.promotion.lift_noise import Noise, ShockGroups
from torchdemand.inference.penalized.paths import Folds, polish
from torchdemand.inference.penalized.problem import Design, Problem
from torchdemand.inference.penalized.selection import PATH_TOLERANCE, select, unpenalized
from torchdemand.inference.penalized.solver import Settings
from torchdemand.inference.progress import Progress

FOLDS = 5
_CORRECTIONS = 2
_REFITS = 10  # for each correction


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
        self,
        x: Any,
        target: np.ndarray,
        unpromoted: np.ndarray,
        groups: ShockGroups,
        settings: Settings,
        refit: bool,
        rng: np.random.Generator,
    ) -> None:
        self.x, self.unpromoted, self.groups = x, unpromoted, groups
        self.settings, self.refit = settings, refit
        design = Design(x, target, needs_gram=settings.needs_gram)
        folds = Folds(design, rng.permutation(len(unpromoted)) % FOLDS)
        self.problem = folds.problems[0]
        self.chosen = select(folds, settings, None, PATH_TOLERANCE, Progress())
        self.baseline = self._fit(target)
        self.fitted = self._log_units(self.baseline)
        self.residuals = target - self.fitted

    def noise(self, rng: np.random.Generator) -> Noise:
        """The noise of the unpromoted rows, corrected for the part that the fit absorbed.

        Residuals understate noise, above all under week effects. So the noise is adjusted until
        fits to simulated sales leave residuals like the real ones.
        """
        noise = Noise.of(self.groups, self.unpromoted, self.residuals)
        observed = noise.covariances
        for _ in range(_CORRECTIONS):
            left = []
            for _ in range(_REFITS):
                shared, local = noise.draw(rng)
                target = self.fitted + (shared + local)[self.unpromoted]
                residuals = target - self._log_units(self._fit(target))
                left.append(self.groups.covariances(self.unpromoted, residuals))
            noise = replace(noise, covariances=noise.covariances + observed - np.mean(left, 0))
        return noise

    def errors(
        self,
        x: Any,
        promoted: np.ndarray,
        noise: Noise,
        noise_scale: float,
        replicates: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Simulated ratios of promoted rows' units, and of their baselines, to the true values.

        The shape is `[2, replicate, row]`. One draw of noise serves both, since all rows share
        their period's shocks. `noise_scale` multiplies the local noise of the promoted rows, and
        `x` is their design matrix at the regular price.
        """
        series = self.groups.series[promoted]
        shared_variance, local_variance = noise.variances(promoted)
        true = np.exp(self.baseline.log_units(x, series) + (shared_variance + local_variance) / 2)
        mean_factor = np.exp((shared_variance + noise_scale**2 * local_variance) / 2)
        errors = np.empty((2, replicates, len(promoted)), np.float32)
        for index in range(replicates):
            shared, local = noise.draw(rng)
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

    def _log_units(self, baseline: Baseline) -> np.ndarray:
        return baseline.log_units(self.x, self.groups.series[self.unpromoted])

    def _fit(self, target: np.ndarray) -> Baseline:
        problem, chosen = self._problem(target), self.chosen
        point = polish(problem, chosen.settings, chosen.coefficients, chosen.strength)
        intercept, values = point.intercepts[0], point.coefficients[0]
        if self.refit:
            intercept, values = unpenalized(problem, self.settings, values)
        residuals = target - intercept - self.x @ values
        offsets, smearing = (self._series_means(each) for each in (residuals, np.exp(residuals)))
        return Baseline(intercept, values, offsets, smearing)

    def _series_means(self, values: np.ndarray) -> np.ndarray:
        """Each series' mean, with the overall mean as one more row, in case it has no others."""
        sums, counts = (self.groups.series_sums(self.unpromoted, x) for x in (values, None))
        return (sums + values.mean()) / (counts + 1)
