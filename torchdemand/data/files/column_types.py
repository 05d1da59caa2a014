"""Giving each column its type, from all of its cells."""

import datetime
import decimal as decimals
import re
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.data.column_names import comparable_name
from torchdemand.data.dates import AmbiguousDatesError, date_readings, evenly_spaced_reading
from torchdemand.data.files.distinct import DistinctCells
from torchdemand.data.files.formats import EXCEL_EPOCH, RawTable
from torchdemand.data.files.header import VALUE
from torchdemand.data.files.numbers import NumberText, simple_floats
from torchdemand.data.files.units_and_totals import ends_with_sum, without_units_and_totals
from torchdemand.data.frames import plain_numbers
from torchdemand.data.labels import column_list
from torchdemand.data.read_options import ContradictedOptionError, ReadOptions, option
from torchdemand.errors import DataError, check_flag, choose, listing, one_of, warn

_BLANKS = ["", "nan", "NaN", "NULL", "null", "N/A", "n/a", "#N/A"]
_BLANK_AMONG_VALUES = ["NA", "None"]  # in a column of words these may be a region or a promotion
FLAGS = {"yes": 1, "no": 0, "true": 1, "false": 0, "y": 1, "n": 0}
_TIME_NAME = re.compile(r"(?<![a-z])(date|datum|week|wk|day|month|period|time|dt)(?![a-z])")
_EXCEL_DAYS = (25_569, 73_050)  # 1970 to 2100
_MOST_TEXT_SHARE = 0.1
_STRING = "string[pyarrow]"


def with_types(raw: RawTable, options: ReadOptions) -> pd.DataFrame:
    """Columns as numbers, dates or text, without blank rows, a row of units or totals."""
    one_of("decimal", options.decimal, [".", ",", None])
    cells = without_units_and_totals(_without_blank_rows(raw.cells))
    frame = typed_columns(raw._replace(cells=cells), options)
    if ends_with_sum(frame):  # that row's blanks may have changed the types
        frame = typed_columns(raw._replace(cells=cells[:-1]), options)
    if frame.empty:
        raise DataError(
            f"{raw.file.name!r} has no data rows. It needs a header and a row per period."
        )
    return frame


def typed_columns(raw: RawTable, options: ReadOptions) -> pd.DataFrame:
    """Columns as numbers, dates or text, with all their rows."""
    cells, decimal, separator = raw.cells, options.decimal, raw.separator
    dayfirst = None if options.dayfirst is None else check_flag("dayfirst", options.dayfirst)
    known = {comparable_name(name): name for name in cells} | {name: name for name in cells}

    def in_file(name: str) -> str:
        return known.get(name) or known.get(comparable_name(name)) or choose("column", name, known)

    dates = list(map(in_file, column_list("dates", options.dates)))
    text = list(map(in_file, column_list("text", options.text)))
    distinct = {name: DistinctCells(cells[name]) for name in cells}
    columns = _parse_columns(distinct, text, dayfirst)
    # A column such as 1.234 takes its decimal mark from the columns where it is unambiguous.
    written = [each[0] for each in columns.values() if isinstance(each, tuple)]
    shown = {mark for each in written if len(each.marks) == 1 for mark in each.marks}
    if separator == ";":
        shown.discard(".")  # more likely a code such as 10.2024 than a decimal point
    usual = decimal or (shown.pop() if len(shown) == 1 else "." if separator == "," else None)
    for name, each in columns.items():
        if isinstance(each, tuple):
            parts = [each[0].values(_decimal_mark(each[0], usual, decimal)), each[1]]
            each = pd.concat([part for part in parts if len(part)])
        column = each.reindex(distinct[name].cells.index).rename(name)
        column = column if name in text else numbers_as_dates(column, name in dates, raw.epoch)
        columns[name] = distinct[name].by_row(column)
    return pd.DataFrame(columns, cells.index, copy=False)


def _parse_columns(
    cells: dict[str, DistinctCells], text: list[str], dayfirst: bool | None
) -> dict[str, Any]:
    """Parse each column. Ambiguous dates take their order of day and month from other columns."""
    columns, ambiguous = {}, {}
    for name in cells:
        try:
            columns[name] = _parse_column(cells[name], name in text, dayfirst)
        except AmbiguousDatesError as error:
            ambiguous[name] = error
    dated = [n for n, x in columns.items() if isinstance(x, pd.Series) and x.dtype.kind == "M"]
    for name, problem in ambiguous.items():
        orders = {True, False}
        for other in dated:
            orders = {x for x in orders if _order_agrees(cells[other], columns[other], x)}
        if len(orders) != 1:
            raise problem
        columns[name] = _parse_column(cells[name], False, orders.pop())
    return {name: columns[name] for name in cells}


def _order_agrees(cells: DistinctCells, dates: pd.Series, dayfirst: bool) -> bool:
    """Whether this order of day and month reads the cells as these dates."""
    try:
        return dates.equals(_parse_column(cells, False, dayfirst))
    except DataError:
        return False


def _without_blank_rows(cells: pd.DataFrame) -> pd.DataFrame:
    blank = cells
    for name in cells:
        empty = blank[name].astype(_STRING).str.strip().eq("").to_numpy(bool, na_value=True)
        if not empty.any():
            return cells.reset_index(drop=True)
        blank = blank[empty]
    return cells.drop(blank.index).reset_index(drop=True)


def _parse_column(source: DistinctCells, as_text: bool, dayfirst: bool | None) -> Any:
    """The values of the cells that are not blank.

    Numbers written as text must wait for the file's decimal mark. For a column of those, the result
    is a pair: their `NumberText`, and the cells that were stored as numbers.
    """
    column = source.cells
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind != "O" and not as_text:
        return _standard_dtype(column)
    column, numbers = column.dropna(), pd.Series(dtype="int64")
    if column.dtype == object and not as_text:
        # A workbook's cells have types, but any of them may have been typed as text.
        kinds = column.map(type)
        if kinds.isin([datetime.datetime, datetime.date, pd.Timestamp]).all() and len(column):
            return _standard_dtype(pd.to_datetime(column))
        if kinds.isin([bytes, list, dict, np.ndarray]).any():
            return column
        numeric = kinds.isin([int, float, decimals.Decimal])
        numbers = plain_numbers(column[numeric]).infer_objects() if numeric.any() else numbers
        if _would_be_rounded(numbers, has_blanks=len(column) < len(source.cells)):
            column, numbers = column.mask(numeric, numbers.astype(object)), numbers[:0]  # as text
    elif len(column) == len(source.cells) > 0 and not as_text:
        text = column.astype(_STRING)
        if (floats := simple_floats(text)) is not None:  # so no cell has a space or is blank
            return NumberText(text, floats), numbers
    text = column.astype(_STRING).str.strip()
    text = _without(text, [""] if as_text else _BLANKS)
    filled = _without(text, _BLANK_AMONG_VALUES)
    filled = filled.drop(numbers.index, errors="ignore") if len(numbers) else filled
    if not len(text):
        return pd.Series(dtype="float64")
    if len(numbers) and not len(filled):
        return numbers
    if len(filled) and not as_text:
        if (written := NumberText(filled)).marks:
            if written.percent and (numbers.abs() > 1).any():
                raise DataError(
                    f"Column {column.name!r} mixes percentages with plain numbers. Write them all "
                    "one way."
                )
            # Blanks would make the column floats, which would round long codes.
            if len(filled) == len(source.cells) or not filled.str.fullmatch(r"\d{16,}").any():
                return written, numbers
        elif not len(numbers) and (found := _flags_or_dates(filled, dayfirst)) is not None:
            return found
        _warn_if_mostly_values(source, _without(text, _BLANK_AMONG_VALUES))
    return text.astype(str)


def _without(text: pd.Series, words: list[str]) -> pd.Series:
    found = text.isin(words)
    return text[~found] if found.any() else text


def _warn_if_mostly_values(source: DistinctCells, text: pd.Series) -> None:
    """A subtotal, a note or a spreadsheet error leaves a whole column as text."""
    distinct = text.drop_duplicates()
    stray = text[text.isin(distinct[~distinct.str.fullmatch(VALUE)])]
    if len(stray) in (0, len(text)):
        return
    if len(rows := source.rows_of(stray)) <= _MOST_TEXT_SHARE * len(source.rows_of(text)):
        warn(
            f"Column {text.name!r} is mostly numbers or dates, but is left as text because of "
            f"{listing(stray.unique(), 3)} (index {listing(rows, 3)}). Correct or remove "
            "those cells, or name the column in text=."
        )


def _standard_dtype(column: pd.Series) -> pd.Series:
    """A typed column as naive dates, int64 or float64. Integers that would be rounded are text."""
    if column.dtype.kind == "M":
        if isinstance(column.dtype, pd.ArrowDtype):
            column = pd.to_datetime(column.astype(object))
        column = column.dt.tz_localize(None)
        # A date such as 9999-12-31 stands for "never", and needs the coarser unit's range.
        usual = column.dt.year.dropna().between(1700, 2250).all()
        return column.astype("datetime64[ns]" if usual else "datetime64[us]")
    if column.dtype.kind in "biu":
        known = column.dropna()
        return known.astype(str if _would_be_rounded(known, column.hasnans) else "int64")
    return column.astype("float64") if column.dtype.kind == "f" else column


def _would_be_rounded(numbers: pd.Series, has_blanks: bool) -> bool:
    """Whether these are integers too long for int64, or for float64 where blanks need a float."""
    limit = 2**53 if has_blanks else 2**63 - 1
    is_whole = len(numbers) > 0 and numbers.dtype.kind != "f"
    return is_whole and max(int(numbers.max()), -int(numbers.min())) > limit


def _flags_or_dates(text: pd.Series, dayfirst: bool | None) -> pd.Series | None:
    codes, distinct = pd.factorize(text)
    words = pd.Series(distinct.astype(str), name=text.name)
    # A lone N or NO is more likely North or Norway.
    if words.str.lower().isin(FLAGS).all() and words.tolist() not in (["N"], ["NO"]):
        return pd.Series(words.str.lower().map(FLAGS).to_numpy("int64")[codes], text.index)
    if not words.str.contains(r"\d").all() or words.str.isdigit().any():
        return None
    if not date_readings(words[:20]):
        return None
    options = date_readings(words, dayfirst)
    if not options and dayfirst is not None and date_readings(words):
        given = option("dayfirst", dayfirst)
        raise ContradictedOptionError(f"Column {text.name!r} holds dates that contradict {given}.")
    if not options:
        return None
    dates = options[0] if len(options) == 1 else evenly_spaced_reading(options, words)
    return _standard_dtype(pd.Series(dates[codes], text.index, name=text.name))


def _decimal_mark(written: NumberText, usual: str | None, given: str | None) -> str:
    """The column's decimal mark, from the mark that is `usual` in the file or the one `given`."""
    if not written.marked:
        return "."
    if usual in written.marks and (given or not written.looks_grouped(str(usual))):
        return str(usual)
    example = written.text[written.text.str.contains("[.,]")].drop_duplicates()[:2]
    holds = f"Column {written.text.name!r} holds {listing(example)}"
    if given:
        raise ContradictedOptionError(f"{holds}, which contradicts {option('decimal', given)}.")
    if len(written.marks) > 1:
        raise DataError(
            f"{holds}, where the mark could set off decimals or thousands. Give "
            f"{option('decimal', '.')} or {option('decimal', ',')}."
        )
    return next(iter(written.marks))


def numbers_as_dates(
    column: pd.Series, required: bool, epoch: pd.Timestamp = EXCEL_EPOCH
) -> pd.Series:
    """Convert Excel's day numbers or YYYYMMDD, if `required` or the name and spacing suit dates."""
    if column.dtype.kind == "M":
        return column
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column.name)).lower()
    if column.dtype.kind in "fi" and (required or _TIME_NAME.search(name)):
        values = column.dropna().drop_duplicates()
        found = pd.Series(pd.NaT, values.index)
        first, last = np.array(_EXCEL_DAYS) - (epoch - EXCEL_EPOCH).days
        if values.between(1 if required else first, last).all():
            found = epoch + pd.to_timedelta(values, "D")
        elif values.between(19000101, 21001231).all():
            found = pd.to_datetime(values.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        steps = found.sort_values().diff().dt.days.dropna()
        allowed = [7, 14] if re.search("week|wk", name) else [1, 7, 14, 28, 29, 30, 31]
        regular = steps.isin(allowed).mean() > 0.7 and (values % 1 == 0).all()
        if len(found) and found.notna().all() and (required or regular):
            return _standard_dtype(pd.to_datetime(column.map(found.set_axis(values))))
    if required:
        raise DataError(f"Column {column.name!r} is named in dates=, but cannot be read as dates.")
    return column
