"""A slider for each channel's budget."""

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis import BudgetPlan
from torchdemand.analysis.draws import Draws, Fitted
from torchdemand.analysis.media.channels import paid_channels
from torchdemand.analysis.media.paths import moving_columns
from torchdemand.analysis.media.window import Assumptions, Window
from torchdemand.modules.media.money import is_money
from torchdemand.report.what_if.scenario import Scenario, StartingPlan, slider_table
from torchdemand.report.what_if.surfaces import Aggregation, Curves

_KNOTS = 17
_HUGE = 1e9  # a factor on spend that reaches any cap or floor of an input


def budget_scenario(fit: Fitted, plan: BudgetPlan, periods: int) -> Scenario:
    """Sliders over the same periods as `plan`, which must have the default assumptions."""
    window, draws = Window(fit, periods, Assumptions()), Draws.of(fit)
    today, advised = (plan.allocation[name].to_numpy() for name in ("current", "spend"))
    high = np.max([2 * today, 1.25 * window.highest, 1.25 * advised], 0)
    sliders = slider_table(window.channels, 0 * high, np.where(high > 0, high, high.max()))
    ends = sliders[["low", "high"]].to_numpy().T

    def evaluate(spend: np.ndarray, most: int | None, habitual: bool = False) -> np.ndarray:
        expected = window.expected(torch.tensor(spend, device=fit.model.device), habitual)
        return draws.first(most).map(lambda _: expected(), window.cells // len(spend))

    data_range, columns = np.stack([window.lowest, window.highest]), _columns(window, ends[1])
    outcomes = window.rows[[]].assign(series=window.series)
    has_reach = any(each.frequency for each in paid_channels(fit).values())
    return Scenario(
        "budget",
        _about(window, periods, has_reach),
        fit.model.targets[0],
        fit.panel,
        sliders,
        outcomes if window.value is None else outcomes.assign(value=window.value),
        window.rows.drop(columns=moving_columns(fit, besides=columns)),  # a forecast fills them
        Curves(evaluate, today, ends, _KNOTS, _aggregations(window)),
        StartingPlan(today, data_range, columns),
        StartingPlan(advised, data_range, columns, evaluate(advised, None)),
        actual=evaluate(today, None, habitual=True) if has_reach else None,
        shares=window.shares(),
        is_money=window.value is not None or bool(is_money(fit.model.targets[0])),
    )


def _aggregations(window: Window) -> list[Aggregation]:
    """The ways to sum outcomes into cells, from the finest to the coarsest.

    Under a log target effects multiply, but only within periods where they have the same size.
    """
    aggregations = []
    for series in (window.series, 0 * window.series):
        aggregations.append(Aggregation.by(series))
        aggregations.append(Aggregation.by(series, window.inside, multiplies=True))
        aggregations.append(Aggregation.by(series, window.step, multiplies=True))
    return aggregations


def _columns(window: Window, high: np.ndarray) -> dict[str, pd.DataFrame]:
    """Each input is proportional to spend, except that reach has a cap, and frequency a floor."""
    columns = {}
    for slider, channel in enumerate(paid_channels(window.fit).values()):
        amounts = 0.0, high[slider] / _HUGE, high[slider] * _HUGE
        filled = [window.filled(np.full(len(high), amount)) for amount in amounts]
        for name in filter(None, [channel.exposure, channel.frequency]):
            least, near, most = (rows[name].to_numpy() for rows in filled)
            slope = np.where(least == 0, near / amounts[1], most / amounts[2])
            by_row = {"slider": slider, "slope": slope, "least": least, "most": most}
            columns[name] = pd.DataFrame(by_row)
    return columns


def _about(window: Window, periods: int, has_reach: bool) -> str:
    later = window.step.max() + 1 - periods
    parts = [
        f"Each slider is a channel's spend over the next {periods} periods, spread evenly.",
        "“Today” is last year's rate of spend.",
    ]
    if later > 0:
        parts.append(f"The totals include the effect of that spend in {later} later periods.")
    if has_reach:
        parts.append("Your scenario uses the best frequency, so it gains even at today's spend.")
    return " ".join(parts)
