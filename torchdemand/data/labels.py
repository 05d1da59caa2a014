"""Labels of groups, items and categories."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.errors import DataError, listing

Label = str | int | float | bool | None


def plain(value: Any) -> Label:
    """A label as a plain Python value. Whole floats become integers: 2.0 is store 2."""
    if isinstance(value, np.generic) and value.dtype.kind != "M":
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def levels_of(column: pd.Series) -> list[Label]:
    """The distinct labels of a column, sorted so that row order does not matter."""
    distinct = {str(label): label for label in map(plain, column.dropna().unique())}
    return sorted(distinct.values(), key=lambda label: (isinstance(label, str), label))


def encode(column: pd.Series, levels: Sequence[Label]) -> np.ndarray:
    """Each row's index into `levels`, or -1. A code matches whether it is a number or text."""
    lookup = {str(label): index for index, label in enumerate(levels)}
    codes, distinct = pd.factorize(column)
    return np.array([*(lookup.get(str(plain(value)), -1) for value in distinct), -1])[codes]


def column_list(argument: str, names: str | Iterable[str] | None) -> list[str]:
    """An argument that names one or several columns, as a list without repeats."""
    listed = [] if names is None else [names] if isinstance(names, str) else list(names)
    repeated = {name for name in listed if listed.count(name) > 1}
    if repeated:
        raise DataError(f"{argument} names {listing(sorted(repeated))} twice. List each once.")
    return listed


def check_filled(column: pd.Series) -> None:
    if (blank := column.isna()).any():
        rows = listing(column.index[blank])
        raise DataError(f"Column {column.name!r} is blank in rows {rows}. Fill or drop them.")


def is_text(column: pd.Series) -> bool:
    """Whether a column holds words. Numbers saved as text, such as "1,200", do not count."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    levels = levels_of(column) if column.dtype.kind == "O" else []
    words = [v for v in levels if isinstance(v, str) and any(map(str.isalpha, v))]
    return len(words) > len(levels) / 2
