"""The days that an export's dates stand for, and how they fall into the table's periods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.data.dates import (
    AmbiguousDatesError,
    date_readings,
    evenly_spaced_reading,
    time_readings,
)
from torchdemand.data.files.column_types import numbers_as_dates
from torchdemand.data.timeline import Timeline
from torchdemand.data.week_labels import labels_named
from torchdemand.errors import DataError

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_THURSDAY, _SATURDAY = 3, 5  # day 0 of the epoch is a Thursday
_LONGEST_DAYS = 36_600


@dataclass(frozen=True)
class Spans:
    """For each distinct label: its first day since 1970, and the day after its last."""

    first: np.ndarray
    end: np.ndarray
    kind: str  # "day", "week", "month", or "period" for any other length
    note: str = ""

    @classmethod
    def of(cls, labels: list[Any], name: str, given: str | None, dayfirst: bool | None) -> "Spans":
        days = _days(pd.Series(labels, dtype=object, name=name), dayfirst)
        distinct = np.unique(days)
        if np.ptp(distinct) > _LONGEST_DAYS:
            raise DataError(f"{name!r} spans over a hundred years. Look for a mistyped date.")
        steps, note = np.diff(distinct), ""
        if len(steps) < 2 or steps.min() < 7:
            return cls(days, days + 1, "day")
        try:
            line = Timeline.infer(pd.Series(distinct.astype("datetime64[D]"), name=name))[0]
        except DataError:  # scattered days, such as those of a few spots
            return cls(days, days + 1, "day")
        if line.unit == "month" and not line.fiscal:
            months = days.astype("datetime64[D]").astype("datetime64[M]")
            months = months - (line.step - 1) * (line.day_of_month > 27)
            return cls(
                _day(months), _day(months + line.step), "month" if line.step == 1 else "period"
            )
        if line.step < 7 and not line.fiscal:
            return cls(days, days + 1, "day")
        if (side := given or labels_named(name)) is None:
            side = "last" if weekday_of(distinct[0]) == _SATURDAY else "first"
            note = f"Each date in {name!r} is taken as its period's {side} day. See week_labels."
        edges = _day(line.spanning(-1, line.length).labels.to_numpy()) + (side == "last")
        at = edges.searchsorted(days + (side == "last")) - (side == "last")
        return cls(edges[at], edges[at + 1], "week" if line.step == 7 else "period", note)

    def covered(self, omits_days: bool) -> tuple[int, int]:
        """The first day, and the one after the last, for which it can be taken as complete.

        Weekdays that it never has are no gap. If it `omits_days` without spend, nor is a stretch at
        either end that is no longer than one within it.
        """
        (first, order), end = np.unique(self.first, return_index=True), self.end
        slack = (first[1:] - end[order][:-1]).max(initial=0) * omits_days
        low, high = first[0] - slack, end.max() + slack
        if self.kind == "day" and len(first) > 14:
            weekdays = set(first % 7)
            while (low - 1) % 7 not in weekdays:
                low -= 1
            while high % 7 not in weekdays:
                high += 1
        return int(low), int(high)

    def overlaps(self, edges: np.ndarray) -> pd.DataFrame:
        """Each `label` and `period` with days in common: those `days`, and the label's `share`.

        Days before the first edge are in period -1, and those after the last in the next.
        """
        low, high = (edges.searchsorted(x, "right") - 1 for x in (self.first, self.end - 1))
        label = np.repeat(np.arange(len(low)), high - low + 1)
        period = low[label] + np.arange(len(label)) - label.searchsorted(label)
        bounds = np.r_[-(2**40), edges, 2**40]
        days = np.minimum(self.end[label], bounds[period + 2]) - np.maximum(
            self.first[label], bounds[period + 1]
        )
        share = days / (self.end - self.first)[label]
        return pd.DataFrame({"label": label, "period": period, "days": days, "share": share})


def period_edges(period: str, weekday: int, first: int, end: int) -> np.ndarray:
    """The first days of the whole periods from `first` to before `end`, and the day after them."""
    days = np.arange(first, end + 1)
    if period == "month":
        return days[_day(days.astype("datetime64[D]").astype("datetime64[M]")) == days]
    return days[weekday_of(days) == weekday] if period == "week" else days


def weekday_of(day: Any) -> Any:
    return (day + _THURSDAY) % 7


def as_date(day: Any) -> Any:
    return np.asarray(day).astype("datetime64[D]")


def _day(dates: np.ndarray) -> np.ndarray:
    return dates.astype("datetime64[D]").astype(np.int64)


def _days(labels: pd.Series, dayfirst: bool | None) -> np.ndarray:
    numbers = pd.to_numeric(labels.astype(str), errors="coerce")
    if numbers.between(20_000, 80_000).all():  # Excel's day numbers
        labels = numbers_as_dates(numbers, required=True)
    readings = [] if dayfirst is None else date_readings(labels.astype(str), dayfirst)
    readings = readings or time_readings(labels)
    if readings[0].dtype.kind != "M":
        raise DataError(f"{labels.name!r} holds numbered periods, where dates are needed.")
    try:
        return _day(readings[0] if len(readings) == 1 else evenly_spaced_reading(readings, labels))
    except AmbiguousDatesError as error:
        raise DataError(f"{error} Here that goes in read=.") from None
