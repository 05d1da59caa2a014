"""A forward search for steps and outliers in one series, under a Gaussian process."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg

from torchdemand.core.state_space.process import WEEKS, yearly_spectra

_LEAST_CHANGE = 0.08  # a smaller one is left to the moving baseline
_ON_TRIAL = 0.75  # of the limit, for an outlier: many hide each other until all are out
_WIDE = 4.0  # the prior variance of a jump
_ROUNDS, _PER_ROUND = 8, 4
_MOST_STEPS, _MOST_OUTLIERS = 10, 0.08  # the second is a share of the periods
_RAMP_WEEKS = (1, 2, 4, 8)
_PERSISTENCE = 0.65
# The priors' standard deviations of the white, level, passing, smooth and sharp parts.
_SCALES = np.array([0.02, 0.03, 0.015, 0.03, 0.015])
_PRIOR_COUNT = 0.5


class Jump(NamedTuple):
    """A step that is spread over `length` periods, or at a length of zero, one outlying period."""

    start: int
    length: int

    def shape(self, position: np.ndarray) -> np.ndarray:
        if not self.length:
            return 1.0 * (position == self.start)
        return ((position - self.start + 1) / self.length).clip(0, 1)


class Process:
    """The covariances of the moving baseline's parts, at variances of one."""

    def __init__(self, season: np.ndarray, seasons: int, per_year: float) -> None:
        self.position, self.per_year = np.arange(len(season)), per_year
        years = (self.position - self.position.mean()) / per_year
        parts = [np.eye(len(season)), np.minimum.outer(years, years) - years[0]]
        parts += [scipy.linalg.toeplitz(_PERSISTENCE ** (self.position * WEEKS / per_year))]
        if seasons > 1:
            yearly = np.fft.ifft(yearly_spectra(seasons)[:2]).real
            parts += list(yearly[:, np.abs(season[:, None] - season)])
        self.parts = np.stack(parts)
        self.trend = np.stack([1 + 0 * years, 0.3 * years, 0.05 * years**2], 1)
        self.lengths = sorted({1, *(max(round(x * per_year / WEEKS), 1) for x in _RAMP_WEEKS)})


@dataclass
class Search:
    """Adds the jump that is most standard errors from zero, while any passes the `limit`.

    The process's variances are learned again as jumps are added, since large jumps hide small ones.
    """

    process: Process
    values: np.ndarray  # [period], NaN where it is unknown
    drivers: np.ndarray  # [period, driver], whose effects are standard normal
    allowed: np.ndarray  # [period] where a jump may be found
    limit: float
    given: list[Jump]  # jumps that are taken as known
    found: list[Jump] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.seen = ~np.isnan(self.values)
        self.centred = np.where(self.seen, self.values - np.nanmean(self.values), 0)
        self.prior = _SCALES[: len(self.process.parts)] ** 2
        self.variances = self.prior * np.diff(self.centred[self.seen]).var() / _SCALES[0] ** 2 / 4
        columns = np.c_[self.process.trend, self.drivers]
        self.fixed = columns @ columns.T
        self._learn(5)

    def run(self) -> None:
        for _ in range(_ROUNDS):
            count = len(self.found)
            while len(self.found) < count + _PER_ROUND and (best := self._best()):
                self.add(best)
            if len(self.found) == count:
                break
            self._learn(3)
        # Some were only on trial, and a later jump may have made an earlier one needless.
        while self.found:
            sizes, errors = self.estimates(self.found)
            scores = np.abs(sizes / errors) * (np.abs(sizes) > _LEAST_CHANGE)
            if scores.min() > self.limit:
                break
            self.drop(self.found[scores.argmin()])

    def add(self, jump: Jump) -> None:
        self.found.append(jump)
        shape = jump.shape(self.process.position)
        solved = self.precision @ shape
        self.precision -= np.outer(solved, solved / (1 / _WIDE + shape @ solved))

    def drop(self, jump: Jump) -> None:
        self.found.remove(jump)
        self._learn(1)

    def estimates(self, jumps: list[Jump]) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of given or found jumps, and their standard errors."""
        shapes = self._shapes(jumps)
        solved = self.precision @ shapes
        variances = _WIDE - _WIDE**2 * (shapes * solved).sum(0)
        return _WIDE * self.centred @ solved, np.sqrt(variances.clip(1e-12))

    def surprise(self, period: int) -> tuple[float, float]:
        """How far a period lies from what the others predict, and the standard error of that."""
        own = max(self.precision[period, period], 1e-12)
        return float(self.precision[period] @ self.centred / own), own**-0.5

    def chi_squared(self, columns: np.ndarray) -> float:
        """How much better these further drivers, `[period, driver]`, would explain the values."""
        solved = self.precision @ columns
        pull = self.centred @ solved
        return float(pull @ np.linalg.pinv(columns.T @ solved) @ pull)

    def _shapes(self, jumps: list[Jump]) -> np.ndarray:
        shapes = [jump.shape(self.process.position) for jump in jumps]
        return np.reshape(shapes, (len(jumps), len(self.seen))).T

    def _learn(self, steps: int) -> None:
        """MacKay's updates of the variances, which leave `precision` at the last of them."""
        parts, shapes = self.process.parts, self._shapes([*self.given, *self.found])
        fixed, inside = self.fixed + _WIDE * shapes @ shapes.T, np.ix_(self.seen, self.seen)
        self.precision: np.ndarray = np.zeros_like(fixed)
        for step in range(steps + 1):
            if step:
                solved = self.precision @ self.centred
                squares = self.variances**2 * (parts @ solved @ solved)
                counts = self.variances * np.tensordot(parts, self.precision, 2)
                self.variances = (squares + _PRIOR_COUNT * self.prior) / (counts + _PRIOR_COUNT)
            covariance = fixed + np.tensordot(self.variances + 1e-8, parts, 1)
            self.precision[inside] = scipy.linalg.inv(covariance[inside], check_finite=False)

    def _best(self) -> Jump | None:
        solved, count = self.precision @ self.centred, len(self.seen)
        steps = sum(jump.length > 0 for jump in self.found)
        options = {}
        if len(self.found) - steps < _MOST_OUTLIERS * count:
            options[0] = solved, self.precision.diagonal(), self.allowed & self.seen
        if steps < _MOST_STEPS:
            # A ramp is the mean of consecutive steps, so its sums come from running totals.
            pull = np.r_[0, solved[::-1].cumsum()[::-1].cumsum()]
            gram = self.precision[::-1, ::-1].cumsum(0).cumsum(1)[::-1, ::-1]
            gram = np.pad(gram.cumsum(0).cumsum(1), (1, 0))
            before, barred = np.r_[0, self.seen.cumsum()], np.r_[0, (~self.allowed).cumsum()]
            for length in self.process.lengths:
                a, b = np.arange(count - length), np.arange(length, count)
                inner = (before[a] >= 2) & (before[-1] - before[b] >= 1) & self.seen[a]
                weight = (gram[b, b] - 2 * gram[a, b] + gram[a, a]) / length**2
                usable = inner & (barred[a] == barred[b])
                options[length] = (pull[b] - pull[a]) / length, weight, usable
        best, most = None, 0.0
        for length, (pull, weight, usable) in options.items():
            weight = weight.clip(0) + 1 / _WIDE
            scores = np.abs(pull) / np.sqrt(weight) * usable * (abs(pull) > _LEAST_CHANGE * weight)
            if scores.max(initial=0) > max(most, self.limit * (1 if length else _ON_TRIAL)):
                best, most = Jump(int(scores.argmax()), length), scores.max()
        return best
