"""A retailer's product classification."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.data.frames import accepts_column_numbers
from torchdemand.data.labels import Label, check_filled, column_list, encode, levels_of, plain
from torchdemand.data.panel import check_frame
from torchdemand.errors import DataError, listing


class ProductTree:
    """Each product's group at every level, broadest first. Build one with `from_frame`.

    A group is its whole path, so one label under two parents is two groups. A blank ends a branch
    early: its products stay together at the levels below.

    Args:
        table: a row per product, already checked and as text. `from_frame` makes it.
        item: its column of products.
        levels: its grouping columns, broadest first.
    """

    def __init__(self, table: pd.DataFrame, item: str, levels: list[str]) -> None:
        self._table, self.item, self.levels = table, item, levels

    @classmethod
    @accepts_column_numbers("item")
    def from_frame(cls, frame: Any, item: str, levels: Iterable[str]) -> "ProductTree":
        """Read the tree from a table.

        Args:
            frame: it may repeat a product, as a sales table does, or list products without sales.
            item: the column of products, labelled as in the panel.
            levels: the grouping columns, broadest first, as in `["category", "subcategory"]`.
        """
        names = column_list("levels", levels)
        if not names or item in names:
            raise DataError(f"levels must name one or more grouping columns other than {item!r}.")
        frame = check_frame(frame, [item, *names])
        check_filled(frame[item])
        distinct = frame[[item, *names]].drop_duplicates().astype(object)
        as_text = distinct.map(lambda cell: "" if pd.isna(cell) else str(plain(cell)))
        table = as_text.drop_duplicates()
        for name in names:
            parents = table.groupby(item)[name].unique()
            conflicting = parents[parents.map(len) > 1]
            if len(conflicting):
                raise DataError(
                    f"Column {name!r} gives two parents to products {listing(conflicting.index)}: "
                    f"{conflicting.index[0]!r} is under {listing(conflicting.iloc[0])}. "
                    "Keep one row for each."
                )
        return cls(table.reset_index(drop=True), item, names)

    def __repr__(self) -> str:
        return f"ProductTree({len(self._table)} products, levels {self.levels})"

    def __deepcopy__(self, memo: dict[int, object]) -> "ProductTree":
        return self  # it never changes

    def covers(self, items: Sequence[Label]) -> bool:
        """Whether the tree has every one of these products.

        Args:
            items: labels, such as a panel's `items`.
        """
        return bool((self._rows(items) >= 0).all())

    def groups(self, items: Sequence[Label]) -> list[tuple[list[str], np.ndarray]]:
        """For each level: the names of the groups that hold these items, and each item's group.

        Args:
            items: labels, such as a panel's `items`. One that the tree lacks is a `DataError`.
        """
        rows = self._rows(items)
        if (rows < 0).any():
            absent = levels_of(pd.Series(items, dtype=object)[rows < 0])
            raise DataError(
                f"Products {listing(absent)} are missing from the tree's column {self.item!r}. "
                "Add them to the product table, or drop their sales."
            )
        paths = self._table[self.levels].to_numpy()[rows]
        result = []
        for depth in range(1, len(self.levels) + 1):
            keys = [tuple(path[:depth]) for path in paths]
            index = {key: position for position, key in enumerate(sorted(set(keys)))}
            names = [" > ".join(part or "(none)" for part in key) for key in index]
            result.append((names, np.array([index[key] for key in keys])))
        return result

    def paths(self, items: Sequence[Label]) -> pd.DataFrame:
        """A row for each product, with its group at each level. One that the tree lacks is blank.

        Args:
            items: labels, such as a panel's `items`.
        """
        return self._table[self.levels].reindex(self._rows(items)).reset_index(drop=True)

    def _rows(self, items: Sequence[Label]) -> np.ndarray:
        return encode(pd.Series(items, dtype=object), self._table[self.item].tolist())
