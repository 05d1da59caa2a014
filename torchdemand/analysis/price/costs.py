"""Reading the inputs of price and promotion plans: the price column, labels, and unit costs."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import price_column
from torchdemand.analysis.future import NoPlanError
from torchdemand.data.dates import time_readings
from torchdemand.data.frames import with_pandas
from torchdemand.data.labels import Label, encode
from torchdemand.data.panel import Panel
from torchdemand.data.week_labels import labels_named
from torchdemand.errors import DataError, listing, suggestion, warn
from torchdemand.modules import Model

#: One number, or by item, or by (store, item). A table has those keys' columns and `cost`,
#: and may date its rows.
Costs: TypeAlias = float | Mapping[Any, float] | pd.Series | pd.DataFrame
Bounds = Mapping[Label, tuple[float | None, float | None]]
_DATE = "date"
_CHEAPEST, _DEAREST = 0.0125, 2.0  # of the price


def required_price(model: Model) -> str:
    """The name of the model's price column."""
    if (column := price_column(model)) is None:
        raise NoPlanError(f"This analysis needs a price term, and {type(model).__name__} has none.")
    return column


def lasting_columns(model: Model, price: str) -> list[str]:
    """The columns that a lasting change of price moves: the price, and any regular price."""
    deals = (term for term in model.terms_with("deals").values() if term.price == price)
    return [price, *(term.regular for term in deals if term.regular)]


def positions(argument: str, names: Sequence[Any], labels: list[Label], kind: str) -> np.ndarray:
    """Each name's position among the labels. An unknown or repeated name is an error."""
    codes = encode(pd.Series(names, dtype=object), labels)
    if (codes < 0).any() or len(set(codes)) < len(codes):
        bad = [n for n, c in zip(names, codes, strict=True) if c < 0 or (codes == c).sum() > 1]
        hint = f" {suggestion(bad[0], labels)}" if (codes < 0).any() and labels != [None] else ""
        raise DataError(f"{argument} names {listing(bad)}, which is repeated or not {kind}.{hint}")
    return codes


def unit_costs(costs: Any, panel: Panel, series: np.ndarray, periods: Any = None) -> np.ndarray:
    """`listed_costs` of these series, all of which must have one."""
    found = listed_costs(costs, panel, periods)[series]
    if (bad := ~((found >= 0) & np.isfinite(found)).reshape(len(series), -1).all(1)).any():
        by_store = panel.group in _cost_table(costs, panel)
        codes = series if by_store else panel.series_item[series]
        names = [(panel.series if by_store else panel.items)[at] for at in np.unique(codes[bad])]
        raise DataError(f"costs needs a number, zero or more, for {listing(names)}.")
    return found


def checked_costs(costs: Any, panel: Panel, series: np.ndarray, prices: Any) -> np.ndarray | None:
    """`unit_costs` if there are any, with a warning if they lie far from these prices."""
    if costs is None:
        return None
    found = unit_costs(costs, panel, series)
    warn_if_in_another_unit(panel, series, found, prices)
    return found


def warn_if_in_another_unit(panel: Panel, series: np.ndarray, costs: Any, prices: Any) -> None:
    """Of these series' costs, if they lie far from their prices."""
    shares = costs / prices
    for odd, cause in (
        (shares > _DEAREST, "If they are per case, divide them by the units in a case."),
        ((shares < _CHEAPEST) & (costs > 0), "If the prices are in cents, so must the costs be."),
    ):
        if odd.any():
            names = listing(
                dict.fromkeys(
                    panel.items[x] or "the product" for x in panel.series_item[series[odd]]
                )
            )
            warn(f"The costs of {names} are {np.median(shares[odd]):.3g} times the price. {cause}")


def listed_costs(costs: Any, panel: Panel, periods: np.ndarray | None = None) -> np.ndarray:
    """Each series' latest cost, or `[series, period]` in these periods. NaN if it has none.

    A dated cost holds until the next. The first also holds before its date.
    """
    table = _cost_table(costs, panel)
    stores = key_codes(table, panel.group, panel.groups)
    items = key_codes(table, panel.item, panel.items)
    # A cost list may well cover more products than the model does.
    listed = table.assign(_key=stores * len(panel.items) + items, _period=0)
    listed = listed[(stores >= 0) & (items >= 0)]
    dates = [name for name in (panel.time, _DATE) if name in table][:1]
    if dates and listed.drop_duplicates(["_key", "cost"]).duplicated("_key").any():
        listed = listed.dropna(subset="cost").assign(
            _period=lambda x: periods_of(x[dates[0]], panel)
        )
        if (listed[dates[0]].groupby(listed["_period"]).nunique() > 1).any():  # the latest counts
            listed = listed.iloc[
                np.argsort(time_readings(listed[dates[0]], panel.timeline.unit)[0], kind="stable")
            ]
    else:
        dates = []
    listed = listed.drop_duplicates(["_key", *dates, "cost"])
    if (twice := listed.duplicated(["_key", *dates])).any():
        names = [panel.items[key % len(panel.items)] for key in listed["_key"][twice].unique()]
        which = f" for {listing(dict.fromkeys(names))}" if panel.item in table else ""
        raise DataError(
            f"costs is repeated with different values{which}. Give one cost for each, or date "
            f"them in a column {panel.time!r}."
        )
    # Text must not pass for a blank, which would take another date's cost.
    amounts = pd.to_numeric(listed["cost"], errors="coerce")
    amounts = amounts.fillna(-np.inf) if dates else amounts
    grid = amounts.groupby([listed["_key"], listed["_period"]]).last().unstack()
    keys = panel.series_group * (panel.group in table) * len(panel.items)
    grid = grid.reindex(keys + panel.series_item * (panel.item in table))
    grid = (grid.reindex(columns=[0]) if grid.empty else grid).ffill(axis=1).bfill(axis=1)
    at = -1 if periods is None else (grid.columns.searchsorted(periods, "right") - 1).clip(0)
    return grid.to_numpy(float)[:, at]


def key_codes(table: pd.DataFrame, key: str | None, labels: list[Label]) -> np.ndarray:
    """Each row's position among the labels: -1 if unknown, and 0 if the table lacks the column."""
    return encode(table[key], labels) if key in table else np.zeros(len(table), int)


def periods_of(dates: pd.Series, panel: Panel) -> np.ndarray:
    """The position of the period that holds each date, which may lie outside the data."""
    readings = time_readings(dates, panel.timeline.unit)
    if len(readings) > 1:
        return panel.timeline.locate(dates)
    is_last = labels_named(panel.time) == "last"
    return panel.timeline.containing(readings[0], str(dates.name), is_last)


def _cost_table(costs: Any, panel: Panel) -> pd.DataFrame:
    """Any form of `Costs` as a table, with `cost` and the key columns by which it varies."""
    keys, dates = panel.keys[1:], dict.fromkeys([panel.time, _DATE])
    if isinstance(costs := with_pandas(costs), pd.DataFrame):
        table = costs.reset_index(drop=not any(costs.index.names) or set(keys) <= set(costs))
        needed = ["cost", *filter(None, [panel.item])]
        if absent := [name for name in needed if name not in table]:
            raise DataError(f"A table of costs needs the column(s) {listing(absent)}.")
        return table[[*(key for key in (*keys, *dates) if key in table), "cost"]]
    if not isinstance(costs, Mapping | pd.Series):
        return pd.DataFrame({"cost": [costs]})
    listed = pd.Series(costs)
    names = list(listed.index.names)
    if not set(names) <= {*keys, *dates}:
        names = keys[-len(names) :]
    if len(names) != listed.index.nlevels:
        raise DataError(f"costs must be one number, or by {listing(keys) or 'nothing else'}.")
    return listed.rename_axis(names).rename("cost").reset_index()
