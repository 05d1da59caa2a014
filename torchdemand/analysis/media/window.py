"""A model's outcome over the periods of a plan, as a function of the spend in them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import Draws, Fitted
from torchdemand.analysis.future import NoPlanError, planned, recent
from torchdemand.analysis.media.background import Controls, background_rows
from torchdemand.analysis.media.buying import Frequencies, MediaCosts, Purchase, purchases
from torchdemand.analysis.media.channels import followed_columns, paid_channels, target_values
from torchdemand.analysis.media.paths import driven_by, short_term
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import listing, one_of
from torchdemand.modules.what_if import WhatIf

ALL_GROUPS = "(all)"
Amounts = np.ndarray | Tensor
Horizon = Literal["all", "short"]


@dataclass(frozen=True)
class Assumptions:
    """The arguments that all plans of media share; see `optimize_budget`."""

    costs: MediaCosts = "recent"
    frequency: Frequencies = "optimal"
    controls: Controls = None
    calendar: bool = True
    horizon: Horizon = "all"


@dataclass(frozen=True)
class _Allocation:
    """How one channel's amounts are spread over the rows."""

    purchase: Purchase
    place: np.ndarray  # [row] the index of the amount that pays for this row
    share: np.ndarray  # [row] this row's share of that amount
    impressions: np.ndarray  # [row] per unit of that amount

    def by_row(self, amounts: np.ndarray) -> np.ndarray:
        return amounts[self.place] * self.share


class Window:
    """The periods that a budget is planned for, and the outcome in them for any spend.

    Spend is a vector of amounts: one for each channel, and for each group and period if asked.

    Attributes:
        keys: each amount's channel, and any group and period.
        usual, lowest, highest: each amount at last year's rate, and at the ends of the range seen.
        ceiling: the most that demand lets each amount buy. It is infinite for planned channels.
        rows: the plan's periods and, with `tail`, those into which its spend carries over.
        value: `[row]` what a unit of the target earns, or None.
        measures: `[row, 2]`, weights that sum the target, and its revenue if the value is known.
    """

    def __init__(
        self,
        fit: Fitted,
        periods: int,
        assumed: Assumptions,
        *,
        by_group: bool = False,
        by_period: bool = False,
        tail: bool = True,
    ) -> None:
        self.fit, self.channels, model = fit, list(paid_channels(fit)), fit.model
        if model.lagged_terms:
            raise NoPlanError(
                f"A budget cannot be optimised while {listing(model.lagged_terms)} lags the target."
            )
        self._is_short = one_of("horizon", assumed.horizon, get_args(Horizon)) == "short"
        length = periods + model.memory * tail
        self.rows = background_rows(fit, length, assumed.controls, assumed.calendar)
        self.step = fit.panel.timeline.locate(self.rows[fit.panel.time]) - fit.panel.shape[1]
        self.inside = self.step < periods
        if not self.inside.any():
            raise NoPlanError(f"The data's calendar has no row in the next {periods} period(s).")
        self.future = planned(fit, self.rows, length)
        self.series, self.by_group, self.by_period = self.future.series, by_group, by_period
        self.cells = len(self.channels) * self.future.what_if.actual.target.numel()
        values = target_values(fit)
        self.value = None if values is None else masked_mean(values, recent(fit))[self.series]
        ones = np.ones(len(self.rows))
        self.measures = self._tensor(np.c_[ones, ones if self.value is None else self.value])

        self._allocations, tables = list[_Allocation](), list[pd.DataFrame]()
        for purchase in purchases(fit, periods, assumed.costs, assumed.frequency):
            allocation, table = self._allocate(purchase, first=sum(map(len, tables)))
            self._allocations.append(allocation)
            tables.append(table)
        table = pd.concat(tables, ignore_index=True)
        self.usual, self.lowest, self.highest = (
            table.pop(name).to_numpy(copy=True) for name in ("usual", "lowest", "highest")
        )
        self.keys, self.channel = table, pd.Index(self.channels).get_indexer(table["channel"])
        self.ceiling = np.full(len(table), np.inf)
        self.limit_to_demand(self.usual)
        if not self.usual.any():
            raise NoPlanError("Nothing was spent in the last year, so there is no mix to improve.")

    def inputs(self, spend: Amounts, at_usual_frequency: bool = False) -> dict[str, Tensor]:
        """The paid channels' columns, by row, for these amounts of spend."""
        columns, tensor = {}, self._tensor
        for each in self._allocations:
            bought, channel = each.purchase, each.purchase.channel
            impressions = tensor(spend)[tensor(each.place)] * tensor(each.impressions)
            columns[channel.exposure] = impressions
            if channel.frequency:
                if at_usual_frequency:
                    times = tensor(bought.usual_frequency[self.series])
                else:
                    least = impressions / tensor(bought.most_reach[self.series])
                    times = tensor(bought.frequency[self.series]).maximum(least)
                columns |= {channel.exposure: impressions / times, channel.frequency: times}
        return columns

    def expected(self, spend: Amounts, at_usual_frequency: bool = False) -> Callable[[], Tensor]:
        """A function for the target under this spend, `[draw, row]`."""
        inputs = partial(self.inputs, at_usual_frequency=at_usual_frequency)
        batch = self.future.deciding(inputs, self._tensor(spend))
        if self._is_short:
            batch = short_term(self.future.what_if, batch)
        return partial(self.future.expected, batch)

    def limit_to_demand(self, spend: np.ndarray) -> bool:
        """Lower the ceilings to the demand under this spend, and say if the spend is above them.

        A follower can buy no more of its demand than it ever has.
        """
        panel, followed = self.fit.panel, followed_columns(self.fit.model)
        rows = self.filled(spend) if any(followed.values()) else self.rows
        for index, each in enumerate(self._allocations):
            if column := followed.get(self.channels[index]):
                demand = panel.array(column)
                share = panel.array(each.purchase.channel.exposure) / np.where(
                    demand > 0, demand, np.nan
                )
                most = np.fmax.reduce(share, 1)[self.series] * rows[column].to_numpy(float)
                room = most / np.where(each.impressions > 0, each.impressions, np.nan)
                np.fmin.at(self.ceiling, each.place, room)
            elif self.channels[index] in followed:
                np.copyto(self.ceiling, self.highest, where=self.channel == index)
        is_over = bool((spend > self.ceiling * (1 + 1e-3)).any())
        for amounts in (self.usual, self.lowest, self.highest):
            np.minimum(amounts, self.ceiling, out=amounts)
        return is_over

    def induced(self, spend: np.ndarray) -> np.ndarray:
        """The part of each amount that other channels of the plan set off."""
        found, bought = np.zeros(len(spend)), self.future.spread(self.inputs(spend))
        what_if = WhatIf(self.fit.model, self.future.what_if.panel.assign(bought))
        for each in self._allocations:
            name = each.purchase.channel.exposure
            off = {k: 0 * what_if.column(k) for k in bought if k != name}
            if (organic := driven_by(what_if, off).get(name)) is not None:
                share = (1 - organic / what_if.column(name)).nan_to_num(0.0)[self.future.cells]
                found += np.bincount(
                    each.place, each.by_row(spend) * share.cpu().numpy(), len(spend)
                )
        return found

    def outcomes(self, spend: np.ndarray, at_usual_frequency: bool = False) -> np.ndarray:
        """`[draw, 2]`: the totals of the `measures` under this spend."""
        expected = self.expected(spend, at_usual_frequency)
        return Draws.of(self.fit).map(lambda _: expected() @ self.measures, self.cells)

    def filled(self, spend: np.ndarray) -> pd.DataFrame:
        """The rows with the channels' columns, and their costs, as the data would hold them."""
        costs: dict[str, np.ndarray] = {}
        for each in self._allocations:
            name = str(each.purchase.channel.cost)
            paid = self._as_in_the_data(each.purchase, name, each.by_row(spend))
            costs[name] = costs.get(name, 0) + paid
        inputs = self.inputs(spend)
        driven = driven_by(self.future.what_if, self.future.spread(inputs))
        inputs |= {name: x[self.future.cells] for name, x in driven.items()}
        rows = self.rows.assign(**{name: x.cpu().numpy() for name, x in inputs.items()})
        return rows.assign(**{name: x for name, x in costs.items() if name not in rows})

    def shares(self) -> np.ndarray:
        """`[channel, series]`: each series' share of a channel, when a channel is one amount."""
        count = self.fit.panel.shape[0]
        return np.stack([np.bincount(self.series, each.share, count) for each in self._allocations])

    def schedule(self, **amounts: np.ndarray) -> pd.DataFrame:
        """A table by channel, group and period, with a column for each vector of amounts."""
        panel = self.fit.panel
        keys = self.rows[list(filter(None, [panel.group, panel.time]))]
        keys = keys.rename(columns={panel.group: "group"})
        parts = []
        for each in self._allocations:
            rows = keys.assign(**{name: each.by_row(x) for name, x in amounts.items()})
            parts.append(rows[self.inside].groupby(list(keys), sort=False).sum())
        return pd.concat(parts, keys=self.channels, names=["channel"]).reset_index()

    def _allocate(self, purchase: Purchase, first: int) -> tuple[_Allocation, pd.DataFrame]:
        """A channel's allocation, and a table of its amounts, which are numbered from `first`."""
        panel, inside, series = self.fit.panel, self.inside, self.series
        regional = self.by_group and not purchase.channel.national
        member = panel.series_group * regional
        length = self.step.max() + 1
        cell = member[series] * length + self.step * self.by_period
        cells, place = np.unique(cell[inside], return_inverse=True)
        place = np.bincount(np.flatnonzero(inside), place, len(cell)).astype(np.int64)

        def totals(by_row: np.ndarray) -> np.ndarray:
            return np.bincount(place, by_row * inside)

        # Rows keep last year's shares. A channel that has been off is split as it was before.
        rate = masked_mean(purchase.spent, recent(self.fit))[series]
        weight = np.where(totals(rate)[place] > 0, rate, purchase.spent.sum(1)[series]) * inside
        if column := followed_columns(self.fit.model).get(purchase.channel.name):
            demand = self.rows[column].to_numpy(float)
            weight = (
                weight
                * demand
                / masked_mean(panel.array(column), recent(self.fit))[series].clip(1e-300)
            )
        share = weight / totals(weight)[place].clip(1e-300)
        step = self.step.clip(max=purchase.impressions_per_cost.shape[1] - 1)
        bought = share * purchase.impressions_per_cost[series, step]
        impressions = self._as_in_the_data(purchase, purchase.channel.exposure, bought)

        open_periods = pd.Series(self.step[inside]).groupby(place[inside]).nunique().to_numpy()
        least, most = (x[cells // length] * open_periods for x in self._range(purchase, member))
        if purchase.channel.frequency:
            ceiling = (purchase.most_reach * purchase.frequency)[series]
            room = pd.Series(ceiling / np.where(impressions > 0, impressions, np.nan))
            most = np.fmin(most, room.groupby(place).min().to_numpy().clip(totals(rate)))
        keys: dict[str, object] = {"channel": purchase.channel.name}
        if self.by_group:
            keys["group"] = pd.Index(panel.groups)[cells // length] if regional else ALL_GROUPS
        if self.by_period:
            ahead = panel.timeline.spanning(panel.shape[1], panel.shape[1] + length)
            keys[panel.time] = ahead.labels[cells % length]
        sizes = {"usual": totals(rate), "lowest": np.fmin(least, most), "highest": most}
        return _Allocation(purchase, first + place, share, impressions), pd.DataFrame(keys | sizes)

    def _range(self, purchase: Purchase, member: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By group, the least and most spend in a period, at past or at planned prices."""
        panel = self.fit.panel
        active = np.isin(np.arange(panel.shape[0]), self.series)[:, None]
        within = np.eye(member.max() + 1)[member].T
        present = within @ panel.present > 0
        spent, revalued = (within @ (x * active) for x in (purchase.spent, purchase.revalued))
        least = np.minimum(spent, revalued).min(1, where=present, initial=np.inf)
        year = within @ recent(self.fit) > 0
        return least, np.maximum(revalued.max(1), masked_mean(spent, year))

    def _as_in_the_data(self, purchase: Purchase, column: str, by_row: np.ndarray) -> np.ndarray:
        """The values by row, or their national total on each row if the data records it so."""
        repeats = purchase.channel.repeats.get(column)
        return by_row if repeats is None else repeats.joined(by_row, self.series, self.step)

    def _tensor(self, values: Amounts) -> Tensor:
        return torch.as_tensor(values, device=self.fit.model.device)
