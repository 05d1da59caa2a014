"""Future values of inputs that follow the weekday, the season or a holiday."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.forecasting.defaults import price_columns
from torchdemand.analysis.future import coded_columns
from torchdemand.data.calendar_rules import UNKNOWN, CalendarRules
from torchdemand.data.panel import Panel

# A column with such a name is taken as a holiday even if the data shows it only once.
_HOLIDAY = re.compile(
    "holiday|hldy|christmas|xmas|easter|thanksgiving|black.?friday|new.?year", re.IGNORECASE
)


def from_the_calendar(
    fit: Fitted, rows: pd.DataFrame, excluded: Iterable[str] = ()
) -> dict[str, np.ndarray]:
    """For rows after the data, the inputs that follow the weekday, the season or a holiday.

    A series whose column has no such pattern keeps the rows' own values. Prices, promotions that
    differ between products, and the `excluded` columns are decisions, so they are left out.
    """
    panel, future = fit.panel, fit.panel.align(rows)
    step = future.row_period + future.timeline.offset_from(panel.timeline) - panel.shape[1]
    calendar, coded = CalendarRules(panel.timeline, step.max() + 1), coded_columns(fit)
    declared = getattr(fit.model, "promotion", None) or ()
    decided = {*excluded, *price_columns(fit), *declared, *panel.keys}
    found = {}
    for name in (name for name in fit.model.columns if name not in decided):
        column, values = panel.column(name), rows[name].to_numpy(object, copy=True)
        codes, levels = pd.factorize(column, use_na_sentinel=not rows[name].isna().any())
        if _differs_by_item(panel, codes):
            continue
        is_amount = column.dtype.kind in "fiu" and name not in coded
        sightings = 1 if _HOLIDAY.search(name) else 2
        histories, followed = panel.spread(codes, UNKNOWN), False
        for group in np.unique(panel.series_group[future.row_series]):
            history = histories[panel.series_group == group].max(0)
            ahead = _next_values(calendar, history, levels, is_amount, sightings)
            if ahead is not None:
                own = panel.series_group[future.row_series] == group
                values[own], followed = ahead[step[own]], True
        if followed:
            found[name] = pd.Series(values).infer_objects().to_numpy()
    return found


def _next_values(
    calendar: CalendarRules, history: np.ndarray, levels: pd.Index, is_amount: bool, sightings: int
) -> np.ndarray | None:
    """A column's future values, given its past ones as codes, or None if it has no pattern."""
    known = history >= 0
    own, codes = np.unique(history[known], return_inverse=True)
    compact = np.full(len(history), UNKNOWN)
    compact[known] = codes
    # A column whose values seldom repeat is continuous, so its values cannot be matched as levels.
    if len(own) <= known.sum() / 2 and (found := calendar.levels(compact, sightings)) is not None:
        return np.asarray(levels, object)[own[found]]
    if not is_amount or len(own) <= 2:
        return None
    return calendar.amounts(np.where(known, np.asarray(levels, float)[history], np.nan))


def _differs_by_item(panel: Panel, codes: np.ndarray) -> bool:
    if len(panel.items) == 1:
        return False
    by_store = pd.Series(codes).groupby([panel.series_group[panel.row_series], panel.row_period])
    return bool((by_store.max() != by_store.min()).any())
