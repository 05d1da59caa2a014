"""Carry-over and the Weibull curve in one compiled pass: the default media transform, on the CPU.

As separate torch operations they pass over the data some twenty times, which is half of a
sampler's time.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchdemand.core.algebra import dot
from torchdemand.core.compiled import as_array, compiled, span
from torchdemand.core.elementary import exp, log
from torchdemand.core.threads import share

_TILE = 512  # cells whose lags stay in the cache while every draw reads them
_ZERO = 1e-300


class CarriedWeibull(torch.autograd.Function):
    """1 - exp(-(Σ_lag weight lagged / scale)^shape), `[..., channel, series, period]`.

    It takes `lagged` `[channel, lag, series, period]`, `weights` `[..., channel, lag]`, `shape` and
    `scale` `[..., channel]`, and whether to divide the weights by their sum.
    """

    @staticmethod
    def forward(
        ctx: Any, lagged: Tensor, weights: Tensor, shape: Tensor, scale: Tensor, normalize: bool
    ) -> Tensor:
        channels, lags, *ctx.cells = lagged.shape
        ctx.batch = np.broadcast_shapes(weights.shape[:-1], shape.shape, scale.shape)
        joined = np.empty((*ctx.batch, lags + 2))
        joined[..., :-2], joined[..., -2], joined[..., -1] = map(as_array, (weights, shape, scale))
        ctx.inputs = (
            as_array(lagged).reshape(channels, lags, -1),
            joined.reshape(-1, channels, lags + 2),
            normalize,
        )
        out = np.empty((len(ctx.inputs[1]), channels, ctx.inputs[0].shape[-1]))
        ctx.slopes = np.empty((2 * any(ctx.needs_input_grad), *out.shape))
        share(_forward, channels, 6 * out.size, *ctx.inputs, ctx.slopes, out)
        return torch.from_numpy(out.reshape(*ctx.batch, *ctx.cells)).to(lagged.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (lagged, joined, _), wanted = ctx.inputs, ctx.needs_input_grad[0]
        channels, lags, cells = lagged.shape
        d_out = as_array(grad).reshape(-1, channels, cells)
        d_lagged, d_joined = np.empty((channels, lags, cells * wanted)), np.empty_like(joined)
        share(
            _backward, channels, 2 * d_out.size, *ctx.inputs, ctx.slopes, d_out, d_lagged, d_joined
        )
        d_joined = d_joined.reshape(*ctx.batch, -1)
        return (
            torch.from_numpy(d_lagged).unflatten(-1, ctx.cells) if wanted else None,
            *map(torch.from_numpy, (d_joined[..., :-2], d_joined[..., -2], d_joined[..., -1])),
            None,
        )


@compiled
def _weights(joined: np.ndarray, c: int, normalize: bool) -> tuple[np.ndarray, np.ndarray]:
    """Weights that give the stock in multiples of the scale, and what they were divided by."""
    weights, divisor = np.empty((len(joined), joined.shape[-1] - 2)), np.empty(len(joined))
    for draw in range(len(joined)):
        row = joined[draw, c]
        divisor[draw] = row[-1] * (row[:-2].sum() if normalize else 1.0)
        for lag in range(len(row) - 2):
            weights[draw, lag] = row[lag] / divisor[draw]
    return weights, divisor


@compiled
def _tile(lagged: np.ndarray, first: int) -> np.ndarray:
    tile = np.empty((len(lagged), min(_TILE, lagged.shape[1] - first)))
    for lag in range(len(lagged)):
        past = lagged[lag, first:]
        for t in span(0, tile.shape[1]):
            tile[lag, t] = past[t]
    return tile


@compiled
def _forward(
    start: int,
    stop: int,
    lagged: np.ndarray,
    joined: np.ndarray,
    normalize: bool,
    slopes: np.ndarray,  # by the stock and by the shape, or empty
    out: np.ndarray,
) -> None:
    log_x, power = np.empty(_TILE), np.empty(_TILE)
    for c in range(start, stop):
        weights, _ = _weights(joined, c, normalize)
        for first in range(0, lagged.shape[-1], _TILE):
            stock = np.dot(weights, _tile(lagged[c], first))
            cells = span(0, stock.shape[1])
            for draw in range(len(joined)):
                x, y, shape = stock[draw], out[draw, c, first:], joined[draw, c, -2]
                # Short loops, so that the processor can overlap one cell's work with the next.
                for t in cells:
                    log_x[t] = log(x[t])
                for t in cells:
                    power[t] = 0.0 if x[t] < _ZERO else exp(shape * log_x[t])
                for t in cells:
                    survival = exp(-power[t])
                    y[t], power[t] = 1 - survival, 0.0 if survival < _ZERO else power[t] * survival
                if len(slopes):
                    by_stock, by_shape = slopes[0, draw, c, first:], slopes[1, draw, c, first:]
                    for t in cells:
                        by_stock[t] = power[t] * shape / max(x[t], _ZERO)
                        by_shape[t] = power[t] * log_x[t]


@compiled
def _backward(
    start: int,
    stop: int,
    lagged: np.ndarray,
    joined: np.ndarray,
    normalize: bool,
    slopes: np.ndarray,
    d_out: np.ndarray,
    d_lagged: np.ndarray,  # or empty
    d_joined: np.ndarray,
) -> None:
    draws, lags = len(joined), lagged.shape[1]
    for c in range(start, stop):
        weights, divisor = _weights(joined, c, normalize)
        d_weights, d_shape = np.zeros((draws, lags)), np.zeros(draws)
        for first in range(0, lagged.shape[-1], _TILE):
            tile = _tile(lagged[c], first)
            d_stock = np.empty((draws, tile.shape[1]))
            for draw in range(draws):
                by_stock, by_shape = slopes[0, draw, c, first:], slopes[1, draw, c, first:]
                d_y, total = d_out[draw, c, first:], 0.0
                for t in span(0, tile.shape[1]):
                    d_stock[draw, t] = d_y[t] * by_stock[t]
                    total += d_y[t] * by_shape[t]
                d_shape[draw] += total
            product = np.dot(d_stock, tile.T)
            for draw in range(draws):
                for lag in range(lags):
                    d_weights[draw, lag] += product[draw, lag]
            if d_lagged.size:
                product = np.dot(weights.T, d_stock)
                for lag in range(lags):
                    for t in range(tile.shape[1]):
                        d_lagged[c, lag, first + t] = product[lag, t]
        for draw in range(draws):
            scale, row = joined[draw, c, -1], d_joined[draw, c]
            d_log = dot(weights[draw], d_weights[draw])
            row[-2], row[-1] = d_shape[draw], -d_log / scale
            for lag in range(lags):
                row[lag] = (d_weights[draw, lag] - normalize * d_log * scale) / divisor[draw]
