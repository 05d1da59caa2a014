"""Whole trajectories in compiled code, for a moving baseline under normal errors.

The tape runs in two parts. The first gives the media's settings, from which come their features
and exposures. The second gives the coefficients and all priors.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchdemand.core.jit.algebra import dot
from torchdemand.core.jit.compiled import compiled, inner, span
from torchdemand.inference.collapse.tape import Steps, replay, replay_backward
from torchdemand.inference.hmc.compiled import drift, kick, run_leapfrog, value_and_grad
from torchdemand.inference.hmc.metric import Metric
from torchdemand.modules.baseline.compiled import panel_density
from torchdemand.modules.baseline.process import Grid
from torchdemand.modules.media.compiled import KEPT, Inputs, feature, feature_backward


class Cells(NamedTuple):
    """The data, in units of the baseline's size, and zero where the target is not observed."""

    target: np.ndarray  # [series, period]
    fixed: np.ndarray  # [feature, series, period]
    per_media: np.ndarray  # [series, period] what one unit of a media feature counts for
    exposure: np.ndarray  # [series, period] its weight in the exposure
    # A gap is filled with the mean of its period, plus its series' usual distance from the mean.
    gaps: np.ndarray  # [gap, 2]: series and period
    cluster: np.ndarray  # [series]
    across: np.ndarray  # [series, period] weights of a period's mean
    along: np.ndarray  # [series, period] weights of a series' mean


class Program(NamedTuple):
    tape: Steps
    pause: int  # the step at which the exposures are needed
    prior_at: int
    media: Inputs
    settings_at: np.ndarray  # [channel, setting]
    exposure_at: np.ndarray  # [channel, series]
    coefficient_at: np.ndarray  # [feature, series], the media first
    process_at: np.ndarray
    gap_at: np.ndarray
    cells: Cells
    grid: Grid
    nanoseconds: int

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_grad(self, x)

    def leapfrog(self, metric: Metric, *state: Tensor | int) -> tuple[Tensor, ...]:
        return run_leapfrog(_leapfrog, self, metric, *state)


@compiled
def _leapfrog(
    start: int,
    stop: int,
    p: Program,
    dense: np.ndarray,
    diagonal: np.ndarray,
    step: np.ndarray,
    steps: int,
    moving: np.ndarray,
    density: np.ndarray,
) -> None:
    channels, length = p.media.spend.padded.shape
    slots, d_slots = p.tape.slots.copy(), np.empty(len(p.tape.slots))
    slopes, media = np.empty((channels, KEPT, length)), np.empty((channels, *p.cells.target.shape))
    for chain in range(start, stop):
        x, grad, momentum, size = (
            moving[0, chain],
            moving[1, chain],
            moving[2, chain],
            step[chain, 0],
        )
        for index in range(steps):
            kick(dense, diagonal, grad, size if index else 0.5 * size, momentum)
            drift(dense, diagonal, momentum, size, x)
            for i in range(len(x)):
                slots[i] = x[i]
            density[chain] = _density(p, slots, d_slots, slopes, media)
            for i in range(len(x)):
                grad[i] = d_slots[i]
        kick(dense, diagonal, grad, 0.5 * size, momentum)


@compiled
def _density(
    p: Program, slots: np.ndarray, d_slots: np.ndarray, slopes: np.ndarray, media: np.ndarray
) -> float:
    cells, (channels, series, periods) = p.cells, media.shape
    settings, d_row = np.empty(p.settings_at.shape), np.empty(p.settings_at.shape[1])
    scratch = np.empty(slopes.shape[2])
    replay(p.tape.rows[: p.pause], slots)
    for c in range(channels):
        for j in range(len(d_row)):
            settings[c, j] = slots[p.settings_at[c, j]]
        feature(p.media, c, settings[c], scratch, slopes[c], media[c])
        for s in range(series):
            slots[p.exposure_at[c, s]] = dot(media[c, s], cells.exposure[s])
    replay(p.tape.rows[p.pause :], slots)

    residual = cells.target.copy()
    for k in range(len(p.coefficient_at)):
        for s in range(series):
            coefficient = slots[p.coefficient_at[k, s]]
            if k < channels:
                for t in span(0, periods):
                    media[k, s, t] *= cells.per_media[s, t]
            row = media[k, s] if k < channels else cells.fixed[k - channels, s]
            for t in span(0, periods):
                residual[s, t] -= coefficient * row[t]
    if len(p.gap_at):
        _fill(cells, slots, p.gap_at, residual)
    process, d_process = np.empty(len(p.process_at)), np.empty(len(p.process_at))
    for j in range(len(process)):
        process[j] = slots[p.process_at[j]]
    density = slots[p.prior_at] + panel_density(p.grid, residual, process, d_process)

    # From here on, `residual` holds the gradient in it.
    d_slots[:] = 0
    d_slots[p.prior_at] = 1
    for j in range(len(process)):
        d_slots[p.process_at[j]] += d_process[j]
    if len(p.gap_at):
        _fill_backward(cells, d_slots, p.gap_at, residual)
    for k in range(len(p.coefficient_at)):
        for s in range(series):
            row = media[k, s] if k < channels else cells.fixed[k - channels, s]
            d_slots[p.coefficient_at[k, s]] -= dot(row, residual[s])
    replay_backward(p.tape.rows[p.pause :], slots, d_slots)
    for c in range(channels):
        for s in range(series):
            coefficient, by_exposure = slots[p.coefficient_at[c, s]], d_slots[p.exposure_at[c, s]]
            for t in span(0, periods):
                by_fit = coefficient * cells.per_media[s, t] * residual[s, t]
                media[c, s, t] = by_exposure * cells.exposure[s, t] - by_fit
        feature_backward(p.media, c, settings[c], slopes[c], media[c], scratch, d_row)
        for j in range(len(d_row)):
            d_slots[p.settings_at[c, j]] += d_row[j]
    replay_backward(p.tape.rows[: p.pause], slots, d_slots)
    return density


@inner
def _fill(cells: Cells, slots: np.ndarray, gap_at: np.ndarray, residual: np.ndarray) -> None:
    series, periods = residual.shape
    means, offsets = np.zeros((cells.cluster.max() + 1, periods)), np.empty(series)
    for s in range(series):
        for t in range(periods):
            means[cells.cluster[s], t] += cells.across[s, t] * residual[s, t]
    for s in range(series):
        offsets[s] = dot(cells.along[s], residual[s]) - dot(cells.along[s], means[cells.cluster[s]])
    for i in range(len(gap_at)):
        s, t = cells.gaps[i, 0], cells.gaps[i, 1]
        residual[s, t] = means[cells.cluster[s], t] + offsets[s] + slots[gap_at[i]]


@inner
def _fill_backward(cells: Cells, d_slots: np.ndarray, gap_at: np.ndarray, grad: np.ndarray) -> None:
    series, periods = grad.shape
    means, offsets = np.zeros((cells.cluster.max() + 1, periods)), np.zeros(series)
    for i in range(len(gap_at)):
        s, t = cells.gaps[i, 0], cells.gaps[i, 1]
        d_slots[gap_at[i]] += grad[s, t]
        means[cells.cluster[s], t] += grad[s, t]
        offsets[s] += grad[s, t]
        grad[s, t] = 0
    for s in range(series):
        for t in range(periods):
            means[cells.cluster[s], t] -= cells.along[s, t] * offsets[s]
    for s in range(series):
        for t in range(periods):
            by_mean = cells.across[s, t] * means[cells.cluster[s], t]
            grad[s, t] += by_mean + cells.along[s, t] * offsets[s]
