"""Reading a table from a file, as people save them."""

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from torchdemand.data.files.column_types import with_types
from torchdemand.data.files.formats import read_raw
from torchdemand.data.read_options import ReadOptions


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    dates: Iterable[str] | None = None,
    text: Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, .txt (each optionally gzipped), xlsx or Parquet file.

    Numbers come as numbers and dates as dates. The options settle what the file leaves open, and
    the error says when one is needed.

    Args:
        path: the file to read.
        sheet: a workbook's sheet, by name or by position from 0.
        header: the number of the row that has the column names, from 1.
        encoding: for text that is not UTF-8, UTF-16 or Windows-1252.
        decimal: "." or ",".
        dayfirst: whether 01/02/2024 is the first of February.
        dates: columns that must be dates, such as Excel's day numbers.
        text: columns to leave as text.
    """
    options = ReadOptions(sheet, header, encoding, decimal, dayfirst, dates, text)
    return with_types(read_raw(Path(path), options), options)
