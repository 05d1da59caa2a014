"""Turning a time column into dates or whole numbers, without guessing."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.data.frames import as_floats
from torchdemand.data.read_options import option
from torchdemand.errors import DataError, listing, warn

_MARKS, _YEARS = "/.-", ("%Y", "%y")
_DAY_FIRST = [mark.join(("%d", "%m", year)) for mark in _MARKS for year in _YEARS]
_MONTH_FIRST = [mark.join(("%m", "%d", year)) for mark in _MARKS for year in _YEARS]
_WITH_MONTH_NAME = [
    form.replace("%b", month)
    for month in ("%b", "%B")
    for form in ("%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%b %Y", "%Y %b %d")
]
_TIME_OF_DAY = (
    r"[ T](\d{1,2}:\d\d(?::\d\d)?(?:\.\d+)?(?: ?[AaPp][Mm])?)(?: ?(?:Z|UTC|[+-]\d\d:?\d\d))?$"
)
# Where 2024-05 or 202405 may be a week, and not May.
_WEEK_NAME = re.compile("week|wk|woche|kw|semaine|semana", re.IGNORECASE)
_MONTH_NAME = re.compile("month|monat|mois|yyyymm", re.IGNORECASE)
_WEEKDAY = r"^(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? +"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_LIKE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d{{2,4}}|\d{{4}}[- ]?w\d\d?|\d{{5,8}}"
    rf"|(\d\d?[-/. ])?{_MONTH}[-/., ]+(\d\d?,? )?\d{{2,4}})( 00:00:00)?",
    re.IGNORECASE,
)
_LARGEST_PERIOD = 2**62  # so that the difference between two periods fits in int64
_Format = tuple[pd.Series, str]


class AmbiguousDatesError(DataError):
    """Day and month could be swapped."""


def time_readings(column: pd.Series, unit: str | None = None) -> list[np.ndarray]:
    """Every distinct way to read the column, each as `datetime64[D]` or `int64`.

    There are two when day and month could be swapped; the timeline settles which is meant. Its
    `unit`, if known, says whether 202405 is a week, a month or a number.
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
    if (huge := np.abs(as_floats(values)) > _LARGEST_PERIOD).any():
        raise DataError(
            f"Column {name!r} holds {listing(values[huge], 2)}, which is too large for the number "
            "of a period. Convert it to dates or a running count."
        )
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.notna().all():
        return [_whole_numbers(numbers, unit)[codes]]
    text = values.astype(str).str.strip()
    if not (found := date_readings(text)):
        raise DataError(
            f"Column {name!r} holds {listing(_unreadable_cells(text))}, which cannot be read as "
            "dates like the others. Remove any totals, and write all dates as YYYY-MM-DD."
        )
    return [each.astype("datetime64[D]")[codes] for each in found]


def day_text(column: pd.Series) -> pd.Series:
    """Dates, typed or as text, without any time of day."""
    if column.dtype.kind == "M":
        return pd.Series(_days(column), column.index)
    if isinstance(column.dtype, pd.StringDtype):
        return column.str.replace(_TIME_OF_DAY, "", regex=True)
    return column


def header_dates(names: Iterable[Any]) -> list[Any]:
    """The column names that look like dates, as in a wide sheet."""
    return [name for name in names if _DATE_LIKE.fullmatch(str(name).strip())]


def _days(stamps: pd.Series) -> np.ndarray:
    local = stamps.dt.tz_localize(None)
    # A London midnight that was stored in UTC is 23:00 of the day before, in summer alone.
    if stamps.dt.tz is not None and set(local.dt.strftime("%H:%M")) == {"00:00", "23:00"}:
        local = local.dt.round("D")
    return local.to_numpy().astype("datetime64[D]")


def _whole_numbers(numbers: pd.Series, unit: str | None) -> np.ndarray:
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
    if unit != "number" and ((year >= 1900) & (year <= 2100) & (part >= 1) & (part <= 53)).all():
        return _weeks_or_months(whole, str(name), unit)
    return whole


def _weeks_or_months(whole: np.ndarray, name: str, unit: str | None) -> np.ndarray:
    """Labels such as 202405 as an ISO week's Monday, or as the first of a month."""
    year, part = np.divmod(whole, 100)
    is_weeks = unit == "day" or part.max() > 13 or (unit is None and _WEEK_NAME.search(name))
    wraps = (part[year < year.max()] == 12).any()
    if is_weeks:
        text = pd.Series(whole).astype(str)
        dates = pd.to_datetime(text + "1", format="%G%V%u", errors="coerce")
        if (odd := dates.dt.strftime("%G%V") != text).any():
            raise DataError(
                f"Column {name!r} holds {listing(whole[odd])}, a week that the ISO calendar lacks. "
                "Convert your own calendar's weeks to dates."
            )
        return _days(dates)
    if part.max() <= 12 and (unit == "month" or wraps or _MONTH_NAME.search(name)):
        return ((year - 1970) * 12 + part - 1).astype("datetime64[M]").astype("datetime64[D]")
    if np.ptp(year) > 0:
        raise DataError(
            f"Column {name!r} looks like years joined to periods ({listing(whole, 2)}), which "
            "would put a false gap at each new year. Convert it to dates or a running count."
        )
    if len(whole) > 2:
        warn(
            f"Column {name!r} may hold a year's weeks or months ({listing(whole, 2)}), but is "
            "taken as a running count. Convert it to dates, or name it week or month."
        )
    return whole


def date_readings(text: pd.Series, dayfirst: bool | None = None) -> list[np.ndarray]:
    """Every distinct way to read all of `text` as dates, with any times of day."""
    usual, rare = _formats(text, dayfirst)
    found: list[np.ndarray] = []
    for index, (source, form) in enumerate([*usual, *rare]):
        if _fails_on_first_cell(source, form):
            continue
        stamps, clock = _parsed(source, form), _time_of_day(text)
        if stamps.notna().all() and clock.notna().all():
            values = (stamps + (clock - clock.dt.normalize())).to_numpy()
            known = any(np.array_equal(values, other) for other in found)
            if not known and (index < len(usual) or _evenness(values) > 0.5):
                found.append(values)
    return found


def _unreadable_cells(text: pd.Series) -> pd.Series:
    """The cells that fail under the format that reads the most cells."""
    usual, rare = _formats(text, None)
    untimed = _time_of_day(text).isna()
    least = min((text[_parsed(*each).isna() | untimed] for each in [*usual, *rare]), key=len)
    return least if len(least) else text


def _formats(text: pd.Series, dayfirst: bool | None) -> tuple[list[_Format], list[_Format]]:
    """The usual date formats and the rare ones, each with the text normalised for that format."""
    day = text.str.replace(_TIME_OF_DAY, "", regex=True).str.replace(_WEEKDAY, "", regex=True)
    week = day.str.replace(r"^(\d{4})[- ]?[Ww](\d\d?)$", r"\1-W\2-1", regex=True)
    words = day.str.replace(r"(?<=\d)(st|nd|rd|th)\b", "", regex=True).str.replace("Sept ", "Sep ")
    words = words.str.replace(r"[-/., ]+", " ", regex=True)
    forms = [(day, f"%Y{mark}%m{mark}%d") for mark in _MARKS] + [(day, "%Y%m%d")]
    forms += [(week, "%G-W%V-%u"), *((words, form) for form in _WITH_MONTH_NAME)]
    forms += [(day, form) for form in _DAY_FIRST if dayfirst in (None, True)]
    forms += [(day, form) for form in _MONTH_FIRST if not dayfirst]
    forms += [(day, f"%m{mark}%Y") for mark in "/-"] + [(day, "%d%b%Y")]
    # These are rare, and would make most dates ambiguous, so they count only if evenly spaced.
    rare = [(day, mark.join(("%y", "%m", "%d"))) for mark in _MARKS] * (dayfirst is None)
    if not _WEEK_NAME.search(str(text.name)):
        forms += [(day, "%Y-%m")]
    return forms, [*rare, (words, "%b %y")]


def _time_of_day(text: pd.Series) -> pd.Series:
    # An offset only says where the date was written; the local calendar day is what counts.
    times = text.str.extract(_TIME_OF_DAY)[0].fillna("0:00")
    return pd.to_datetime(times, format="mixed", errors="coerce")


def _parsed(text: pd.Series, form: str) -> pd.Series:
    stamps = pd.to_datetime(text, format=form, errors="coerce")
    return stamps.mask(stamps.dt.year < 1000)


def _fails_on_first_cell(text: pd.Series, form: str) -> bool:
    """A quick test that rules out most formats, since parsing a whole column in vain is slow."""
    if not (len(text) and re.search("[0-9]", cell := text.iloc[0])):
        return False
    if any(mark in form and mark not in cell for mark in _MARKS):
        return True
    if bool(re.search("%b|%B|W", form)) != any(map(str.isalpha, cell)):
        return True
    return bool(pd.to_datetime([cell], format=form, errors="coerce").isna().any())


def _evenness(times: np.ndarray) -> float:
    """The share of periods that are filled, or zero if there is no usual step."""
    steps = np.diff(np.unique(times.astype("datetime64[D]"))).astype(np.int64)
    steps[(steps >= 28) & (steps <= 31)] = 30  # months
    steps[(steps >= 89) & (steps <= 92)] = 91  # quarters
    # Yearly steps are left out: daily dates give them when the day is misread as the year.
    usual = np.bincount(steps[steps < 360], minlength=1).argmax()
    if len(steps) < 2 or (steps == usual).mean() <= 0.5:
        return 0
    return min(usual * len(steps) / steps.sum(), 1)


def evenly_spaced_reading(options: list[np.ndarray], column: pd.Series) -> np.ndarray:
    """The reading whose dates are evenly spaced. With day and month swapped they are scattered."""
    scores = [_evenness(each) for each in options]
    second, best = np.argsort(scores)[-2:]
    if not (scores[best] > 0.5 and scores[best] >= 2 * scores[second]):
        raise ambiguous_dates_error(column)
    return options[best]


def one_time(value: object, name: str) -> np.ndarray:
    """The date or period number that the argument `name` gives, as an array of one."""
    times, *others = time_readings(column := pd.Series([value], name=name))
    if others:
        raise ambiguous_dates_error(column)
    return times


def ambiguous_dates_error(column: pd.Series) -> DataError:
    return AmbiguousDatesError(
        f"Column {column.name!r} holds dates such as {column.iloc[0]!r} that could be day-first or "
        f"month-first. Read them with {option('dayfirst', True)} or {option('dayfirst', False)}, "
        "or write them as YYYY-MM-DD. If they are not needed as dates, name the column in text=."
    )
