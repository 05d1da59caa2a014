"""Reading what a user says of a new product, and comparing it with those on sale."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.price.costs import positions
from torchdemand.analysis.price.rules import is_number
from torchdemand.data.frames import as_frame
from torchdemand.data.labels import Label, encode, plain
from torchdemand.errors import DataError, listing, one_of

_KEYS = ("like", "price", "cost", "stores")


@dataclass(frozen=True)
class NewProduct:
    """`likeness` is `[trait, item]`, from zero to one: the tree's levels, then attributes."""

    label: Label
    like: int | None
    is_known: bool  # it is `like` itself, in further stores
    price: float | None
    cost: float | None
    stores: Any
    likeness: np.ndarray


class Catalogue:
    """The products' places in the tree, and their attributes."""

    def __init__(self, fit: Fitted, attributes: Any) -> None:
        self.panel, self.tree = fit.panel, getattr(fit.model, "tree", None)
        self.levels = self.tree.levels if self.tree else []
        self.attributes = pd.DataFrame() if attributes is None else self._read(attributes)
        self.table = self._rows(self.panel.items)

    def likeness(self, items: np.ndarray) -> np.ndarray:
        """`[trait, item, item]` among these products."""
        rows = self.table.iloc[items]
        found = [self._likeness(row)[:, items] for _, row in rows.iterrows()]
        return np.stack(found, 1)

    def new_product(self, label: Label, given: Any) -> NewProduct:
        if not isinstance(given, Mapping):
            raise TypeError(f"add[{label!r}] must be a dict, as in {{'like': 'cola', 'price': 3}}.")
        if unknown := [key for key in given if key not in (*_KEYS, *self.table)]:
            raise DataError(
                f"add[{label!r}] has {listing(unknown)}. Choose from "
                f"{listing([*_KEYS, *self.table], 20)}, or give attributes=, a table with that "
                "column for the products on sale."
            )
        for key, least in (("price", 1e-300), ("cost", 0)):
            if key in given and not (is_number(given[key]) and given[key] >= least):
                raise ValueError(
                    f"The {key} of {label!r} must be a positive number, not {given[key]!r}."
                )
        items, row = self.panel.items, self._rows([label]).iloc[0]
        like = encode(pd.Series([label], dtype=object), items)[0]
        is_known = bool(like >= 0) and "like" not in given
        if "like" in given:
            like = positions(f"add[{label!r}]", [given["like"]], items, "an item")[0]
            row = row.where(row.notna(), self.table.iloc[like])
        row = self._described(label, row, given)
        if like < 0 and row.isna().all() and len(row):
            raise DataError(f"Say what {label!r} is like, by {listing(['like', *self.table], 20)}.")
        price, cost, stores = map(given.get, _KEYS[1:])
        like_at = None if like < 0 else int(like)
        return NewProduct(label, like_at, is_known, price, cost, stores, self._likeness(row))

    def _described(self, label: Label, row: pd.Series, given: Mapping[str, Any]) -> pd.Series:
        """The row with the user's own values. A group of the tree brings the groups above it."""
        row, members = row.astype(object), self.table
        if named := [name for name in self.levels if name in given]:
            for name in named:
                group = one_of(name, str(plain(given[name])), list(members[name].unique()))
                members = members[members[name] == group]
            for name in self.levels:
                is_above = self.levels.index(name) <= self.levels.index(named[-1])
                is_settled = is_above and members[name].nunique() == 1
                row[name] = members[name].iloc[0] if is_settled else None
        for name in (name for name in self.attributes if name in given):
            is_amount = self.table[name].dtype.kind in "fiu"
            if is_amount and not is_number(given[name]):
                raise ValueError(f"The {name} of {label!r} must be a number, not {given[name]!r}.")
            row[name] = given[name] if is_amount else str(plain(given[name]))
        return row

    def _likeness(self, row: pd.Series) -> np.ndarray:
        found, so_far = [], np.ones(len(self.table), bool)
        for name, column in self.table.items():
            if pd.isna(row[name]):
                found.append(np.zeros(len(column)))
            elif name in self.levels:
                found.append(so_far := so_far & (column == row[name]).to_numpy())
            elif column.dtype.kind in "fiu":
                values = np.r_[column.to_numpy(float), row[name]]
                values = np.log(values) if np.nanmin(values) > 0 else values
                distance = (values[:-1] - values[-1]) / (np.nanstd(values[:-1]) or 1)
                found.append(np.nan_to_num(np.exp(-0.5 * distance**2)))
            else:
                found.append((column == row[name]).to_numpy())
        return np.array(found, float).reshape(-1, len(self.table))

    def _rows(self, labels: list[Label]) -> pd.DataFrame:
        at = encode(pd.Series(labels, dtype=object), self.attributes.index.tolist())
        own = self.attributes.reset_index(drop=True).reindex(at).reset_index(drop=True)
        return self.tree.paths(labels).join(own) if self.tree else own

    def _read(self, given: Any) -> pd.DataFrame:
        table, item = as_frame(given), self.panel.item
        table = table.drop_duplicates().set_index(item) if item in table else table
        if table.index.has_duplicates:
            twice = table.index[table.index.duplicated()].unique()
            raise DataError(f"attributes has different rows for {listing(twice)}. Give one each.")
        if (encode(pd.Series(self.panel.items, dtype=object), table.index.tolist()) < 0).all():
            raise DataError(f"attributes needs the column {item!r}, with the products on sale.")
        table = table.drop(columns=[*self.levels, *_KEYS], errors="ignore")
        text = [name for name in table if table[name].dtype.kind not in "fiu"]
        as_text = table[text].astype(object).map(lambda x: str(plain(x)), na_action="ignore")
        return table.assign(**as_text)
