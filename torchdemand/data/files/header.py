"""Finding a table's header among title rows."""

import re
import statistics
from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchdemand.data.dates import header_dates
from torchdemand.data.read_options import option
from torchdemand.errors import DataError, listing

HEADER_SEARCH_ROWS = 100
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
    """Whether the cell is, or looks like, a number or a date."""
    if not isinstance(cell, str):
        return cell is not None
    return bool(re.fullmatch(rf"{VALUE}|\d{{4}}-?W\d+", cell))


def is_units_row(row: Sequence[Any]) -> bool:
    """Whether every cell is blank, or a unit such as $, kg or (000s)."""
    filled = [cell for cell in row if not is_blank(cell)]
    return all(isinstance(cell, str) and _UNIT.fullmatch(cell.strip()) for cell in filled)


def find_header(
    rows: Sequence[Sequence[Any]], row_numbers: list[int], header: int | None, is_wide: bool = False
) -> int:
    """The header's index in `rows`, which are the file's first rows that are not blank."""
    if not rows:
        raise DataError("it is empty.")
    if header is not None:
        if header not in row_numbers[: len(rows)]:
            raise DataError(f"{option('header', header)} is a blank row, or lies too far down.")
        return row_numbers.index(header)
    filled = [sum(not is_blank(cell) for cell in row) for row in rows]
    for index, row in enumerate(rows if is_wide else ()):
        if len(dates := header_dates(row)) > max(filled[index] / 2 - 1, 1) and len(
            set(dates)
        ) == len(dates):
            return index
    values = [sum(map(is_value, row)) for row in rows]
    if len(rows) > 1 and is_blank(rows[0][0]) and not is_blank(rows[1][0]):
        filled[0] += filled[0] == filled[1] - 1  # an index has no name
    usual = statistics.median_high(filled[len(rows) // 2 :])
    wide = [index for index, count in enumerate(filled) if count > usual / 2]
    # The data begins at the first full row with a number or date in it.
    data = next((i for i in wide if values[i] and filled[i] >= usual), None)
    text_only = [i for i in wide if not values[i] and (data is None or i < data)]
    first = max(text_only, key=lambda i: filled[i]) if text_only else wide[0]
    if values[first] == filled[first] or (values[first] and _has_types_of_next_row(rows, first)):
        raise DataError(
            f"row {row_numbers[first]} looks like data, not like column names. Add a header, or "
            f"give {option('header')} if it is one."
        )
    later = [i for i in text_only if i > first and _count_filled(rows[i]) >= filled[first]]
    later = [i for i in later if not (i == first + 1 and is_units_row(rows[i]))]
    candidates = [first] if data is None else [first, *later]
    # What stands above a blank row is a title.
    first = max(i for i in candidates if i == first or row_numbers[i] > row_numbers[i - 1] + 1)
    competing = [i for i in candidates if i > first]
    competing += [i for i in range(len(rows))[first + 1 : first + 2] if _is_row_of_years(rows[i])]
    if competing:
        raise DataError(
            f"rows {row_numbers[first]} and {row_numbers[competing[0]]} both look like column "
            f"names. Pick one with {option('header')}."
        )
    return first


def _count_filled(row: Sequence[Any]) -> int:
    blanks = {"", "na", "n/a", "nan", "null", "#n/a", "-"}
    return sum(str(cell).strip().casefold() not in blanks for cell in row if cell)


def _is_row_of_years(row: Sequence[Any]) -> bool:
    years = [int(cell) for cell in map(str, row) if re.fullmatch("(19|20)[0-9]{2}", cell)]
    consecutive = len(years) > 1 and years == list(range(years[0], years[0] + len(years)))
    return consecutive and len(years) == sum(map(is_value, row))


def _has_types_of_next_row(rows: Sequence[Sequence[Any]], index: int) -> bool:
    kinds = [list(map(is_value, row)) for row in rows[index : index + 2]]
    return len(kinds) == 2 and kinds[0] == kinds[1]


def with_names(body: pd.DataFrame, names: Sequence[Any]) -> pd.DataFrame:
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
