"""A panel as the sales, spend and prices of each region or store, which are a test's units."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.experiments.counterfactual import Counterfactual
from torchdemand.analysis.price.costs import positions
from torchdemand.data import zeros
from torchdemand.data.labels import Label
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.data.series import log_prices
from torchdemand.errors import DataError

LEAST_HISTORY = 6  # periods
_HISTORY = 112, 400  # periods: enough for two years of weeks, and the most for a long test
_REFUNDS = 0.02  # the largest share of negative rows
_SEEN = 0.5  # the share of the history, and of the test, for which a control needs data


class Sales:
    """Arrays are `[unit, period]`, and `items` are positions among the panel's."""

    def __init__(self, panel: Panel, target: str) -> None:
        if not hasattr(panel, "timeline"):
            raise TypeError("The data must be a td.Panel. Build one with td.Panel.from_frame.")
        if len(panel.groups) < 2:
            raise DataError(
                "An experiment needs two or more regions or stores. Name their column as the "
                "panel's group=."
            )
        self.panel, self.target, self.values = panel, target, panel.array(target)
        if (self.values < 0).sum() > _REFUNDS * np.isfinite(self.values).sum():
            raise DataError(
                f"Column {target!r} is often negative, so a lift as a share means nothing. Measure "
                "its positive and negative parts apart."
            )
        self.every_item = np.arange(len(panel.items))
        self.is_counts = not (self.values % 1 > 0).any()
        totals = zeros.store_totals(panel, self.values)
        self._is_known = ~np.isnan(totals) | (panel.item is None and ~np.isnan(totals).all(0))
        # An absent row may be no sale, unless the table writes its zeros. A blank is unknown.
        self._absent = ~panel.present & ~(self.values == 0).any()

    def units(self, argument: str, names: Any) -> np.ndarray:
        return positions(argument, listed(names), self.panel.groups, "in the data's groups")

    def items(self, names: Any) -> np.ndarray:
        if names is None:
            return self.every_item
        if not (names := listed(names)):
            raise ValueError("items is empty. Leave it out to count all products.")
        return positions("items", names, self.panel.items, "an item")

    def of(self, items: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
        """The items' total, each series times any `factor`. Closures and stock-outs are NaN."""
        rows = np.isin(self.panel.series_item, items)
        values = np.where(self._absent[rows], 0, self.values[rows])
        total = np.where(self._is_known, self._by_unit(values, rows), np.nan)
        if (total == 0).any():
            per_year = self.panel.timeline.periods_per_year
            total[zeros.surprise(total.clip(0), per_year)[1] > zeros.LIMIT] = np.nan
        return total if factor is None else 0 * total + self._by_unit(values * factor[rows], rows)

    def spend(self, column: str, items: np.ndarray) -> np.ndarray:
        """Spend that is repeated on each of a unit's products counts once."""
        values, panel = self.panel.array(column), self.panel
        if len(panel.items) > 1 and zeros.is_by_store(panel, column):
            return np.nan_to_num(pd.DataFrame(values).groupby(panel.series_group).max().to_numpy())
        rows = np.isin(panel.series_item, items)
        return np.nan_to_num(self._by_unit(values[rows], rows))

    def log_prices(self, column: str) -> np.ndarray:
        """`[series, period]`, less each series' mean, and NaN where there is no price."""
        logs = log_prices(self.panel, column)
        return logs - masked_mean(logs, ~np.isnan(logs))[:, None]

    def mean_of(self, values: np.ndarray, items: np.ndarray) -> np.ndarray:
        """The mean over these items of `[series, period]`, weighted by the series' usual sales."""
        rows = np.isin(self.panel.series_item, items)
        weight = masked_mean(self.values[rows], ~np.isnan(self.values[rows]))[:, None].clip(1e-12)
        values = values[rows]
        return self._by_unit(weight * values, rows) / self._by_unit(weight + 0 * values, rows)

    def _by_unit(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        sums = pd.DataFrame(values).groupby(self.panel.series_group[rows]).sum(min_count=1)
        return sums.reindex(range(len(self.panel.groups))).to_numpy(copy=True)


class Comparison:
    """Treated units against the controls that have enough data, from `start` to `last`.

    Attributes:
        periods: the positions of those that are used: the history, and then the test.
        treated, controls: the units that are used.
    """

    def __init__(
        self,
        panel: Panel,
        sales: np.ndarray,
        arms: tuple[np.ndarray, np.ndarray],
        span: tuple[int, int],
        settings: np.ndarray | None = None,
    ) -> None:
        (treated, controls), (start, last) = arms, span
        periods = np.arange(history_start(start, last - start + 1), last + 1)
        # A day on which all were shut says nothing.
        periods = periods[(sales[controls][:, periods] > 0).any(0) | ~_is_shut(sales[:, periods])]
        sales, early = sales[:, periods], periods < start
        if early.sum() < LEAST_HISTORY or early.all():
            raise DataError(
                f"A test needs sales in at least {LEAST_HISTORY} periods before its start, and in "
                "one from then on."
            )
        seen = ~np.isnan(sales)
        has_history = (seen[:, early].sum(1) >= LEAST_HISTORY) & (np.nansum(sales[:, early], 1) > 0)
        shares = np.minimum(seen[:, early].mean(1), seen[:, ~early].mean(1)) * has_history
        self.treated = treated[(has_history & seen[:, ~early].any(1))[treated]]
        self.controls = controls[shares[controls] > _SEEN * shares[controls].max(initial=0)]
        if not len(self.controls) or (len(treated) and not len(self.treated)):
            which = "treated" if len(self.controls) else "control"
            raise DataError(f"No {which} unit has sales both before the test and in it.")
        kept = seen[self.controls].any(0)
        self.periods, self.sales = periods[kept], sales[:, kept]
        self.before = int(early[kept].sum())
        self.model = Counterfactual(
            self.sales[self.controls], self.before, panel.timeline, self.periods, settings
        )
        if len(treated):
            self.effect = self.model.effect(self.sales[self.treated])


def history_start(start: int, length: int) -> int:
    """The first period that a test of this length is compared with."""
    return max(start - int(np.clip(4 * length, *_HISTORY)), 0)


def listed(names: Any) -> list[Label]:
    is_one = isinstance(names, str) or not isinstance(names, Iterable)
    return [] if names is None else [names] if is_one else list(names)


def _is_shut(sales: np.ndarray) -> np.ndarray:
    return ~(np.nan_to_num(sales) != 0).any(0)
