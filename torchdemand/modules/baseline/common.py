"""The path that all of a large panel's series share."""

import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchdemand.core.component import constant
from torchdemand.core.param import Param
from torchdemand.data.labels import is_text
from torchdemand.data.panel import Panel
from torchdemand.modules.baseline.path import MOST_SEASONS, SeasonCalendar
from torchdemand.modules.baseline.stores.steps import StepCalendar
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, LinearTerm, Term
from torchdemand.priors import LogNormal, Normal

_LEVEL, _SHOCK, _SEASON = (
    0.07,
    0.02,
    0.02,
)  # the priors' medians; the level's is its drift in a year
_NEARLY_COMMON = 0.5  # the share of a column's variation over time that all series have
_YEAR_END = 4.0  # how much wider the season's prior is from 5 December to 6 January


class CommonPath(Term):
    """`Σ_{u≤t} level[u] + shock[t] + season[week of the year]`, the same in every series.

    Without it, a thousand products would count as a thousand independent looks at one week. On
    daily rows it moves from week to week. It is drawn for a year past the data, and then repeats.

    Args:
        period: the periods in a year, where the calendar does not give that.
    """

    capabilities = ("baseline",)
    series_axes: ClassVar = {}
    reach: Tensor

    def __init__(self, *, period: float | None = None) -> None:
        super().__init__()
        self._period = period

    def setup(self, panel: Panel, target: TargetScale) -> None:
        self.steps = StepCalendar.of(panel, weekly=True)
        timeline = self.steps.timeline
        cycle = self._period / self.steps.size if self._period else timeline.periods_per_year
        self.year = max(round(cycle), 1)
        self.seasons = SeasonCalendar(timeline, cycle, min(self.year, MOST_SEASONS))
        drawn = timeline.spanning(0, timeline.length + self.year - 1)
        labels = [str(label).removesuffix(" 00:00:00") for label in drawn.labels]

        def normal(dims: dict[str, Any], median: float) -> Param:
            return Param(dims, prior=Normal(0.0, LogNormal(math.log(median), 1.0), relative=True))

        self.level = normal({"step": labels}, _LEVEL / math.sqrt(cycle))
        self.shock = normal({"step": labels}, _SHOCK)
        self.season = normal({"season": range(self.seasons.seasons)}, _SEASON)
        reach = np.ones(self.seasons.seasons)
        if timeline.unit == "day" and not self._period:
            days = pd.DatetimeIndex(drawn.labels[-self.year :])
            is_end = ((days.month == 12) & (days.day >= 5)) | ((days.month == 1) & (days.day <= 6))
            reach[self.seasons.at(np.arange(drawn.length))[-self.year :][is_end]] = _YEAR_END
        self.register_buffer("reach", constant(reach), persistent=False)

    def prepare(self, panel: Panel) -> Data:
        position, last = self.steps.positions(panel), self.level.shape[0] - 1
        repeated = np.where(position > last, last - (last - position) % self.year, position)
        indices = position.clip(0, last), repeated.clip(0), self.seasons.at(position)
        return dict(zip(["level", "shock", "season"], map(panel.tensor, indices), strict=True))

    def forward(self, data: Data) -> Tensor:
        parts = {
            "level": self.level().cumsum(-1),
            "shock": self.shock(),
            "season": self.season() * self.reach,
        }
        return sum(x.index_select(-1, data[name]) for name, x in parts.items())[..., None, :]  # type: ignore[index]

    def common_basis(self, data: Data) -> list[tuple[Param, Tensor]]:
        """Each parameter with what it is multiplied by, `[step, element]`, for an engine.

        Args:
            data: the tensors from `prepare`.
        """
        starts = torch.nn.functional.pad(data["shock"].diff() != 0, (1, 0), value=True)
        level, shock, season = (
            one_hot(data[name][starts], getattr(self, name).shape[0]).double()
            for name in ("level", "shock", "season")
        )
        since = level.flip(1).cumsum(1).flip(1)
        return [(self.level, since), (self.shock, shock), (self.season, season * self.reach)]


class PeriodMeans(LinearTerm):
    """A further effect of some controls' means over the series, which Mundlak proposed.

    A few series that differ from the rest would otherwise set the effect of a chain-wide promotion,
    since the common path can explain it too.
    """

    centre: Tensor

    def __init__(self, columns: list[str]) -> None:
        super().__init__(columns, pooling="full")

    def setup(self, panel: Panel, target: TargetScale) -> None:
        means = self._means(panel.to("cpu", torch.float64)).numpy()
        self.register_buffer("centre", constant(np.nanmean(means, 1, keepdims=True)))
        size = target.variation / np.nanstd(means, 1)
        self.declare(panel, target, self.columns, size=size, axis="control")

    def prepare(self, panel: Panel) -> Data:
        centred = (self._means(panel) - self.centre).nan_to_num(0.0)
        return {"features": centred[:, None].expand(-1, *panel.shape)}

    def _means(self, panel: Panel) -> Tensor:
        return torch.stack([panel[name].nanmean(0) for name in self.columns])


def nearly_common(panel: Panel, columns: list[str]) -> list[str]:
    """The numeric columns that mostly move together in all series, but not quite."""

    def share_apart(name: str) -> float:
        table = pd.DataFrame(panel.array(name))
        table = table.sub(table.mean(axis=1), axis=0)
        return float(
            ((table - table.median()) ** 2).sum().sum() / max((table**2).sum().sum(), 1e-300)
        )

    numeric = [name for name in columns if not is_text(panel.column(name))]
    differ = [
        name
        for name in numeric
        if (panel.column(name).groupby(panel.row_period).nunique() > 1).any()
    ]
    return [name for name in differ if 0 < share_apart(name) < 1 - _NEARLY_COMMON]
