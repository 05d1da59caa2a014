"""Tables for a terminal or a spreadsheet."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from torchdemand.analysis.display import number
from torchdemand.core.files import write_atomically

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table, with any named index, so that a spreadsheet runs no text as a formula.

    Args:
        table: any result of an analysis, or another pandas frame.
        path: the file, which is replaced if it exists.
    """
    table = index_as_columns(table)
    safe = table.apply(lambda x: x.astype(object).map(_quote_formula) if x.dtype.kind == "O" else x)
    text = safe.rename(columns=_quote_formula).to_csv(index=False)
    # Without a byte order mark, Excel reads UTF-8 in the local code page. ASCII needs no mark.
    write_atomically(Path(path), text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index(drop=not any(table.index.names), allow_duplicates=True)


def _quote_formula(cell: Any) -> Any:
    formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if formula else cell


def as_text(table: pd.DataFrame, most: int = 30) -> str:
    """A table with readable numbers, cut to about `most` rows."""
    return table.to_string(float_format=number, max_rows=most)
