"""What a chart shows, in a form that matplotlib and the page's Plotly can both draw."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Fitted
from torchdemand.errors import choose
from torchdemand.report.packing import Json, json_value, packed_table
from torchdemand.report.style import ORANGE

#: For each level of a product tree: its labels, and each item's position among them.
TreeLevels = list[tuple[list[str], np.ndarray]]

_MOST_ROWS = 30_000  # of a chart's table in the page
_MOST_SERIES = 4
_ESTIMATE = ["mean", "lower", "upper"]
_COLUMNS = ["group", "category", "item", "x", "split", "colour", *_ESTIMATE]


class Mark(NamedTuple):
    """A named point on a chart of lines. With no `y`, it is a vertical line."""

    name: str
    x: float
    y: float | None
    colour: str = ORANGE
    symbol: Literal["circle", "square", "diamond"] = "circle"


@dataclass(frozen=True)
class Chart:
    """A table with a `mean` for each `x`, and how to draw it.

    The table may also have an interval from `lower` to `upper`, a `colour` for each row, and a
    `split`, which names the line, the set of bars or the row of a heat map that a row belongs to.

    The page's filters act on the columns `group`, `category` and `item`, where a blank group means
    all groups together. Remaining rows that share an `x` and a `split` are combined into one point,
    which has no interval.
    """

    kind: Literal["intervals", "bars", "lines", "heatmap", "waterfall", "calendar"]
    title: str
    table: pd.DataFrame
    value_label: str = ""  # of the axis of `mean`
    x_label: str = ""
    caption: str = ""  # the page's heading for the chart, if the `title` alone would not explain it
    combine: Literal["mean", "sum"] = "mean"  # how rows are combined into one point
    reference: float | None = None  # a `mean` to mark with a line, or a heat map's middle colour
    marks: list[Mark] = field(default_factory=list)
    x_is_share: bool = False  # whether `x` is shown as a percentage
    is_small: bool = False  # whether the page puts two such charts side by side

    def combined(self, keys: Sequence[str] = ()) -> pd.DataFrame:
        """The table with one row for each `x`, `split` and value of these key columns."""
        by = [*keys, *self.table.filter(["x", "split"])]
        rules = {"mean": self.combine} | dict.fromkeys(self.table.filter(["colour"]), "first")
        grouped = self.table.groupby(by, sort=False, observed=True, dropna=False)
        return grouped.agg(rules).reset_index()

    def packed(self, category_of: dict) -> Json:
        """The chart as JSON for the page, given each item's category."""
        table = self._table_for_page(category_of).filter(_COLUMNS)
        estimates = table.filter(_ESTIMATE).astype(float)
        table = table.assign(**estimates.where(np.isfinite(estimates)))
        marks = [[json_value(each) for each in mark] for mark in self.marks]
        return vars(self) | {"table": packed_table(table), "marks": marks}

    def _table_for_page(self, category_of: dict) -> pd.DataFrame:
        """A table that is too long is combined over its finest keys, and loses their filters."""
        table = self.table
        if len(table) > _MOST_ROWS and "item" in table and category_of:
            table = table.assign(category=table["item"].map(category_of))
        chart, available = replace(self, table=table), set(table)
        for keys in (["group", "category"], ["item"], ["group"], []):
            if len(table) > _MOST_ROWS and set(keys) <= available:
                table = chart.combined(keys)
        return table


def by_role(fit: Fitted, table: pd.DataFrame, **columns: str) -> pd.DataFrame:
    """The table with the panel's keys copied to `group` and `item`, and `columns` to new names."""
    table = table.reset_index(drop=not any(table.index.names))
    panel = fit.panel
    roles = {"group": (panel.group, panel.groups), "item": (panel.item, panel.items)}
    # A user's key may be named as one of our columns, as when products are in a column "group".
    keys = {
        role: key
        for role, (key, labels) in roles.items()
        if key in table and (key not in _COLUMNS or table[key].isin(labels).all())
    }
    named = {role: table[name] for role, name in (keys | columns).items()}
    return table.drop(columns=[key for key in keys.values() if key in _COLUMNS]).assign(**named)


def tree_levels(fit: Fitted, owner: Any) -> TreeLevels:
    """The levels of the product tree of a model or a prior, if it has one."""
    tree = getattr(owner, "tree", None)
    return tree.groups(fit.panel.items) if tree else []


def categories(fit: Fitted) -> dict:
    """Each item's label at the highest level of the product tree that has more than one."""
    for labels, member in tree_levels(fit, fit.model):
        if len(set(member)) > 1:
            return {item: labels[at] for item, at in zip(fit.panel.items, member, strict=True)}
    return {}


def chosen_series(fit: Fitted, wanted: Any) -> list[int]:
    """The positions of the series with the `wanted` labels, or else of the largest few."""
    sizes = np.nansum(np.abs(fit.panel.array(fit.model.targets[0])), 1)
    return chosen_positions(wanted, fit.panel.series, sizes)


def chosen_positions(wanted: Any, labels: Any, sizes: Any) -> list[int]:
    """The positions of the `wanted` among the labels, or else of the largest few known sizes."""
    if wanted is None:
        return pd.Series(np.asarray(sizes)).dropna().nlargest(_MOST_SERIES).index.tolist()
    known = {str(label): index for index, label in enumerate(labels)}
    listed = wanted if isinstance(wanted, list) else [wanted]
    texts = (", ".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in listed)
    return [choose("series", text, known) for text in texts]


def of_series(fit: Fitted, chart: Chart, index: int) -> Chart:
    """The chart narrowed to one series' rows, and titled with its name."""
    keys, table = fit.panel.key_frame(np.array([index])).astype(object), chart.table
    for role, label in by_role(fit, keys).filter(["group", "item"]).iloc[0].items():
        table = table[table[role] == label]
    return replace(chart, table=table, title=series_title(keys.iloc[0]))


def series_title(labels: Any) -> str:
    """A title from labels by column. A label that is only a number follows its column's name."""
    return ", ".join(f"{key} {x}" if str(x).isdigit() else str(x) for key, x in labels.items())
