"""Channels whose spend rises when people are already looking, such as search."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from scipy.stats import median_abs_deviation
from torch import Tensor, nn

from torchdemand.core.component import constant
from torchdemand.core.param import Param
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import DataError, one_of
from torchdemand.modules.media.channels import Channel
from torchdemand.priors import Normal

#: The channels, or by channel its column of demand or None.
FollowsDemand: TypeAlias = Iterable[str] | Mapping[str, str | None] | None

LEAST_DEMAND = 0.01  # of the mean, so that a period without demand has a finite log
_PAUSE = 0.2  # of the spend nearby
_LEAST_STEP, _STEP_ERRORS = 0.15, 3.0  # of a change of budget: in logs, and in usual changes
_ELASTICITY = 0.5, 0.5  # the normal prior of `elasticity`


def demand_columns(given: FollowsDemand, channels: dict[str, Channel]) -> dict[str, str | None]:
    """The argument `follows_demand`, checked: by channel, its column of demand or None."""
    if not isinstance(given, Mapping):
        given = dict.fromkeys(column_list("follows_demand", given))
    taken = {name for each in channels.values() for name in (*each.inputs, each.cost) if name}
    for name, column in given.items():
        if channels[one_of("channel in follows_demand", name, list(channels))].frequency:
            raise DataError(f"Channel {name!r} is bought by reach, so it cannot follow demand.")
        if not (column is None or isinstance(column, str)):
            raise TypeError(f"follows_demand[{name!r}] must be one column or None, not {column!r}.")
        if column in taken:
            raise DataError(
                f"Column {column!r} belongs to a channel, so it cannot measure demand. Give a "
                "column that spend does not set, such as the volume of queries."
            )
    return dict(given)


def mean_demand(panel: Panel, column: str) -> np.ndarray:
    """`[series, 1]`: the mean of a column of demand, which is checked."""
    values = panel.numbers(column)
    panel.reject(column, values < 0, "is negative", "Give a volume, such as the count of queries.")
    mean = masked_mean(panel.array(column), ~np.isnan(panel.array(column)))
    panel.reject(column, mean[panel.row_series] <= 0, "is always zero or blank", "Fill it.")
    return mean[:, None]


def is_running(spend: np.ndarray, per_year: float) -> np.ndarray:
    """`[series, period]`: where spend is not paused, or next to it."""
    spent = pd.DataFrame(np.where(spend > 0, spend, np.nan).T)
    nearby = spent.rolling(round(per_year / 4) | 1, min_periods=1, center=True).median()
    return (spent > _PAUSE * nearby).to_numpy().T


class Followers(nn.Module):
    """The demand that each channel is measured against.

    With a column of demand, a follower's effect is demand × curve(spend / demand). The effects of
    the other channels rise with that demand, by a learned `elasticity`.

    Without one, all changes in its spend count as demand, except pauses and changes of budget. Its
    effect is curve(spend / that implied demand), so only those two bear on it.
    """

    mean: Tensor  # [column, series, 1]
    implied: Tensor  # [channel, series, period + 1], ending with the level for later periods
    fixed: Tensor  # [channel] the elasticity of a follower
    learned: Tensor  # [other channel, channel] places the others' elasticities

    def __init__(
        self, given: dict[str, str | None], specs: dict[str, Channel], panel: Panel, likelihood: Any
    ) -> None:
        super().__init__()
        self.given, self.specs, self.timeline = given, specs, panel.timeline
        self.columns = list(dict.fromkeys(filter(None, given.values())))
        self._target, is_log = likelihood.target, getattr(likelihood, "log", False)
        means = [mean_demand(panel, column) for column in self.columns]
        self.register_buffer("mean", constant(np.reshape(means, (-1, panel.shape[0], 1))))
        shape = len(specs), panel.shape[0], panel.shape[1] + 1
        self.register_buffer("implied", constant(np.ones(shape)))
        for name in (name for name, column in given.items() if column is None):
            self.imply(name, panel, panel.array(specs[name].exposure))
        # Under a log target an effect is a share of sales, and so rises with demand as it is.
        fixed = [bool(given.get(name)) and not is_log for name in specs]
        others = [name for name in specs if name not in given and self.columns]
        learned = np.array(others, object)[:, None] == np.array(list(specs), object)
        self.register_buffer("fixed", constant(np.array(fixed, float)), persistent=False)
        self.register_buffer("learned", constant(1.0 * learned), persistent=False)
        if others:
            prior = Normal(_ELASTICITY[0] * (not is_log), _ELASTICITY[1])
            self.elasticity = Param({"channel": others}, prior=prior)

    def imply(self, name: str, panel: Panel, spend: np.ndarray) -> None:
        """Read a channel's demand from this spend, `[series, period]`."""
        per_year = panel.timeline.periods_per_year
        series = zip(spend, panel.array(self._target), is_running(spend, per_year), strict=True)
        demand = np.stack([_implied_demand(*each, per_year) for each in series])
        lately = demand[:, -max(round(per_year), 1) :].mean(1)
        self.implied[list(self.specs).index(name)] = constant(np.c_[demand, lately])

    def demand(self, panel: Panel, size: Tensor) -> Tensor:
        """`[channel, series, period]`: each one's demand, relative to the market's `size`."""
        position = panel.timeline.positions_on(self.timeline).clip(0, self.timeline.length)
        found = list(self.implied.to(size)[..., panel.tensor(position)] / size)
        stated = {
            name: (panel[name] / mean.to(size)).nan_to_num(1.0).clamp_min(LEAST_DEMAND) / size
            for name, mean in zip(self.columns, self.mean, strict=True)
        }
        common = sum(stated.values()) / len(stated) if stated else torch.ones_like(found[0])
        for index, name in enumerate(self.specs):
            if name not in self.given:
                found[index] = common
            elif column := self.given[name]:
                found[index] = stated[column]
        return torch.stack(found)

    def per_demand(self, media: Tensor, demand: Tensor) -> Tensor:
        """The `[channel, series, period]` media, with the followers' divided by their demand."""
        each = zip(self.specs, media, demand, strict=True)
        return torch.stack([x / own if name in self.given else x for name, x, own in each])

    def elasticities(self) -> Tensor:
        """`[..., channel]`: how each effect rises with demand."""
        return self.fixed + self.elasticity() @ self.learned if len(self.learned) else self.fixed

    def forward(self, log_demand: Tensor) -> Tensor:
        """What multiplies the effects, `[..., channel, series, period]`."""
        return (self.elasticities()[..., None, None] * log_demand).exp()


def _implied_demand(
    spend: np.ndarray, sales: np.ndarray, running: np.ndarray, per_year: float
) -> np.ndarray:
    """One series' spend over its budget, with a mean of one. Pauses are bridged."""
    if running.sum() < 2:
        return np.ones(len(spend))
    logs, window = np.log(spend[running]), max(round(per_year / 13), 2)

    def lasting(values: np.ndarray) -> np.ndarray:
        """The change in the median, from before each step to after it."""
        before, after = (
            pd.Series(x).rolling(window).median().to_numpy() for x in (values, values[::-1])
        )
        return after[::-1][1:] - before[:-1]

    at_once, for_good = np.diff(logs), lasting(logs)
    least = max(_STEP_ERRORS * median_abs_deviation(at_once, scale="normal"), _LEAST_STEP)
    side = np.sign(at_once)
    is_budget = (np.abs(at_once) > least) & (side * for_good > 0.7 * least)
    # Demand would have moved sales about as much as spend.
    in_sales = lasting(np.log(np.where(sales > 0, sales, np.nan)[running]))
    is_budget &= ~(side * in_sales > 0.5 * np.abs(for_good))
    logs -= np.r_[0, np.cumsum(at_once * is_budget)]
    demand = np.exp(np.interp(np.arange(len(spend)), np.flatnonzero(running), logs))
    return demand / demand.mean()
