"""Charts of what advertising does."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.figure import Figure

from torchdemand.analysis.draws import LEVEL, Fitted
from torchdemand.analysis.media.frequency import frequency_curves, optimal_frequency
from torchdemand.analysis.media.returns import effectiveness, response_curves, roi
from torchdemand.report.charts.description import Chart, Mark, by_role
from torchdemand.report.charts.drawing import draw
from torchdemand.report.phrases import outcome_name
from torchdemand.report.style import GREY


def roi_chart(fit: Fitted, table: pd.DataFrame) -> Chart:
    table = by_role(fit, table.sort_values("mean", ascending=False), x="channel")
    label = f"{outcome_name(fit)} per unit of spend"
    return Chart("intervals", "Return on investment", table, label, reference=0)


def plot_roi(fit: Fitted, *, level: float = LEVEL) -> Figure:
    """ROI by channel, best first.

    Args:
        fit: of a model with media, such as `MarketingMix`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    chart = roi_chart(fit, roi(fit, level=level))
    return draw([chart], level, height=1.4 + 0.3 * len(chart.table))


def response_charts(fit: Fitted, level: float = LEVEL) -> Iterator[Chart]:
    labels = f"Added {outcome_name(fit)}", "Total spend"
    for channel, curve in response_curves(fit, level=level).groupby("channel", sort=False):
        table, caption = curve.assign(x=curve["spend"]), f"Response to {channel}"
        actual = Mark("actual spend", *table.query("multiplier == 1")[["x", "mean"]].iloc[0])
        yield Chart("lines", channel, table, *labels, caption, marks=[actual], is_small=True)


def plot_response_curves(fit: Fitted, *, level: float = LEVEL) -> Figure:
    """Each channel's total contribution against its total spend.

    Args:
        fit: of a model with media, such as `MarketingMix`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    charts = list(response_charts(fit, level))
    return draw(charts, level, "above", width=3.6, height=2.8, columns=2 if len(charts) <= 4 else 3)


def frequency_charts(fit: Fitted, optimum: pd.DataFrame, level: float = LEVEL) -> Iterator[Chart]:
    labels = "Effect per impression, relative", "Frequency"
    for channel, curve in frequency_curves(fit, level).items():
        table, caption = curve.assign(x=curve["frequency"]), f"Frequency of {channel}"
        so_far, best = optimum["current"][channel], optimum["planned"][channel]
        marks = [Mark("so far", so_far, 1, GREY, "square"), Mark("best", best, None)]
        yield Chart("lines", channel, table, *labels, caption, marks=marks, is_small=True)


def plot_frequency(fit: Fitted, *, level: float = LEVEL) -> Figure:
    """The effect of an impression at each frequency, for the channels that have a reach.

    Args:
        fit: of a model that names channels in `reach`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    charts = frequency_charts(fit, optimal_frequency(fit), level)
    return draw(charts, level, "inside", width=4.5, height=3.2, columns=2)


def effectiveness_charts(fit: Fitted, table: pd.DataFrame) -> Iterator[Chart]:
    for channel, rows in by_role(fit, table, x=fit.panel.time).groupby("channel", sort=False):
        label, caption = "Effect over its typical size", f"The effect of {channel} over time"
        yield Chart("lines", channel, rows, label, caption=caption, reference=1, is_small=True)


def plot_effectiveness(fit: Fitted, *, level: float = LEVEL) -> Figure:
    """How the effect of each `varying` channel has changed.

    Args:
        fit: of a model that names channels in `varying`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    charts = effectiveness_charts(fit, effectiveness(fit, level=level))
    result = draw(charts, level, "inside", height=2.8)
    for axes in result.axes:
        axes.set_ylim(bottom=0)
    return result
