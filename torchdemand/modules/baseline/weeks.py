"""Which period a date falls in, when a week may be labelled by its first day or by its last."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Literal, get_args

import numpy as np

from torchdemand.data.panel import Panel
from torchdemand.data.timeline import Timeline
from torchdemand.errors import one_of, warn

WeekLabels = Literal["first", "last"]

_SATURDAY = 5
# Whole words, in lower case and without accents. A saved fit reads its time column's name again,
# so a change here changes what such fits mean.
_WORDS: dict[WeekLabels, str] = {
    "first": (
        r"start(s|ing|ed)?|strt|beg(in(s|ning)?)?|bgn|commenc(e|es|ing|ement)|comm|from|[bs]ow"
        r"|w ?[bc]|first ?(day|date)|week ?of$"
        r"|beginn|anfang|von|debut|inicio|inicial|comienzo|desde|inizio|poczatek|начал[оа]"
    ),
    "last": (
        r"end(s|ing|ed|g)?|thru|through|until|to$|eow|w ?e|last ?(day|date)"
        r"|ende|bis|fin(?! (week|wk|period|year|date))|fim|fine|hasta|cierre|termino|eind(e)?"
        r"|slutt?|koniec|конец|конца|окончани[ея]"
    ),
}
# Chinese and Japanese put no spaces between words.
_SIGNS: dict[WeekLabels, str] = {"first": "開始|开始|起始", "last": "終了|结束|結束|截止"}
# What may be joined to such a word with nothing between, as in "weekending" or "startdatum".
_BEFORE, _AFTER = "week|wk|period|wochen?|vecko|uge", "date|dt|day|datum|dato|week|ofweek"
_WEEKEND = r"\b((week|wk)end(?!ing|ed)\w*|wochenende|weekeinde?|fi[nm] de sema\w+|fine settimana)\b"


def check_week_labels(week_labels: WeekLabels | None) -> WeekLabels | None:
    return None if week_labels is None else one_of("week_labels", week_labels, get_args(WeekLabels))


def labels_named(column: object) -> WeekLabels | None:
    """Whether a time column's name says that it holds first or last days, or None if neither."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", str(column))
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    words = re.sub(_WEEKEND, "", " ".join(re.findall(r"[^\W\d_]+", plain)))
    patterns = {side: rf"\b({_BEFORE})?({word})({_AFTER})?\b" for side, word in _WORDS.items()}
    said = [side for side in _WORDS if re.search(f"{patterns[side]}|{_SIGNS[side]}", words)]
    return said[0] if len(said) == 1 else None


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


def periods_holding(
    timeline: Timeline, times: np.ndarray, labels: WeekLabels | None, name: str
) -> np.ndarray:
    """`[period]`: true where the period holds one of the `times`, which errors call `name`."""
    return np.isin(np.arange(timeline.length), timeline.containing(times, name, labels == "last"))
