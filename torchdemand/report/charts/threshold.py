"""Charts of a threshold model: Figures 3 to 5 of Fok, Franses and Paap."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchdemand.analysis.draws import LEVEL, Fitted
from torchdemand.analysis.threshold.regimes import observed_changes, price_response
from torchdemand.analysis.threshold.seasons import seasonal_evidence, seasonal_profiles
from torchdemand.data.labels import Label
from torchdemand.report.charts.description import Chart, by_role, chosen_series, of_series
from torchdemand.report.charts.drawing import draw
from torchdemand.report.style import BLUE, figure

_CURVES = {"response": "Change in log units", "elasticity": "Elasticity"}
_MARGIN = 0.03  # in log price, beyond the changes that a series has had


def plot_variance_ratios(fit: Fitted) -> Figure:
    """A histogram over the series of the noise variance divided by the weekly effects' variance.

    Args:
        fit: of a `ThresholdPricing`.
    """
    result, (axes,) = figure()
    axes.hist(seasonal_evidence(fit)["variance_ratio"], bins=30, color=BLUE)
    axes.set(title="Irregular seasonality", ylabel="Series")
    axes.set_xlabel("Noise variance over weekly-effect variance (smaller: stronger spikes)")
    return result


def season_chart(fit: Fitted, level: float = LEVEL) -> Chart:
    table = by_role(fit, seasonal_profiles(fit, level=level), x="season")
    labels = "Effect on log units", "Season of the year"
    return Chart("lines", "The seasonal pattern", table, *labels, reference=0)


def plot_seasonal_profiles(
    fit: Fitted, series: Sequence[Label] | None = None, *, level: float = LEVEL
) -> Figure:
    """The seasonal pattern of some series, by default the four largest.

    Args:
        fit: of a `ThresholdPricing`.
        series: a label or (group, item) tuple, or a list of them. None draws the four largest.
        level: the probability that each central interval holds, between 0 and 1.
    """
    chart = season_chart(fit, level)
    charts = [of_series(fit, chart, index) for index in chosen_series(fit, series)]
    return draw(charts, level, width=4.5, height=2.8, columns=2)


def price_response_chart(fit: Fitted, table: pd.DataFrame, curve: str = "response") -> Chart:
    table = by_role(fit, table[table["curve"] == curve], x="change")
    return Chart("lines", "Response to price", table, _CURVES[curve], "Change in log price")


def plot_price_response(
    fit: Fitted, series: Sequence[Label] | None = None, *, level: float = LEVEL
) -> Figure:
    """The response and the elasticity of some series, over the price changes that each has had.

    Args:
        fit: of a `ThresholdPricing`.
        series: a label or (group, item) tuple, or a list of them. None draws the four largest.
        level: the probability that each central interval holds, between 0 and 1.
    """
    table, observed = price_response(fit, level=level), np.nan_to_num(observed_changes(fit))
    charts = []
    for index in chosen_series(fit, series):
        least, most = observed[index].min() - _MARGIN, observed[index].max() + _MARGIN
        rows = table[table["change"].between(least, most)]
        charts += [of_series(fit, price_response_chart(fit, rows, each), index) for each in _CURVES]
    return draw(charts, level, width=4.5, height=2.5, columns=2)
