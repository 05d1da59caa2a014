"""Finding a table's header among title rows, and matching the names in it."""

import re
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from torchdemand.data.options import option
from torchdemand.errors import DataError, listing

SAMPLE_ROWS = 100
VALUE = r"[-+(\s$€£¥]*\d[\d\s.,:/'-]*[%$€£¥)\s]*"  # looks like a number or a date
_UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?(['’]?000s?|k|m|mn|mio|thousands?|millions?|tsd)?\.? ?"
    r"([-–—$€£¥%#]|us\$|usd|eur|gbp|jpy|cny|chf|cad|aud|sek|nok|dkk|pln|inr|euros?|dollars?|cents?"
    r"|units?|pcs|pieces|stk|stück|each|ea|cases|kg|g|lbs?|oz|l|ml|lit(er|re)s?|t|count|number|n"
    r"|index|share|percent|pct|grps?|trps?|imps|impressions|clicks|days?|weeks?|date|text|name|id"
    r"|code|flag|°? ?[cf]|[ymd]{1,4}([-./][ymd]{1,4})+|0/1|y/n|yes/no)?"
    r" ?(['’]?000s?|k|m)?( ?(/|per ) ?\w+)?\.?",
    re.IGNORECASE,
)


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_value(cell: Any) -> bool:
    if not isinstance(cell, str):
        return cell is not None
    return bool(re.fullmatch(rf"{VALUE}|\d{{4}}-?W\d+", cell))


def is_units_row(row: Sequence[Any]) -> bool:
    """Whether every cell is blank, or a unit such as $, kg or (000s)."""
    filled = [cell for cell in row if not is_blank(cell)]
    return all(isinstance(cell, str) and _UNIT.fullmatch(cell.strip()) for cell in filled)


def find_header(rows: Sequence[Sequence[Any]], numbers: list[int], header: int | None) -> int:
    """The header's index among the first rows that are not blank, which have these `numbers`."""
    if not rows:
        raise DataError("it is empty.")
    if header is not None:
        if header not in numbers[: len(rows)]:
            raise DataError(f"{option('header', header)} is a blank row, or lies too far down.")
        return numbers.index(header)
    filled = [sum(not is_blank(cell) for cell in row) for row in rows]
    values = [sum(map(is_value, row)) for row in rows]
    if len(rows) > 1 and is_blank(rows[0][0]) and not is_blank(rows[1][0]):
        filled[0] += filled[0] == filled[1] - 1  # an index has no name
    usual = statistics.median_high(filled[len(rows) // 2 :])
    wide = [index for index, count in enumerate(filled) if count > usual / 2]
    # The data begins at the first full row with a number or date in it.
    data = next((i for i in wide if values[i] and filled[i] >= usual), None)
    worded = [i for i in wide if not values[i] and (data is None or i < data)]
    first = max(worded, key=lambda i: filled[i]) if worded else wide[0]
    if values[first] == filled[first] or (values[first] and _like_the_next(rows, first)):
        raise DataError(
            f"row {numbers[first]} looks like data, not like column names. Add a header, or give "
            f"{option('header')} if it is one."
        )
    later = [i for i in worded if i > first and _words(rows[i]) >= filled[first]]
    later = [i for i in later if not (i == first + 1 and is_units_row(rows[i]))]
    heads = [first] if data is None else [first, *later]
    # What stands above a blank row is a title.
    first = max(i for i in heads if i == first or numbers[i] > numbers[i - 1] + 1)
    rivals = [i for i in heads if i > first]
    rivals += [i for i in range(len(rows))[first + 1 : first + 2] if _names_years(rows[i])]
    if rivals:
        raise DataError(
            f"rows {numbers[first]} and {numbers[rivals[0]]} both look like column names. Pick one "
            f"with {option('header')}."
        )
    return first


def _words(row: Sequence[Any]) -> int:
    blanks = {"", "na", "n/a", "nan", "null", "#n/a", "-"}
    return sum(str(cell).strip().casefold() not in blanks for cell in row if cell)


def _names_years(row: Sequence[Any]) -> bool:
    years = [int(cell) for cell in map(str, row) if re.fullmatch("(19|20)[0-9]{2}", cell)]
    consecutive = len(years) > 1 and years == list(range(years[0], years[0] + len(years)))
    return consecutive and len(years) == sum(map(is_value, row))


def _like_the_next(rows: Sequence[Sequence[Any]], index: int) -> bool:
    kinds = [list(map(is_value, row)) for row in rows[index : index + 2]]
    return len(kinds) == 2 and kinds[0] == kinds[1]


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
        if (found := spelling(frame, name)) is not None and found not in names:
            renamed.setdefault(found, name)
    return frame.rename(columns=renamed)


def spelling(frame: pd.DataFrame, name: str) -> Any:
    """The column that has this name, apart from case and spaces, if there is one."""
    if name in frame.columns:
        return name
    found = [column for column in frame.columns if folded(column) == folded(name)]
    if len(found) > 1:
        raise DataError(f"{name!r} could be any of the columns {listing(found)}. Spell it exactly.")
    return found[0] if found else None


def folded(name: Any) -> str:
    return "".join(str(name).split()).casefold()
