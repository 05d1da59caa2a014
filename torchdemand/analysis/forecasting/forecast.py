"""Predictions for the periods after the data, under a plan or the defaults."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Draws, Fitted, tails
from torchdemand.analysis.forecasting.defaults import price_columns, with_defaults
from torchdemand.analysis.forecasting.plan import Plan
from torchdemand.analysis.forecasting.totals import Totals
from torchdemand.analysis.future import continuing, typical_rows
from torchdemand.analysis.prediction import predict
from torchdemand.errors import check_count, check_flag, listing, warn

_MOST_NAMED = 30


def forecast(
    fit: Fitted,
    periods: int,
    plan: pd.DataFrame | None,
    level: float,
    by: str | Iterable[str] | None,
    sum_periods: bool,
) -> pd.DataFrame:
    """See `Fit.forecast`."""
    periods = check_count("periods", periods)
    probabilities = [0.5, *tails(level)]
    summed = check_flag("sum_periods", sum_periods) or by is not None
    totals = Totals(fit, by, sum_periods) if summed else None
    rows, series = future_rows(fit, periods, plan)
    if totals is not None:
        return totals.table(rows, series, periods, probabilities)
    return predict(Draws.of(fit), fit.panel, rows, level).reset_index(drop=True)


def plan_inputs(fit: Fitted) -> list[str]:
    """The columns that a plan can set."""
    names = dict.fromkeys([*fit.model.columns, price_columns(fit)[1]])
    return [name for name in names if name is not None and name not in fit.panel.keys]


def future_rows(
    fit: Fitted, periods: int, table: pd.DataFrame | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows to predict, series by series, and each one's series. Warns of what is assumed."""
    panel, going, inputs = fit.panel, continuing(fit), plan_inputs(fit)
    plan = None if table is None else Plan(table, panel, periods, inputs, fit.model.targets)
    revived = np.zeros_like(going) if plan is None else plan.revived(going)
    series = np.flatnonzero(going | revived).repeat(periods)
    rows, rules = with_defaults(fit, typical_rows(fit, periods, revived), series)
    if plan is not None:
        given = plan.at(series, np.arange(len(series)) % periods)
        rows = rows.set_axis(given.index)  # so that an error points at the plan's own row
        price, regular = price_columns(fit)
        if regular in given:
            rows[price] = _overlaid(rows[price], given[regular])
        for name in (name for name in inputs if name in given):
            rows[name] = _overlaid(rows[name], given[name])
            if given[name].notna().all():
                rules.pop(name, None)
    _say_what_is_assumed(rules, plan is not None)
    return rows, series


def _overlaid(default: pd.Series, given: pd.Series) -> np.ndarray:
    values = np.where(given.notna(), given.to_numpy(object), default.to_numpy(object))
    return pd.Series(values).infer_objects().to_numpy()


def _say_what_is_assumed(rules: dict[str, str], has_plan: bool) -> None:
    parts = [
        f"{listing((name for name in rules if rules[name] == rule), _MOST_NAMED)} {rule}"
        for rule in dict.fromkeys(rules.values())
    ]
    if parts:
        when = "Where the plan gives no value" if has_plan else "With no plan"
        warn(f"{when}, the forecast puts each series' {'; '.join(parts)}.")
