"""Predicting a column's future from the calendar: weekdays, months, yearly holidays and seasons.

A rule is used only if it predicts the later part of the history from the earlier.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from dateutil.easter import easter

from torchdemand.data.panel import Panel
from torchdemand.data.timeline import Timeline

UNKNOWN = -1  # the code of a period whose level is missing
_MAX_CYCLE_ERRORS = 0.25  # as a share of the errors of a constant prediction
_HOLIDAYS_EXPLAINED = 0.8  # the least share of unusual periods that holidays must explain
_MAX_SEASON_ERRORS = 0.5  # as a share of the variance
_MIN_SEASON_LEVELS = 4  # with this many levels, a yearly cycle needs no second year as a test
_DAYS_AROUND_EASTER = 60
_MAJOR_HOLIDAYS = [(12, 25), (1, 1), (12, 31), (7, 4), (10, 31), (2, 14)]
_THANKSGIVING = (11, 22, 3)  # the first Thursday from 22 November
_MAJOR_WEIGHT = 1000


class CalendarRules:
    """Continues a column of `known` periods for `ahead` more, where a calendar rule fits it."""

    def __init__(self, timeline: Timeline, ahead: int) -> None:
        self.known = timeline.length
        self.timeline = timeline.spanning(0, self.known + ahead - 1)
        self.year = round(timeline.periods_per_year)
        self.position = np.arange(self.timeline.length)
        self._is_daily = timeline.unit == "day" and timeline.step == 1
        # Tests of yearly rules start a year before the end, but after the first year.
        self._test_start = max(self.known - self.year, self.year)

    def levels(self, codes: np.ndarray, sightings: int = 2) -> np.ndarray | None:
        """A categorical column's next codes, from a cycle and holidays seen `sightings` times."""
        if len(np.unique(codes[codes >= 0])) < 2:
            return None
        cycle = self._best_cycle(codes)
        usual = np.full(len(self.position), np.bincount(codes[codes >= 0]).argmax())
        with_holidays = self._with_holidays(codes, usual if cycle is None else cycle, sightings)
        found = cycle if with_holidays is None else with_holidays
        return None if found is None else found[self.known :]

    def amounts(self, values: np.ndarray) -> np.ndarray | None:
        """A numeric column's next values, if linear in time or set by the weekday or season."""
        past = np.flatnonzero(~np.isnan(values))
        if len(past) < _MIN_SEASON_LEVELS or not np.ptp(values[past]):
            return None
        line = np.polyval(np.polyfit(past, values[past], 1), self.position)
        if np.abs(line[past] - values[past]).max() <= 1e-6 * np.ptp(values[past]):
            return line[self.known :]
        found, best = None, _MAX_SEASON_ERRORS
        for design, split in self._designs():
            early, late = past[past < split], past[past >= split]
            if min(len(early) / 2, len(late)) < design.shape[1] or not np.ptp(values[late]):
                continue
            trial = design @ np.linalg.lstsq(design[early], values[early], rcond=None)[0]
            errors = np.var(values[late] - trial[late]) / np.var(values[late])
            if errors < best:
                fitted = design @ np.linalg.lstsq(design[past], values[past], rcond=None)[0]
                found, best = fitted + np.mean(values[late] - fitted[late]), errors
        return None if found is None else found[self.known :].clip(*np.sort(values[past])[[0, -1]])

    def _designs(self) -> list[tuple[np.ndarray, int]]:
        """The design matrices to try, each with the first period on which it is tested."""
        angles = 2 * np.pi * np.outer(self.position / self.timeline.periods_per_year, [1, 2])
        harmonics, constant = np.c_[np.sin(angles), np.cos(angles)], np.ones((len(angles), 1))
        if not self._is_daily:
            return [(np.c_[constant, harmonics], self._test_start)]
        weekdays = np.eye(7)[self.position % 7]
        return [(weekdays, self.known // 2), (np.c_[weekdays, harmonics], self._test_start)]

    def _best_cycle(self, codes: np.ndarray) -> np.ndarray | None:
        """The codes of all periods, by the cycle that predicts best."""
        past, count = np.flatnonzero(codes >= 0), codes.max() + 1
        found, best = None, _MAX_CYCLE_ERRORS
        for phase, yearly in self._cycles:
            # A holiday keeps to its date, not to its week's number.
            if phase.max() > 40 and count < 40:
                continue
            split = self._test_start if yearly else self.known // 2
            early, late = past[past < split], past[past >= split]
            if yearly and len(late) < self.year / 4 and count >= _MIN_SEASON_LEVELS:
                early = late = past if len(past) > 3 * len(set(phase[past])) else late[:0]
            if not (len(early) and len(late)):
                continue
            wrong = _commonest_by_phase(phase, codes, early)[late] != codes[late]
            constant_errors = len(late) - np.bincount(codes[late]).max()
            if constant_errors > 1 and wrong.sum() / constant_errors < best:
                found, best = _commonest_by_phase(phase, codes, past), wrong.sum() / constant_errors
        return found

    def _with_holidays(
        self, codes: np.ndarray, usual: np.ndarray, sightings: int
    ) -> np.ndarray | None:
        """The `usual` codes, with the exceptions that fall on the same day of every year."""
        unusual = (codes >= 0) & (codes != usual[: self.known])
        if not unusual.any():
            return None
        if self.timeline.unit == "number":
            return self._with_numbered_holidays(codes, usual, unusual)
        periods, weight = self._holiday_rules
        inside = (periods >= 0) & (periods < self.known)
        seen = np.where(inside, codes[periods.clip(0, self.known - 1)], UNKNOWN)
        code = seen.max(1)
        exception = inside & unusual[periods.clip(0, self.known - 1)]
        steady = ((seen == code[:, None]) | (seen < 0)).all(1)
        good = steady & exception.any(1) & ((seen >= 0).sum(1) >= sightings)
        periods, weight, code, exception = (x[good] for x in (periods, weight, code, exception))
        if len(np.unique(periods[exception])) < _HOLIDAYS_EXPLAINED * unusual.sum():
            return None
        # Several days of the year may fit a short history, so a weighted vote picks one.
        found, settled = usual.copy(), np.zeros(self.known, bool)
        upcoming = periods[np.arange(len(periods)), (periods >= self.known).argmax(1)]
        for period in np.unique(periods[exception])[::-1]:
            if settled[period]:
                continue
            voters = np.flatnonzero((periods == period).any(1))
            votes = pd.Series(weight[voters]).groupby(upcoming[voters]).transform("sum")
            winner = voters[np.argmax(votes + weight[voters] / (2 * _MAJOR_WEIGHT))]
            days = periods[winner]
            found[days[(days >= 0) & (days < len(found))]] = code[winner]
            settled[days[(days >= 0) & (days < self.known)]] = True
        return found

    def _with_numbered_holidays(
        self, codes: np.ndarray, usual: np.ndarray, unusual: np.ndarray
    ) -> np.ndarray | None:
        """Without dates, a holiday has the same place in every year."""
        if self.known < 2 * self.year:
            return None
        past = np.flatnonzero(codes >= 0)
        found = _commonest_by_phase(self.position % self.year, codes, past)
        wrong = (found[past] != codes[past]).sum()
        return found if wrong <= (1 - _HOLIDAYS_EXPLAINED) * unusual.sum() else None

    @cached_property
    def _cycles(self) -> list[tuple[np.ndarray, bool]]:
        """Each cycle's phase in every period, and whether the cycle is yearly."""
        if self.timeline.unit == "number":
            return [(self.position % length, False) for length in (7, 2, 4, 12, 13)]
        dates, step = pd.DatetimeIndex(self.timeline.labels), self.timeline.step
        if self.timeline.unit == "month" or self.timeline.fiscal:
            return [(self.position % 3, False), (self.position % self.year, True)]
        days_left = dates.days_in_month - dates.day
        if self._is_daily:
            short = [dates.day_of_week, dates.day, days_left]
        else:
            short = [(dates.day - 1) // 7, days_left // 7]
        phases = [(phase, False) for phase in (*short, pd.Index(self.timeline.ticks % 14))]
        # A week may count for the month of its first, middle or last day.
        for days in dict.fromkeys([0, step - 1, 1 - step, step // 2, -(step // 2)]):
            phases += [((dates + pd.Timedelta(days=days)).month, True)]
        phases += [(pd.Index(dates.isocalendar().week), True)]
        return [(phase.to_numpy(np.int64), yearly) for phase, yearly in phases]

    @cached_property
    def _holiday_rules(self) -> tuple[np.ndarray, np.ndarray]:
        """`[rule, year]`: the period of each fixed date, weekday from a date, and day near Easter.

        The second array is the weight of each rule's vote.
        """
        labels = pd.DatetimeIndex(self.timeline.labels)
        years = range(labels[0].year - 1, labels[-1].year + 2)
        template = pd.date_range("2001-01-01", "2001-12-31")
        shifted = [template + pd.DateOffset(years=year - 2001) for year in years]
        fixed = np.stack([each.to_numpy("M8[D]") for each in shifted], 1)
        weekday = (fixed.astype(np.int64) + 3) % 7
        moving = fixed + (np.arange(7)[:, None, None] - weekday) % 7
        easters = np.array([easter(year) for year in years], "M8[D]")
        near_easter = easters + np.arange(-_DAYS_AROUND_EASTER, _DAYS_AROUND_EASTER + 1)[:, None]

        def place(month: int, day: int) -> int:
            return pd.Timestamp(2001, month, day).day_of_year - 1

        major_dates = fixed[[place(*date) for date in _MAJOR_HOLIDAYS]]
        thanksgiving = moving[_THANKSGIVING[2], place(*_THANKSGIVING[:2])]
        major_moving = [thanksgiving + day for day in (0, 1, 4)]
        major_moving += [easters + day for day in (-2, 0, 1)]
        major = np.vstack([major_dates, *major_moving])
        if self.timeline.unit == "day":  # a week's label may be its last day
            major = np.vstack([major, major + self.timeline.step - 1])
        weight = np.r_[np.full(len(major), _MAJOR_WEIGHT), np.full(len(fixed), 10)]
        days = np.vstack([major, fixed, *moving, near_easter])
        periods = self.timeline.containing(days.ravel(), "date").reshape(days.shape)
        return periods, np.r_[weight, np.ones(len(days) - len(weight))]


def closed_periods(panel: Panel, ahead: int) -> np.ndarray:
    """`[series, ahead]`: the next periods that the table would leave out, such as Sundays."""
    calendar = CalendarRules(panel.timeline, ahead)
    closed = np.zeros((len(panel.groups), ahead), bool)
    for group in range(len(closed)):
        present = panel.present[panel.series_group == group].any(0)
        begun, going = np.maximum.accumulate(present), np.maximum.accumulate(present[::-1])[::-1]
        if (found := calendar.levels(np.where(begun & going, present, UNKNOWN))) is not None:
            closed[group] = found == 0
    return closed[panel.series_group]


def _commonest_by_phase(phase: np.ndarray, codes: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """For every period, the commonest code at its phase, or the commonest of all at a new phase."""
    counts = np.zeros((phase.max() + 1, codes.max() + 1))
    np.add.at(counts, (phase[seen], codes[seen]), 1)
    return np.asarray((counts + counts.sum(0) / (2 * len(seen))).argmax(1)[phase])
