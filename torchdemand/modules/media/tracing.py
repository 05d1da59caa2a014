"""A media term as compiled trajectories take it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.jit.compiled import as_array
from torchdemand.modules.layer import in_channel_order
from torchdemand.modules.media.compiled import GeneralChannels, SimpleChannels
from torchdemand.modules.media.response import PaddedMedia, side_by_side
from torchdemand.modules.media.saturation import curve_kind, saturation_layers, shape_and_scale
from torchdemand.modules.term import Data


def traced_media(
    term: Any, data: Data, slots: Callable[[Tensor], np.ndarray]
) -> tuple[SimpleChannels | GeneralChannels, np.ndarray]:
    """The term's data, and where a tape holds each channel's settings, `[channel, setting]`."""
    layers, order = saturation_layers(term), term.grouped.argsort()
    curves = zip(*map(shape_and_scale, layers), strict=True)
    shape, scale = (in_channel_order([x[..., None] for x in each], order, -2) for each in curves)
    weights = term.weights(term.lag)
    settings = side_by_side(slots(weights), slots(shape[..., 0]), slots(scale[..., 0]))[0]

    names, changing = list(term.channel_specs), getattr(term, "effectiveness", None)
    varies = np.isin(names, changing.channels if changing else [])
    patterns = as_array(data["patterns"]) if changing else np.zeros((0, 0))
    if changing:
        rows = [changing.channels.index(name) if name in changing.channels else 0 for name in names]
        settings = np.hstack([settings, slots(changing.weights())[0, rows]])

    demand = np.zeros((0, 0, 0))
    if "demand" in data:
        demand, elasticities = as_array(data["demand"]), slots(term.followers.elasticities())
        settings = np.hstack([settings, elasticities.reshape(-1, 1)])

    def padded(by_spend: Tensor, key: str) -> PaddedMedia:
        cells = in_channel_order([by_spend, data.get(key, by_spend[:0])], order, -3)
        return PaddedMedia.of(cells, term.lags, curve_kind(layers[0]) or 0, term.normalize)

    by_reach = np.array([each.frequency is not None for each in term.channel_specs.values()])
    spend = padded(data["media"], "frequency")
    if not (changing or by_reach.any() or len(demand)):
        return SimpleChannels(spend), settings
    kinds = np.where(by_reach, curve_kind(layers[-1]) or 0, -1).astype(np.int64)
    reach = np.zeros((0, 0))
    if by_reach.any():
        reach = padded(torch.zeros_like(data["media"]), "reach").padded
    return GeneralChannels(spend, reach, kinds, varies, patterns, demand), settings
