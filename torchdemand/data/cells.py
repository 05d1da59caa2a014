"""Giving each column its type, from all of its cells."""

import datetime
import decimal as decimals
import re
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.data.dates import AmbiguousDatesError, moments, regular_reading
from torchdemand.data.distinct import Distinct
from torchdemand.data.header import VALUE, folded
from torchdemand.data.margins import is_summed_foot, without_labelled_margins
from torchdemand.data.numbers import Numerals, bare_decimals
from torchdemand.data.options import option
from torchdemand.errors import DataError, choose, listing, warn

_BLANKS = ["", "nan", "NaN", "NULL", "null", "N/A", "n/a", "#N/A"]
_BLANK_AMONG_VALUES = ["NA", "None"]  # in a column of words these may be a region or a promotion
FLAGS = {"yes": 1, "no": 0, "true": 1, "false": 0, "y": 1, "n": 0}
_TIME_NAME = re.compile(r"(?<![a-z])(date|datum|week|wk|day|month|period|time|dt)(?![a-z])")
_EXCEL_EPOCH, _EXCEL_DAYS = pd.Timestamp("1899-12-30"), (25_569, 73_050)  # 1970 to 2100
_STRAY_SHARE = 0.1
_STRING = "string[pyarrow]"


def typed(
    cells: pd.DataFrame,
    separator: str | None,
    decimal: str | None,
    dayfirst: bool | None,
    dates: list[str],
    text: list[str],
) -> pd.DataFrame:
    """Columns as numbers, dates or text, without the rows that are wholly blank."""
    known = {folded(name): name for name in cells} | {name: name for name in cells}

    def spelt(name: str) -> str:
        return known.get(name) or known.get(folded(name)) or choose("column", name, known)

    dates, text = list(map(spelt, dates)), list(map(spelt, text))
    epoch = pd.Timestamp(cells.attrs.pop("epoch", _EXCEL_EPOCH))
    cells = without_labelled_margins(_without_blank_rows(cells))
    frame = _typed(cells, separator, decimal, dayfirst, dates, text, epoch)
    if is_summed_foot(frame):  # its blanks may have changed the types
        return _typed(cells[:-1], separator, decimal, dayfirst, dates, text, epoch)
    return frame


def _typed(
    cells: pd.DataFrame,
    separator: str | None,
    decimal: str | None,
    dayfirst: bool | None,
    dates: list[str],
    text: list[str],
    epoch: pd.Timestamp,
) -> pd.DataFrame:
    distinct = {name: Distinct.of(cells[name]) for name in cells}
    columns = _first_readings(distinct, text, dayfirst)
    # A column such as 1.234 takes its decimal mark from the columns that show theirs.
    numerals = [each[0] for each in columns.values() if isinstance(each, tuple)]
    shown = {mark for each in numerals if len(each.marks) == 1 for mark in each.marks}
    if separator == ";":
        shown.discard(".")  # more likely a code such as 10.2024 than a decimal point
    usual = decimal or (shown.pop() if len(shown) == 1 else "." if separator == "," else None)
    for name, each in columns.items():
        if isinstance(each, tuple):
            parts = [each[0].values(_mark(each[0], usual, decimal)), each[1]]
            each = pd.concat([part for part in parts if len(part)])
        column = each.reindex(distinct[name].cells.index).rename(name)
        column = column if name in text else _as_dates(column, name in dates, epoch)
        columns[name] = distinct[name].by_row(column)
    return pd.DataFrame(columns, cells.index, copy=False)


def _first_readings(
    cells: dict[str, Distinct], text: list[str], dayfirst: bool | None
) -> dict[str, Any]:
    """A column of ambiguous dates takes its order from any others that show theirs."""
    columns, unsettled = {}, {}
    for name in cells:
        try:
            columns[name] = _first_reading(cells[name], name in text, dayfirst)
        except AmbiguousDatesError as error:
            unsettled[name] = error
    dated = [n for n, x in columns.items() if isinstance(x, pd.Series) and x.dtype.kind == "M"]
    for name, problem in unsettled.items():
        orders = [
            order
            for order in (True, False)
            if all(_agrees(cells[n], columns[n], order) for n in dated)
        ]
        if len(orders) != 1:
            raise problem
        columns[name] = _first_reading(cells[name], False, orders[0])
    return {name: columns[name] for name in cells}


def _agrees(cells: Distinct, dates: pd.Series, dayfirst: bool) -> bool:
    try:
        return dates.equals(_first_reading(cells, False, dayfirst))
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


def _first_reading(source: Distinct, as_text: bool, dayfirst: bool | None) -> Any:
    """The column's filled cells, or else its numerals and the numbers that it already had."""
    column = source.cells
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind != "O" and not as_text:
        return _native(column)
    column, numbers = column.dropna(), pd.Series(dtype="int64")
    if column.dtype == object and not as_text:
        # A workbook's cells have types, but any of them may have been typed as text.
        kinds = column.map(type)
        if kinds.isin([datetime.datetime, datetime.date, pd.Timestamp]).all() and len(column):
            return _native(pd.to_datetime(column))
        if kinds.isin([bytes, list, dict, np.ndarray]).any():
            return column
        numeric = kinds.isin([int, float, decimals.Decimal])
        numbers = pd.to_numeric(column[numeric])
    elif len(column) == len(source.cells) > 0 and not as_text:
        text = column.astype(_STRING)
        if (floats := bare_decimals(text)) is not None:  # so no cell has a space or is blank
            return Numerals(text, floats), numbers
    text = column.astype(_STRING).str.strip()
    text = _without(text, [""] if as_text else _BLANKS)
    filled = _without(text, _BLANK_AMONG_VALUES)
    filled = filled.drop(numbers.index, errors="ignore") if len(numbers) else filled
    if not len(text):
        return pd.Series(dtype="float64")
    if len(numbers) and not len(filled):
        return numbers
    if len(filled) and not as_text:
        if (numerals := Numerals(filled)).marks:
            if numerals.percent and (numbers.abs() > 1).any():
                raise DataError(
                    f"Column {column.name!r} mixes percentages with plain numbers. Write them all "
                    "one way."
                )
            # A float would round a long code, and blanks would make it one.
            if len(filled) == len(column) or not filled.str.fullmatch(r"\d{16,}").any():
                return numerals, numbers
        elif not len(numbers) and (found := _flags_or_dates(filled, dayfirst)) is not None:
            return found
        _warn_if_stray(source, _without(text, _BLANK_AMONG_VALUES))
    return text.astype(str)


def _without(text: pd.Series, words: list[str]) -> pd.Series:
    found = text.isin(words)
    return text[~found] if found.any() else text


def _warn_if_stray(source: Distinct, text: pd.Series) -> None:
    """A subtotal, a note or a spreadsheet error leaves a whole column as text."""
    distinct = text.drop_duplicates()
    stray = text[text.isin(distinct[~distinct.str.fullmatch(VALUE)])]
    if len(stray) in (0, len(text)):
        return
    if len(rows := source.rows_of(stray)) <= _STRAY_SHARE * len(source.rows_of(text)):
        warn(
            f"Column {text.name!r} is mostly numbers or dates, but is left as text because of "
            f"{listing(stray.unique(), 3)} (index {listing(rows, 3)}). Correct or remove "
            "those cells, or name the column in text=."
        )


def _native(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "M":
        if isinstance(column.dtype, pd.ArrowDtype):
            column = pd.to_datetime(column.astype(object))
        column = column.dt.tz_localize(None)
        # A date such as 9999-12-31 stands for "never", and needs the coarser unit's range.
        usual = column.dt.year.dropna().between(1700, 2250).all()
        return column.astype("datetime64[ns]" if usual else "datetime64[us]")
    if column.dtype.kind in "biu":
        known = column.dropna()
        limit = 2**53 if column.hasnans else 2**63 - 1
        too_long = len(known) and max(int(known.max()), -int(known.min())) > limit
        return known.astype(str if too_long else "int64")
    return column.astype("float64") if column.dtype.kind == "f" else column


def _flags_or_dates(text: pd.Series, dayfirst: bool | None) -> pd.Series | None:
    codes, distinct = pd.factorize(text)
    words = pd.Series(distinct.astype(str), name=text.name)
    # A lone N or NO is more likely North or Norway.
    if words.str.lower().isin(FLAGS).all() and words.tolist() not in (["N"], ["NO"]):
        return pd.Series(words.str.lower().map(FLAGS).to_numpy("int64")[codes], text.index)
    if not words.str.contains(r"\d").all() or words.str.isdigit().any():
        return None
    if not moments(words[:20]):
        return None
    options = moments(words, dayfirst)
    if not options and dayfirst is not None and moments(words):
        given = option("dayfirst", dayfirst)
        raise DataError(f"Column {text.name!r} holds dates that contradict {given}.")
    if len(options) > 1:
        options = [regular_reading(options, words)]
    return _native(pd.Series(options[0][codes], text.index, name=text.name)) if options else None


def _mark(numerals: Numerals, usual: str | None, given: str | None) -> str:
    if not numerals.marked:
        return "."
    if usual in numerals.marks and (given or not numerals.looks_grouped(str(usual))):
        return str(usual)
    example = numerals.text[numerals.text.str.contains("[.,]")].drop_duplicates()[:2]
    holds = f"Column {numerals.text.name!r} holds {listing(example)}"
    if given:
        raise DataError(f"{holds}, which contradicts {option('decimal', given)}.")
    if len(numerals.marks) > 1:
        raise DataError(
            f"{holds}, where the mark could set off decimals or thousands. Give "
            f"{option('decimal', '.')} or {option('decimal', ',')}."
        )
    return next(iter(numerals.marks))


def _as_dates(column: pd.Series, required: bool, epoch: pd.Timestamp) -> pd.Series:
    """Excel's day numbers and YYYYMMDD, where the column's name and spacing say they are dates."""
    if column.dtype.kind == "M":
        return column
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column.name)).lower()
    if column.dtype.kind in "fi" and (required or _TIME_NAME.search(name)):
        values = column.dropna().drop_duplicates()
        found = pd.Series(pd.NaT, values.index)
        first, last = np.array(_EXCEL_DAYS) - (epoch - _EXCEL_EPOCH).days
        if values.between(1 if required else first, last).all():
            found = epoch + pd.to_timedelta(values, "D")
        elif values.between(19000101, 21001231).all():
            found = pd.to_datetime(values.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        steps = found.sort_values().diff().dt.days.dropna()
        allowed = [7, 14] if re.search("week|wk", name) else [1, 7, 14, 28, 29, 30, 31]
        regular = steps.isin(allowed).mean() > 0.7 and (values % 1 == 0).all()
        if len(found) and found.notna().all() and (required or regular):
            return _native(pd.to_datetime(column.map(found.set_axis(values))))
    if required:
        raise DataError(f"Column {column.name!r} is named in dates=, but cannot be read as dates.")
    return column
