"""Which period a date falls in, when a week may be labelled by its first day or by its last."""

from collections.abc import Iterable
from typing import get_args

import numpy as np

from torchdemand.data.panel import Panel
from torchdemand.data.timeline import Timeline
from torchdemand.data.week_labels import WeekLabels as WeekLabels
from torchdemand.data.week_labels import labels_named
from torchdemand.errors import one_of, warn

_SATURDAY = 5


def check_week_labels(week_labels: WeekLabels | None) -> WeekLabels | None:
    return None if week_labels is None else one_of("week_labels", week_labels, get_args(WeekLabels))


def resolve_week_labels(
    panel: Panel, given: WeekLabels | None, days: Iterable[np.ndarray]
) -> WeekLabels:
    """Whether the labels are first or last days. It warns if a guess moves any of the `days`."""
    timeline = panel.timeline
    spans_days = timeline.fiscal or (timeline.unit == "day" and timeline.step > 1)
    if not spans_days:
        return "first"
    if known := given or labels_named(panel.time):
        return known
    weekly = timeline.step % 7 == 0 or bool(timeline.fiscal)
    retail = weekly and timeline.labels[0].weekday() == _SATURDAY
    assumed: WeekLabels = "last" if retail else "first"
    # A date that is itself a label lies in that period under both readings.
    placed = (
        [timeline.containing(each, panel.time, last) for last in (False, True)] for each in days
    )
    if any((first != last).any() for first, last in placed):
        period = "week" if timeline.step == 7 else f"period of {timeline.step} days"
        period = "fiscal period" if timeline.fiscal else period
        reason = ", since retail weeks end on a Saturday" if retail else ""
        warn(
            f"Column {panel.time!r} does not say whether each date is the first or the last day "
            f"of its {period}, which decides where events and holidays fall. It was taken as the "
            f"{assumed} day{reason}. Which is it? Pass week_labels='first' or week_labels='last'."
        )
    return assumed


def days_held(
    timeline: Timeline, times: np.ndarray, labels: WeekLabels | None, name: str
) -> np.ndarray:
    """`[period]`: how many of the distinct `times` each holds."""
    places = timeline.containing(np.unique(times), name, labels == "last")
    return np.bincount(places[(places >= 0) & (places < timeline.length)], None, timeline.length)


def periods_holding(
    timeline: Timeline, times: np.ndarray, labels: WeekLabels | None, name: str
) -> np.ndarray:
    """`[period]`: true where the period holds one of the `times`, which errors call `name`."""
    return days_held(timeline, times, labels, name) > 0
