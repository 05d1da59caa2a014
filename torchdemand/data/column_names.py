"""Matching column names whatever their case and spaces."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from torchdemand.errors import DataError, listing


def with_matching_names(frame: pd.DataFrame, wanted: Iterable[str]) -> pd.DataFrame:
    """Rename columns to the wanted names from which they differ only in case and spaces."""
    names, renamed = list(dict.fromkeys(wanted)), dict[Any, str]()
    for name in (name for name in names if name not in frame.columns):
        if (found := find_column(frame, name)) is not None and found not in names:
            renamed.setdefault(found, name)
    return frame.rename(columns=renamed)


def find_column(frame: pd.DataFrame, name: str) -> Any:
    """The column that has this name, apart from case and spaces, if there is one."""
    if name in frame.columns:
        return name
    found = [column for column in frame.columns if comparable_name(column) == comparable_name(name)]
    if len(found) > 1:
        raise DataError(f"{name!r} could be any of the columns {listing(found)}. Spell it exactly.")
    return found[0] if found else None


def comparable_name(name: Any) -> str:
    """The name in lower case and without spaces."""
    return "".join(str(name).split()).casefold()
