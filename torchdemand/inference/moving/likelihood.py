"""The likelihood under a moving baseline, inside a compiled trajectory."""

from typing import Any, NamedTuple

import numpy as np

from torchdemand.core.jit.algebra import copy, dot
from torchdemand.core.jit.compiled import by_type, no_allocation, span
from torchdemand.core.state_space.compiled import factors_for
from torchdemand.inference.compiled.tape.interpreter import Replay
from torchdemand.inference.moving.normal_errors import (
    GappedErrors,
    NormalErrors,
    gapped_density,
    normal_density,
)
from torchdemand.inference.moving.other_errors import OtherErrors, other_density

#: The residuals' log density. It replaces them by their gradient, and adds to `d_slots`.
_errors_density = by_type(
    {NormalErrors: normal_density, GappedErrors: gapped_density, OtherErrors: other_density}
)


class FilteredLikelihood(NamedTuple):
    """The residuals of the other terms, whose density comes from the baseline's Kalman filter.

    Cells are in units of the baseline's size, and are zero where they do not count.
    """

    target: np.ndarray  # [series, period]
    fixed: np.ndarray  # [feature, series, period] the features that depend on no parameter
    unit: np.ndarray  # [series, period] what one unit of the predictor comes to
    coefficient_at: np.ndarray  # [feature, series], the media's first
    offset_at: np.ndarray  # [series or none, period] the sum of any further terms
    errors: NormalErrors | GappedErrors | OtherErrors
    log_jacobian_at: int  # of the gaps' coordinates
    nanoseconds: int

    def workspace(self, channels: int) -> tuple[np.ndarray, Any]:
        cells = self.target.shape
        return np.empty((channels, *cells)), (np.empty(cells), factors_for(self.errors.grid))


@no_allocation
def filtered_log_density(
    likelihood: FilteredLikelihood, run: Replay, media: np.ndarray, scratch: Any
) -> float:
    residual, factors = scratch
    _residual(likelihood, run.slots, media, residual)
    density = _errors_density(likelihood.errors, run, residual, factors)
    _residual_backward(likelihood, run, media, residual)
    run.d_slots[likelihood.log_jacobian_at] += 1
    return density + run.slots[likelihood.log_jacobian_at]


@no_allocation
def _residual(
    terms: FilteredLikelihood, slots: np.ndarray, media: np.ndarray, residual: np.ndarray
) -> None:
    periods = span(0, residual.shape[1])
    for s in range(len(residual)):
        copy(terms.target[s], residual[s])
        for t in span(0, residual.shape[1] * (len(terms.offset_at) > 0)):
            residual[s, t] -= slots[terms.offset_at[s, t]] * terms.unit[s, t]
        for k in range(len(terms.coefficient_at)):
            if k < len(media):
                for t in periods:
                    media[k, s, t] *= terms.unit[s, t]
            row = media[k, s] if k < len(media) else terms.fixed[k - len(media), s]
            coefficient = slots[terms.coefficient_at[k, s]]
            for t in periods:
                residual[s, t] -= coefficient * row[t]


@no_allocation
def _residual_backward(
    terms: FilteredLikelihood, run: Replay, media: np.ndarray, d_residual: np.ndarray
) -> None:
    slots, d_slots = run.slots, run.d_slots
    for s in range(len(d_residual)):
        slope = d_residual[s]
        for t in span(0, len(slope) * (len(terms.offset_at) > 0)):
            d_slots[terms.offset_at[s, t]] -= slope[t] * terms.unit[s, t]
        for k in range(len(terms.coefficient_at)):
            at = terms.coefficient_at[k, s]
            row = media[k, s] if k < len(media) else terms.fixed[k - len(media), s]
            d_slots[at] -= dot(row, slope)
            coefficient = slots[at]
            for t in span(0, len(slope) * (k < len(media))):
                row[t] = -coefficient * terms.unit[s, t] * slope[t]
