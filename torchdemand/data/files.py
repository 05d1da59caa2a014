"""Reading a table from a file."""

import codecs
import csv
import gzip
import io
import os
import warnings
import zipfile
import zlib
from pathlib import Path

import pandas as pd

from torchdemand.errors import DataError, listing

# "NA" is left out: it is also a region. A numeric column still reads it as missing.
_BLANKS = ["", "nan", "NaN", "NULL", "null", "N/A", "n/a", "#N/A"]


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV, TSV, .txt (each optionally gzipped), xlsx or Parquet file."""
    file = Path(path)
    if not file.is_file():
        raise DataError(f"There is no file at {str(file)!r}. Check the path.")
    try:
        frame = _read(file)
    except DataError:
        raise
    except (ValueError, OSError, EOFError, csv.Error, zipfile.BadZipFile, zlib.error) as error:
        cause = " ".join(str(error).split())
        raise DataError(f"Cannot read {file.name!r} as a table: {cause}") from error
    if frame.empty:
        raise DataError(f"{file.name!r} has no data rows. It needs a header and a row per period.")
    return frame.apply(_missing_in_numbers)


def _read(file: Path) -> pd.DataFrame:
    suffix = file.suffix.lower()
    if suffix in (".parquet", ".pq"):
        frame = pd.read_parquet(file)
        return frame.reset_index() if any(frame.index.names) else frame
    if suffix in (".xlsx", ".xlsm"):
        return pd.read_excel(file, keep_default_na=False, na_values=_BLANKS)
    content = file.read_bytes()
    text = _decode(gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content)
    header = text.lstrip("\r\n").partition("\n")[0].rstrip("\r")
    separator = max(",;\t|", key=lambda mark: len(next(csv.reader([header], delimiter=mark), [])))
    names = pd.Index([name for name in next(csv.reader([header], delimiter=separator), []) if name])
    if names.has_duplicates:
        raise DataError(
            f"{file.name!r} has more than one column named "
            f"{listing(names[names.duplicated()].unique())}. Rename them."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        try:
            return pd.read_csv(
                io.StringIO(text),
                sep=separator,
                index_col=False,
                keep_default_na=False,
                na_values=_BLANKS,
                low_memory=False,
            )
        except pd.errors.ParserWarning as error:
            raise DataError(f"{file.name!r} has rows with more fields than its header.") from error


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252")


def _missing_in_numbers(column: pd.Series) -> pd.Series:
    if not pd.api.types.is_string_dtype(column.dtype):
        return column
    blank = column.eq("NA").fillna(False) | column.isna()
    numbers = pd.to_numeric(column.mask(blank), errors="coerce")
    return numbers if not blank.all() and (numbers.notna() | blank).all() else column
