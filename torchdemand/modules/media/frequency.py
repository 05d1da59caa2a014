"""Channels that are bought as reach and frequency."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdemand.core.component import constant
from torchdemand.data.panel import Panel
from torchdemand.modules.layer import layers_for
from torchdemand.modules.media.channels import Channel
from torchdemand.modules.media.saturation import FREQUENCY_SATURATIONS, Saturation


class Frequency(nn.Module):
    """curve(frequency): the effect of reaching one person, as a share of the most that it can be.

    The curves are Hill's, unless `saturation` names another for the channel.
    """

    usual: Tensor  # [channel, 1, 1] the mean frequency

    def __init__(self, channels: list[Channel], panel: Panel, saturation: Any) -> None:
        super().__init__()
        self.channels = channels
        names = [each.name for each in channels]
        values = [_checked(each, panel) for each in channels]
        usual = np.array([each[each > 0].mean() for each in values])
        self.register_buffer("usual", constant(usual[:, None, None]))
        given = saturation if isinstance(saturation, Mapping) else {}
        chosen = {name: given.get(name, "hill") for name in names}
        self.curve = layers_for(
            "saturation", chosen, FREQUENCY_SATURATIONS, Saturation, names, usual
        )

    def prepare(self, panel: Panel) -> Tensor:
        for channel in self.channels:
            _checked(channel, panel)
        values = torch.stack([panel[str(each.frequency)] for each in self.channels])
        return values.nan_to_num(0.0) / self.usual

    def forward(self, scaled: Tensor) -> Tensor:
        """The curves at the frequencies from `prepare`, `[..., channel, series, period]`."""
        return self.curve(scaled.flatten(-2)).unflatten(-1, scaled.shape[-2:])


def _checked(channel: Channel, panel: Panel) -> np.ndarray:
    """The channel's frequency in each row. It may be blank where nobody was reached."""
    name, reached = str(channel.frequency), panel.numbers(channel.exposure) > 0
    values = panel.numbers(name)
    remedy = "Frequency is impressions over reach."
    panel.reject(name, values < 0, "is negative", remedy)
    panel.reject(name, reached & ~(values > 0), "is zero or blank beside a reach", remedy)
    return np.where(reached, values, 0.0)
