"""Layers that transform media, with parameters per channel."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchdemand.core.component import Component, copy_of
from torchdemand.core.param import Param
from torchdemand.core.shapes import broadcast_shapes
from torchdemand.errors import choose, one_of


class ChannelLayer(Component):
    """The base of adstocks and saturations. `Media` puts a channel axis before a `Param`'s own."""

    #: The parameters that are measured in the units of the media column.
    in_media_units: ClassVar[tuple[str, ...]] = ()

    def _batch_axes(self) -> int:
        """How many leading axes, for chains and draws, its parameters now have."""
        parts = (child for child in self.children() if isinstance(child, ChannelLayer | Param))
        return max([0, *(part._batch_axes() for part in parts)])

    def _check(self, channels: int) -> None:
        """Raise if the layer misuses the axes of its vector parameters."""


class LayerMix(nn.Module):
    """Different layers for different channels."""

    order: Tensor

    def __init__(self, layers: Sequence[tuple[ChannelLayer, list[int]]]) -> None:
        super().__init__()
        self.members = [members for _, members in layers]
        for layer, _ in layers:
            kind = type(layer).__name__.lower().removesuffix("adstock").removesuffix("saturation")
            taken = sum(name.rstrip("0123456789") == kind for name in self._modules)
            self.add_module(f"{kind}{taken + 1}" if taken or not kind else kind, layer)
        order = np.argsort(np.concatenate(self.members))
        self.register_buffer("order", torch.from_numpy(order), persistent=False)

    def gather(self, apply: Callable[[Any, list[int]], Tensor]) -> Tensor:
        """Join each layer's `[..., channel, n]` result, in channel order."""
        results = [apply(*pair) for pair in zip(self.children(), self.members, strict=True)]
        return in_channel_order(results, self.order, -2)

    def forward(self, x: Tensor) -> Tensor:
        """`[..., channel, n]` through each channel's own saturation."""
        return self.gather(lambda layer, members: layer(x[..., members, :]))


def in_channel_order(parts: list[Tensor], order: Tensor, axis: int) -> Tensor:
    """Join values for groups of channels. `order` is each channel's position among them all."""
    batch = broadcast_shapes(*(part.shape[:axis] for part in parts))
    joined = torch.cat([part.expand(*batch, *part.shape[axis:]) for part in parts], axis)
    return joined.index_select(axis, order)


def layers_for(
    what: str,
    choice: Any,
    named: Mapping[str, Callable[[], ChannelLayer]],
    base: type[ChannelLayer],
    channels: Sequence[str],
    unit: np.ndarray,
) -> Any:
    """The layer, or mix of layers, for a name, a module, or a dict of either by channel.

    Channels that a dict leaves out get the first of `named`.
    """
    by_channel = choice if isinstance(choice, Mapping) else dict.fromkeys(channels, choice)
    for channel in by_channel:
        one_of(f"channel in {what}", channel, channels)
    groups: dict[Any, list[int]] = {}
    for index, channel in enumerate(channels):
        chosen = by_channel.get(channel, next(iter(named)))
        groups.setdefault("none" if chosen is None else chosen, []).append(index)
    layers = []
    for chosen, members in groups.items():
        layer = chosen if isinstance(chosen, base) else choose(what, chosen, named)()
        names = [channels[index] for index in members]
        layers.append((_for_channels(layer, names, unit[members]), members))
    return layers[0][0] if len(layers) == 1 else LayerMix(layers)


def _for_channels(given: ChannelLayer, channels: Sequence[str], unit: np.ndarray) -> ChannelLayer:
    """A copy of a layer in which each parameter has a value for each channel."""
    layer, kind = copy_of(given), type(given).__name__
    children = dict(layer.named_children())
    for name in given.in_media_units:
        choose(f"parameter in {kind}.in_media_units", name, children)
    for name, child in children.items():
        if isinstance(child, ChannelLayer):
            setattr(layer, name, _for_channels(child, channels, unit))
        elif isinstance(child, Param):
            if "channel" in child.dims:
                raise ValueError(f"{kind}.{name} must not have a channel axis: Media adds it.")
            measure: Any = child.unit if child.dims else 1.0
            if name in given.in_media_units:
                measure = unit.reshape(-1, *[1] * len(child.dims))
            resized = child.resized({"channel": channels, **child.dims}, measure)
            resized.mask = None if child.mask is None else child.mask.expand(resized.shape).clone()
            setattr(layer, name, resized)
    if any(isinstance(child, Param) and child.dims for child in children.values()):
        layer._check(len(channels))
    return layer
