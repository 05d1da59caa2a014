"""Effects that change over time."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchdemand.core.param import Param
from torchdemand.data.panel import Panel
from torchdemand.priors import LogNormal, Normal, StudentT

_WAVES_PER_YEAR, _MOST_WAVES = 2, 12
_TREND, _WANDER = 0.15, 0.1  # the priors' scales, in log effect per year


class Effectiveness(nn.Module):
    """log gain[t] = trend × years + wander Σ_k wave[k] cos(π k t / T) / k, with a mean of zero.

    The sum is the slow part of a random walk. The priors shrink both parts, and the trend's heavy
    tails still let a channel wear out. Outside the training data the gain holds its nearest value.
    """

    def __init__(self, channels: list[str], panel: Panel) -> None:
        super().__init__()
        self.channels, self.timeline = channels, panel.timeline
        self.years = panel.shape[1] / panel.timeline.periods_per_year
        count = int(np.clip(round(_WAVES_PER_YEAR * self.years), 2, _MOST_WAVES))
        dims = {"channel": channels}
        self.trend = Param(dims, prior=StudentT(2.0, 0.0, _TREND))
        self.wander = Param(dims, prior=LogNormal(math.log(_WANDER), 0.8), signs=1)
        self.wave = Param({**dims, "wave": range(1, count + 1)}, prior=Normal(0.0, 1.0))

    def prepare(self, panel: Panel) -> Tensor:
        """The patterns that `weights` multiply, `[pattern, period]`."""
        length = self.timeline.length
        position = panel.timeline.positions_on(self.timeline)
        share = (position.clip(0, length - 1) + 0.5) / length
        turns = np.pi * np.arange(1, self.wave.shape[-1] + 1)[:, None]
        waves = math.sqrt(2 * self.years) * np.cos(turns * share) / turns
        return panel.tensor(np.vstack([self.years * (share - 0.5), waves]))

    def weights(self) -> Tensor:
        """The weight of the trend and of each wave in the log gain, `[..., channel, pattern]`."""
        return torch.cat([self.trend()[..., None], self.wander()[..., None] * self.wave()], -1)

    def forward(self, patterns: Tensor) -> Tensor:
        """The gain, `[..., channel, period]`."""
        return (self.weights() @ patterns).exp()
