"""Events on given dates, and the retail calendar."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchdemand.core.former import formerly
from torchdemand.core.prior import Prior
from torchdemand.data.dates import time_readings
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_count, check_flag, one_of, warn
from torchdemand.modules.baseline import weeks
from torchdemand.modules.baseline.calendar import for_every_series
from torchdemand.modules.baseline.countries import RETAIL, retail_dates
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, LinearTerm, Pooling, Signs, sign_codes

_SIDES = {"before": -1, "after": 1}


class Events(LinearTerm):
    """An effect per named event, in each period that holds one of its dates.

    A month is the calendar month.

    Args:
        dates: by the event's name, when it falls. List future dates too, for forecasts. Or give
            "Black Friday", "Easter", "Ramadan" or "Lunar New Year". A dict has those `dates`, and
            how many days `before` and `after` them get an effect of their own.
        signs: "+", "-" or "free" by event. The others are free.
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
        week_labels: whether a period of several days is labelled by its "first" or "last" day. By
            default the time column's name decides, as in `week_ending`. Failing that it is the
            first day, or the last for Saturdays, with a warning.
        by_days: weigh a period by the event's days in it, so that the effect is that of the fullest
            period in the data. False counts one day as much as thirty.
    """

    proportional = True

    @formerly(week_labels="first")
    @formerly(2, by_days=False)
    def __init__(
        self,
        dates: Mapping[str, Any],
        *,
        signs: Signs | None = None,
        prior: Prior | None = None,
        pooling: Pooling = "partial",
        week_labels: weeks.WeekLabels | None = None,
        by_days: bool = True,
    ) -> None:
        super().__init__(prior=prior, pooling=pooling)
        self.times = {k: x for name in dates for k, x in _with_sides(name, dates[name]).items()}
        self.signs, self.by_days = (
            sign_codes(list(self.times), signs),
            check_flag("by_days", by_days),
        )
        self._fullest: Any = 1
        self.week_labels = weeks.check_week_labels(week_labels)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        inferred = self.week_labels is None
        self.week_labels = weeks.resolve_week_labels(panel, self.week_labels, self.times.values())
        self._fullest = self._flags(panel).max(1, keepdims=True).clip(1)
        flags = self._flags(panel)
        for (name, times), flag in zip(self.times.items(), flags, strict=True):
            if flag.any():
                continue
            problem = f"Event {name!r} never falls in the training periods"
            # If the labels were only guessed to be last days, warn where first days would work.
            if not (inferred and weeks.periods_holding(panel.timeline, times, "first", name).any()):
                raise DataError(f"{problem}. Leave it out.")
            warn(
                f"{problem} if {panel.time!r} holds their last days, so only its prior informs "
                "it. Leave it out, or pass week_labels='first'."
            )
        size = target.variation / np.maximum(flags.std(1), 0.05)
        self.declare(panel, target, list(self.times), size=size, signs=self.signs, axis="event")

    def prepare(self, panel: Panel) -> Data:
        return for_every_series(panel, self._flags(panel))

    def parts(self, data: Data) -> dict[str, Tensor]:
        return dict(zip(self.times, self.weighted(data).unbind(-3), strict=True))

    def _flags(self, panel: Panel) -> np.ndarray:
        timeline, labels, events = panel.timeline, self.week_labels, self.times.items()
        held = np.stack([weeks.days_held(timeline, days, labels, name) for name, days in events])
        return (held if self.by_days else held > 0) / (1.0 * self._fullest)


def _with_sides(name: str, given: Any) -> dict[str, np.ndarray]:
    """An event's days, and those of any effects before and after it."""
    parts = given if isinstance(given, Mapping) else {"dates": given}
    for key in parts:
        one_of(f"key of event {name!r}", key, ["dates", *_SIDES])
    when = parts.get("dates", name)
    if isinstance(when, str) and not any(map(str.isdigit, when)):
        known = {each.casefold(): each for each in RETAIL}
        when = retail_dates()[known.get(when.casefold()) or one_of("retail event", when, RETAIL)]
    days, *others = time_readings(pd.Series(when, name=name))
    if others:
        raise DataError(f"Event {name!r} has ambiguous dates. Write them as YYYY-MM-DD.")
    found = {name: days}
    for side, sign in _SIDES.items():
        if count := check_count(side, parts.get(side, 0), 0):
            found[f"{name}, {side}"] = np.setdiff1d(
                days[:, None] + sign * np.arange(1, count + 1), days
            )
    return found
