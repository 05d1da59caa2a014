"""A model's outcome over the periods of a plan, as a function of the spend in them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.future import NoPlanError, planned, recent
from torchdemand.analysis.media.buying import Frequencies, MediaCosts, Purchase, purchases
from torchdemand.analysis.media.channels import paid_channels, target_values
from torchdemand.analysis.media.setting import Controls, setting
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import check_flag, listing

EVERYWHERE = "(all)"


@dataclass(frozen=True)
class Assumptions:
    """The arguments that all plans of media share; see `optimize_budget`."""

    costs: MediaCosts = "recent"
    frequency: Frequencies = "optimal"
    controls: Controls = None
    calendar: bool = True


@dataclass(frozen=True)
class _Line:
    """How one channel's amounts fall on the rows."""

    purchase: Purchase
    place: np.ndarray  # [row] the amount that pays for it
    share: np.ndarray  # [row] of that amount
    impressions: np.ndarray  # [row] per unit of that amount


class Window:
    """The outcome for a vector of amounts: one for each channel, and group and period if asked.

    Attributes:
        keys: what each amount is for.
        usual, lowest, highest: each amount at last year's rate, and at the ends of the range seen.
        rows: the plan's periods and, with `tail`, those into which its spend carries over.
        value: `[row]` what a unit of the target earns, or None.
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
        length = periods + model.memory * tail
        self.rows = setting(fit, length, assumed.controls, check_flag("calendar", assumed.calendar))
        self.step = fit.panel.timeline.locate(self.rows[fit.panel.time]) - fit.panel.shape[1]
        self.inside = self.step < periods
        if not self.inside.any():
            raise NoPlanError(f"The data's calendar has no row in the next {periods} period(s).")
        self.future = planned(fit, self.rows, length)
        self.series, self.by_group, self.by_period = self.future.series, by_group, by_period
        self.cells = len(self.channels) * self.future.what_if.actual.target.numel()
        values = target_values(fit)
        self.value = None if values is None else masked_mean(values, recent(fit))[self.series]

        self._lines, tables = list[_Line](), list[pd.DataFrame]()
        for purchase in purchases(fit, periods, assumed.costs, assumed.frequency):
            line, table = self._laid_out(purchase, first=sum(map(len, tables)))
            self._lines.append(line)
            tables.append(table)
        table = pd.concat(tables, ignore_index=True)
        self.usual, self.lowest, self.highest = (
            table.pop(name).to_numpy(copy=True) for name in ("usual", "lowest", "highest")
        )
        self.keys, self.channel = table, pd.Index(self.channels).get_indexer(table["channel"])
        if not self.usual.any():
            raise NoPlanError("Nothing was spent in the last year, so there is no mix to improve.")

    def inputs(self, spend: Tensor, habitual: bool = False) -> dict[str, Tensor]:
        """The paid channels' columns, by row. `habitual` keeps last year's frequencies."""
        columns = {}
        for line in self._lines:
            bought, channel = line.purchase, line.purchase.channel
            impressions = spend[self._tensor(line.place)] * self._tensor(line.impressions)
            columns[channel.exposure] = impressions
            if channel.frequency:
                times = self._tensor((bought.habit if habitual else bought.frequency)[self.series])
                if not habitual:
                    times = times.maximum(
                        impressions / self._tensor(bought.most_reach[self.series])
                    )
                columns |= {channel.exposure: impressions / times, channel.frequency: times}
        return columns

    def expected(self, spend: Tensor, habitual: bool = False) -> Callable[[], Tensor]:
        """A function for the target under this spend, `[draw, row]`."""
        batch = self.future.deciding(partial(self.inputs, habitual=habitual), spend)
        return lambda: self.future.expected(batch)

    def earned(self, spend: Tensor, habitual: bool = False) -> Callable[[], Tensor]:
        """A function for the target's total, `[draw]`, as revenue if its value is known."""
        expected = self.expected(spend, habitual)
        value = 1.0 if self.value is None else self._tensor(self.value)
        return lambda: (expected() * value).sum(-1)

    def filled(self, spend: np.ndarray, habitual: bool = False) -> pd.DataFrame:
        """The rows with the channels' columns, and their costs, as the data would hold them."""
        inputs = self.inputs(self._tensor(spend), habitual)
        costs: dict[str, np.ndarray] = {}
        for line in self._lines:
            channel = line.purchase.channel
            paid = self._as_in_the_data(line.purchase, channel.cost, spend[line.place] * line.share)
            costs[str(channel.cost)] = costs.get(str(channel.cost), 0) + paid
        rows = self.rows.assign(**{name: x.cpu().numpy() for name, x in inputs.items()})
        return rows.assign(**{name: x for name, x in costs.items() if name not in rows})

    def shares(self) -> np.ndarray:
        """`[channel, series]`: where each channel's spend goes, if it is one amount."""
        count = self.fit.panel.shape[0]
        return np.stack([np.bincount(self.series, line.share, count) for line in self._lines])

    def schedule(self, **amounts: np.ndarray) -> pd.DataFrame:
        """Each of these vectors by channel, group and period."""
        panel = self.fit.panel
        keys = self.rows[list(filter(None, [panel.group, panel.time]))]
        keys = keys.rename(columns={panel.group: "group"})
        parts = [
            keys.assign(**{name: x[line.place] * line.share for name, x in amounts.items()})
            .loc[self.inside]
            .groupby(list(keys), sort=False)
            .sum()
            for line in self._lines
        ]
        return pd.concat(parts, keys=self.channels, names=["channel"]).reset_index()

    def _laid_out(self, purchase: Purchase, first: int) -> tuple[_Line, pd.DataFrame]:
        """A channel's line, and its amounts' keys and sizes, which are numbered from `first`."""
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
        share = weight / totals(weight)[place].clip(1e-300)
        step = self.step.clip(max=purchase.per_money.shape[1] - 1)
        bought = share * purchase.per_money[series, step]
        impressions = self._as_in_the_data(purchase, purchase.channel.exposure, bought)

        open_periods = pd.Series(self.step[inside]).groupby(place[inside]).nunique().to_numpy()
        least, most = (x[cells // length] * open_periods for x in self._range(purchase, member))
        if purchase.channel.frequency:
            ceiling = (purchase.most_reach * purchase.frequency)[series]
            room = pd.Series(ceiling / np.where(impressions > 0, impressions, np.nan))
            most = np.fmin(most, room.groupby(place).min().to_numpy().clip(totals(rate)))
        keys: dict[str, object] = {"channel": purchase.channel.name}
        if self.by_group:
            keys["group"] = pd.Index(panel.groups)[cells // length] if regional else EVERYWHERE
        if self.by_period:
            ahead = panel.timeline.spanning(panel.shape[1], panel.shape[1] + length)
            keys[panel.time] = ahead.labels[cells % length]
        sizes = {"usual": totals(rate), "lowest": np.fmin(least, most), "highest": most}
        return _Line(purchase, first + place, share, impressions), pd.DataFrame(keys | sizes)

    def _range(self, purchase: Purchase, member: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By group, the least and most spend in a period, at the prices of then or of the plan."""
        panel = self.fit.panel
        active = np.isin(np.arange(panel.shape[0]), self.series)[:, None]
        within = np.eye(member.max() + 1)[member].T
        present = within @ panel.present > 0
        spent, revalued = (within @ (x * active) for x in (purchase.spent, purchase.revalued))
        least = np.minimum(spent, revalued).min(1, where=present, initial=np.inf)
        year = within @ recent(self.fit) > 0
        return least, np.maximum(revalued.max(1), masked_mean(spent, year))

    def _as_in_the_data(
        self, purchase: Purchase, column: str | None, by_row: np.ndarray
    ) -> np.ndarray:
        """With a national total on each of its rows, if the column repeats one."""
        repeats = purchase.channel.repeats.get(str(column))
        return by_row if repeats is None else repeats.joined(by_row, self.series, self.step)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.fit.model.device)
