"""Finding a table's header among title rows, and matching the names in it."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from torchdemand.errors import DataError, listing

SAMPLE_ROWS = 100
VALUE = r"[-+(\s$€£¥]*\d[\d\s.,:/'-]*[%$€£¥)\s]*"  # looks like a number or a date


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _is_value(cell: Any) -> bool:
    return bool(re.fullmatch(VALUE, cell)) if isinstance(cell, str) else cell is not None


def find_header(rows: Sequence[Sequence[Any]], numbers: list[int], header: int | None) -> int:
    """The header's index among the first rows that are not blank, which have these `numbers`."""
    if not rows:
        raise DataError("it is empty.")
    if header is not None:
        if header not in numbers[: len(rows)]:
            raise DataError(f"header={header} is a blank row, or lies too far down.")
        return numbers.index(header)
    filled = [sum(not is_blank(cell) for cell in row) for row in rows]
    values = [sum(map(_is_value, row)) for row in rows]
    usual = sorted(filled[len(rows) // 2 :])[(len(rows) - len(rows) // 2) // 2]
    wide = [index for index, count in enumerate(filled) if count > usual / 2]
    # The data begins at the first full row with a number or date in it.
    data = next((i for i in wide if values[i] and filled[i] >= usual), None)
    worded = [i for i in wide if not values[i] and (data is None or i < data)]
    first = max(worded, key=lambda i: filled[i]) if worded else wide[0]
    if values[first] == filled[first] or (values[first] and _like_the_next(rows, first)):
        raise DataError(
            f"row {numbers[first]} looks like data, not like column names. Add a header, or give "
            "header= if it is one."
        )
    after = first + 1
    if after + 1 < len(rows) and not values[after] and min(values[after + 1 :]) > 1 < filled[after]:
        blanks = {"", "na", "n/a", "nan", "null", "#n/a", "-"}
        words = [str(cell).strip().casefold() not in blanks for cell in rows[after] if cell]
        if sum(words) > filled[-1] - values[-1]:
            raise DataError(
                f"rows {numbers[first]} and {numbers[after]} both look like column names. Pick "
                "the last with header=, or delete one."
            )
    return first


def _like_the_next(rows: Sequence[Sequence[Any]], index: int) -> bool:
    def kinds(row: Sequence[Any]) -> list[bool]:
        return [_is_value(cell) for cell in row]

    return index + 1 < len(rows) and kinds(rows[index]) == kinds(rows[index + 1])


def named(body: pd.DataFrame, names: Sequence[Any]) -> pd.DataFrame:
    """`body` under tidied names, without the columns that have neither a name nor a value."""
    tidy = pd.Index([" ".join(str("" if name is None else name).split()) for name in names])
    if len(repeated := tidy[tidy.duplicated() & (tidy != "")].unique()):
        raise DataError(f"it has more than one column named {listing(repeated)}. Rename them.")
    columns = {
        name or f"Unnamed: {index}": body.iloc[:, index]
        for index, name in enumerate(tidy)
        if name or not all(map(is_blank, body.iloc[:, index].dropna().unique()))
    }
    return pd.DataFrame(columns, copy=False)


def matched(frame: pd.DataFrame, wanted: Iterable[str]) -> pd.DataFrame:
    """Rename columns to the wanted names from which they differ only in case and spaces."""
    names, renamed = list(dict.fromkeys(wanted)), dict[Any, str]()
    for name in (name for name in names if name not in frame.columns):
        found = [column for column in frame.columns if folded(column) == folded(name)]
        if len(found) > 1:
            raise DataError(
                f"{name!r} could be any of the columns {listing(found)}. Spell it exactly."
            )
        if found and found[0] not in names:
            renamed.setdefault(found[0], name)
    return frame.rename(columns=renamed)


def folded(name: Any) -> str:
    return "".join(str(name).split()).casefold()
