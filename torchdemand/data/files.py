"""Reading a table from a file, as people save them."""

import csv
import os
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import pandas as pd
import pyarrow

from torchdemand.data.cells import typed
from torchdemand.data.formats import read_cells
from torchdemand.data.labels import column_list
from torchdemand.errors import DataError, check_count, check_flag, one_of

_UNREADABLE = (
    ValueError,
    OSError,
    EOFError,
    KeyError,
    csv.Error,
    zipfile.BadZipFile,
    zlib.error,
    ParseError,
    pyarrow.ArrowException,
)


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
    file = Path(path)
    one_of("decimal", decimal, [".", ",", None])
    dayfirst = None if dayfirst is None else check_flag("dayfirst", dayfirst)
    cells, separator = _cells(file, sheet, header, encoding)
    frame = typed(
        cells, separator, decimal, dayfirst, column_list("dates", dates), column_list("text", text)
    )
    if frame.empty:
        raise DataError(f"{file.name!r} has no data rows. It needs a header and a row per period.")
    return frame


def read_header(file: Path, reading: Mapping[str, Any]) -> pd.DataFrame:
    """A table's columns without its rows, given the options of `read_table`."""
    return _cells(file, *map(reading.get, ("sheet", "header", "encoding")))[0][:0]


def _cells(file: Path, sheet: Any, header: Any, encoding: Any) -> tuple[pd.DataFrame, str | None]:
    if not file.is_file():
        raise DataError(f"There is no file at {str(file)!r}. Check the path.")
    header = None if header is None else check_count("header", header)
    try:
        return read_cells(file, sheet, header, encoding)
    except DataError as error:
        raise DataError(f"Cannot read {file.name!r}: {error}") from None
    except _UNREADABLE as error:
        cause = " ".join(str(error).split())
        raise DataError(f"Cannot read {file.name!r} as a table: {cause}") from error
