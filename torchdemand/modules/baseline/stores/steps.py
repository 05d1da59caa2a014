"""The steps of a store baseline: the panel's periods, or whole weeks of daily rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.data.panel import Panel
from torchdemand.data.timeline import Timeline
from torchdemand.modules.baseline.days import is_daily
from torchdemand.modules.baseline.stores.covariance import root_of


class StepCalendar(NamedTuple):
    """Steps of `size` periods. The last one ends with the `training` periods."""

    training: Timeline
    size: int

    @classmethod
    def of(cls, panel: Panel, weekly: bool) -> "StepCalendar":
        return cls(panel.timeline, 7 if weekly and is_daily(panel) else 1)

    @property
    def timeline(self) -> Timeline:
        own, lead = self.training, -self.training.length % self.size
        length = (own.length + lead) // self.size
        return replace(own, start=own.start - lead, step=own.step * self.size, length=length)

    def positions(self, panel: Panel) -> np.ndarray:
        """Each period's step, counted from the first in training."""
        lead = -self.training.length % self.size
        return (panel.timeline.positions_on(self.training) + lead) // self.size


@dataclass(frozen=True, eq=False)
class Steps:
    """Cells gathered into steps. Columns are `[series, period or step, column]`."""

    of_period: Tensor  # [period] the step's position
    weight: Tensor  # [series, period] one over the white variance, and zero where unseen
    size: int

    @cached_property
    def position(self) -> Tensor:
        return self.of_period.unique()

    @cached_property
    def total(self) -> Tensor:
        """`[series, step]` weights."""
        return self._summed(self.weight[..., None])[..., 0]

    @cached_property
    def share(self) -> Tensor:
        """`[series, period, 1]`: each cell's weight in its step's mean."""
        return self.weight[..., None] / self.spread(self.total[..., None]).clamp_min(1e-300)

    def mean(self, columns: Tensor) -> Tensor:
        return columns if self.size == 1 else self._summed(columns * self.share.to(columns))

    def spread(self, columns: Tensor) -> Tensor:
        """Each step's value in all of its periods."""
        if self.size == 1:
            return columns
        return columns.index_select(1, self.of_period - self.position[0])

    def within(self, columns: Tensor, means: Tensor) -> Tensor:
        """Each series' weighted Gram matrix of the columns' deviations from their steps' means."""
        rows = (columns - self.spread(means)).mul_(self.weight.sqrt().to(columns)[..., None])
        return (rows.mT @ rows).double()

    def _summed(self, columns: Tensor) -> Tensor:
        if self.size == 1:
            return columns
        after = -(len(self.of_period) + self._lead) % self.size
        return pad(columns, (0, 0, self._lead, after)).unflatten(1, (-1, self.size)).sum(2)

    @cached_property
    def _lead(self) -> int:
        return self.size - int((self.of_period == self.of_period[0]).sum())


@dataclass(frozen=True, eq=False)
class DailyCovariance:
    """The covariance of days, whose weekly means have the covariance `weekly`."""

    weekly: Any
    steps: Steps

    def solve_often(self, columns: Tensor) -> Tensor:
        steps, means = self.steps, self.steps.mean(columns)
        between = steps.share * steps.spread(self.weekly.solve_often(means))
        return between + steps.weight[..., None] * (columns - steps.spread(means))

    @property
    def half_log_det(self) -> Tensor:
        days, weeks = (
            x.where(x > 0, 1).log().sum(1) for x in (self.steps.weight, self.steps.total)
        )
        return self.weekly.half_log_det + 0.5 * self.weekly.by_cluster(weeks - days)

    def members(self, clusters: slice) -> Tensor:
        return self.weekly.members(clusters)

    def whitened(self, clusters: slice, columns: Tensor) -> Tensor:
        series = self.members(clusters)
        steps = replace(self.steps, weight=self.steps.weight[series])
        rows = self.weekly.whitened(clusters, means := steps.mean(columns))
        cluster = self.weekly.cluster[series] - clusters.start
        gram = torch.index_add(rows.mT @ rows, 0, cluster, steps.within(columns, means))
        return root_of(gram)
