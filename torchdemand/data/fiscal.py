"""Fiscal calendars, whose periods are whole weeks: 4-4-5 months, thirteen of four, or quarters."""

import functools

import numpy as np

#: The weeks in successive periods. Every few years one period has a 53rd week.
PATTERNS = [(4, 4, 5), (4, 5, 4), (5, 4, 4), (4,), (13,)]
_MIN_DATES = 4
_MAX_ABSENT_SHARE = 0.3
_YEARS_BEYOND = 150
_DRIFT = 365.2425 - 364  # the days by which 52 weeks fall short of a year


def fiscal_days(days: np.ndarray) -> tuple[tuple[int, ...], int] | None:
    """If these sorted days lie on such a calendar: the day of every period, and the periods a year.

    Periods that all have one length need no such calendar.
    """
    weeks, rest = np.divmod(np.diff(days), 7)
    if len(days) < _MIN_DATES or rest.any():
        return None
    found = []
    for pattern in PATTERNS:
        lengths, leap_weeks = _period_lengths(weeks.tolist(), pattern)
        uneven = len(set(lengths)) > 1
        few_absent = len(weeks) >= (1 - _MAX_ABSENT_SHARE) * len(lengths)
        if uneven and few_absent and leap_weeks <= 1 + weeks.sum() // (5 * 52):
            per_year = 52 * len(pattern) // sum(pattern)
            every_day = days[0] + 7 * np.cumsum([0, *lengths])
            found.append((leap_weeks, tuple(every_day.tolist()), per_year))
    return min(found)[1:] if found else None


def _period_lengths(gaps: list[int], pattern: tuple[int, ...]) -> tuple[list[int], int]:
    """Each period's weeks, absent ones too, and the number of 53rd weeks. Empty for a misfit."""
    lengths, leap_weeks = list[int](), 0
    for gap in gaps:
        left, count = gap, len(lengths)
        while left > 1:
            lengths.append(pattern[len(lengths) % len(pattern)])
            left -= lengths[-1]
        if left < 0 or len(lengths) == count:
            return [], 0
        lengths[-1] += left
        leap_weeks += left
    return lengths, leap_weeks


@functools.lru_cache(16)
def extended_days(days: tuple[int, ...], per_year: int) -> tuple[np.ndarray, int]:
    """The calendar continued for 150 years each way, and the position in it of `days[0]`.

    A 53rd week comes back in the same period, when the dates have drifted a week against the
    seasons. If the data hold no 53rd week, its period is unknown, so none is added.
    """
    weeks = np.diff(days) // 7
    possible = [each for each in PATTERNS if 52 * len(each) // sum(each) == per_year]
    pattern = min(possible, key=lambda each: np.abs(weeks - np.resize(each, len(weeks))).sum())
    first = _YEARS_BEYOND * per_year
    period = np.arange(-first, len(weeks) + first)
    lengths = np.array(pattern)[period % len(pattern)]
    for leap in np.flatnonzero(weeks > np.resize(pattern, len(weeks)))[-1:]:
        years, phase = np.divmod(period - leap, per_year)
        weeks_lost = np.floor((years * _DRIFT + _DRIFT / 2) / 7)
        lengths += (phase == 0) & (weeks_lost > np.floor((years * _DRIFT - _DRIFT / 2) / 7))
    lengths[first : first + len(weeks)] = weeks
    table = 7 * np.cumsum([0, *lengths])
    return table - table[first] + days[0], first
