"""The size of the market that media work in."""

import numpy as np
import torch
from torch import Tensor, nn

from torchdemand.data.panel import Panel
from torchdemand.data.timeline import Timeline
from torchdemand.modules.baseline.growth import Growth

_SLIGHT = 1.5  # a change in log sales below which fixed curves do as well
_LEAST = 0.05


class Market(nn.Module):
    """A smooth curve through each series' sales, with a mean of one.

    A business of twice the size is taken to get twice the effect from twice the spend, as a region
    of twice the size is.
    """

    def __init__(self, panel: Panel, target: str) -> None:
        super().__init__()
        self.timeline, years = panel.timeline, self._years(panel, panel.timeline)
        self.growth = Growth(panel.array(target), years, _SLIGHT, tamed=True)
        self.changes = bool(self.growth(torch.from_numpy(years)).log().abs().max() > _LEAST)

    def forward(self, panel: Panel) -> Tensor:
        """`[series, period]`."""
        return self.growth(panel.tensor(self._years(panel, self.timeline))) ** int(self.changes)

    @staticmethod
    def _years(panel: Panel, training: Timeline) -> np.ndarray:
        position = panel.timeline.positions_on(training)
        return (position - training.length / 2) / training.periods_per_year
