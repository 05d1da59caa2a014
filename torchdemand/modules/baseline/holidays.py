"""The effects of a country's public holidays."""

import json
import re
from importlib.metadata import version

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.core.former import formerly
from torchdemand.core.param import params_of
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.data.timeline import Timeline
from torchdemand.errors import DataError, check_flag, listing, warn
from torchdemand.modules.baseline import weeks
from torchdemand.modules.baseline.calendar import for_every_series
from torchdemand.modules.baseline.countries import (
    find_country,
    holiday_dates,
    regional_dates,
    retail_dates,
)
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, LinearTerm, Pooling

_AXIS = "holiday"
_LAST_YEAR = 2100  # where the package's calendars end
_YEARS_BEFORE = 30
_YEAR = pd.Timedelta(days=350)  # about the shortest time from one holiday to the next
_LONG = 2.5  # days a year


class Holidays(LinearTerm):
    """`Σ_h effect[h] [the period holds holiday h]`, with a learned scale for the effects.

    There is an effect for each public holiday in the training periods, and a day on which one is
    observed counts as that holiday. Holidays that always share a period there have one effect,
    named "A + B", which they split equally in a year when they fall in different periods.

    Args:
        country: an ISO 3166 code such as "US", or with a subdivision, "US-CA" or "DE-BY". "retail"
            is Black Friday, Easter, Ramadan and the lunar new year, and "US+retail" is both.
        week_labels: whether a week is labelled by its "first" or "last" day; see `Events`.
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
        in_full: a bare country also gets the holidays of most of its subdivisions, and a period is
            weighed by how many days of a long holiday it holds.
    """

    proportional = True

    @formerly(2, in_full=False)
    def __init__(
        self,
        country: str,
        *,
        week_labels: weeks.WeekLabels | None = None,
        prior: Prior | None = None,
        pooling: Pooling = "full",
        in_full: bool = True,
    ) -> None:
        super().__init__(prior=prior, pooling=pooling)
        place, self._is_retail = (
            re.subn(r"\+?retail$", "", country) if isinstance(country, str) else (country, 0)
        )
        self.country, self.in_full = country, check_flag("in_full", in_full)
        self._codes = find_country(place) if place or not self._is_retail else None
        self.week_labels = weeks.check_week_labels(week_labels)
        #: For each effect, the days of each of its holidays.
        self.effects: list[dict[str, np.ndarray]] = []
        self._release = version("holidays")

    def setup(self, panel: Panel, target: TargetScale) -> None:
        timeline = panel.timeline
        if timeline.unit == "number":
            raise DataError(
                f"Holidays need dates, but column {panel.time!r} holds numbered periods. Convert "
                "it to dates, or mark the holidays in a column and use that as an event."
            )
        years = range(timeline.labels[0].year - _YEARS_BEFORE, _LAST_YEAR + 1)
        dates = holiday_dates(*self._codes, years) if self._codes else {}
        if self._codes and self._codes[1] is None and self.in_full:
            dates |= regional_dates(self._codes[0], timeline.labels[-1].year, years)
        dates |= retail_dates() if self._is_retail else {}
        self._trained = timeline
        self.week_labels = weeks.resolve_week_labels(panel, self.week_labels, dates.values())
        trained = target.known.reshape(-1, timeline.length).any(0)
        by_periods: dict[tuple[int, ...], dict[str, np.ndarray]] = {}
        for name, days in dates.items():
            flag = weeks.periods_holding(timeline, days, self.week_labels, name)[trained]
            # A holiday that is in every period could not be told from the intercept.
            if flag.any() and not flag.all():
                by_periods.setdefault(tuple(np.flatnonzero(flag)), {})[name] = days
        if not by_periods:
            raise DataError(
                f"No holiday of {self.country!r} falls in some periods of {panel.time!r} and not "
                f"in others, from {timeline.label(0)} to {timeline.label(timeline.length - 1)}, "
                "so the data can show no effect. Leave holidays out."
            )
        self.effects = [dict(sorted(by_periods[key].items())) for key in sorted(by_periods)]
        # A holiday is a rare period, so it may stand well outside the target's usual variation.
        size = 2 * target.variation
        self.declare(panel, target, _labels(self.effects), size=size, axis=_AXIS, shrink=True)

    def prepare(self, panel: Panel) -> Data:
        timeline = panel.timeline
        if timeline.labels[-1].year > _LAST_YEAR:
            warn(f"Column {panel.time!r} runs past {_LAST_YEAR}, after which no holiday is known.")
        elif ended := self._ended(timeline.labels[-1]):
            warn(
                f"The holidays package has no dates for {listing(ended)}, so later ones are missed."
            )
        flags = [[self._weights(timeline, *each) for each in x.items()] for x in self.effects]
        return for_every_series(panel, np.stack([np.mean(each, 0) for each in flags]))

    def _weights(self, timeline: Timeline, name: str, days: np.ndarray) -> np.ndarray:
        held, trained = (
            weeks.days_held(x, days, self.week_labels, name) for x in (timeline, self._trained)
        )
        # A short holiday's further day is the one on which it is observed.
        is_long = len(days) >= _LONG * len(np.unique(days.astype("datetime64[Y]")))
        return held / max(trained.max(), 1) if self.in_full and is_long else 1.0 * (held > 0)

    def _ended(self, last: pd.Timestamp) -> list[str]:
        """The holidays whose calendar runs out after the training data, and before `last`."""
        ends = {
            k: pd.Timestamp(x.max()) for each in self.effects for k, x in each.items() if len(x) > 5
        }
        begun = self._trained.labels[-1] - _YEAR
        return [f"{k} after {x.year}" for k, x in ends.items() if begun < x < last - _YEAR]

    def parts(self, data: Data) -> dict[str, Tensor]:
        return {"holidays": self(data)}

    def get_extra_state(self) -> Tensor:
        """The calendar, as the bytes of JSON, so a saved fit survives a new `holidays` release.

        Unlike a buffer, it may be loaded with another length than `setup` gave it.
        """
        effects = [
            {name: days.astype(np.int64).tolist() for name, days in effect.items()}
            for effect in self.effects
        ]
        record = {"release": self._release, "week_labels": self.week_labels, "effects": effects}
        return torch.from_numpy(np.frombuffer(json.dumps(record).encode(), np.uint8).copy())

    def set_extra_state(self, state: Tensor) -> None:
        """Take the saved calendar, in place of the one that `setup` had from the package.

        Args:
            state: what `get_extra_state` gave.
        """
        record = json.loads(state.cpu().numpy().tobytes())
        effects = [
            {name: np.array(days, dtype="datetime64[D]") for name, days in effect.items()}
            for effect in record["effects"]
        ]
        labels = _labels(effects)
        if len(effects) != len(self.effects):
            changed = sorted(set(labels) ^ set(_labels(self.effects)))
            raise DataError(
                f"The saved fit has {len(effects)} holiday effects, but release {self._release} of "
                f"the holidays package gives {len(self.effects)} for {self.country!r}: they differ "
                f"in {listing(changed)}. Install holidays=={record['release']}, or fit again."
            )
        self.effects, self.week_labels = effects, record["week_labels"]
        self._release = record["release"]
        for param in params_of(self).values():
            if _AXIS in param.dims:
                param.dims[_AXIS] = list(labels)


def _labels(effects: list[dict[str, np.ndarray]]) -> list[str]:
    return [" + ".join(effect) for effect in effects]
