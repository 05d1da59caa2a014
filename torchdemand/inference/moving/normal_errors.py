"""Normal errors in a compiled trajectory, with the baseline integrated out and the gaps filled."""

from typing import NamedTuple

import numpy as np

from torchdemand.core.jit.algebra import dot, fill, gather, scatter
from torchdemand.core.jit.compiled import inner, no_allocation
from torchdemand.core.state_space.compiled import panel_density
from torchdemand.core.state_space.kalman import Factored
from torchdemand.core.state_space.process import Grid
from torchdemand.inference.compiled.tape.interpreter import Replay


class NormalErrors(NamedTuple):
    """On a panel without gaps."""

    grid: Grid
    settings_at: np.ndarray


class GappedErrors(NamedTuple):
    """A gap holds its period's mean, plus its series' mean deviation, plus a sampled error."""

    grid: Grid
    settings_at: np.ndarray
    cells: np.ndarray  # [gap, 2]: series and period
    at: np.ndarray  # [gap] the sampled errors
    cluster: np.ndarray  # [series]
    across: np.ndarray  # [series, period] weights of a period's mean
    along: np.ndarray  # [series, period] weights of a series' mean


@no_allocation
def normal_density(
    errors: NormalErrors, run: Replay, residual: np.ndarray, factors: Factored
) -> float:
    return filtered_density(errors.grid, errors.settings_at, run, residual, factors)


@no_allocation
def gapped_density(
    gaps: GappedErrors, run: Replay, residual: np.ndarray, factors: Factored
) -> float:
    _fill(gaps, run.slots, residual)
    density = filtered_density(gaps.grid, gaps.settings_at, run, residual, factors)
    _fill_backward(gaps, run.d_slots, residual)
    return density


@inner
def filtered_density(
    grid: Grid, at: np.ndarray, run: Replay, residual: np.ndarray, factors: Factored
) -> float:
    """`panel_density`, with its settings in slots."""
    settings, grad = np.empty(len(at)), np.empty(len(at))
    gather(run.slots, at, settings)
    density = panel_density(grid, residual, settings, grad, factors)
    scatter(grad, at, run.d_slots)
    return density


@inner
def _fill(gaps: GappedErrors, slots: np.ndarray, residual: np.ndarray) -> None:
    series, periods = residual.shape
    means, offsets = np.empty((series, periods)), np.empty(series)
    fill(means, 0.0)
    for s in range(series):
        for t in range(periods):
            means[gaps.cluster[s], t] += gaps.across[s, t] * residual[s, t]
    for s in range(series):
        offsets[s] = dot(gaps.along[s], residual[s]) - dot(gaps.along[s], means[gaps.cluster[s]])
    for i in range(len(gaps.at)):
        s, t = gaps.cells[i, 0], gaps.cells[i, 1]
        residual[s, t] = means[gaps.cluster[s], t] + offsets[s] + slots[gaps.at[i]]


@inner
def _fill_backward(gaps: GappedErrors, d_slots: np.ndarray, grad: np.ndarray) -> None:
    series, periods = grad.shape
    means, offsets = np.empty((series, periods)), np.empty(series)
    fill(means, 0.0)
    fill(offsets, 0.0)
    for i in range(len(gaps.at)):
        s, t = gaps.cells[i, 0], gaps.cells[i, 1]
        d_slots[gaps.at[i]] += grad[s, t]
        means[gaps.cluster[s], t] += grad[s, t]
        offsets[s] += grad[s, t]
        grad[s, t] = 0
    for s in range(series):
        for t in range(periods):
            means[gaps.cluster[s], t] -= gaps.along[s, t] * offsets[s]
    for s in range(series):
        for t in range(periods):
            by_mean = gaps.across[s, t] * means[gaps.cluster[s], t]
            grad[s, t] += by_mean + gaps.along[s, t] * offsets[s]
