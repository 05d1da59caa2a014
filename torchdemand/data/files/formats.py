"""From a file's bytes to a frame of named but still untyped cells."""

import csv
import gzip
import io
import itertools
import math
import re
import warnings
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from torchdemand.data.files.charsets import as_utf8
from torchdemand.data.files.header import HEADER_SEARCH_ROWS, find_header, is_blank, with_names
from torchdemand.data.memory import require_memory
from torchdemand.data.read_options import MissingSheetError, ReadOptions, option
from torchdemand.errors import DataError, check_count, listing, suggestion, warn

MAX_BYTES = 4_000_000_000
_MEMORY_PER_FILE_BYTE = 6  # of memory while reading, for each byte of the file
_BYTES_PER_CELL = 24
SAMPLE_BYTES = 1 << 22
_SEPARATORS = "\t;|,"
EXCEL_EPOCH = pd.Timestamp("1899-12-30")
_UNREADABLE = (
    ValueError,
    OSError,
    EOFError,
    KeyError,
    csv.Error,
    zipfile.BadZipFile,
    zlib.error,
    ParseError,
    pa.ArrowException,
)


class RawTable(NamedTuple):
    """A file's cells under its header's names, before the columns have been given types."""

    file: Path
    cells: pd.DataFrame
    separator: str | None = None  # of a text file
    epoch: pd.Timestamp = EXCEL_EPOCH  # day 0 of Excel's day numbers; 1904 in some workbooks


def read_raw(file: Path, options: ReadOptions, is_wide: bool = False) -> RawTable:
    """Read the cells. Of the options, this uses `sheet`, `header` and `encoding`.

    A table that `is_wide` has dates for column names.
    """
    if not file.is_file():
        raise DataError(f"There is no file at {str(file)!r}. Check the path.")
    if options.header is not None:
        options = options._replace(header=check_count("header", options.header))
    try:
        return _read_by_format(file, options, is_wide)
    except DataError as error:
        raise type(error)(f"Cannot read {file.name!r}: {error}") from None
    except _UNREADABLE as error:
        cause = " ".join(str(error).split())
        raise DataError(f"Cannot read {file.name!r} as a table: {cause}") from error


def _read_by_format(file: Path, options: ReadOptions, is_wide: bool) -> RawTable:
    """The first bytes tell the format. The suffix only serves to say that a file is damaged."""
    _check_size(file.stat().st_size)
    with file.open("rb") as stream:
        start = stream.read(4)
    suffix = file.suffix.lower()
    if start == b"\xd0\xcf\x11\xe0":
        raise DataError("it is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    if start == b"PK\x03\x04" or suffix in (".xlsx", ".xlsm"):
        try:
            return _workbook(file, options.sheet, options.header, is_wide)
        except (ValueError, MemoryError, Warning):
            raise
        except Exception as error:  # openpyxl meets damage with errors of every kind
            raise DataError(
                f"the workbook is damaged ({type(error).__name__}: {error}). Open it and save it "
                "again."
            ) from error
    if options.sheet is not None:
        raise MissingSheetError(
            f"it is not a workbook, so it has no sheets. Leave out {option('sheet')}."
        )
    if start == b"PAR1" or suffix in (".parquet", ".pq"):
        return RawTable(file, _parquet(file))
    content = _gunzipped(file) if start[:2] == b"\x1f\x8b" else file.read_bytes()
    return RawTable(file, *_delimited(as_utf8(content, options.encoding), options.header, is_wide))


def _check_size(size: int, what: str = "it is") -> None:
    problem = f"{what} {size / 1e9:,.2f} GB or more, and"
    if size > MAX_BYTES:
        raise DataError(f"{problem} the limit is {MAX_BYTES / 1e9:g} GB. Split it.")
    require_memory(size * _MEMORY_PER_FILE_BYTE, f"{problem} reading it", "Split it.")


def _gunzipped(file: Path) -> bytes:
    # Measured first, since the size that a gzip file states cannot be trusted.
    with gzip.open(file) as stream:
        while stream.read(1 << 24):
            _check_size(stream.tell(), "decompressed it is")
        stream.seek(0)
        return stream.read()


def _parquet(file: Path) -> pd.DataFrame:
    about = pyarrow.parquet.read_metadata(file)
    stored = sum(about.row_group(index).total_byte_size for index in range(about.num_row_groups))
    _check_size(max(stored, 8 * about.num_rows * about.num_columns), "decompressed it is")
    frame = pd.read_parquet(file)
    levels = [name for name in frame.index.names if name and name not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    return with_names(frame, list(frame.columns))


def _workbook(file: Path, sheet: str | int | None, header: int | None, is_wide: bool) -> RawTable:
    import openpyxl

    with zipfile.ZipFile(file) as archive:
        _check_size(sum(each.file_size for each in archive.infolist()), "decompressed it is")
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError("it is a zip archive but not an xlsx workbook. Unpack it first.")
    with file.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        pages = book.worksheets
        for page in pages:
            page.reset_dimensions()  # which some programs write wrongly
        if sheet is None:
            filled = [p for p in pages if p.sheet_state == "visible" and any(map(any, p.values))]
            if len(filled) > 1:
                titles = listing((p.title for p in filled), 12)
                raise DataError(f"it has the sheets {titles}. Pick one with {option('sheet')}.")
            page = (filled or pages)[0]
        else:
            known = {str(i): p for i, p in enumerate(pages)} | {p.title: p for p in pages}
            if (page := known.get(str(sheet))) is None:
                raise MissingSheetError(f"it has no sheet {sheet!r}. {suggestion(sheet, known)}")
        rows, numbers, width = [], [], 0
        for number, row in enumerate((tuple(map(_cell_value, cells)) for cells in page.rows), 1):
            while row and row[-1] is None:
                row = row[:-1]
            if row:
                rows.append(row)
                numbers.append(number)
                if len(row) > width or len(rows) % 10_000 == 0:
                    width = max(width, len(row))
                    require_memory(_BYTES_PER_CELL * width * len(rows), "its sheet", "Split it.")
    first = find_header(rows[:HEADER_SEARCH_ROWS], numbers, header, is_wide)
    body = pd.DataFrame(rows[first + 1 :], dtype=object).reindex(columns=range(width))
    table = with_names(body, [*rows[first], *[None] * (width - len(rows[first]))])
    if len(table) and len(empty := table.columns[table.isna().all()]):
        warn(
            f"Columns {listing(empty)} are empty. If they hold formulas, open and save the "
            "workbook, so that it has their values."
        )
    return RawTable(file, table, epoch=pd.Timestamp(book.epoch))


def _cell_value(cell: Any) -> Any:
    """A cell's value, or the code that a format such as 00000 shows."""
    padded = type(cell.value) is int and re.fullmatch("00+", cell.number_format or "")
    return str(cell.value).zfill(len(cell.number_format)) if padded else cell.value


def layout_of(
    content: bytes, header: int | None, is_wide: bool = False
) -> tuple[str, list[str], int, int, int]:
    """Of text: its separator, names and width, and the bytes and the lines before its data."""
    sample = io.TextIOWrapper(io.BytesIO(content[:SAMPLE_BYTES]), "utf-8", "ignore", newline="")
    lines = list(itertools.islice(sample, 4 * HEADER_SEARCH_ROWS))
    separator = max(_SEPARATORS, key=lambda mark: _separator_score(_split(lines, mark)[0]))
    rows, ends = _split(lines, separator)
    first = find_header(rows[:HEADER_SEARCH_ROWS], ends, header, is_wide)
    names = rows[first]
    width = Counter(map(len, rows[first + 1 :] or [names])).most_common(1)[0][0]
    if any(not is_blank(name) for name in names[width:]):
        raise DataError(
            f"its rows have {width} fields, fewer than the {len(names)} names in line "
            f"{ends[first]}. If that is not the header, give {option('header')}."
        )
    return separator, names, width, len("".join(lines[: ends[first]]).encode()), ends[first]


def _delimited(content: bytes, header: int | None, is_wide: bool) -> tuple[pd.DataFrame, str]:
    separator, names, width, skipped, line = layout_of(content, header, is_wide)
    body = _data_rows(memoryview(content)[skipped:], separator, width, line)
    if any(body[column].str.strip().ne("").any() for column in body.columns[len(names) :]):
        raise DataError(
            f"its rows have more fields than the header in line {line}. Name every column, "
            f"quote values that contain {separator!r}, or give {option('header')}."
        )
    return with_names(body, [*names, *[""] * width][:width]), separator


def _split(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The rows that are not blank, and the line on which each ends."""
    reader = csv.reader(lines, delimiter=separator)
    kept = [(row, reader.line_num) for row in reader if not all(map(is_blank, row))]
    return [row for row, _ in kept], [end for _, end in kept]


def _separator_score(rows: list[list[str]]) -> tuple[int, float]:
    """How many later rows have the commonest width, and then whether a header has it too."""
    later = [row for row in rows[len(rows) // 2 :] if len(row) > 1]
    width, count = (Counter(map(len, later)).most_common(1) or [(1, 0)])[0]
    digits = [bool(re.search("[0-9]", "".join(row))) for row in rows if len(row) == width]
    return count, math.inf if count and any(digits) and not all(digits) else len(digits)


def _data_rows(content: memoryview, separator: str, width: int, offset: int) -> pd.DataFrame:
    names, ragged = list(map(str, range(width))), []

    def on_ragged(row: Any) -> str:
        if not row.text.replace(separator, "").strip():
            return "skip"
        ragged.append(row)
        return "error"

    if not len(content):
        return pd.DataFrame(columns=names, dtype="string[pyarrow]")
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, invalid_row_handler=on_ragged
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid as error:
        if not ragged:
            raise
        row = ragged[0]
        raise DataError(
            f"the row near line {offset + row.number}, {row.text[:60]!r}, has {row.actual_columns} "
            f"field(s) where the others have {width}. Remove it if it is a note, check its quotes, "
            "or export the file again if it is cut short."
        ) from error
    frame = table.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))
    # After a quote that is never closed, whole rows are read as part of one cell.
    before_number = re.compile(f"{re.escape(separator)} *[0-9]")
    for column in (frame[name] for name in names if _has_line_break(table[name])):
        for cell in column[column.str.contains("\n", regex=False)]:
            if width > 1 and cell.count(separator) >= width - 1 and before_number.search(cell):
                raise DataError(f"a quote is never closed, at {cell[:40]!r}. Close it.")
    return frame


def _has_line_break(column: pa.ChunkedArray) -> bool:
    """Whether the column's bytes hold a line break. This is far faster than testing each cell."""
    texts = (chunk.buffers()[2] for chunk in column.chunks)
    return any(b"\n" in text.to_pybytes() for text in texts if text is not None)
