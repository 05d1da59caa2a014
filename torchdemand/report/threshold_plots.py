"""Plots of a threshold model: Figures 3 to 5 of Fok, Franses and Paap."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from torchdemand.analysis.draws import LEVEL, Fitted
from torchdemand.analysis.threshold.regimes import observed_changes, price_response
from torchdemand.analysis.threshold.seasons import seasonal_evidence, seasonal_profiles
from torchdemand.data.labels import Label
from torchdemand.report.style import BLUE, GREY, band, chosen_series, figure, series_title


def plot_variance_ratios(fit: Fitted) -> Figure:
    """A histogram over series of the noise variance over the weeks' own variance.

    Args:
        fit: of a `ThresholdPricing`.
    """
    result, (axes,) = figure()
    axes.hist(seasonal_evidence(fit)["variance_ratio"], bins=30, color=BLUE)
    axes.set(
        xlabel="Noise variance over weekly-effect variance (smaller: stronger spikes)",
        ylabel="Series",
        title="Irregular seasonality",
    )
    return result


def plot_seasonal_profiles(
    fit: Fitted, series: Sequence[Label] | None = None, *, level: float = LEVEL
) -> Figure:
    """The seasonal pattern of some series, by default the four largest.

    Args:
        fit: of a `ThresholdPricing`.
        series: a series' label, or a list of them, where a (group, item) tuple will do. None draws
            the four largest.
        level: the probability that each central interval holds, between 0 and 1.
    """
    shown = chosen_series(fit, series)
    table = seasonal_profiles(fit, level=level)
    result, axes = figure(len(shown), width=4.5, height=2.8, columns=2)
    for each, index in zip(axes, shown, strict=True):
        rows = table.iloc[np.arange(len(table)).reshape(fit.panel.shape[0], -1)[index]]
        band(each, rows["season"], rows, level)
        each.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
        each.set(
            title=series_title(fit, index),
            xlabel="Season of the year",
            ylabel="Effect on log units",
        )
    return result


def plot_price_response(
    fit: Fitted, series: Sequence[Label] | None = None, *, level: float = LEVEL
) -> Figure:
    """The response and the elasticity of some series, over the price changes that each has seen.

    Args:
        fit: of a `ThresholdPricing`.
        series: a series' label, or a list of them, where a (group, item) tuple will do. None draws
            the four largest.
        level: the probability that each central interval holds, between 0 and 1.
    """
    shown = chosen_series(fit, series)
    table = price_response(fit, level=level)
    seen = np.nan_to_num(observed_changes(fit))
    result, axes = figure(2 * len(shown), width=4.5, height=2.5, columns=2)
    for row, index in enumerate(shown):
        rows = table.iloc[np.arange(len(table)).reshape(fit.panel.shape[0], -1)[index]]
        rows = rows[rows["change"].between(seen[index].min() - 0.03, seen[index].max() + 0.03)]
        labels = {"response": "Change in log units", "elasticity": "Elasticity"}
        for each, (curve, label) in zip(axes[2 * row :], labels.items(), strict=False):
            points = rows[rows["curve"] == curve]
            band(each, points["change"], points, level)
            each.set(
                title=series_title(fit, index),
                xlabel="Change in log price",
                ylabel=label,
            )
    return result
