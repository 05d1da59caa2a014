"""Turning a time column into dates or whole numbers, without guessing."""

import numpy as np
import pandas as pd

from torchdemand.errors import DataError, listing

_NUMERIC_FORMATS = [
    mark.join(parts)
    for mark in "/.-"
    for year in ("%Y", "%y")
    for parts in (("%m", "%d", year), ("%d", "%m", year))
]
_OTHER_FORMATS = ["%Y/%m/%d", "%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%b %Y", "%B %Y"]


def readings(column: pd.Series) -> list[np.ndarray]:
    """Every distinct way to read the column, each as `datetime64[D]` or `int64`.

    There are two when day and month could be swapped; the timeline settles which is meant.
    """
    name = column.name
    if column.isna().any():
        raise DataError(
            f"Column {name!r} has no time in rows {listing(column.index[column.isna()])}. "
            "Fill them in or drop those rows."
        )
    codes, distinct = pd.factorize(column)
    values = pd.Series(np.asarray(distinct, dtype=object), name=name).infer_objects()
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if pd.api.types.is_datetime64_any_dtype(values):
        return [_days(values)[codes]]
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.notna().all():
        return [_whole_numbers(numbers)[codes]]
    return [days[codes] for days in _parse_text(values.astype(str).str.strip())]


def _days(stamps: pd.Series) -> np.ndarray:
    return stamps.dt.tz_localize(None).to_numpy().astype("datetime64[D]")


def _whole_numbers(numbers: pd.Series) -> np.ndarray:
    name = numbers.name
    fractional = ~np.isfinite(numbers.astype(float)) | (numbers % 1 != 0)
    if fractional.any():
        raise DataError(
            f"Column {name!r} holds {listing(numbers[fractional])}, "
            "but time must be dates or whole numbers."
        )
    whole = numbers.to_numpy().astype(np.int64)
    if ((whole >= 19000101) & (whole <= 21001231)).all():
        dates = pd.to_datetime(pd.Series(whole).astype(str), format="%Y%m%d", errors="coerce")
        if dates.notna().all():
            return _days(dates)
    year, part = np.divmod(whole, 100)
    if ((year >= 1900) & (year <= 2100) & (part >= 1) & (part <= 53)).all() and np.ptp(year) > 0:
        raise DataError(
            f"Column {name!r} looks like years joined to weeks or months ({listing(whole, 2)}), "
            "which would put a false gap at each new year. Convert it to dates or a running count."
        )
    return whole


def _parse_text(text: pd.Series) -> list[np.ndarray]:
    found: list[np.ndarray] = []
    unread = text
    # An offset only says where the date was written; the local calendar day is what counts.
    local = text.str.replace(r"(?<=:\d\d)(\.\d+)?(Z|[+-]\d\d:?\d\d)$", "", regex=True)
    for form in ["ISO8601", *_NUMERIC_FORMATS, *_OTHER_FORMATS]:
        stamps = pd.to_datetime(local, format=form, errors="coerce")
        failed = stamps.isna() | (stamps.dt.year < 1000)
        if failed.sum() < len(unread):
            unread = text[failed]
        if not failed.any() and not any(np.array_equal(_days(stamps), other) for other in found):
            found.append(_days(stamps))
    if not found:
        raise DataError(
            f"Column {text.name!r} holds {listing(unread)}, which cannot be read as dates. "
            "Write them all as YYYY-MM-DD."
        )
    return found
