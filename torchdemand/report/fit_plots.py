"""Plots that suit any model."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchdemand.analysis.decomposition import contributions
from torchdemand.analysis.draws import LEVEL, Draws, Fitted
from torchdemand.analysis.prediction import predict
from torchdemand.report.style import (
    GREY,
    amounts,
    band,
    chosen_series,
    figure,
    forest,
    series_title,
    text,
)


def plot_fit(fit: Fitted, series: Any = None, *, level: float = LEVEL) -> Figure:
    """The target and its predictive interval over time, for some series, by default the largest."""
    panel, target = fit.panel, fit.model.likelihood.target
    shown = chosen_series(fit, series)
    rows = np.isin(panel.row_series, shown)
    table = np.full((len(panel), 3), np.nan)
    table[rows] = predict(Draws.of(fit), panel, None, level, rows)[["mean", "lower", "upper"]]
    mean, lower, upper = (panel.spread(column, np.nan) for column in table.T)
    result, axes = figure(len(shown), width=9, height=2.4 if len(shown) > 1 else 3.6)
    time, actual = panel.timeline.labels, panel.array(target)
    for each, index in zip(axes, shown, strict=True):
        band(each, time, {"mean": mean[index], "lower": lower[index], "upper": upper[index]}, level)
        each.plot(time, actual[index], ".", color=GREY, markersize=3, label="actual")
        each.set_ylabel(text(target))
        if panel.shape[0] > 1:
            each.set_title(series_title(fit, index), loc="left", fontsize="medium")
        amounts(each.yaxis)
    axes[-1].set_xlabel(text(panel.time))
    result.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    return result


def plot_contributions(fit: Fitted, *, level: float = LEVEL) -> Figure:
    """Each component's total part of the target."""
    label = f"Total {text(fit.model.likelihood.target)}, with {level:.0%} interval"
    return forest(contributions(fit, level=level), label, "Contributions")
