"""Weekly seasonality as one cosine plus a random effect for each week of the year."""

import math
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.param import SERIES, Param
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_flag
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, Term
from torchdemand.priors import HalfNormal, LogNormal, RootInverseGamma
from torchdemand.priors.circular import Circular
from torchdemand.priors.regression import SeriesScale

_WEEKS = 52
# The medians of the scales that can shrink, whose long tails leave a strong season alone.
_AMPLITUDE, _WEEK_SCALE, _SPREAD = 0.04, 0.02, 1.2


class CyclicSeason(Term):
    """`amplitude cos(2π (s - peak) / seasons) + week[s]` by series, with `week ~ N(0, scale²)`.

    With dates, `s` is the ISO week, and week 53 counts as 52; with monthly dates it is the month.
    Numbered periods repeat every `period`, by default 52, with period 1 in season 1. The paper's
    symbols are α₁, α₂ and η. Its sign of α₁ is folded into the peak.

    Args:
        period: for numbered time, the periods in a year.
        shrink: let each series' cycle and weeks shrink to nothing. The paper's priors leave the
            amplitude nearly free, and keep `scale` above about 0.1.
    """

    capabilities = ("season", "cycle")
    series_axes: ClassVar = {}

    def __init__(self, period: float | None = None, *, shrink: bool = False) -> None:
        super().__init__()
        self.period, self.shrink = period, check_flag("shrink", shrink)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        timeline = panel.timeline
        if self.period is not None and (timeline.unit != "number" or not self.period > 2):
            raise DataError(
                "period must exceed 2, and is only for a numbered time column, unlike "
                f"{panel.time!r}."
            )
        self.seasons = 12 if timeline.unit == "month" else round(self.period or _WEEKS)
        series = {SERIES: panel.series}
        of_amplitude: Prior = HalfNormal(1.0, relative=True)
        of_scale: Prior = RootInverseGamma(5 / 2, 0.15 / 2, relative=True)
        if self.shrink:
            of_amplitude = SeriesScale(LogNormal(math.log(_AMPLITUDE), _SPREAD, relative=True))
            of_scale = LogNormal(math.log(_WEEK_SCALE), _SPREAD, relative=True)
        self.amplitude = Param(series, prior=of_amplitude, signs=1, unit=target.unit, init=0.05)
        self.peak = Param(series, prior=Circular(), period=self.seasons)
        labels = list(range(1, self.seasons + 1))
        prior = SeriesScale(of_scale)
        by_season = series | {"season": labels}
        self.week = Param(by_season, prior=prior, unit=target.unit[:, None], bulky=True)

    def prepare(self, panel: Panel) -> Data:
        timeline = panel.timeline
        if timeline.unit == "number":
            position = (timeline.ticks - 1) * self.seasons / (self.period or _WEEKS)
            season = np.floor(position + 1e-9) % self.seasons
        elif timeline.unit == "month":
            season = timeline.ticks % 12
        else:
            season = timeline.labels.isocalendar()["week"].to_numpy(int).clip(max=_WEEKS) - 1
        return {"season": panel.tensor(season.astype(np.int64))}

    def angles(self) -> Tensor:
        """Each season's place on the circle."""
        like = self.peak.start
        seasons = torch.arange(1, self.seasons + 1, dtype=like.dtype, device=like.device)
        return seasons * (2 * math.pi / self.seasons)

    def cosine(self) -> Tensor:
        """The cycle at unit amplitude, `[..., series, season]`."""
        return (self.angles() - self.peak()[..., None] * (2 * math.pi / self.seasons)).cos()

    def profile(self) -> Tensor:
        """The cycle plus each season's own effect, `[..., series, season]`."""
        return self.amplitude()[..., None] * self.cosine() + self.week()

    def forward(self, data: Data) -> Tensor:
        return self.profile().index_select(-1, data["season"])
