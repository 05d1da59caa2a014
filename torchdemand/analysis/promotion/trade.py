"""Trade money: what suppliers pay toward promotions, and what their support costs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from torchdemand.analysis.price.costs import key_codes, periods_of
from torchdemand.analysis.price.rules import is_number
from torchdemand.analysis.promotion.history import History
from torchdemand.data.frames import with_pandas
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, listing, one_of, warn

#: Money for each unit sold on promotion: one number, or by item. Or a table of agreements.
Funding: TypeAlias = float | Mapping[Any, float] | pd.Series | pd.DataFrame | None
#: By column of support, what it costs for one product in one store and period.
SupportCosts: TypeAlias = Mapping[str, float] | None

AMOUNTS = ("per_unit", "share", "lump_sum")


def read_support_costs(given: SupportCosts, columns: list[str]) -> dict[str, float]:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise TypeError("support_costs must be a dict, as in {'feature': 25}.")
    for name, cost in given.items():
        one_of("column in support_costs", name, columns)
        if not (is_number(cost) and cost >= 0):
            raise ValueError(f"The cost of {name!r} must be a number, zero or more, not {cost!r}.")
    return dict(given)


@dataclass(frozen=True)
class TradeMoney:
    """Of past promotions. `per_unit` is `[series, period]`, and the rest are by promotion."""

    per_unit: np.ndarray
    lump_sums: np.ndarray
    support: np.ndarray

    @classmethod
    def of(
        cls, panel: Panel, history: History, markdown: np.ndarray, funding: Funding, costs: Any
    ) -> "TradeMoney":
        """A lump sum is split among the promoted cells that it covers, by their units."""
        on, count = history.running >= 0, len(history.table)
        per_unit, lumps, unused = np.zeros(panel.shape), np.zeros(panel.shape), []
        for row in _agreements(funding, panel).itertuples():
            in_store = (panel.series_group == row.store) | (row.store == -2)
            series = np.flatnonzero(in_store & ((panel.series_item == row.item) | (row.item == -2)))
            cells = series, slice(max(row.first, 0), max(row.last + 1, 0))
            if not (covered := on[cells]).any():
                unused += [row.Index] * bool(row.first < panel.shape[1] and row.last >= 0)
                continue
            per_unit[cells] += (row.per_unit + row.share * markdown[cells]) * covered
            sold = (np.nan_to_num(history.units[cells]).clip(0) + 1e-9) * covered
            lumps[cells] += row.lump_sum * sold / sold.sum()
        if unused:
            warn(f"Row(s) {listing(unused)} of funding match no promotion, and are left out.")
        support = sum((x * np.nan_to_num(panel.array(k)) for k, x in costs.items()), 0 * lumps)
        return cls(
            per_unit, *(np.bincount(history.running[on], x[on], count) for x in (lumps, support))
        )


def _agreements(given: Any, panel: Panel) -> pd.DataFrame:
    """A row each, with `AMOUNTS`, its `first` and `last` period, and its `store` and `item`.

    A code of -2 stands for all, and one of -1 for a label that the panel lacks.
    """
    if isinstance(given := with_pandas(given), Mapping | pd.Series):
        given = pd.Series(given).rename("per_unit").rename_axis(panel.item).reset_index()
    elif not isinstance(given, pd.DataFrame):
        given = pd.DataFrame({"per_unit": [] if given is None else [given]})
    table = given.reset_index() if any(given.index.names) else given
    if not set(AMOUNTS) & set(table):
        raise DataError(f"A table of funding needs one of the columns {listing(AMOUNTS)}.")
    # Under another name for the item, a row would fund every product.
    others = [name for name in table if name not in (*AMOUNTS, *panel.keys, "start", "end")]
    if others and panel.item not in (None, *table):
        raise DataError(
            f"The table of funding has {listing(others)}, but no column {panel.item!r}."
        )
    found = pd.DataFrame(index=table.index)
    for name in AMOUNTS:
        cells = table.get(name, pd.Series(0.0, table.index))
        found[name] = pd.to_numeric(cells, errors="coerce").where(cells.notna(), 0.0)
        if (bad := ~found[name].between(0, 1 if name == "share" else 1e300)).any():
            kind = "a share of the discount, from 0 to 1" if name == "share" else "zero or more"
            raise DataError(f"Funding {name!r} must be {kind}, not {listing(cells[bad])}.")
    for role, key, labels in (
        ("store", panel.group, panel.groups),
        ("item", panel.item, panel.items),
    ):
        named = table.get(key, pd.Series(np.nan, table.index)).notna()
        found[role] = -2
        found.loc[named, role] = key_codes(table[named], key, labels)
    for name, side, beyond in (("first", "start", 0), ("last", "end", panel.shape[1] - 1)):
        dates = table.get(side, table.get(panel.time, pd.Series(np.nan, table.index)))
        found[name] = beyond
        if dates.notna().any():
            found.loc[dates.notna(), name] = periods_of(dates.dropna(), panel)
    if "start" in table and "end" in table:
        is_backward = (found["first"] > found["last"]) & table[["start", "end"]].notna().all(axis=1)
        if is_backward.any():
            raise DataError(
                f"Row(s) {listing(table.index[is_backward])} of funding end before they start."
            )
    return found
