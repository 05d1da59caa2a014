"""The effects of a country's public holidays."""

import json
from importlib.metadata import version

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.param import params_of
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, listing, warn
from torchdemand.modules.baseline import weeks
from torchdemand.modules.baseline.calendar import for_every_series
from torchdemand.modules.baseline.countries import find_country, holiday_dates
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, LinearTerm, Pooling

_AXIS = "holiday"
_LAST_YEAR = 2100  # where the package's calendars end
_YEARS_BEFORE = 30


class Holidays(LinearTerm):
    """`Σ_h effect[h] [the period holds holiday h]`, with a learned scale for the effects.

    There is an effect for each public holiday in the training periods, and a day on which one is
    observed counts as that holiday. Holidays that always share a period there have one effect,
    named "A + B", which they split equally in a year when they fall in different periods.

    Args:
        country: an ISO 3166 code such as "US", or with a subdivision, "US-CA" or "DE-BY".
        week_labels: whether a week is labelled by its "first" or "last" day; see `Events`.
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
    """

    proportional = True

    def __init__(
        self,
        country: str,
        *,
        week_labels: weeks.WeekLabels | None = None,
        prior: Prior | None = None,
        pooling: Pooling = "full",
    ) -> None:
        super().__init__(prior=prior, pooling=pooling)
        self.country, self._codes = country, find_country(country)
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
        dates = holiday_dates(*self._codes, years)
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
        timeline, labels = panel.timeline, self.week_labels
        if timeline.labels[-1].year > _LAST_YEAR:
            warn(f"Column {panel.time!r} runs past {_LAST_YEAR}, after which no holiday is known.")
        flags = [
            [weeks.periods_holding(timeline, days, labels, name) for name, days in effect.items()]
            for effect in self.effects
        ]
        return for_every_series(panel, np.stack([np.mean(each, 0) for each in flags]))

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
