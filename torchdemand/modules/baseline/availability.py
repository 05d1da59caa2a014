"""Periods in which a product could not be bought: its store was closed, or it was out of stock."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from torch import Tensor

from torchdemand.data import zeros
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import listing
from torchdemand.modules.baseline.days import is_daily
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.term import Data, Term

_NEVER = 1e-7  # a chance whose log is still finite
_ALWAYS, _MOST_VALUES = 0.9, 40  # for a rule: the share of its periods that were closed
_SHUT_WEEKS = 4  # a closure that ends the data goes on, if it is this long
_SO_FAR = (1e-9, 1.0, 3.0, 5.0)  # classes of a run of zeros that may yet be chance, by its surprise
_OUT_WEEKS = (1, 2, 4, 8, 16, 32)  # and classes of the others, by their length
_HORIZON_WEEKS = (0, 0.5, 1, 2, 3, 4, 6, 9, 13, 20, 26)
_PRIOR_WEEKS = 20.0  # of cells, for the guess that stands in where a class has few


class Availability(Term):
    """The log of the chance that a product can be bought. It has no parameters.

    In training that chance is zero where sales of zero are implausible at the product's or the
    store's rate, and those cells do not count. Later it is zero on the weekdays, dates and values
    of `controls` that have always been closed. Otherwise it is the share of products that were in
    stock so long after they had gone as long without a sale.

    Args:
        controls: columns whose values may mark a closure, such as a count of open days.
    """

    capabilities = ("baseline", "availability")
    series_axes: ClassVar = {"chance": -2}

    def __init__(self, controls: Iterable[str] = ()) -> None:
        super().__init__()
        self._controls = list(controls)

    def attach(self, likelihood: Likelihood) -> None:
        self._target = likelihood.target

    def setup(self, panel: Panel, target: TargetScale) -> None:
        self.found = Unavailable(panel, self._target, self._controls)
        self.columns = list(self.found.closing)

    def columns_to_keep(self) -> list[str]:
        return self._controls

    def columns_with_range(self, panel: Panel) -> list[str]:
        return [name for name in super().columns_with_range(panel) if name in self.found.amounts]

    def usable(self, panel: Panel) -> np.ndarray:
        return panel.present

    def scored(self, panel: Panel) -> np.ndarray:
        return self.found.chance(panel) > 0

    def prepare(self, panel: Panel) -> Data:
        return {"chance": panel.tensor(self.found.chance(panel).clip(_NEVER))}

    def forward(self, data: Data) -> Tensor:
        return data["chance"].log()


class Unavailable:
    """What a training panel shows of closures and stock-outs, and what follows from that."""

    def __init__(self, panel: Panel, target: str, controls: Iterable[str]) -> None:
        self.timeline, units = panel.timeline, panel.array(target)
        self.per_week = panel.timeline.periods_per_year / 52.18
        totals = zeros.store_totals(panel, units)
        empty, known = totals == 0, ~np.isnan(totals)
        #: By column, the values at which stores were closed.
        self.closing = self._closing_values(panel, empty, controls) if empty.any() else {}
        self.amounts = [name for name in self.closing if panel.column(name).nunique() > 2]
        self.days_off, self.dates_off = self._calendar_rules(panel, empty, known)
        ruled = self._by_rule(panel) & empty[panel.series_group]
        unruled = np.where(pd.DataFrame(ruled).groupby(panel.series_group).max(), np.nan, totals)
        unforeseen = zeros.implausible_totals(unruled, self.timeline.periods_per_year)
        self.closed = ruled | unforeseen[panel.series_group]
        lately = max(round(_SHUT_WEEKS * self.per_week), 2)
        self.shut = (unforeseen | np.isnan(unruled))[:, -lately:].all(1) & unforeseen[
            :, -lately:
        ].any(1)
        # Before its first sale a product may not have been listed, which says nothing of
        # stock-outs.
        is_early = (units == 0) & ~np.maximum.accumulate(units > 0, 1) & ~self.closed
        units = np.where(self.closed, np.nan, units)
        so_far, whole = zeros.surprise(units, self.timeline.periods_per_year)
        self.out = whole > zeros.LIMIT
        #: The zeros that are neither.
        self.no_sale = (units == 0) & ~self.out
        self.unlisted = is_early & self.out
        self.horizons, self.ahead = self._outlook(np.where(self.unlisted, np.nan, units), so_far)

    def __bool__(self) -> bool:
        return bool(self.closed.any() or self.out.any())

    def notes(self, panel: Panel) -> list[str]:
        rules = [f"{name} is {listing(values)}" for name, values in self.closing.items()]
        why = f", as forecasts will where {' or '.join(rules)}" * bool(rules)
        why = why or ", as forecasts will on such days" * bool(
            self.days_off.any() or self.dates_off
        )
        why += ", and a closure that ends the data goes on" * bool(self.shut.any())
        closed, out = (self.closed & panel.present).sum(), (self.out & ~self.unlisted).sum()
        return (
            [f"{closed:,} row(s) count as a closed store{why}"] * bool(closed)
            + [f"{out:,} zero(s) count as out of stock, since the product sells too fast for them"]
            * bool(out)
            + [f"{self.unlisted.sum():,} zero(s) before a first sale count as not listed"]
            * bool(self.unlisted.any())
        )

    def chance(self, panel: Panel) -> np.ndarray:
        """`[series, period]`, for any panel on the training series."""
        position, last = panel.timeline.positions_on(self.timeline), self.timeline.length - 1
        chance = 1.0 * ~(self.closed | self.out)[:, position.clip(0, last)]
        chance[:, position < 0] = 1
        if (later := position > last).any():
            weights = [
                np.interp(position[later] - last, self.horizons, x)
                for x in np.eye(len(self.horizons))
            ]
            is_open = ~(self._by_rule(panel)[:, later] | self.shut[panel.series_group, None])
            chance[:, later] = self.ahead @ np.array(weights) * is_open
        return chance

    def _by_rule(self, panel: Panel) -> np.ndarray:
        closed = np.zeros(panel.shape, bool)
        for name, values in self.closing.items():
            closed |= panel.spread(panel.column(name).isin(values).to_numpy(), False)
        if self.days_off.any() or self.dates_off:
            days = pd.DatetimeIndex(panel.timeline.labels)
            closed |= self.days_off[panel.series_group][:, days.day_of_week]
            closed |= np.isin(100 * days.month + days.day, self.dates_off)
        return closed

    @staticmethod
    def _closing_values(
        panel: Panel, empty: np.ndarray, controls: Iterable[str]
    ) -> dict[str, list[Any]]:
        rows = pd.DataFrame(
            {"empty": empty[panel.series_group[panel.row_series], panel.row_period]}
        )
        rows["period"], found = panel.row_period, {}
        for name in controls:
            codes, values = pd.factorize(panel.column(name))
            if 0 < len(values) <= _MOST_VALUES:
                by_value = rows[codes >= 0].groupby(codes[codes >= 0])
                share, count = by_value["empty"].mean(), by_value["period"].nunique()
                closing = _is_rule(share, count, rows["empty"].mean())
                found[name] = list(values[closing])
        return {name: values for name, values in found.items() if values}

    @staticmethod
    def _calendar_rules(
        panel: Panel, empty: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, list[int]]:
        """`[group, weekday]` flags from the last half year, and dates as 100 × month + day."""
        if not (is_daily(panel) and empty.any()):
            return np.zeros((len(empty), 7), bool), []
        days = pd.DatetimeIndex(panel.timeline.labels)
        lately = np.eye(7)[days.day_of_week] * (np.arange(len(days)) >= len(days) - 182)[:, None]
        closed, count = empty @ lately, known @ lately
        usual = closed.sum(1, keepdims=True) / count.sum(1, keepdims=True).clip(1)
        days_off = _is_rule(closed / count.clip(1), count, usual)
        known = known & ~days_off[:, days.day_of_week]
        share = pd.Series((empty & known).sum(0) / np.where(known.any(0), known.sum(0), np.nan))
        by_date = share.groupby(np.asarray(100 * days.month + days.day))
        is_off = _is_rule(by_date.mean(), by_date.count(), share.mean())
        return days_off, by_date.mean().index[is_off].tolist()

    def _outlook(self, units: np.ndarray, so_far: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some horizons, and each series' chance of being in stock at them."""
        horizons = np.unique(
            np.maximum(np.round(np.array(_HORIZON_WEEKS) * self.per_week), 1)
        ).astype(int)
        known, period = ~np.isnan(units), np.arange(units.shape[1])
        weeks = (period - np.maximum.accumulate(np.where(units > 0, period, -1), 1)) / self.per_week
        of_out = len(_SO_FAR) + 1 + np.digitize(weeks, _OUT_WEEKS)
        state = np.where(so_far > zeros.LIMIT, of_out, np.digitize(so_far, _SO_FAR))
        usual_weeks = np.r_[np.zeros(len(_SO_FAR) + 1), _OUT_WEEKS, 2 * _OUT_WEEKS[-1]]
        # Fast sellers come back sooner, and matter more.
        size = masked_mean(units, known & ~self.out)[:, None]
        size = size / size.mean()
        table, weight = [], _PRIOR_WEEKS * self.per_week
        for horizon in horizons:
            both = known[:, :-horizon] & known[:, horizon:]
            before, count = state[:, :-horizon][both], len(usual_weeks)
            weights = np.broadcast_to(size, both.shape)[both]
            stocked = np.bincount(before, weights * ~self.out[:, horizon:][both], count)
            guess = horizon / (horizon + 2 * usual_weeks * self.per_week)
            table.append(
                (stocked + weight * guess) / (np.bincount(before, weights, count) + weight)
            )
        latest = np.where(known, period, 0).max(1, keepdims=True)
        return horizons, np.array(table).T[np.take_along_axis(state, latest, 1)[:, 0]]


def _is_rule(share: Any, count: Any, usual: Any) -> np.ndarray:
    """Whether so high a `share` of `count` periods would seldom be closed by chance."""
    return np.asarray((share >= _ALWAYS) & (count >= 2) & (usual < 0.5) & (usual**count < 1e-3))
