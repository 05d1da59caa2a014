"""Saturation layers: diminishing returns to media."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdemand.core.overrides import overrides
from torchdemand.core.param import Param
from torchdemand.core.prior import Prior
from torchdemand.modules.layer import ChannelLayer, LayerMix
from torchdemand.modules.media.response import HILL, LOGISTIC, WEIBULL
from torchdemand.priors import Gamma, LogNormal


class Saturation(ChannelLayer):
    """A response curve with `s(0) = 0`. A subclass declares parameters and defines `curve`.

    Attributes:
        in_media_units: the names of the parameters that are measured in the media column's units.
    """

    def curve(self, x: Tensor) -> Tensor:
        """`s(x)`, which must rise from zero.

        Args:
            x: positive, in multiples of typical spend. It broadcasts against the parameters.
        """
        raise NotImplementedError(f"{type(self).__name__} must define curve(x).")

    def forward(self, x: Tensor) -> Tensor:
        """The curve at x, `[..., channel, n]`. Zero gives exactly zero, with finite gradients.

        Args:
            x: media in multiples of typical spend, zero or more.
        """
        x = x[(None,) * (self._batch_axes() + 2 - x.dim())].movedim(-1, 0)
        # Many curves have an infinite slope at zero, so they are never evaluated there.
        on = x.detach().sign()
        return (self.curve(x + (1 - on)) * on).movedim(0, -1)


class _ShapeAndScale(Saturation):
    in_media_units = ("scale",)

    def __init__(self, shape: Prior | None = None, scale: Prior | None = None) -> None:
        super().__init__()
        self.shape = Param(prior=shape or LogNormal(0.0, 0.35), signs=1)
        self.scale = Param(prior=scale or LogNormal(0.2, 0.7, relative=True), signs=1)


class WeibullSaturation(_ShapeAndScale):
    """`s(x) = 1 - exp(-(x / scale)^shape)`: concave if `shape <= 1`, S-shaped above.

    The paper's symbols are k for `shape` and λ for `scale`.

    Args:
        shape: the prior of the exponent. None is `LogNormal(0, 0.35)`.
        scale: the prior of the media that earn 63% of the ceiling, in the column's units. None is
            `LogNormal(0.2, 0.7, relative=True)`, in multiples of typical spend.
    """

    def curve(self, x: Tensor) -> Tensor:
        return -torch.expm1(-((x / self.scale()) ** self.shape()))


class HillSaturation(_ShapeAndScale):
    """`s(x) = 1 / (1 + (scale / x)^shape)`, which is one half at `x = scale`.

    Args:
        shape: the prior of the exponent. Above 1 it gives an S shape. None is `LogNormal(0, 0.35)`.
        scale: the prior of the media that earn half the ceiling, in the column's units. None is
            `LogNormal(0.2, 0.7, relative=True)`, in multiples of typical spend.
    """

    def curve(self, x: Tensor) -> Tensor:
        return (self.shape() * (x.log() - self.scale().log())).sigmoid()


class LogisticSaturation(Saturation):
    """`s(x) = (1 - exp(-2x / scale)) / (1 + exp(-2x / scale)) = tanh(x / scale)`.

    Args:
        scale: the prior of the media that earn 76% of the ceiling, in the column's units. None is
            `LogNormal(0.3, 0.7, relative=True)`, in multiples of typical spend.
    """

    in_media_units = ("scale",)

    def __init__(self, scale: Prior | None = None) -> None:
        super().__init__()
        self.scale = Param(prior=scale or LogNormal(0.3, 0.7, relative=True), signs=1)

    def curve(self, x: Tensor) -> Tensor:
        return (x / self.scale()).tanh()


class NoSaturation(Saturation):
    """`s(x) = x`."""

    def curve(self, x: Tensor) -> Tensor:
        return x

    def forward(self, x: Tensor) -> Tensor:
        return x


_COMPILED = {WeibullSaturation: WEIBULL, HillSaturation: HILL, LogisticSaturation: LOGISTIC}


def curve_kind(layer: Any) -> int | None:
    """Which built-in curve a saturation layer is, if any."""
    plain = (k for base, k in _COMPILED.items() if not overrides(layer, base, "forward", "curve"))
    return next(plain, None)


def shape_and_scale(layer: Any) -> tuple[Tensor, Tensor]:
    scale = layer.scale()
    return 1 + 0 * scale if curve_kind(layer) == LOGISTIC else layer.shape(), scale


def saturation_layers(term: Any) -> list[Any]:
    """A `Media` term's curves: for the channels without a frequency, then for those with one."""
    layers = [term.saturation] if hasattr(term, "saturation") else []
    return layers + ([term.frequency.curve] if hasattr(term, "frequency") else [])


def is_linear(layer: Any, channels: int) -> list[bool]:
    """For each channel, whether it has no curve."""
    if not isinstance(layer, LayerMix):
        return [isinstance(layer, NoSaturation)] * channels
    pairs = zip(layer.children(), layer.members, strict=True)
    linear = {i for each, members in pairs if isinstance(each, NoSaturation) for i in members}
    return [index in linear for index in range(channels)]


SATURATIONS: dict[str, type[ChannelLayer]] = {
    "weibull": WeibullSaturation,
    "hill": HillSaturation,
    "logistic": LogisticSaturation,
    "none": NoSaturation,
}

# A prior on ROI leaves the ceiling free, so a curve that is flat over the spend seen could absorb
# any part of the baseline. These priors make such a curve rarer.
POOLED_SATURATIONS: dict[str, Callable[[], ChannelLayer]] = {
    **SATURATIONS,
    "weibull": lambda: WeibullSaturation(LogNormal(0.1, 0.3), LogNormal(0.4, 0.5, relative=True)),
    "hill": lambda: HillSaturation(LogNormal(0.1, 0.3), LogNormal(0.2, 0.5, relative=True)),
    "logistic": lambda: LogisticSaturation(LogNormal(0.5, 0.5, relative=True)),
}
# About the same shapes with a thinner tail. A near step can fit one odd event, and traps a chain.
IDLE_SATURATIONS = POOLED_SATURATIONS | {
    "weibull": lambda: WeibullSaturation(Gamma(12.0, 10.4), LogNormal(0.4, 0.5, relative=True)),
    "hill": lambda: HillSaturation(Gamma(12.0, 10.4), LogNormal(0.2, 0.5, relative=True)),
}


def _s_shaped() -> tuple[LogNormal, LogNormal]:
    """A first exposure often does less than a second, so the curve is likely S-shaped."""
    return LogNormal(math.log(2), 0.45), LogNormal(0.0, 0.6, relative=True)


FREQUENCY_SATURATIONS = SATURATIONS | {
    "hill": lambda: HillSaturation(*_s_shaped()),
    "weibull": lambda: WeibullSaturation(*_s_shaped()),
}
