"""Errors that are not normal, in a compiled trajectory, by the method of `surrogate.py`.

Below, the surrogate's residuals are r = B z for standard normal z, so that Σ = B B'. Each copy of
the process has a row of `loadings`, which are standard deviations, and a row of z.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdemand.core.jit.algebra import dot, fill, gather, scatter
from torchdemand.core.jit.compiled import inner, no_allocation, span
from torchdemand.core.state_space.compiled import panel_solve
from torchdemand.core.state_space.kalman import Factored
from torchdemand.core.state_space.process import Grid
from torchdemand.inference.compiled.tape.interpreter import Replay, replay, replay_backward
from torchdemand.inference.moving.normal_errors import filtered_density

#: The places in a row of loadings, after which come those of the yearly waves.
_WHITE, _LEVEL, _PASSING, _TREND, _PERSISTENCE, _WAVES = range(6)


class Copies(NamedTuple):
    """Each series' own copy of the process, and then any that clusters share."""

    loading_at: np.ndarray  # [copy, loading]
    cluster: np.ndarray  # [series] its shared copy, or -1
    season: np.ndarray  # [period]
    clock: np.ndarray  # [period]
    basis: np.ndarray  # [wave, season], which is symmetric


class OtherErrors(NamedTuple):
    grid: Grid
    settings_at: np.ndarray  # the surrogate's
    copies: Copies
    first: int  # the slot at which z begins: every cell's error, and then the copies' rows
    width_at: np.ndarray  # [series] the surrogate's errors' standard deviation
    # The tape's last section starts from these two, `[series, period]`, and gives the log weight.
    error_at: np.ndarray  # the errors over their width
    residual_at: np.ndarray
    weight_at: int


@no_allocation
def other_density(
    errors: OtherErrors, run: Replay, residual: np.ndarray, factors: Factored
) -> float:
    tape, slots, d_slots = run
    for s in range(len(residual)):
        for t in span(0, residual.shape[1]):
            slots[errors.residual_at[s, t]] = residual[s, t]
    density = filtered_density(errors.grid, errors.settings_at, run, residual, factors)
    _condition(errors, slots, factors)
    replay(tape, np.int64(2), slots)
    d_slots[errors.weight_at] += 1
    replay_backward(tape, np.int64(2), slots, d_slots)
    _condition_backward(errors, slots, d_slots, residual, factors)
    return density + slots[errors.weight_at]


@inner
def _condition(errors: OtherErrors, slots: np.ndarray, factors: Factored) -> None:
    """Set the errors' part of z + B'v, and keep v = Σ⁻¹(r - B z)."""
    (series, periods), copies = errors.error_at.shape, errors.copies
    of_errors, z = _noise(errors, slots)
    v, loadings = factors.solved, np.empty(copies.loading_at.shape[1])
    paths = np.empty((len(z), periods))
    for index in range(len(z)):
        gather(slots, copies.loading_at[index], loadings)
        _simulate(copies, loadings, z[index], paths[index])
    for s in range(series):
        width, shared = slots[errors.width_at[s]], copies.cluster[s]
        gather(slots, errors.residual_at[s], v[s])
        for t in span(0, periods):
            v[s, t] -= paths[s, t] + width * of_errors[s, t] + (shared >= 0) * paths[shared, t]
    _solve(errors, slots, v, factors)
    for s in range(series):
        width = slots[errors.width_at[s]]
        for t in span(0, periods):
            slots[errors.error_at[s, t]] = of_errors[s, t] + width * v[s, t]


@inner
def _condition_backward(
    errors: OtherErrors,
    slots: np.ndarray,
    d_slots: np.ndarray,
    slope: np.ndarray,
    factors: Factored,
) -> None:
    """With u = Σ⁻¹ times the gradient by v, that is u'dr - u'B dz - u'dB (z + B'v) - v'dB B'u."""
    (series, periods), copies = errors.error_at.shape, errors.copies
    (of_errors, z), (d_errors, d_z) = _noise(errors, slots), _noise(errors, d_slots)
    u, v = np.empty((series, periods)), factors.solved
    for s in range(series):
        gather(d_slots, errors.error_at[s], u[s])
        d_slots[errors.width_at[s]] += dot(u[s], v[s])
        for t in span(0, periods):
            d_errors[s, t] += u[s, t]
            u[s, t] *= slots[errors.width_at[s]]
    _solve(errors, slots, u, factors)

    # What each copy sees of -u and of v.
    pulls = np.empty((2, len(z), periods))
    fill(pulls, 0.0)
    for s in range(series):
        width, shared = slots[errors.width_at[s]], copies.cluster[s]
        d_slots[errors.width_at[s]] -= dot(u[s], of_errors[s]) + 2 * width * dot(u[s], v[s])
        for t in span(0, periods):
            slope[s, t] += u[s, t]
            d_errors[s, t] -= width * u[s, t]
            pulls[0, s, t], pulls[1, s, t] = -u[s, t], v[s, t]
        for t in span(0, periods * (shared >= 0)):
            pulls[0, shared, t] -= u[s, t]
            pulls[1, shared, t] += v[s, t]

    count = copies.loading_at.shape[1]
    loadings, d_loadings, by = np.empty(count), np.empty(count), np.empty((2, z.shape[1]))
    for index in range(len(z)):
        gather(slots, copies.loading_at[index], loadings)
        for side in range(2):
            _transposed(copies, loadings, pulls[side, index], by[side])
        # `by` leaves out the loadings, since a loading may be zero and so cannot be divided out.
        first = 0
        for part in range(count):
            if part != _PERSISTENCE:
                last, size = first + (periods if part < _TREND else 1), loadings[part]
                total = 0.0
                for i in span(first, last):
                    d_z[index, i] += size * by[0, i]
                    total += by[0, i] * (z[index, i] + 2 * size * by[1, i])
                d_loadings[part], first = total, last
        part_z = z[index, _PASSING * periods : _TREND * periods]
        d_loadings[_PERSISTENCE] = _by_persistence(
            loadings, pulls[0, index], pulls[1, index], part_z
        )
        scatter(d_loadings, copies.loading_at[index], d_slots)


@inner
def _noise(errors: OtherErrors, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """z's two parts, as views: `[series, period]`, and `[copy, n]`."""
    (series, periods), (copies, loadings) = errors.error_at.shape, errors.copies.loading_at.shape
    middle, length = errors.first + series * periods, 3 * periods + loadings - _PERSISTENCE
    of_errors = slots[errors.first : middle].reshape(series, periods)
    return of_errors, slots[middle : middle + copies * length].reshape(copies, length)


@inner
def _solve(errors: OtherErrors, slots: np.ndarray, rows: np.ndarray, factors: Factored) -> None:
    settings = np.empty(len(errors.settings_at))
    gather(slots, errors.settings_at, settings)
    panel_solve(errors.grid, rows, settings, factors)


@inner
def _simulate(copies: Copies, loadings: np.ndarray, z: np.ndarray, path: np.ndarray) -> None:
    """B z for one copy. z has the white part, the steps, the shocks, the trend, the waves."""
    periods, seasons, phi = len(path), len(copies.basis), loadings[_PERSISTENCE]
    waves, yearly = np.empty(seasons), np.empty(seasons)
    for wave in span(0, seasons):
        waves[wave] = loadings[_WAVES:][wave] * z[3 * periods + 1 :][wave]
    for season in range(seasons):
        yearly[season] = dot(copies.basis[season], waves)
    level, passing, fresh = 0.0, z[2 * periods], math.sqrt(1 - phi * phi)
    trend = loadings[_TREND] * z[3 * periods]
    for t in range(periods):
        if t:
            level, passing = level + z[periods + t], phi * passing + fresh * z[2 * periods + t]
        moving = loadings[_LEVEL] * level + loadings[_PASSING] * passing + trend * copies.clock[t]
        path[t] = loadings[_WHITE] * z[t] + moving + yearly[copies.season[t]]


@inner
def _transposed(copies: Copies, loadings: np.ndarray, pull: np.ndarray, out: np.ndarray) -> None:
    """B' pull for one copy, with every loading but the persistence at one."""
    periods, seasons, phi = len(pull), len(copies.basis), loadings[_PERSISTENCE]
    by_season = np.empty(seasons)
    fill(by_season, 0.0)
    level, passing, fresh = 0.0, 0.0, math.sqrt(1 - phi * phi)
    for t in range(periods - 1, -1, -1):
        level, passing = level + pull[t], phi * passing + pull[t]
        out[t], out[periods + t], out[2 * periods + t] = pull[t], level, fresh * passing
        by_season[copies.season[t]] += pull[t]
    out[periods], out[2 * periods], out[3 * periods] = 0.0, passing, dot(pull, copies.clock)
    for wave in range(seasons):
        out[3 * periods + 1 + wave] = dot(copies.basis[wave], by_season)


@no_allocation
def _by_persistence(loadings: np.ndarray, u: np.ndarray, v: np.ndarray, z: np.ndarray) -> float:
    """The derivative by φ of u'(B z + B B'v), for the passing part, whose covariance is φ^lag."""
    phi, size = loadings[_PERSISTENCE], loadings[_PASSING]
    fresh = math.sqrt(1 - phi * phi)
    path, d_path, of_path, of_pairs = z[0], 0.0, 0.0, 0.0
    earlier_u = earlier_v = d_u = d_v = 0.0
    for t in range(1, len(u)):
        path, d_path = phi * path + fresh * z[t], path + phi * d_path - phi / fresh * z[t]
        earlier_u, earlier_v = earlier_u + u[t - 1], earlier_v + v[t - 1]
        d_u, d_v = earlier_u + phi * d_u, earlier_v + phi * d_v
        earlier_u, earlier_v = phi * earlier_u, phi * earlier_v
        of_path, of_pairs = of_path + u[t] * d_path, of_pairs + u[t] * d_v + v[t] * d_u
    return size * of_path + size * size * of_pairs
