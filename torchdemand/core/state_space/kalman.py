"""The log density and gradient of the Gaussian process in `process.py`, by a Kalman filter.

Its covariance is K = V + ZCZ'. The filter applies V⁻¹, for a random walk (`level`) + an AR(1)
(`passing`) + white noise. The seasonal effects and trend are coefficients b ~ N(0, C) on columns Z,
which Woodbury's identity adds through M = C⁻¹ + Z'V⁻¹Z. A block is a SIMD vector of columns.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdemand.core.jit import lanes
from torchdemand.core.jit.algebra import dot, factor, fill, total_of
from torchdemand.core.jit.compiled import inner, span
from torchdemand.core.jit.lanes import LANES, together
from torchdemand.core.state_space.process import (
    LEVEL,
    PASSING,
    PERSISTENCE,
    SMOOTH,
    TREND,
    WHITE,
    Grid,
)


class Factored(NamedTuple):
    """The factorisations that `process_density` computes and `process_solve` reuses."""

    gains: np.ndarray  # [process, period, 5] as `_riccati` fills it
    upper: np.ndarray  # [process, effect, effect] M's Cholesky factor
    solved: np.ndarray  # [series, period] scratch space for callers

    @classmethod
    def empty(cls, grid: Grid, count: int) -> "Factored":
        effects, periods = len(grid.waves) + 1, len(grid.season)
        gains, solved = np.empty((count, periods, 5)), np.empty((len(grid.members), periods))
        return cls(gains, np.empty((count, effects, effects)), solved)


@inner
def process_density(
    grid: Grid,
    seen: np.ndarray,
    v: np.ndarray,
    y: np.ndarray,
    copies: int,
    d_v: np.ndarray,
    gains: np.ndarray,
    upper: np.ndarray,
) -> float:
    """-½ (tr(y'K⁻¹y) + copies log|K|), at the variances and AR(1) coefficient in `v`.

    `y`, `[period, column]`, becomes K⁻¹y. Also fills `gains`, `upper` and the gradient `d_v`.
    """
    periods, count = y.shape
    seasons = len(grid.waves)
    effects = seasons + 1
    log_det = _riccati(seen, v, gains)

    # Build `system` = [M, Z'V⁻¹y], and factor M.
    blocks = -(-(effects + count) // LANES)
    work, work_lanes = _zeros(periods, blocks)
    for t in range(periods):
        work[t, grid.season[t]], work[t, seasons] = 1.0, grid.clock[t]
        for j in range(count):
            work[t, effects + j] = y[t, j]
    _solve(gains, v[PERSISTENCE], work_lanes)
    system, system_lanes = _zeros(effects, blocks)
    for t in span(0, periods):
        season, clock = grid.season[t], grid.clock[t]
        for j in span(0, blocks):
            system_lanes[season, j] += work_lanes[t, j]
            system_lanes[seasons, j] += clock * work_lanes[t, j]
    spectrum = np.empty(seasons)
    for frequency in span(0, seasons):
        spectrum[frequency] = 0.0
        for part in range(3):
            spectrum[frequency] += v[SMOOTH + part] * grid.spectra[part, frequency]
    log_det += _add_prior(grid, spectrum, v[TREND], system)
    for i in span(0, effects):
        for j in span(i, effects):
            upper[i, j] = system[i, j]
    log_det -= 2 * factor(upper, effects)
    _posterior(upper, math.sqrt(copies), system, system_lanes)

    # V⁻¹(y - Z E[b]) is K⁻¹y. The same pass gives V⁻¹ZU⁻¹, with M = U'U, for log|M|'s gradient.
    for t in span(0, periods):
        season, minus_clock = grid.season[t], -grid.clock[t]
        for j in span(0, blocks):
            work_lanes[t, j] = minus_clock * system_lanes[seasons, j] - system_lanes[season, j]
        for j in range(count):
            work[t, effects + j] += y[t, j]
    _solve(gains, v[PERSISTENCE], work_lanes)
    squares = 0.0
    for t in range(periods):
        for j in range(count):
            squares += y[t, j] * work[t, effects + j]
            y[t, j] = work[t, effects + j]
    fill(d_v, 0.0)
    _riccati_backward(gains, v, -0.5 * copies, d_v)
    _quadratic_backward(v, work_lanes, d_v)
    _prior_backward(grid, spectrum, v, system_lanes, copies, d_v)
    return -0.5 * (squares + copies * log_det)


@inner
def process_solve(
    grid: Grid, phi: float, y: np.ndarray, gains: np.ndarray, upper: np.ndarray
) -> None:
    """Overwrite `y`, `[period, column]`, with K⁻¹y. `phi` is the AR(1) coefficient."""
    (periods, count), effects = y.shape, len(upper)
    blocks = -(-count // LANES)
    (work, work_lanes), means = _zeros(periods, blocks), _zeros(effects, blocks)[1]
    for t in span(0, periods):
        for j in span(0, count):
            work[t, j] = y[t, j]
    _solve(gains, phi, work_lanes)
    for j in span(0, blocks):
        for t in span(0, periods):
            means[grid.season[t], j] += work_lanes[t, j]
            means[effects - 1, j] += grid.clock[t] * work_lanes[t, j]
        for i in span(0, effects):
            means[i, j] = known = means[i, j] * (1 / upper[i, i])
            for later in span(np.int64(i) + 1, effects):
                means[later, j] -= upper[i, later] * known
        for i in range(effects - 1, -1, -1):
            means[i, j] = known = means[i, j] * (1 / upper[i, i])
            for earlier in span(0, i):
                means[earlier, j] -= upper[earlier, i] * known
        for t in span(0, periods):
            work_lanes[t, j] = -grid.clock[t] * means[effects - 1, j] - means[grid.season[t], j]
    for t in span(0, periods):
        for j in span(0, count):
            work[t, j] += y[t, j]
    _solve(gains, phi, work_lanes)
    for t in span(0, periods):
        for j in span(0, count):
            y[t, j] = work[t, j]


@inner
def _zeros(length: int, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """Two views of one array of zeros: `[row, column]` numbers and `[row, block]` SIMD vectors."""
    array = lanes.empty(length, blocks)
    numbers = array.reshape(length, blocks * LANES)
    fill(numbers, 0.0)
    return numbers, together(array)


@inner
def _riccati(seen: np.ndarray, v: np.ndarray, gains: np.ndarray) -> float:
    """Return log|V|, and fill `gains[t]` with 1 / the innovation variance, the two Kalman gains,
    and the filtered cov(level, passing) and var(passing)."""
    phi, log_det, product = v[PERSISTENCE], 0.0, 1.0
    level, cross, passing = 0.0, 0.0, v[PASSING]
    for t in range(len(seen)):
        with_level, with_passing = level + cross, cross + passing
        variance = with_level + with_passing + v[WHITE]
        inverse = 1 / variance if seen[t] else 0.0
        product *= variance if seen[t] else 1.0
        if not 1e-100 < product < 1e100:
            log_det, product = log_det + math.log(product), 1.0
        level -= with_level * with_level * inverse
        cross -= with_level * with_passing * inverse
        passing -= with_passing * with_passing * inverse
        gains[t, 0] = inverse
        gains[t, 1], gains[t, 2] = with_level * inverse, with_passing * inverse
        gains[t, 3], gains[t, 4] = cross, passing
        level, cross = level + v[LEVEL], phi * cross
        passing = v[PASSING] + phi * phi * (passing - v[PASSING])
    return log_det + math.log(product)


@inner
def _riccati_backward(gains: np.ndarray, v: np.ndarray, weight: float, d_v: np.ndarray) -> None:
    """Add `weight` times the gradient of log|V| to `d_v`, by running `_riccati` in reverse mode."""
    phi, level, cross, passing = v[PERSISTENCE], 0.0, 0.0, 0.0
    for t in range(len(gains) - 1, -1, -1):
        d_v[LEVEL] += level
        d_v[PASSING] += passing * (1 - phi * phi)
        d_v[PERSISTENCE] += 2 * (cross * gains[t, 3] + phi * passing * (gains[t, 4] - v[PASSING]))
        cross, passing = phi * cross, phi * phi * passing
        first = level * gains[t, 1] + cross * gains[t, 2]
        second = cross * gains[t, 1] + passing * gains[t, 2]
        white = first * gains[t, 1] + second * gains[t, 2] + weight * gains[t, 0]
        d_v[WHITE] += white
        level, cross, passing = (
            level - 2 * first + white,
            cross - first - second + white,
            passing - 2 * second + white,
        )
    d_v[PASSING] += passing


@inner
def _solve(gains: np.ndarray, phi: float, x: np.ndarray) -> None:
    """x becomes V⁻¹x, by the filter and Koopman's disturbance smoother."""
    blocks = span(0, x.shape[1])
    state = _zeros(4, x.shape[1])[1]
    for t in span(0, len(x)):
        to_level, to_passing = gains[t, 1], gains[t, 2]
        for j in blocks:
            level, passing = state[0, j], state[1, j]
            x[t, j] = error = x[t, j] - level - passing
            state[0, j], state[1, j] = (
                level + to_level * error,
                phi * (passing + to_passing * error),
            )
    for t in range(len(x) - 1, -1, -1):
        inverse, to_level, to_passing = gains[t, 0], gains[t, 1], gains[t, 2]
        for j in blocks:
            level, passing = state[2, j], state[3, j]
            x[t, j] = solved = inverse * x[t, j] - to_level * level - to_passing * passing
            state[2, j], state[3, j] = level + solved, phi * (passing + solved)


@inner
def _quadratic_backward(v: np.ndarray, solved: np.ndarray, d_v: np.ndarray) -> None:
    """Add ½ u'(∂V/∂v)u to `d_v`, for each column u of `solved`."""
    phi, (totals, total_lanes) = v[PERSISTENCE], _zeros(4, 1)
    white = level = passing = persistence = zero = total_lanes[0, 0]
    for j in span(0, solved.shape[1]):
        later = discounted = d_phi = zero
        for t in range(len(solved) - 1, -1, -1):
            u = solved[t, j]
            white, level = white + u * u, level + later * later
            passing, persistence = passing + u * discounted, persistence + u * d_phi
            later, total = later + u, discounted + u
            discounted, d_phi = phi * total, total + phi * d_phi
    total_lanes[0, 0], total_lanes[1, 0] = white, level
    total_lanes[2, 0], total_lanes[3, 0] = passing, persistence
    d_v[WHITE] += 0.5 * total_of(totals[0])
    d_v[LEVEL] += 0.5 * total_of(totals[1])
    d_v[PASSING] += 0.5 * total_of(totals[0]) + total_of(totals[2])
    d_v[PERSISTENCE] += v[PASSING] * total_of(totals[3])


@inner
def _add_prior(grid: Grid, spectrum: np.ndarray, trend: float, system: np.ndarray) -> float:
    """Add C⁻¹, whose seasonal part is circulant, to `system`'s upper triangle. Returns log|C|."""
    seasons, log_det = len(spectrum), math.log(trend)
    first_row, precisions = np.empty(seasons), np.empty(seasons)
    for frequency in span(0, seasons):
        precisions[frequency] = 1 / spectrum[frequency]
        log_det += math.log(spectrum[frequency])
    for lag in range(seasons):
        first_row[lag] = dot(grid.waves[lag], precisions) / seasons
    for i in span(0, seasons):
        for j in span(i, seasons):
            system[i, j] += first_row[j - i]
    system[seasons, seasons] += 1 / trend
    return log_det


@inner
def _posterior(
    upper: np.ndarray, weight: float, system: np.ndarray, system_lanes: np.ndarray
) -> None:
    """Turn `system` from [M, Z'V⁻¹y] into [weight U⁻¹, b's posterior means], where M = U'U."""
    effects, blocks = system_lanes.shape
    for j in span(effects // LANES, blocks):
        for i in span(0, effects):
            total = system_lanes[i, j]
            for earlier in span(0, i):
                total -= upper[earlier, i] * system_lanes[earlier, j]
            system_lanes[i, j] = total * (1 / upper[i, i])
    for i in range(effects - 1, -1, -1):
        for j in span(0, effects):
            system[i, j] = 0
        system[i, i], inverse = weight, 1 / upper[i, i]
        for j in span(i // LANES, blocks):
            total = system_lanes[i, j]
            # U⁻¹ is upper triangular, so its rows from `last` on are zero in this block.
            last = min(np.int64(j + 1) * LANES, effects)
            for later in span(i + 1, last):
                total -= upper[i, later] * system_lanes[later, j]
            system_lanes[i, j] = inverse * total


@inner
def _prior_backward(
    grid: Grid, spectrum: np.ndarray, v: np.ndarray, roots: np.ndarray, copies: int, d_v: np.ndarray
) -> None:
    """Add the gradient through C to `d_v`. `roots roots'` is E[bb'], summed over the copies."""
    seasons, blocks = len(spectrum), roots.shape[1]
    moments, moment_lanes = _zeros(seasons + 1, 1)
    for j in span(0, blocks):
        last = min(np.int64(j + 1) * LANES, seasons)
        for i in span(0, last):
            root = roots[i, j]
            for k in span(i, last):
                moment_lanes[k - i, 0] += root * roots[k, j]
        moment_lanes[seasons, 0] += roots[seasons, j] * roots[seasons, j]
    by_lag = np.empty(seasons)
    for lag in range(seasons):
        by_lag[lag] = (2 if lag else 1) * total_of(moments[lag])
    for frequency in range(seasons):
        power = dot(grid.waves[frequency], by_lag) / seasons
        slope = 0.5 * (power / spectrum[frequency] - copies) / spectrum[frequency]
        for part in range(3):
            d_v[SMOOTH + part] += slope * grid.spectra[part, frequency]
    d_v[TREND] += 0.5 * (total_of(moments[seasons]) / v[TREND] - copies) / v[TREND]
