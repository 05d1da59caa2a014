"""Weekdays and days of the month."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError
from torchdemand.modules.baseline.calendar import for_every_series
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, LinearTerm, Pooling, Term

_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
# Pay days follow the end of the month, whatever its length.
_MONTH_DAYS = [*map(str, range(1, 29)), "third last", "second last", "last"]
_WAVES = {7: [1, 2], 1: [1, 2, 3, 4]}  # by the days in a period
_LEAST_DAYS = {"weekdays": 21, "month_days": 180}


class Weekdays(LinearTerm):
    """An effect for each day of the week, as a difference from Monday.

    If Monday has no rows, the first day that has takes its place.

    Args:
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
    """

    proportional = True

    def __init__(self, *, prior: Prior | None = None, pooling: Pooling = "partial") -> None:
        super().__init__(prior=prior, pooling=pooling)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        _check_daily(self, panel)
        # Seven effects would leave their common level open, and a sampler adrift along it.
        reference = _days(panel).day_of_week[panel.row_period].min()
        self._others = [day for day in range(7) if day != reference]
        labels = [_WEEKDAYS[day] for day in self._others]
        self.declare(panel, target, labels, size=target.variation, axis="weekday")

    def prepare(self, panel: Panel) -> Data:
        flags = _centred_flags(_days(panel).day_of_week.to_numpy(), 7)
        return for_every_series(panel, flags[self._others])


class MonthDays(LinearTerm):
    """An effect for each day of the month. Their scale is learned, and may shrink to nothing.

    Args:
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
    """

    proportional = True

    def __init__(self, *, prior: Prior | None = None, pooling: Pooling = "full") -> None:
        super().__init__(prior=prior, pooling=pooling)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        _check_daily(self, panel)
        size = target.variation
        self.declare(panel, target, _MONTH_DAYS, size=size, axis="month_day", shrink=True)

    def prepare(self, panel: Panel) -> Data:
        days = _days(panel)
        left = days.days_in_month - days.day
        index = np.where(left < 3, 30 - left, days.day - 1)
        return for_every_series(panel, _centred_flags(index, len(_MONTH_DAYS)))


class MonthWaves(LinearTerm):
    """Pay days as a few waves a month, with a learned scale: two for weeks, and four for days."""

    capabilities = ("baseline",)
    proportional = True

    def __init__(self, *, prior: Prior | None = None, pooling: Pooling = "full") -> None:
        super().__init__(prior=prior, pooling=pooling)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        orders = range(1, len(month_waves(panel)) // 2 + 1)
        labels = [f"{wave} {order}" for wave in ("sin", "cos") for order in orders]
        self.declare(panel, target, labels, size=target.variation, axis="wave", shrink=True)

    def prepare(self, panel: Panel) -> Data:
        return for_every_series(panel, month_waves(panel))


def month_waves(panel: Panel) -> np.ndarray:
    """`[wave, period]`, with no waves unless the rows are dated weeks or days."""
    if panel.timeline.unit != "day" or panel.timeline.step not in _WAVES:
        return np.zeros((0, panel.shape[1]))
    angles = (
        2
        * np.pi
        * np.outer(_WAVES[panel.timeline.step], _days(panel).day / _days(panel).days_in_month)
    )
    return np.r_[np.sin(angles), np.cos(angles)]


def is_daily(panel: Panel) -> bool:
    return isinstance(panel, Panel) and (panel.timeline.unit, panel.timeline.step) == ("day", 1)


def day_terms(
    panel: Panel, controls: Iterable[str], categorical: list[str], pooling: Pooling
) -> dict[str, Term]:
    """The terms that daily data need, unless the table is short or the controls already do that."""
    if not is_daily(panel):
        return {}
    terms: dict[str, Term] = {"weekdays": Weekdays(pooling=pooling), "month_days": MonthDays()}
    weekday, flags = _days(panel).day_of_week[panel.row_period], []
    for name in controls:
        column = panel.column(name)
        by_day = column.groupby(weekday)
        if by_day.nunique().max() == 1:
            is_text = name in categorical or column.dtype.kind not in "fiub"
            flags.append(pd.get_dummies(by_day.first()) if is_text else by_day.first())
    if flags:
        design = pd.concat(flags, axis=1).astype(float).fillna(0)
        if np.linalg.matrix_rank(design - design.mean()) == weekday.nunique() - 1:
            del terms["weekdays"]
    return {name: term for name, term in terms.items() if panel.shape[1] >= _LEAST_DAYS[name]}


def _check_daily(term: Term, panel: Panel) -> None:
    if not is_daily(panel):
        raise DataError(f"{type(term).__name__} needs a row a day, and {panel.time!r} has none.")


def _days(panel: Panel) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(panel.timeline.labels)


def _centred_flags(index: np.ndarray, count: int) -> np.ndarray:
    return np.eye(count)[:, index] - 1 / count
