"""One process's log density and its gradient, compiled, in time linear in the periods.

A Kalman filter with two states solves with V, the covariance of level + passing + white. The yearly
effects and the trend are coefficients b on columns Z, with prior covariance C, and Woodbury's
identity adds them through M = C⁻¹ + Z'V⁻¹Z. Arrays are `[period, column]`, so columns vectorise.
"""

import math

import numpy as np

from torchdemand.core.jit.algebra import dot, factor
from torchdemand.core.jit.compiled import compiled, inner, span
from torchdemand.modules.baseline.process import (
    LEVEL,
    PASSING,
    PERSISTENCE,
    SMOOTH,
    TREND,
    WHITE,
    Grid,
)

_FLOOR = 1e-9  # of the white noise, for a yearly variance that must be inverted


@compiled
def process_density(
    grid: Grid, seen: np.ndarray, v: np.ndarray, rows: np.ndarray, copies: int, d_v: np.ndarray
) -> float:
    """-½ (Σ row' Σ⁻¹ row + copies log|Σ|) at the settings v, whose gradient goes to `d_v`.

    `rows` is `[period, row]`, and is overwritten by Σ⁻¹ rows.
    """
    periods, count = rows.shape
    seasons = len(grid.waves)
    effects = seasons + 1
    gains = np.empty((periods, 5))
    log_det = _riccati(seen, v, gains)

    # M, beside Z'V⁻¹ rows. The width is padded to whole vectors.
    work = np.zeros((periods, -(-(effects + count) // 8) * 8))
    for t in range(periods):
        work[t, grid.season[t]], work[t, seasons] = 1.0, grid.clock[t]
        for j in range(count):
            work[t, effects + j] = rows[t, j]
    _solve(gains, v[PERSISTENCE], work)
    system = np.zeros((effects, work.shape[1]))
    for t in range(periods):
        _add(1.0, work[t], system[grid.season[t]])
        _add(grid.clock[t], work[t], system[seasons])
    spectrum = np.full(seasons, _FLOOR * v[WHITE])
    for part in range(3):
        _add(v[SMOOTH + part], grid.spectra[part], spectrum)
    log_det += _add_prior(grid, spectrum, v[TREND], system)
    upper = system[:, :effects].copy()
    log_det -= 2 * factor(upper, effects)
    _posterior(upper, math.sqrt(copies), count, system)

    # Solving for Z times a root of M⁻¹ gives the log determinant's gradient in the same pass.
    for t in range(periods):
        yearly, trend, clock = system[grid.season[t]], system[seasons], grid.clock[t]
        for j in span(0, work.shape[1]):
            work[t, j] = -yearly[j] - clock * trend[j]
        for j in range(count):
            work[t, effects + j] += rows[t, j]
    _solve(gains, v[PERSISTENCE], work)
    squares = 0.0
    for t in range(periods):
        for j in range(count):
            squares += rows[t, j] * work[t, effects + j]
            rows[t, j] = work[t, effects + j]
    d_v[:] = 0
    _riccati_backward(gains, v, -0.5 * copies, d_v)
    _quadratic_backward(v, work, d_v)
    _prior_backward(grid, spectrum, v, system, copies, d_v)
    return -0.5 * (squares + copies * log_det)


@inner
def _add(weight: float, x: np.ndarray, total: np.ndarray) -> None:
    for j in range(len(x)):
        total[j] += weight * x[j]


@inner
def _riccati(seen: np.ndarray, v: np.ndarray, gains: np.ndarray) -> float:
    """log|V|. By period: one over the error's variance, both gains, and two filtered variances."""
    phi, log_det, product = v[PERSISTENCE], 0.0, 1.0
    level, both, passing = 0.0, 0.0, v[PASSING]
    for t in range(len(seen)):
        with_level, with_passing = level + both, both + passing
        variance = with_level + with_passing + v[WHITE]
        inverse = 1 / variance if seen[t] else 0.0
        product *= variance if seen[t] else 1.0
        if not 1e-100 < product < 1e100:
            log_det, product = log_det + math.log(product), 1.0
        level -= with_level * with_level * inverse
        both -= with_level * with_passing * inverse
        passing -= with_passing * with_passing * inverse
        gains[t, 0], gains[t, 1], gains[t, 2] = (
            inverse,
            with_level * inverse,
            with_passing * inverse,
        )
        gains[t, 3], gains[t, 4] = both, passing
        level, both = level + v[LEVEL], phi * both
        passing = v[PASSING] + phi * phi * (passing - v[PASSING])
    return log_det + math.log(product)


@inner
def _riccati_backward(gains: np.ndarray, v: np.ndarray, weight: float, d_v: np.ndarray) -> None:
    """Add `weight` times the gradient of log|V|, which is carried back as a symmetric matrix."""
    phi, level, both, passing = v[PERSISTENCE], 0.0, 0.0, 0.0
    for t in range(len(gains) - 1, -1, -1):
        d_v[LEVEL] += level
        d_v[PASSING] += passing * (1 - phi * phi)
        d_v[PERSISTENCE] += 2 * (both * gains[t, 3] + phi * passing * (gains[t, 4] - v[PASSING]))
        both, passing = phi * both, phi * phi * passing
        first = level * gains[t, 1] + both * gains[t, 2]
        second = both * gains[t, 1] + passing * gains[t, 2]
        white = first * gains[t, 1] + second * gains[t, 2] + weight * gains[t, 0]
        d_v[WHITE] += white
        level, both, passing = (
            level - 2 * first + white,
            both - first - second + white,
            passing - 2 * second + white,
        )
    d_v[PASSING] += passing


@inner
def _solve(gains: np.ndarray, phi: float, x: np.ndarray) -> None:
    """x becomes V⁻¹x, by the filter and Koopman's disturbance smoother."""
    columns = span(0, x.shape[1])
    level, passing = np.zeros(x.shape[1]), np.zeros(x.shape[1])
    for t in range(len(x)):
        row, to_level, to_passing = x[t], gains[t, 1], gains[t, 2]
        for j in columns:
            error = row[j] - level[j] - passing[j]
            row[j] = error
            level[j] += to_level * error
            passing[j] = phi * (passing[j] + to_passing * error)
    level[:] = 0
    passing[:] = 0
    for t in range(len(x) - 1, -1, -1):
        row, inverse, to_level, to_passing = x[t], gains[t, 0], gains[t, 1], gains[t, 2]
        for j in columns:
            solved = inverse * row[j] - to_level * level[j] - to_passing * passing[j]
            row[j] = solved
            level[j] += solved
            passing[j] = phi * (passing[j] + solved)


@inner
def _quadratic_backward(v: np.ndarray, solved: np.ndarray, d_v: np.ndarray) -> None:
    """Add ½ Σ u' dV u over the columns u, through sums of u over the later periods."""
    phi, width = v[PERSISTENCE], solved.shape[1]
    later, fading, by_phi = np.zeros(width), np.zeros(width), np.zeros(width)
    white, level, passing, persistence = (
        np.zeros(width),
        np.zeros(width),
        np.zeros(width),
        np.zeros(width),
    )
    for t in range(len(solved) - 1, -1, -1):
        row = solved[t]
        for j in span(0, width):
            white[j] += row[j] * row[j]
            level[j] += later[j] * later[j]
            later[j] += row[j]
        for j in span(0, width):
            passing[j] += row[j] * fading[j]
            persistence[j] += row[j] * by_phi[j]
            total = fading[j] + row[j]
            fading[j], by_phi[j] = phi * total, total + phi * by_phi[j]
    for j in range(width):
        d_v[WHITE] += 0.5 * white[j]
        d_v[LEVEL] += 0.5 * level[j]
        d_v[PASSING] += 0.5 * white[j] + passing[j]
        d_v[PERSISTENCE] += v[PASSING] * persistence[j]


@inner
def _add_prior(grid: Grid, spectrum: np.ndarray, trend: float, system: np.ndarray) -> float:
    """Add C⁻¹, whose yearly block is circulant, to the upper triangle. Returns log|C|."""
    seasons, log_det = len(spectrum), math.log(trend)
    first_row = np.zeros(seasons)
    for wave in range(seasons):
        _add(1 / (seasons * spectrum[wave]), grid.waves[wave], first_row)
        log_det += math.log(spectrum[wave])
    for i in range(seasons):
        _add(1.0, first_row[: seasons - i], system[i, i:])
    system[seasons, seasons] += 1 / trend
    return log_det


@inner
def _posterior(upper: np.ndarray, weight: float, count: int, system: np.ndarray) -> None:
    """From M = U'U and the right-hand sides in `system`, to [weight U⁻¹, the means of b]."""
    effects = len(upper)
    for i in range(effects):
        for j in span(effects, effects + count):
            system[i, j] /= upper[i, i]
        for later in range(i + 1, effects):
            for j in span(effects, effects + count):
                system[later, j] -= upper[i, later] * system[i, j]
    for i in range(effects - 1, -1, -1):
        row = system[i]
        row[:effects] = 0
        row[i] = weight
        for later in range(i + 1, effects):
            _add(-upper[i, later], system[later], row)
        inverse = 1 / upper[i, i]
        for j in range(len(row)):
            row[j] *= inverse


@inner
def _prior_backward(
    grid: Grid, spectrum: np.ndarray, v: np.ndarray, roots: np.ndarray, copies: int, d_v: np.ndarray
) -> None:
    """Add the gradient through C, from b's second moments, which are `roots` times its transpose."""
    seasons = len(spectrum)
    moments, by_lag = np.dot(roots, roots.T), np.zeros(seasons)
    for i in range(seasons):
        _add(1.0, moments[i, i:seasons], by_lag)
        _add(1.0, moments[i, :i], by_lag[seasons - i :])
    for wave in range(seasons):
        power = dot(grid.waves[wave], by_lag) / seasons
        slope = 0.5 * (power / spectrum[wave] - copies) / spectrum[wave]
        d_v[WHITE] += _FLOOR * slope
        for part in range(3):
            d_v[SMOOTH + part] += slope * grid.spectra[part, wave]
    d_v[TREND] += 0.5 * (moments[seasons, seasons] / v[TREND] - copies) / v[TREND]
