"""The public tables of store sales, under one set of column names, and their hold-outs."""

from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
from common import DATA, data_file

HORIZON = 13
WEEK = pd.Timedelta(weeks=1)
KEYS = ["week", "store", "item"]


@dataclass(frozen=True)
class Table:
    """`frame` has the keys, `units`, `price`, `category`, the `controls` and the `levels`."""

    frame: pd.DataFrame
    controls: list[str]
    levels: list[str]

    def with_stores(self, chosen: slice) -> "Table":
        stores = sorted(self.frame["store"].unique())[chosen]
        return replace(self, frame=self.frame[self.frame["store"].isin(stores)])


@dataclass(frozen=True)
class _Source:
    file: str
    keys: list[str]
    controls: list[str]
    levels: list[str]


_SOURCES = {
    "oj": _Source(
        "dominicks_oj/sales.csv.gz", ["week_start", "store", "brand"], ["deal", "feature"], ["tier"]
    ),
    "frat": _Source(
        "breakfast_at_the_frat/sales.csv.gz",
        ["week_end_date", "store_id", "upc_id"],
        ["feature", "display", "tpr_only"],
        ["category", "sub_category"],
    ),
    "tuna": _Source("dominicks_tuna/sales.csv", ["week_start", "store", "brand"], ["display"], []),
}
TABLES = tuple(_SOURCES)


def load(name: str, data: Path = DATA) -> Table:
    """Every store's rows that have a price. Tuna is one store; it and juice are one category."""
    source = _SOURCES[name]
    week, _, item = source.keys
    sales = pd.read_csv(data_file(data, source.file), parse_dates=[week])
    products = pd.read_csv(data_file((data / source.file).parent, "products.csv"))
    frame = sales.merge(products[[item, *source.levels]], "left", item, validate="many_to_one")
    frame = frame.assign(store=frame.get("store", 1), category=frame.get("category", name))
    columns = [*source.keys, "units", "price", "category", *source.controls, *source.levels]
    frame = frame.loc[frame["price"] > 0, list(dict.fromkeys(columns))]
    frame = frame.rename(columns=dict(zip(source.keys, KEYS, strict=True)))
    return Table(frame.reset_index(drop=True), source.controls, source.levels)


def forecast_table(name: str, data: Path = DATA) -> Table:
    """The stores whose sales are forecast: every fourth for juice, and otherwise all."""
    return load(name, data).with_stores(slice(None, None, 4 if name == "oj" else 1))


def origins(table: Table, drop: int = 0, count: int = 3) -> list[pd.Timestamp]:
    """The last training week of each of the last windows, without the final `drop` weeks of rows.

    Tuna has long gaps, so a window moves back until its origin and most of its weeks have rows.
    """
    weeks = pd.DatetimeIndex(table.frame["week"].unique()).sort_values()
    weeks = weeks[: len(weeks) - drop]
    filled = weeks.searchsorted(weeks + HORIZON * WEEK, "right") - weeks.searchsorted(
        weeks, "right"
    )
    usable, found = weeks[filled > HORIZON / 2], [weeks[-1]]
    for _ in range(count):
        found.append(usable[usable <= found[-1] - HORIZON * WEEK][-1])
    return found[:0:-1]


def split(table: Table, origin: pd.Timestamp) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows up to the origin, and the next 13 weeks' sales in series that had sold by then."""
    frame = table.frame
    past, sold = frame["week"] <= origin, frame["units"] > 0
    seen = (past & sold).groupby([frame["store"], frame["item"]]).transform("any")
    return frame[past], frame[~past & (frame["week"] <= origin + HORIZON * WEEK) & sold & seen]
