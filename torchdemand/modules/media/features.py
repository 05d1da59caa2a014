"""How a media term computes its features: adstock, saturation, and gains that vary over time."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core.jit.compiled import enabled
from torchdemand.core.runtime import FIRST_ORDER
from torchdemand.modules.layer import in_channel_order
from torchdemand.modules.media.response import Response
from torchdemand.modules.media.saturation import curve_kind, shape_and_scale
from torchdemand.modules.term import Data


def media_features(term: Any, data: Data, may_compile: bool) -> Tensor:
    """`[..., channel, series, period]`. The compiled kernel gives first derivatives only."""
    weights = term.weights(term.lag)
    if hasattr(term, "frequency"):
        count = len(data["media"])  # of the channels that have no frequency
        of_media, of_reach = weights[..., term.grouped, :].tensor_split([count], -2)
        parts = [_responses(term, data["media"], of_media, may_compile)] if count else []
        parts += [_adstocked(term, data["reach"] * term.frequency(data["frequency"]), of_reach)]
        features = in_channel_order(parts, term.grouped.argsort(), -3)
    else:
        features = _responses(term, data["media"], weights, may_compile)
    if "gain" in data:
        features = features * data["gain"]
    if "demand" in data:
        features = features * term.followers(data["demand"])
    if not hasattr(term, "effectiveness"):
        return features
    varying = term.effectiveness(data["patterns"]).unbind(-2)
    gains = dict(zip(term.effectiveness.channels, varying, strict=True))
    steady = torch.ones_like(varying[0])
    by_channel = torch.stack([gains.get(name, steady) for name in term.channel_specs], -2)
    return features * by_channel[..., None, :]


def _responses(term: Any, media: Tensor, weights: Tensor, may_compile: bool) -> Tensor:
    """The features of the channels that have no frequency."""
    cells, kind = media.shape[-2:], curve_kind(term.saturation)
    if not term.adstock_first:
        effects = term.saturation(media.flatten(-2)).unflatten(-1, cells)
        return _adstocked(term, effects, weights)
    if may_compile and enabled() and media.is_cpu and kind is not None and FIRST_ORDER.get():
        curve = shape_and_scale(term.saturation)
        return Response.apply(media, weights, *curve, kind, term.normalize)
    weights = _normalized(term, weights)
    # One matrix product per channel serves all draws, with no copy of the lagged data for each.
    by_channel = weights.reshape(-1, *weights.shape[-2:]).transpose(0, 1)
    lagged = torch.stack(_at_each_lag(media, term.lags), 1).flatten(-2)  # [channel, lag, cell]
    adstock = torch.bmm(by_channel, lagged).transpose(0, 1).reshape(*weights.shape[:-1], -1)
    return term.saturation(adstock).unflatten(-1, cells)


def _adstocked(term: Any, effects: Tensor, weights: Tensor) -> Tensor:
    """Each period's effects, spread over the periods that follow."""
    lagged = _at_each_lag(effects, term.lags)
    pairs = zip(_normalized(term, weights).unbind(-1), lagged, strict=True)
    return sum((w[..., None, None] * x for w, x in pairs), weights.new_zeros(()))


def _normalized(term: Any, weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True) if term.normalize else weights


def _at_each_lag(x: Tensor, lags: int) -> list[Tensor]:
    """Views of x that are 0, 1, ... periods late, with zeros before the first period."""
    padded = pad(x, (lags - 1, 0))
    return [padded.narrow(-1, lags - 1 - lag, x.shape[-1]) for lag in range(lags)]
