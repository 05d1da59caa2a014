"""Reading the inputs of price and promotion plans: the price column, labels, and unit costs."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import price_column
from torchdemand.analysis.future import NoPlanError
from torchdemand.data.frames import with_pandas
from torchdemand.data.labels import Label, encode
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, listing, suggestion
from torchdemand.modules import Model

#: One number, or by item, or by (store, item). A table has those keys' columns and `cost`.
Costs: TypeAlias = float | Mapping[Any, float] | pd.Series | pd.DataFrame
Bounds = Mapping[Label, tuple[float | None, float | None]]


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


def unit_costs(costs: Any, panel: Panel, series: np.ndarray) -> np.ndarray:
    """The cost per unit of each of these series, all of which must have one."""
    found = listed_costs(costs, panel)[series]
    if (bad := ~((found >= 0) & np.isfinite(found))).any():
        by_store = panel.group in _cost_table(costs, panel)
        codes = series if by_store else panel.series_item[series]
        names = [(panel.series if by_store else panel.items)[at] for at in np.unique(codes[bad])]
        raise DataError(f"costs needs a number, zero or more, for {listing(names)}.")
    return found


def listed_costs(costs: Any, panel: Panel) -> np.ndarray:
    """The cost per unit of each series of the panel, or NaN where none is given."""
    known = np.full((len(panel.groups), len(panel.items)), np.nan)
    table = _cost_table(costs, panel)
    stores, items = (
        encode(table[key], labels) if key in table else np.zeros(len(table), int)
        for key, labels in ((panel.group, panel.groups), (panel.item, panel.items))
    )
    # A cost list may well cover more products than the model does.
    listed = table.assign(_store=stores, _item=items)[(stores >= 0) & (items >= 0)]
    listed = listed.drop_duplicates(["_store", "_item", "cost"])
    if (twice := listed.duplicated(["_store", "_item"])).any():
        names = [panel.items[item] for item in listed["_item"][twice].unique()]
        which = f" for {listing(names)}" if panel.item in table else ""
        raise DataError(f"costs is repeated with different values{which}. Give one cost for each.")
    known[listed["_store"], listed["_item"]] = pd.to_numeric(listed["cost"], errors="coerce")
    group, item = panel.series_group, panel.series_item
    return np.asarray(known[group * (panel.group in table), item * (panel.item in table)])


def _cost_table(costs: Any, panel: Panel) -> pd.DataFrame:
    """Any form of `Costs` as a table, with `cost` and the key columns by which it varies."""
    keys = panel.keys[1:]
    if isinstance(costs := with_pandas(costs), pd.DataFrame):
        table = costs.reset_index(drop=not any(costs.index.names) or set(keys) <= set(costs))
        needed = ["cost", *filter(None, [panel.item])]
        if absent := [name for name in needed if name not in table]:
            raise DataError(f"A table of costs needs the column(s) {listing(absent)}.")
        return table[[*(key for key in keys if key in table), "cost"]]
    if not isinstance(costs, Mapping | pd.Series):
        return pd.DataFrame({"cost": [costs]})
    listed = pd.Series(costs)
    names = list(listed.index.names)
    if not set(names) <= set(keys):
        names = keys[-len(names) :]
    if len(names) != listed.index.nlevels:
        raise DataError(f"costs must be one number, or by {listing(keys) or 'nothing else'}.")
    return listed.rename_axis(names).rename("cost").reset_index()
