"""Tables for a terminal or a spreadsheet."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from torchdemand.core.files import write_atomically

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str], *, index: bool) -> None:
    """Write a table whose text a spreadsheet will not run as a formula."""
    flat = table.reset_index() if index else table.copy()
    for name in flat.columns[[dtype.kind == "O" for dtype in flat.dtypes]]:
        flat[name] = flat[name].astype(object).map(_as_text)
    write_atomically(Path(path), flat.rename(columns=_as_text).to_csv(index=False).encode())


def _as_text(cell: Any) -> Any:
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
        else cell
    )


def as_text(table: pd.DataFrame, most: int = 30) -> str:
    """A table with readable numbers, cut to about `most` rows."""
    return table.to_string(float_format=_number, max_rows=most)


def _number(value: float) -> str:
    return (
        f"{value:,.0f}"
        if abs(value) >= 1000
        else f"{value:.2f}"
        if abs(value) >= 0.1
        else f"{value:.2g}"
    )
