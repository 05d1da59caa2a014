"""A chart of the page: a table, and how `assets/charts.js` is to draw it."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Fitted
from torchdemand.report.packing import Json, packed_table, plain

_MOST_ROWS = 30_000
_AMOUNTS = ["mean", "lower", "upper"]
_KEYS = ["group", "category", "item"]


class Mark(NamedTuple):
    """A named point among lines."""

    name: str
    x: float
    y: float


@dataclass(frozen=True)
class Chart:
    """`mean`, with any `lower` and `upper`, against `x`, and apart for each value of any `split`.

    The page's filters act on the columns `group`, `category` and `item`. A blank group stands for
    all of them. Rows that are still alike are combined, and so lose their intervals.

    Attributes:
        kind: in a "heatmap", `split` is the rows and `x` the columns.
        along, up: the titles of `x` and of `mean`.
        reference: a level of `mean` to mark with a line.
        is_small: several fit side by side.
    """

    kind: Literal["intervals", "bars", "lines", "heatmap", "waterfall"]
    title: str
    table: pd.DataFrame
    up: str = ""
    along: str = ""
    combine: Literal["mean", "sum"] = "mean"
    reference: float | None = None
    marks: list[Mark] = field(default_factory=list)
    is_small: bool = False

    def packed(self, category_of: dict) -> Json:
        table = self._reduced(self.table.filter([*_KEYS, "x", "split", *_AMOUNTS]), category_of)
        amounts = table.filter(_AMOUNTS).astype(float)
        table = table.assign(**amounts.where(np.isfinite(amounts)))
        marks = [[plain(each) for each in mark] for mark in self.marks]
        return vars(self) | {"table": packed_table(table), "marks": marks}

    def _reduced(self, table: pd.DataFrame, category_of: dict) -> pd.DataFrame:
        """A table that is too long for a page gives up its finest filters."""
        if len(table) <= _MOST_ROWS:
            return table
        if "item" in table and category_of:
            table = table.assign(category=table["item"].map(category_of))
        axes = list(table.filter(["x", "split"]))
        for keys in (["group", "category"], ["item"], ["group"], []):
            if set(keys) <= set(table):
                grouped = table.groupby([*keys, *axes], sort=False, observed=True, dropna=False)
                if grouped.ngroups <= _MOST_ROWS:
                    break
        return grouped["mean"].agg(self.combine).reset_index()


def by_role(fit: Fitted, table: pd.DataFrame, **columns: str) -> pd.DataFrame:
    """With the panel's keys as `group` and `item`, and these columns under the names given."""
    table = table.reset_index(drop=not any(table.index.names))
    panel = fit.panel
    roles = {"group": (panel.group, panel.groups), "item": (panel.item, panel.items)}
    # A key may bear another role's name, as products do in a column called "group".
    keys = {
        role: key
        for role, (key, labels) in roles.items()
        if key in table and (key not in _KEYS or table[key].isin(labels).all())
    }
    named = {role: table[name] for role, name in (keys | columns).items()}
    return table.drop(columns=[key for key in keys.values() if key in _KEYS]).assign(**named)


def categories(fit: Fitted) -> dict:
    """Each item's label at the top level of the product tree that tells any apart."""
    tree = getattr(fit.model, "tree", None)
    for labels, member in tree.groups(fit.panel.items) if tree else ():
        if len(set(member)) > 1:
            return {item: labels[at] for item, at in zip(fit.panel.items, member, strict=True)}
    return {}
