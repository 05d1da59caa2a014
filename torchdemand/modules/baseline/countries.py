"""A country's public holidays by name, from the `holidays` package, which loads on first use."""

import difflib
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from dateutil.easter import easter

from torchdemand.errors import suggestion

#: The retail calendar, in days from Thanksgiving, Easter Sunday, Eid al-Fitr and the new year.
RETAIL = {
    "Black Friday": range(1, 5),
    "Easter": range(-3, 1),
    "Ramadan": range(-30, 0),
    "Lunar New Year": range(-1, 3),
}
_LANGUAGE = "en_US"
# The package's templates for a holiday that is moved, or whose date is not yet announced.
_TEMPLATES = (
    "observed_estimated_label",
    "observed_label",
    "observed_label_before",
    "estimated_label",
)
_SWAPPED_WORKDAY = r" \(substituted from .*\)"


def find_country(country: str) -> tuple[str, str | None]:
    """The package's codes for a country and any subdivision, from text such as "US-CA"."""
    from holidays import country_holidays
    from holidays.registry import COUNTRIES

    if not isinstance(country, str):
        raise TypeError(f"A country is a code such as 'US' or 'DE-BY', not {country!r}.")
    given, dash, part = (text.strip() for text in country.partition("-"))
    # An entry holds the country's name, its two-letter code, and then its other codes.
    codes = {alias.casefold(): entry[1] for entry in COUNTRIES.values() for alias in entry}
    key = given.casefold().replace(" ", "")
    if key not in codes:
        near = difflib.get_close_matches(key, codes, n=1)
        names = {code: name for name, code, *_ in COUNTRIES.values()}
        hint = f"Did you mean {codes[near[0]]!r} ({names[codes[near[0]]]})? " if near else ""
        raise ValueError(
            f"Unknown country {given!r} for holidays. {hint}Give an ISO 3166 code such as 'US', "
            "or one with a subdivision such as 'DE-BY'."
        )
    code = codes[key]
    if not dash:
        return code, None
    calendar = country_holidays(code)
    parts = [*calendar.subdivisions, *calendar.subdivisions_aliases]
    for each in parts:
        if each.casefold() == part.casefold():
            return code, each
    hint = suggestion(part, parts) if parts else f"It has none, so give {code!r} alone."
    raise ValueError(f"Unknown subdivision {part!r} of {code!r} for holidays. {hint}")


def holiday_dates(
    code: str, subdivision: str | None, years: Iterable[int]
) -> dict[str, np.ndarray]:
    """Each holiday's days, with those on which it is observed, as `datetime64[D]`."""
    from holidays import country_holidays

    # Without a language that the country supports, the package follows the machine's locale.
    blank = country_holidays(code)
    language = _LANGUAGE if _LANGUAGE in blank.supported_languages else blank.default_language
    # Some lunar calendars are tabulated for fewer years than are asked for.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        calendar = country_holidays(code, subdivision, years=years, language=language)
    wrappers = _wrappers(calendar)
    days = defaultdict(list)
    for day in sorted(calendar):
        for name in calendar.get_list(day):
            for wrapper in wrappers:
                name = wrapper.sub(r"\1", name)
            days[re.sub(_SWAPPED_WORKDAY, "", name)].append(day)
    return {name: np.array(each, dtype="datetime64[D]") for name, each in days.items()}


def regional_dates(code: str, year: int, years: range) -> dict[str, np.ndarray]:
    """The holidays that a country lacks, and that most of its subdivisions keep in `year`."""
    from holidays import country_holidays

    own, keeping = holiday_dates(code, None, [year]), defaultdict[str, list[str]](list)
    taken, parts = (
        {day for days in own.values() for day in days},
        country_holidays(code).subdivisions,
    )
    for part in parts:
        for name, days in holiday_dates(code, part, [year]).items():
            keeping[name] += [part] * (name not in own and days[0] not in taken)
    usual = {name: each[0] for name, each in keeping.items() if len(each) > len(parts) / 2}
    calendars = {part: holiday_dates(code, part, years) for part in set(usual.values())}
    return {name: calendars[part][name] for name, part in usual.items()}


@cache
def retail_dates() -> dict[str, np.ndarray]:
    """The days of each of `RETAIL`. The lunar ones are those of Egypt and Singapore."""
    years = range(1970, 2101)

    def firsts(code: str, word: str) -> np.ndarray:
        named = (x for name, x in holiday_dates(code, None, years).items() if word in name)
        days = np.unique(np.concatenate(list(named)))
        return days[np.diff(days.astype(int), prepend=-(10**6)) > 100]

    novembers = np.array([f"{year}-11" for year in years], "datetime64[M]")
    starts = [
        np.busday_offset(novembers, 3, "forward", "Thu"),
        np.array([easter(year) for year in years], "datetime64[D]"),
        firsts("EG", "Fitr"),
        firsts("SG", "Chinese New Year"),
    ]
    each = zip(RETAIL.items(), starts, strict=True)
    return {name: (days[:, None] + np.array(span)).ravel() for (name, span), days in each}


def _wrappers(calendar: Any) -> list[re.Pattern[str]]:
    """Patterns that find a holiday's own name within one such as "Christmas Day (observed)"."""
    templates = [getattr(calendar, name, None) for name in _TEMPLATES]
    texts = [re.escape(calendar.tr(template)) for template in templates if template]
    return [re.compile(f"^{text.replace('%s', '(.+)')}$") for text in texts if "%s" in text]
