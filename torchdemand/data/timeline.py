"""The regular grid of periods that a panel's rows lie on."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from torchdemand.data.dates import ambiguous_dates_error, time_readings
from torchdemand.data.fiscal import extended_days, fiscal_days
from torchdemand.errors import DataError, listing

_DAYS_PER_YEAR = 365.25
_MONTH_END = 31
_FOUR_WEEK_PERIODS = 13


@dataclass(frozen=True)
class Timeline:
    """`length` periods from `start`, `step` apart, counted in days, months or plain numbers.

    A tick is a time in those units, counted from 1970 for dates. A fiscal calendar takes its ticks
    from the nearest regular calendar. `fiscal` then holds the actual day of each period, and
    `fiscal_start` is the tick of the first of those days.
    """

    unit: Literal["day", "month", "number"]
    start: int
    step: int
    length: int
    day_of_month: int = 1
    fiscal: tuple[int, ...] = ()
    fiscal_start: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "fiscal", tuple(self.fiscal))  # a saved fit holds a list

    @classmethod
    def infer(cls, column: pd.Series) -> tuple["Timeline", np.ndarray]:
        """The grid of a time column, and each row's position on it."""
        candidates, problem = [], None
        for times in time_readings(column):
            try:
                timeline = cls._grid_of(times, column)
            except DataError as error:
                problem = problem or error
            else:
                candidates.append((timeline, timeline._positions(times)[0]))
        if problem and not candidates:
            raise problem
        # With day and month swapped, a real calendar is scattered over far more periods.
        candidates.sort(key=lambda candidate: candidate[0].length)
        if len(candidates) > 1 and candidates[1][0].length < 2 * candidates[0][0].length:
            raise ambiguous_dates_error(column)
        return candidates[0]

    @classmethod
    def _grid_of(cls, times: np.ndarray, column: pd.Series) -> "Timeline":
        distinct = np.unique(times)
        timeline = cls("number", 0, 1, 0)
        if times.dtype.kind == "M":
            if found := fiscal_days(distinct.astype(np.int64)):
                return cls._fiscal(*found)
            day = _monthly_day(distinct)
            timeline = cls("month", 0, 1, 0, day) if day else cls("day", 0, 1, 0)
        ticks = timeline._ticks(distinct)
        spacing = np.diff(ticks)
        if not len(spacing):
            return replace(timeline, start=int(ticks[0]), length=1)
        step, usual = int(np.gcd.reduce(spacing)), _commonest(spacing)
        # A stray date would otherwise turn weekly data into daily data with six gaps a week.
        if usual > step and (timeline.unit == "day" or usual > 4 * step):
            phase = timeline._ticks(times) % usual
            stray = column[phase != _commonest(ticks % usual)]
            raise DataError(
                f"Column {column.name!r} is mostly spaced {usual} {timeline.unit}s apart, but "
                f"{listing(stray.unique())} (rows {listing(stray.index)}) lie between those "
                "periods. Give every period the same weekday or offset."
            )
        length = int(ticks[-1] - ticks[0]) // step + 1
        return replace(timeline, start=int(ticks[0]), step=step, length=length)

    @classmethod
    def _fiscal(cls, days: tuple[int, ...], per_year: int) -> "Timeline":
        if per_year == _FOUR_WEEK_PERIODS:
            return cls("day", days[0], 28, len(days), 1, days, days[0])
        # The month in which most of the first period lies, if it is labelled by its last day.
        month = int(np.datetime64(days[0] - 14, "D").astype("datetime64[M]").astype(np.int64))
        return cls("month", month, 12 // per_year, len(days), 1, days, month)

    def locate(self, column: pd.Series) -> np.ndarray:
        """Each row's position on this grid, which may lie before its start or past its end."""
        options = time_readings(column, self.unit)
        self._check_kind(options[0], column.name)
        placed = [self._positions(times) for times in options]
        fitting = [positions for positions, off_grid in placed if not off_grid.any()]
        if len(fitting) > 1:
            raise ambiguous_dates_error(column)
        if not fitting:
            period = "fiscal period" if self.fiscal else f"{self.step} {self.unit}(s)"
            stray = column[min((off_grid for _, off_grid in placed), key=np.sum)]
            raise DataError(
                f"Column {column.name!r} holds {listing(stray.unique())} (rows "
                f"{listing(stray.index)}), which is not on the training calendar: every "
                f"{period} from {self.label(0)}. Use the same periods."
            )
        return fitting[0]

    def containing(self, times: np.ndarray, name: str, last: bool = False) -> np.ndarray:
        """The position of the period that each time falls in, if labels are first or `last` days.

        A month is the calendar month in either case.
        """
        self._check_kind(times, name)
        if self.fiscal:
            days, first = self._fiscal_days()
            return days.searchsorted(times.astype(np.int64) + (not last)) - (not last) - first
        if last and self.unit == "day":
            times = times + (self.step - 1)
        return self._positions(times)[0]

    def spanning(self, first: int, last: int) -> "Timeline":
        """The same grid from position `first` to position `last`."""
        return replace(self, start=self.start + first * self.step, length=last - first + 1)

    def offset_from(self, other: "Timeline") -> int:
        """The position of this timeline's first period on the same grid as `other`."""
        return (self.start - other.start) // self.step

    def positions_on(self, other: "Timeline") -> np.ndarray:
        """The position of each period, counted from the first of `other`."""
        return np.arange(self.length) + self.offset_from(other)

    @property
    def ticks(self) -> np.ndarray:
        """Each period as days or months since 1970, or as the number itself."""
        return self.start + self.step * np.arange(self.length)

    @property
    def periods_per_year(self) -> float:
        """Numbered periods are taken to be weeks."""
        per_year = {"day": _DAYS_PER_YEAR, "month": 12.0, "number": _DAYS_PER_YEAR / 7}
        return per_year[self.unit] / self.step

    @property
    def labels(self) -> pd.Index:
        if self.fiscal:
            table, place = self._fiscal_days()
            own = table[place : place + self.length]
            return pd.DatetimeIndex(own.astype("datetime64[D]").astype("datetime64[ns]"))
        if self.unit == "number":
            return pd.Index(self.ticks)
        if self.unit == "day":
            return pd.DatetimeIndex(self.ticks.astype("datetime64[D]").astype("datetime64[ns]"))
        first = self.ticks.astype("datetime64[M]")
        last = (first + 1).astype("datetime64[D]") - 1
        days = np.minimum(first.astype("datetime64[D]") + (self.day_of_month - 1), last)
        return pd.DatetimeIndex(days.astype("datetime64[ns]"))

    def label(self, position: int) -> str:
        """One period, as text for a message."""
        return str(self.spanning(position, position).labels[0]).removesuffix(" 00:00:00")

    def _check_kind(self, times: np.ndarray, name: object) -> None:
        if (times.dtype.kind == "M") == (self.unit == "number"):
            kind = "whole numbers" if self.unit == "number" else "dates"
            raise DataError(f"{name!r} must hold {kind}, as the training data's time column does.")

    def _ticks(self, times: np.ndarray) -> np.ndarray:
        return (times.astype("datetime64[M]") if self.unit == "month" else times).astype(np.int64)

    def _fiscal_days(self) -> tuple[np.ndarray, int]:
        """The days of the extended calendar, and the position in it of this timeline's start."""
        days, known = extended_days(self.fiscal, round(self.periods_per_year))
        return days, known + (self.start - self.fiscal_start) // self.step

    def _positions(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each time's position, and whether the time lies off the grid."""
        if self.fiscal:
            (days, first), given = self._fiscal_days(), times.astype(np.int64)
            nearest = days.searchsorted(given - 14).clip(max=len(days) - 1)
            # Beyond the data, a 53rd week may come where it was not foreseen.
            beyond = (given > self.fiscal[-1] + 14) | (given < self.fiscal[0] - 14)
            error = np.abs(days[nearest] - given)
            return nearest - first, (error != 0) & ~(beyond & (error == 7))
        positions, remainder = np.divmod(self._ticks(times) - self.start, self.step)
        return positions, remainder != 0


def _monthly_day(dates: np.ndarray) -> int | None:
    """The day of the month that stands for each month, if the dates are monthly."""
    months = dates.astype("datetime64[M]")
    if len(dates) < 2 or len(np.unique(months)) < len(dates):
        return None
    if ((dates + 1).astype("datetime64[M]") != months).all():
        return _MONTH_END
    day = (dates - months.astype("datetime64[D]")).astype(np.int64) + 1
    spacing = np.diff(dates).astype(np.int64)
    evenly_spaced = (spacing % spacing.min() == 0).all() and np.ptp(day) > 0
    return None if evenly_spaced else _commonest(day)


def _commonest(values: np.ndarray) -> int:
    return int(pd.Series(values).mode()[0])
