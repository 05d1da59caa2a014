"""A media term's features inside a compiled trajectory, one channel at a time.

A channel's row of settings has its adstock weights, its curve's shape and scale, the weights of
the patterns by which its effect changes over time, and any elasticity of that effect by demand.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchdemand.core.jit.algebra import dot, fill
from torchdemand.core.jit.compiled import by_type, no_allocation, span
from torchdemand.core.jit.elementary import exp, log
from torchdemand.modules.media.response import (
    PaddedMedia,
    curve_at,
    pad_cells,
    respond,
    respond_backward,
    total_weight,
)

#: The number of rows of `kept`, in which `feature` saves values for `feature_backward`.
KEPT = 7
_BY_SCALE, _BY_SHAPE, _VALUE, _FEATURE, _BY_GAIN, _BY_DEMAND, _DEMAND_GAIN = range(KEPT)


class SimpleChannels(NamedTuple):
    """Channels that have no frequency, and whose effects stay the same."""

    spend: PaddedMedia

    @classmethod
    def none(cls) -> "SimpleChannels":
        return cls(PaddedMedia(np.zeros((0, 0)), 0, False))


class GeneralChannels(NamedTuple):
    """The data of any channels. For one bought by reach, `spend` holds the frequency."""

    spend: PaddedMedia
    reach: np.ndarray  # laid out as `spend.padded`, if any channel has a frequency
    frequency_curve: np.ndarray  # [channel] the kind of its curve, or -1 if it has no frequency
    varies: np.ndarray  # [channel]
    patterns: np.ndarray  # [pattern, period]
    demand: np.ndarray  # [channel or none, series, period] in logs


@no_allocation
def _plain(inputs: SimpleChannels, *arguments: Any) -> None:
    respond(inputs.spend, *arguments)


@no_allocation
def _plain_backward(inputs: SimpleChannels, *arguments: Any) -> None:
    respond_backward(inputs.spend, *arguments)


@no_allocation
def _feature(
    inputs: GeneralChannels,
    c: int,
    row: np.ndarray,
    scratch: np.ndarray,
    kept: np.ndarray,
    out: np.ndarray,
) -> None:
    """Channel c's feature, `[series, period]`."""
    last = len(row) - (len(inputs.demand) > 0)
    own = row[: last - len(inputs.patterns)]
    if inputs.frequency_curve[c] < 0:
        respond(inputs.spend, c, own, scratch, kept, out)
    else:
        _reach_feature(inputs, c, own, kept, out)
    if inputs.varies[c]:
        gain, periods = scratch, out.shape[1]
        _gain(inputs.patterns, row[len(own) : last], gain)
        for g in range(len(out)):
            for t in range(periods):
                out[g, t] *= gain[t]
                kept[_FEATURE, g * periods + t] = out[g, t]
    for g in range(len(out) * (len(inputs.demand) > 0)):
        first, demand, elasticity = g * out.shape[1], inputs.demand[c, g], row[last]
        gains, slopes = kept[_DEMAND_GAIN, first:], kept[_BY_DEMAND, first:]
        for t in span(0, len(demand)):
            gains[t] = exp(elasticity * demand[t])
        for t in span(0, len(demand)):
            out[g, t] *= gains[t]
            slopes[t] = out[g, t] * demand[t]


@no_allocation
def _feature_backward(
    inputs: GeneralChannels,
    c: int,
    row: np.ndarray,
    kept: np.ndarray,
    d_out: np.ndarray,
    scratch: np.ndarray,
    d_row: np.ndarray,
) -> None:
    """Fills `d_row`, and may overwrite `d_out`."""
    last = len(row) - (len(inputs.demand) > 0)
    count, periods = last - len(inputs.patterns), d_out.shape[1]
    for j in range(count, len(row)):
        d_row[j] = 0
    for g in range(len(d_out) * (len(inputs.demand) > 0)):
        d_row[last] += dot(d_out[g], kept[_BY_DEMAND, g * periods :])
        for t in span(0, periods):
            d_out[g, t] *= kept[_DEMAND_GAIN, g * periods + t]
    if inputs.varies[c]:
        gain, d_log_gain = scratch, kept[_BY_GAIN, :periods]
        _gain(inputs.patterns, row[count:last], gain)
        fill(d_log_gain, 0.0)
        for g in range(len(d_out)):
            for t in range(periods):
                d_log_gain[t] += d_out[g, t] * kept[_FEATURE, g * periods + t]
                d_out[g, t] *= gain[t]
        for j in range(count, last):
            d_row[j] = dot(d_log_gain, inputs.patterns[j - count])
    if inputs.frequency_curve[c] < 0:
        respond_backward(inputs.spend, c, row[:count], kept, d_out, scratch, d_row[:count])
    else:
        _reach_feature_backward(inputs.spend, row[:count], kept, d_out, scratch, d_row[:count])


feature = by_type({SimpleChannels: _plain, GeneralChannels: _feature})
feature_backward = by_type({SimpleChannels: _plain_backward, GeneralChannels: _feature_backward})


@no_allocation
def _gain(patterns: np.ndarray, weights: np.ndarray, gain: np.ndarray) -> None:
    periods = span(0, patterns.shape[1])
    for t in periods:
        gain[t] = 0.0
    for j in range(len(weights)):
        for t in periods:
            gain[t] += weights[j] * patterns[j, t]
    for t in periods:
        gain[t] = exp(gain[t])


@no_allocation
def _reach_feature(
    inputs: GeneralChannels, c: int, row: np.ndarray, kept: np.ndarray, out: np.ndarray
) -> None:
    """adstock(reach × curve(frequency))."""
    lags, shape, scale = len(row) - 2, row[-2], row[-1]
    frequency, reach, kind = inputs.spend.padded[c], inputs.reach[c], inputs.frequency_curve[c]
    values, by_scale, by_shape = kept[_VALUE], kept[_BY_SCALE], kept[_BY_SHAPE]
    cells, log_scale = span(0, len(frequency)), math.log(scale)
    for t in cells:
        by_shape[t] = log(frequency[t]) - log_scale
    for t in cells:
        values[t] = exp(shape * by_shape[t]) if frequency[t] > 0 else 0.0
    for t in cells:
        value, slope = curve_at(kind, values[t])
        values[t] = reach[t] * value
        by_scale[t] = -reach[t] * slope * shape / scale
        by_shape[t] *= reach[t] * slope
    total, periods = total_weight(inputs.spend, row), out.shape[1]
    for g in range(len(out)):
        for t in span(0, periods):
            out[g, t] = 0
        for lag in range(lags):
            weight, past = row[lag] / total, values[g * (periods + lags - 1) + lags - 1 - lag :]
            for t in span(0, periods):
                out[g, t] += weight * past[t]


@no_allocation
def _reach_feature_backward(
    spend: PaddedMedia,
    row: np.ndarray,
    kept: np.ndarray,
    d_out: np.ndarray,
    scratch: np.ndarray,
    d_row: np.ndarray,
) -> None:
    lags, total = len(row) - 2, total_weight(spend, row)
    pad_cells(d_out, lags, scratch)
    d_cells = scratch[: len(scratch) - lags + 1]
    d_row[-2], d_row[-1], d_log_total = 0.0, 0.0, 0.0
    for lag in range(lags):
        first = lags - 1 - lag
        d_row[lag] = dot(d_cells, kept[_VALUE, first:]) / total
        d_row[-2] += dot(d_cells, kept[_BY_SHAPE, first:]) * row[lag] / total
        d_row[-1] += dot(d_cells, kept[_BY_SCALE, first:]) * row[lag] / total
        d_log_total -= d_row[lag] * row[lag]
    for lag in range(lags if spend.normalize else 0):
        d_row[lag] += d_log_total / total
