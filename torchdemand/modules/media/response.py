"""Carry-over and a built-in saturation curve in one compiled pass, for the CPU.

As separate torch operations they pass over the data some twenty times, which is half of a
sampler's time. Each curve is a function of the power (adstock / scale)^shape. A channel's `row` of
settings holds its adstock weights, and then its curve's shape and scale.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchdemand.core.jit.algebra import dot
from torchdemand.core.jit.compiled import (
    as_array,
    cached_separately,
    compiled,
    falling_back,
    inlined,
    no_allocation,
    span,
)
from torchdemand.core.jit.elementary import exp, log
from torchdemand.core.jit.threaded import run_in_threads

WEIBULL, HILL, LOGISTIC = range(3)
NANOSECONDS = 8  # per channel and cell, with the gradient

_ZERO = 1e-300


class PaddedMedia(NamedTuple):
    """The media, padded with zeros for the lags, and the form of the response."""

    padded: np.ndarray  # [channel, position]: each series after `lags - 1` zeros, then as many more
    curve: int  # WEIBULL, HILL or LOGISTIC
    normalize: bool

    @classmethod
    def of(cls, media: Tensor, lags: int, curve: int, normalize: bool) -> "PaddedMedia":
        channels, series, periods = media.shape
        padded = np.zeros((channels, series * (periods + lags - 1) + lags - 1))
        _unpadded(padded, series, lags)[:] = as_array(media)
        return cls(padded, curve, normalize)


def side_by_side(weights: np.ndarray, shape: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The settings of each channel as one row, `[..., channel, lags + 2]`."""
    batch = np.broadcast_shapes(weights.shape[:-1], shape.shape, scale.shape)
    settings = np.empty((*batch, weights.shape[-1] + 2), weights.dtype)
    settings[..., :-2], settings[..., -2], settings[..., -1] = weights, shape, scale
    return settings


class Response(torch.autograd.Function):
    """The features, `[..., channel, series, period]`, of `media`, which has no batch axes.

    `weights` is `[..., channel, lag]`, and `shape` and `scale` are `[..., channel]`.
    """

    @staticmethod
    def forward(
        ctx: Any, media: Tensor, weights: Tensor, shape: Tensor, scale: Tensor, *form: Any
    ) -> Tensor:
        settings = side_by_side(*map(as_array, (weights, shape, scale)))
        ctx.shapes = settings.shape, media.shape
        ctx.spend = PaddedMedia.of(media, weights.shape[-1], *form)
        ctx.settings = settings.reshape(-1, *settings.shape[-2:])
        out = np.empty((len(ctx.settings), *media.shape))
        kept = len(out) if any(ctx.needs_input_grad) else 0
        ctx.slopes = np.empty((kept, len(media), 2, ctx.spend.padded.shape[1]))
        run_in_threads(
            _forward, len(media), NANOSECONDS * out.size, ctx.spend, ctx.settings, ctx.slopes, out
        )
        return torch.from_numpy(out.reshape(*settings.shape[:-2], *media.shape)).to(media.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (channels, series, _), wanted = ctx.shapes[1], ctx.needs_input_grad[0]
        d_out = as_array(grad).reshape(-1, *ctx.shapes[1])
        d_settings = np.empty_like(ctx.settings)
        d_padded = np.zeros((channels, ctx.spend.padded.shape[1] * wanted))
        arguments = ctx.spend, ctx.settings, ctx.slopes, d_out, d_settings, d_padded
        run_in_threads(_backward, channels, 2 * d_out.size, *arguments)
        d_settings, lags = d_settings.reshape(ctx.shapes[0]), d_settings.shape[-1] - 2
        d_media = torch.from_numpy(_unpadded(d_padded, series, lags)) if wanted else None
        d_row = torch.from_numpy(d_settings)
        return d_media, d_row[..., :-2], d_row[..., -2], d_row[..., -1], None, None


def _unpadded(padded: np.ndarray, series: int, lags: int) -> np.ndarray:
    body = padded[:, : padded.shape[1] - lags + 1]
    return body.reshape(len(padded), series, -1)[..., lags - 1 :]


@falling_back
@compiled
def _forward(
    start: int,
    stop: int,
    spend: PaddedMedia,
    settings: np.ndarray,
    slopes: np.ndarray,
    out: np.ndarray,
) -> None:
    scratch, unused_slopes = np.empty(spend.padded.shape[1]), np.empty((2, spend.padded.shape[1]))
    for c in range(start, stop):
        for draw in range(len(settings)):
            kept = slopes[draw, c] if len(slopes) else unused_slopes
            respond(spend, c, settings[draw, c], scratch, kept, out[draw, c])


@falling_back
@compiled
def _backward(
    start: int,
    stop: int,
    spend: PaddedMedia,
    settings: np.ndarray,
    slopes: np.ndarray,
    d_out: np.ndarray,
    d_settings: np.ndarray,
    d_padded: np.ndarray,  # or empty
) -> None:
    d_adstock, lags = np.empty(spend.padded.shape[1]), settings.shape[-1] - 2
    for c in range(start, stop):
        for draw in range(len(settings)):
            row, kept = settings[draw, c], slopes[draw, c]
            respond_backward(spend, c, row, kept, d_out[draw, c], d_adstock, d_settings[draw, c])
            for lag in range(lags if d_padded.size else 0):
                weight = row[lag] / (row[-1] * total_weight(spend, row))
                d_past = d_padded[c, lags - 1 - lag :]
                for t in span(0, len(d_adstock) - lags + 1):
                    d_past[t] += weight * d_adstock[t]


@no_allocation
def total_weight(spend: PaddedMedia, row: np.ndarray) -> float:
    """The sum of the adstock weights if they are to be normalised, and otherwise one."""
    total = 0.0
    for lag in range(len(row) - 2):
        total += row[lag]
    return total if spend.normalize else 1.0


@cached_separately
def respond(
    spend: PaddedMedia,
    c: int,
    row: np.ndarray,
    power: np.ndarray,
    slopes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Channel c's feature, and its `slopes` by the adstock and the shape. `power` is work space."""
    lags = len(row) - 2
    shape = row[-2]
    divisor = row[-1] * total_weight(spend, row)  # gives the adstock in multiples of the scale
    media = spend.padded[c]
    adstock = slopes[0]
    log_adstock = slopes[1]
    cells = span(0, len(media) - lags + 1)
    for t in cells:
        adstock[t] = 0
    # Four lags at a time, since storing the sum costs more than the products.
    for lag in range(0, lags - 3, 4):
        w0 = row[lag]
        w1 = row[lag + 1]
        w2 = row[lag + 2]
        w3 = row[lag + 3]
        last = lags - 1 - lag
        x0 = media[last:]
        x1 = media[last - 1 :]
        x2 = media[last - 2 :]
        x3 = media[last - 3 :]
        for t in cells:
            adstock[t] += w0 * x0[t] + w1 * x1[t] + (w2 * x2[t] + w3 * x3[t])
    for lag in range(lags - lags % 4, lags):
        w0, x0 = row[lag], media[lags - 1 - lag :]
        for t in cells:
            adstock[t] += w0 * x0[t]
    # Short loops, so that the processor can overlap one cell's work with the next.
    log_divisor = math.log(divisor)
    for t in cells:
        log_adstock[t] = log(adstock[t]) - log_divisor
    for t in cells:
        power[t] = 0.0 if adstock[t] < _ZERO else exp(shape * log_adstock[t])
    for t in cells:
        value, slope = curve_at(spend.curve, power[t])
        power[t], log_adstock[t] = value, slope * log_adstock[t]
        adstock[t] = slope * shape * divisor / max(adstock[t], _ZERO)
    for g in range(len(out)):
        values = power[g * (out.shape[1] + lags - 1) :]
        for t in span(0, out.shape[1]):
            out[g, t] = values[t]


@inlined
def curve_at(curve: int, power: float) -> tuple[float, float]:
    """The response, and its slope by the power's log."""
    if curve == HILL:
        rest = 1 / (1 + power)
        return power * rest, power * rest * rest
    if curve == WEIBULL:
        rest = exp(-power)
        return 1 - rest, 0.0 if rest < _ZERO else power * rest
    value = 2 / (1 + exp(-2 * power)) - 1
    return value, power * (1 - value * value)


@no_allocation
def pad_cells(cells: np.ndarray, lags: int, flat: np.ndarray) -> None:
    """`[series, period]` in one row, with `lags - 1` zeros after each series."""
    periods = cells.shape[1]
    for g in range(len(cells)):
        values = flat[g * (periods + lags - 1) :]
        for t in span(0, periods):
            values[t] = cells[g, t]
        for t in range(periods, periods + lags - 1):
            values[t] = 0


@cached_separately
def respond_backward(
    spend: PaddedMedia,
    c: int,
    row: np.ndarray,
    slopes: np.ndarray,
    d_out: np.ndarray,
    d_adstock: np.ndarray,
    d_row: np.ndarray,
) -> None:
    """The gradient of `respond` by the settings, in `d_row`. It also overwrites `d_adstock`."""
    lags = len(row) - 2
    divisor = row[-1] * total_weight(spend, row)
    count, d_log = len(d_adstock) - lags + 1, 0.0
    pad_cells(d_out, lags, d_adstock)
    d_row[-2] = dot(d_adstock[:count], slopes[1])
    for t in span(0, count):
        d_adstock[t] *= slopes[0, t]
    for lag in range(lags):
        d_row[lag] = dot(d_adstock[:count], spend.padded[c, lags - 1 - lag :]) / divisor
        d_log += d_row[lag] * row[lag]
    for lag in range(lags if spend.normalize else 0):
        d_row[lag] -= d_log * row[-1] / divisor
    d_row[-1] = -d_log / row[-1]
