"""Whole trajectories in compiled code, for a moving baseline.

The tape's first part gives the built-in media's settings, from which come their features and
exposures. The second gives the coefficients, all priors, and the sum of any other terms.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.jit.algebra import copy, dot, gather, scatter
from torchdemand.core.jit.compiled import (
    as_array,
    by_type,
    compiled_no_allocation,
    no_allocation,
    span,
)
from torchdemand.core.jit.threaded import run_in_threads
from torchdemand.inference.hmc.compiled import drift, kick
from torchdemand.inference.moving.normal_errors import (
    Gaps,
    NormalErrors,
    filled_density,
    normal_density,
)
from torchdemand.inference.moving.other_errors import OtherErrors, other_density
from torchdemand.inference.tape.playing import clear, replay, replay_backward
from torchdemand.inference.tape.runs import Runs
from torchdemand.inference.tape.steps import Steps
from torchdemand.modules.baseline.compiled import factors_for
from torchdemand.modules.baseline.kalman import Factored
from torchdemand.modules.media.compiled import KEPT, Inputs, Plain, feature, feature_backward

#: The residuals' log density. It overwrites them with its gradient, and adds that by the slots.
_errors_density = by_type(
    {NormalErrors: normal_density, Gaps: filled_density, OtherErrors: other_density}
)


class Predictor(NamedTuple):
    """The terms besides the baseline, in units of its size, and zero where cells do not count."""

    target: np.ndarray  # [series, period]
    fixed: np.ndarray  # [feature, series, period]
    per_media: np.ndarray  # [series, period] what one unit of a media feature counts for
    exposure: np.ndarray  # [series, period] its weight in the exposure
    settings_at: np.ndarray  # [channel, setting]
    exposure_at: np.ndarray  # [channel, series]
    coefficient_at: np.ndarray  # [feature, series], the media first
    offset_at: np.ndarray  # [series or none, period] the other terms' sum


class Work(NamedTuple):
    """One thread's memory."""

    slots: np.ndarray
    d_slots: np.ndarray
    settings: np.ndarray  # [channel + 1, setting]; the last row is for a gradient
    slopes: np.ndarray  # [channel + 1, KEPT, position]; the last is scratch
    media: np.ndarray  # [channel, series, period]
    residual: np.ndarray  # [series, period]
    kept: Factored


class Program(NamedTuple):
    tape: Steps | Runs
    prior_at: int
    media: Plain | Inputs
    predictor: Predictor
    errors: NormalErrors | Gaps | OtherErrors
    values_at: np.ndarray  # every parameter's elements
    nanoseconds: int

    def run(self, start: int, stop: int, *arguments: np.ndarray | int) -> None:
        _with_work(start, stop, self, *arguments)

    def values(self, x: Tensor) -> Tensor:
        """Those of `values_at`, `[chain, element]`."""
        moving, found = as_array(x)[None], np.empty((len(x), len(self.values_at)))
        nothing = np.zeros((0, 0))
        arguments = self, nothing, nothing.ravel(), nothing, 0, moving, nothing.ravel(), found
        run_in_threads(_with_work, len(x), len(x) * self.nanoseconds, *arguments)
        return torch.from_numpy(found).to(x.dtype)


def _with_work(start: int, stop: int, p: Program, *arguments: Any) -> None:
    (channels, length), cells = p.media.spend.padded.shape, p.predictor.target.shape
    work = Work(
        p.tape.slots.copy(),
        np.zeros(len(p.tape.slots)),
        np.empty((channels + 1, p.predictor.settings_at.shape[1])),
        np.empty((channels + 1, KEPT, length)),
        np.empty((channels, *cells)),
        np.empty(cells),
        factors_for(p.errors.grid),
    )
    # One entry point serves both uses, so that it is compiled once.
    _leapfrog(start, stop, p, work, *(*arguments, np.zeros((0, 0)))[:7])


@compiled_no_allocation
def _leapfrog(
    start: int,
    stop: int,
    p: Program,
    work: Work,
    dense: np.ndarray,
    diagonal: np.ndarray,
    step: np.ndarray,
    steps: int,
    moving: np.ndarray,
    density: np.ndarray,
    values: np.ndarray,
) -> None:
    """With no `steps`, it only reads the `values` at each position."""
    tape, slots, d_slots = p.tape, work.slots, work.d_slots
    for chain in range(start, stop):
        x, total = moving[0, chain], 0.0
        for index in range(steps + (steps == 0)):
            if steps:
                size = step[chain, 0]
                kick(
                    dense,
                    diagonal,
                    moving[1, chain],
                    size if index else 0.5 * size,
                    moving[2, chain],
                )
                drift(dense, diagonal, moving[2, chain], size, x)
            copy(x, slots)
            replay(tape, np.int64(0), slots)
            _media(p.media, p.predictor, work)
            replay(tape, np.int64(1), slots)
            if not (steps or len(tape.parts) > 3):
                break
            _residual(p.predictor, work)
            clear(tape, d_slots)
            total = _errors_density(p.errors, tape, slots, d_slots, work.residual, work.kept)
            if not steps:
                break
            d_slots[p.prior_at] += 1
            _residual_backward(p.predictor, work)
            replay_backward(tape, np.int64(1), slots, d_slots)
            _media_backward(p.media, p.predictor, work)
            replay_backward(tape, np.int64(0), slots, d_slots)
            copy(d_slots[: len(x)], moving[1, chain])
        if steps:
            kick(dense, diagonal, moving[1, chain], 0.5 * step[chain, 0], moving[2, chain])
            density[chain] = total + slots[p.prior_at]
        else:
            gather(slots, p.values_at, values[chain])


@no_allocation
def _media(media: Plain | Inputs, terms: Predictor, work: Work) -> None:
    for c in range(len(work.media)):
        gather(work.slots, terms.settings_at[c], work.settings[c])
        feature(media, c, work.settings[c], work.slopes[-1, 0], work.slopes[c], work.media[c])
        for s in range(len(terms.exposure)):
            work.slots[terms.exposure_at[c, s]] = dot(work.media[c, s], terms.exposure[s])


@no_allocation
def _residual(terms: Predictor, work: Work) -> None:
    slots, media, residual = work.slots, work.media, work.residual
    periods = span(0, residual.shape[1])
    for s in range(len(residual)):
        copy(terms.target[s], residual[s])
        for t in span(0, residual.shape[1] * (len(terms.offset_at) > 0)):
            residual[s, t] -= slots[terms.offset_at[s, t]] * terms.per_media[s, t]
        for k in range(len(terms.coefficient_at)):
            if k < len(media):
                for t in periods:
                    media[k, s, t] *= terms.per_media[s, t]
            row = media[k, s] if k < len(media) else terms.fixed[k - len(media), s]
            coefficient = slots[terms.coefficient_at[k, s]]
            for t in periods:
                residual[s, t] -= coefficient * row[t]


@no_allocation
def _residual_backward(terms: Predictor, work: Work) -> None:
    d_slots, media, slope = work.d_slots, work.media, work.residual
    for s in range(len(slope)):
        for t in span(0, slope.shape[1] * (len(terms.offset_at) > 0)):
            d_slots[terms.offset_at[s, t]] -= slope[s, t] * terms.per_media[s, t]
        for k in range(len(terms.coefficient_at)):
            row = media[k, s] if k < len(media) else terms.fixed[k - len(media), s]
            d_slots[terms.coefficient_at[k, s]] -= dot(row, slope[s])


@no_allocation
def _media_backward(media: Plain | Inputs, terms: Predictor, work: Work) -> None:
    slope, d_row = work.residual, work.settings[-1]
    for c in range(len(work.media)):
        d_feature = work.media[c]
        for s in range(len(slope)):
            coefficient = work.slots[terms.coefficient_at[c, s]]
            by_exposure = work.d_slots[terms.exposure_at[c, s]]
            for t in span(0, slope.shape[1]):
                by_fit = coefficient * terms.per_media[s, t] * slope[s, t]
                d_feature[s, t] = by_exposure * terms.exposure[s, t] - by_fit
        scratch = work.slopes[-1, 0]
        feature_backward(media, c, work.settings[c], work.slopes[c], d_feature, scratch, d_row)
        scatter(d_row, terms.settings_at[c], work.d_slots)
