"""Predictions for the periods after the data, under a plan or the defaults."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Draws, Fitted, tails
from torchdemand.analysis.forecasting.calendar import from_the_calendar
from torchdemand.analysis.forecasting.defaults import price_columns, with_defaults
from torchdemand.analysis.forecasting.plan import Plan, overlaid
from torchdemand.analysis.forecasting.totals import Totals
from torchdemand.analysis.future import continuing, typical_rows
from torchdemand.analysis.media.channels import all_channels
from torchdemand.analysis.prediction import predict
from torchdemand.data.frames import as_frame
from torchdemand.data.recurring import closed_periods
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
    plan = None
    if table is not None:
        plan = Plan(
            _without_costs(fit, as_frame(table), inputs), panel, periods, inputs, fit.model.targets
        )
    revived = np.zeros_like(going) if plan is None else plan.revived(going)
    series = np.flatnonzero(going | revived).repeat(periods)
    rows, rules = with_defaults(fit, typical_rows(fit, periods, revived), series)
    media = [name for term in fit.model.terms_with("media").values() for name in term.columns]
    dated, step = from_the_calendar(fit, rows, media), np.arange(len(series)) % periods
    rows, rules = (
        rows.assign(**dated),
        rules | dict.fromkeys(dated, "as in the past, by the calendar"),
    )
    closed = closed_periods(panel, periods)[series, step]
    if plan is not None:
        given = plan.at(series, step)
        closed &= given[panel.time].isna().to_numpy() if panel.time in given else True
        rows = rows.set_axis(given.index)  # so that an error points at the plan's own row
        price, regular = price_columns(fit)
        if regular in given:
            rows[price] = overlaid(rows[price], given[regular])
        for name in (name for name in inputs if name in given):
            rows[name] = overlaid(rows[name], given[name])
            if given[name].notna().all():
                rules.pop(name, None)
    _say_what_is_assumed(rules, plan is not None)
    return rows[~closed], series[~closed]


def _without_costs(fit: Fitted, table: pd.DataFrame, inputs: list[str]) -> pd.DataFrame:
    """A budget's rows have each channel's cost beside its impressions, which alone are read."""
    channels = all_channels(fit.model).values()
    costs = {each.cost for each in channels if each.exposure in table} - set(inputs)
    return table.loc[:, ~table.columns.isin(costs)]


def _say_what_is_assumed(rules: dict[str, str], has_plan: bool) -> None:
    parts = [
        f"{listing((name for name in rules if rules[name] == rule), _MOST_NAMED)} {rule}"
        for rule in dict.fromkeys(rules.values())
    ]
    if parts:
        when = "Where the plan gives no value" if has_plan else "With no plan"
        warn(f"{when}, the forecast puts each series' {'; '.join(parts)}.")
