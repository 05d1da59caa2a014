"""Whether a media term's columns and layers are sound, and whether its channels can be measured."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.data.collinearity import MAX_INFLATION, variance_inflation
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import Handled, listing, warn

_NEAR_ZERO, _HIGH = 0.2, 0.5  # of typical spend
_CUT_OFF = 0.05  # of the adstock's weight


def checked_amounts(panel: Panel, name: str) -> np.ndarray:
    """A checked media or spend column, `[series, period]`, with zero where there is no row."""
    values = panel.numbers(name)
    panel.reject(name, np.isnan(values), "is missing", "Put 0 where nothing was spent.")
    panel.reject(name, values < 0, "is negative", "Net refunds against the spend they correct.")
    return panel.spread(values, 0.0)


def check_weights(weights: Tensor) -> None:
    if not (((weights >= 0) & weights.isfinite()).all() and (weights.sum(-1) > 0).all()):
        raise ValueError("An adstock's weights must be finite, not negative, and not all zero.")


@torch.no_grad()
def check_curves(layer: Any, channels: int) -> None:
    points = constant([1e-200, 1e-100, 1.0]).expand(channels, -1)
    least, small, usual = layer(points).abs().unbind(-1)
    if ((least > 0.01 * usual) & (least > 0.99 * small)).any():
        raise ValueError("A saturation curve must be zero at zero spend. Subtract its value there.")


def warn_if_weak(channels: list[str], scaled: np.ndarray, present: np.ndarray, idle: bool) -> None:
    """Warn of channels that are collinear, and of channels whose spend is never near zero.

    The intervals of channels that may be `idle` allow for that, unless their spend is always high.
    """
    names = np.array(channels, dtype=object)
    centred = (scaled - masked_mean(scaled, present)[..., None])[:, present]
    confounded = names[variance_inflation(centred)[0] > MAX_INFLATION]
    if len(confounded):
        warn(
            f"Channels {listing(confounded, 20)} are collinear: they move together, so the split "
            "of their joint effect rests on the priors. Consider adding them into one channel.",
            checked=True,
        )
    always_on = names[
        np.quantile(scaled[:, present], 0.02, axis=1) > (_HIGH if idle else _NEAR_ZERO)
    ]
    if len(always_on):
        warn(
            Handled(
                f"Channels {listing(always_on, 20)} are never near zero, so their ROI rests on the "
                "assumed shape of the curve below the spend seen. Marginal ROI is safer."
            )
        )


def truncation_notes(channels: list[str], weights: Tensor, lags: int) -> list[str]:
    """A note on the channels whose `[..., channel, lag]` weights likely go on well past `lags`."""
    weights = weights.reshape(-1, *weights.shape[-2:])
    beyond = weights[..., lags:].sum(-1) / weights.sum(-1)
    likely = ((beyond > _CUT_OFF).double().mean(0) > 2 / 3).tolist()
    names = [name for name, flag in zip(channels, likely, strict=True) if flag]
    if lags == 1 or not names:
        return []
    problem = f"The carry-over of {listing(names)} is cut short by lags={lags}"
    return [f"{problem}, which understates ROI. Raise lags."]
