"""Predictions for the periods after the data, under a plan or the defaults."""

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import LEVEL, Draws, Fitted
from torchdemand.analysis.forecasting.calendar import from_the_calendar
from torchdemand.analysis.forecasting.defaults import price_columns, with_defaults
from torchdemand.analysis.forecasting.plan import Plan, overlaid
from torchdemand.analysis.forecasting.totals import Totals
from torchdemand.analysis.future import continuing, typical_rows
from torchdemand.analysis.media.channels import all_channels, media_columns
from torchdemand.analysis.media.future_demand import with_knock_on
from torchdemand.analysis.media.paths import moving_columns
from torchdemand.analysis.prediction import Quantiles, predict, probabilities_for
from torchdemand.data.arguments import Names
from torchdemand.data.calendar_rules import closed_periods
from torchdemand.data.frames import as_frame
from torchdemand.errors import check_count, check_flag, listing, warn

_MOST_NAMED = 30


def forecast(
    fit: Fitted,
    periods: int = 13,
    exogenous: pd.DataFrame | None = None,
    *,
    level: float = LEVEL,
    plan: pd.DataFrame | None = None,
    by: Names = None,
    sum_periods: bool = False,
    quantiles: Quantiles = None,
) -> pd.DataFrame:
    """The forecast for the periods after the data, as from `Fit.forecast`.

    The columns are the panel's keys, `mean`, `median`, `lower` and `upper`. A VAR forecasts several
    columns, so its table has rows for each, and names it in a further column, `series`.

    Args:
        fit: from `td.fit` or `td.load`, of any model.
        periods: how many to predict, in the panel's own time step.
        exogenous: for a VAR, the rows to predict in place of `periods`, with their keys and the
            model's exogenous columns. For any other model it is the same as `plan`.
        level: the probability that each central interval holds, between 0 and 1.
        plan: any of the keys and inputs. What it does not give is assumed, with a warning.
        by: give totals by the group, the item, levels of the product tree, or the "chain".
        sum_periods: give totals over all the periods.
        quantiles: probabilities, each of which gets a further column, such as "q0.9".
    """
    if exogenous is not None and plan is not None:
        raise ValueError("Give plan= or exogenous=, not both.")
    if not fit.model.terms_with("dynamics"):
        plan = exogenous if plan is None else plan
        return wide_forecast(fit, periods, plan, level, by, sum_periods, quantiles)
    summed = by is not None or check_flag("sum_periods", sum_periods)
    if exogenous is not None and summed:
        raise ValueError("For a VAR's totals, give the future inputs as plan=, not exogenous=.")
    if exogenous is None and (summed or plan is not None or fit.model.columns):
        wide = wide_forecast(fit, periods, plan, level, by, sum_periods, quantiles)
    else:
        rows = _next_periods(fit, periods) if exogenous is None else exogenous
        wide = predict(Draws.of(fit), fit.panel, rows, level, quantiles=quantiles)
    return _stacked(wide, fit.model.targets)


def _next_periods(fit: Fitted, periods: int) -> pd.DataFrame:
    """The keys of every series, even one that has ended, in each of the next periods."""
    panel, (count, length) = fit.panel, fit.panel.shape
    times = panel.timeline.spanning(length, length + check_count("periods", periods) - 1).labels
    series, step = np.indices((count, periods)).reshape(2, -1)
    return panel.key_frame(series).assign(**{panel.time: times[step]})


def _stacked(wide: pd.DataFrame, targets: list[str]) -> pd.DataFrame:
    """Turn a table with columns for each target into one with rows for each."""
    count = len(wide.columns) - wide.columns.get_loc("mean")
    names = wide.columns[-count:][: count // len(targets)]
    keys, blocks = wide.iloc[:, :-count], np.hsplit(wide.iloc[:, -count:].to_numpy(), len(targets))
    parts = (
        keys.assign(series=name, **dict(zip(names, block.T, strict=True)))
        for name, block in zip(targets, blocks, strict=True)
    )
    return pd.concat(parts, ignore_index=True)


def wide_forecast(
    fit: Fitted,
    periods: int,
    plan: pd.DataFrame | None,
    level: float,
    by: Names,
    sum_periods: bool,
    quantiles: Quantiles = None,
) -> pd.DataFrame:
    """The table of `Fit.forecast`, which has columns for each target."""
    periods = check_count("periods", periods)
    probabilities = probabilities_for(level, quantiles)
    summed = check_flag("sum_periods", sum_periods) or by is not None
    totals = Totals(fit, by, sum_periods) if summed else None
    rows, series = future_rows(fit, periods, plan)
    if totals is not None:
        return totals.table(rows, series, periods, probabilities)
    return predict(Draws.of(fit), fit.panel, rows, level, quantiles=quantiles).reset_index(
        drop=True
    )


def plan_inputs(fit: Fitted) -> list[str]:
    """The columns that a plan can set."""
    names = dict.fromkeys([*fit.model.columns, price_columns(fit)[1]])
    return [name for name in names if name is not None and name not in fit.panel.keys]


def future_rows(
    fit: Fitted, periods: int, table: pd.DataFrame | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows to predict, series by series, and each one's series. Warns of what is assumed."""
    panel, ongoing, inputs = fit.panel, continuing(fit), plan_inputs(fit)
    plan = None
    if table is not None:
        table = _without_costs(fit, as_frame(table), inputs)
        plan = Plan(table, panel, periods, inputs, fit.model.targets)
    revived = np.zeros_like(ongoing) if plan is None else plan.revived(ongoing)
    series = np.flatnonzero(ongoing | revived).repeat(periods)
    rows, rules = with_defaults(fit, typical_rows(fit, periods, revived), series)
    dated = from_the_calendar(fit, rows, media_columns(fit.model))
    rows, step = rows.assign(**dated), np.arange(len(series)) % periods
    rules |= dict.fromkeys(dated, "as in the past, by the calendar")
    closed = closed_periods(panel, periods)[series, step]
    free = {name: np.ones(len(rows), bool) for name in moving_columns(fit)}
    rules |= dict.fromkeys(free, "in step with what drives it")
    if plan is not None:
        given = plan.at(series, step)
        closed &= given[panel.time].isna().to_numpy() if panel.time in given else True
        rows = rows.set_axis(given.index)  # so that an error points at the plan's own row
        price, regular = price_columns(fit)
        if regular in given:
            rows[price] = overlaid(rows[price], given[regular])
        for name in (name for name in inputs if name in given):
            rows[name] = overlaid(rows[name], given[name])
            free |= {name: given[name].isna().to_numpy()} if name in free else {}
            if given[name].notna().all():
                rules.pop(name, None)
    rows = with_knock_on(fit, rows, free) if free else rows
    _warn_of_assumptions(rules, plan is not None)
    return rows[~closed], series[~closed]


def _without_costs(fit: Fitted, table: pd.DataFrame, inputs: list[str]) -> pd.DataFrame:
    """Drop the costs that a budget's rows have beside impressions, unless the model reads them."""
    channels = all_channels(fit.model).values()
    costs = {each.cost for each in channels if each.exposure in table} - set(inputs)
    return table.loc[:, ~table.columns.isin(costs)]


def _warn_of_assumptions(rules: dict[str, str], has_plan: bool) -> None:
    parts = [
        f"{listing((name for name in rules if rules[name] == rule), _MOST_NAMED)} {rule}"
        for rule in dict.fromkeys(rules.values())
    ]
    if parts:
        when = "Where the plan gives no value" if has_plan else "With no plan"
        warn(f"{when}, the forecast puts each series' {'; '.join(parts)}.")
