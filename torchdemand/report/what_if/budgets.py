"""A slider for each channel's budget."""

import numpy as np
import torch

from torchdemand.analysis import BudgetPlan
from torchdemand.analysis.draws import Draws, Fitted
from torchdemand.analysis.media.channels import paid_channels
from torchdemand.analysis.media.window import Assumptions, Window
from torchdemand.report.media_findings import is_money
from torchdemand.report.what_if.scenario import Moving, Scenario, Start, slider_table
from torchdemand.report.what_if.surfaces import Curves, Layout

_KNOTS = 17
_FAR = 1e9


def budget_scenario(fit: Fitted, plan: BudgetPlan, periods: int) -> Scenario:
    """On the same window and assumptions as `plan`, which has the default ones."""
    window, draws = Window(fit, periods, Assumptions()), Draws.of(fit)
    today, advised = (plan.allocation[name].to_numpy() for name in ("current", "spend"))
    high = np.max([2 * today, 1.25 * window.highest, 1.25 * advised], 0)
    sliders = slider_table(window.channels, 0 * high, np.where(high > 0, high, high.max()))
    ends = sliders[["low", "high"]].to_numpy().T

    def evaluate(spend: np.ndarray, most: int | None, habitual: bool = False) -> np.ndarray:
        expected = window.expected(torch.tensor(spend, device=fit.model.device), habitual)
        return draws.first(most).map(lambda _: expected(), window.cells // len(spend))

    seen, columns = np.stack([window.lowest, window.highest]), _columns(window, ends[1])
    outcomes = window.rows[[]].assign(series=window.series)
    has_reach = any(each.frequency for each in paid_channels(fit).values())
    return Scenario(
        "budget",
        _about(window, periods, has_reach),
        fit.model.targets[0],
        fit.panel,
        sliders,
        outcomes if window.value is None else outcomes.assign(value=window.value),
        window.rows,
        Curves(evaluate, today, ends, _KNOTS, _layouts(window)),
        Start(today, seen, columns),
        Start(advised, seen, columns, evaluate(advised, None)),
        actual=evaluate(today, None, habitual=True) if has_reach else None,
        shares=window.shares(),
        is_money=window.value is not None or is_money(fit.model.targets[0]),
    )


def _layouts(window: Window) -> list[Layout]:
    """Under a log target effects multiply, but only among periods in which they are alike."""
    layouts = []
    for place in (window.series, 0 * window.series):
        layouts.append(Layout.by(place))
        layouts += [Layout.by(place, x, multiplies=True) for x in (window.inside, window.step)]
    return layouts


def _columns(window: Window, high: np.ndarray) -> list[Moving]:
    """Each input is proportional to spend, except that reach has a cap, and frequency a floor."""
    columns = []
    for slider, channel in enumerate(paid_channels(window.fit).values()):
        amounts = 0.0, high[slider] / _FAR, high[slider] * _FAR
        filled = [window.filled(np.full(len(high), amount)) for amount in amounts]
        for name in filter(None, [channel.exposure, channel.frequency]):
            least, near, most = (rows[name].to_numpy() for rows in filled)
            slope = np.where(least == 0, near / amounts[1], most / amounts[2])
            columns.append(Moving(name, np.full(len(slope), slider), slope, least, most))
    return columns


def _about(window: Window, periods: int, has_reach: bool) -> str:
    later = window.step.max() + 1 - periods
    said = [
        f"Each slider is a channel's spend over the next {periods} periods, spread evenly.",
        "“Today” is last year's rate of spend.",
    ]
    if later > 0:
        said.append(f"The totals include {later} more periods, for the effect to die out.")
    if has_reach:
        said.append("Your scenario buys reach at its best frequency, which is itself a gain.")
    return " ".join(said)
