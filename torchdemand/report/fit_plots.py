"""Plots that suit any model."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from torchdemand.analysis.decomposition import contributions
from torchdemand.analysis.draws import LEVEL, Draws, Fitted
from torchdemand.analysis.prediction import predict
from torchdemand.report.style import (
    GREY,
    ORANGE,
    amounts,
    band,
    chosen_series,
    figure,
    forest,
    series_title,
    text,
)


def plot_fit(fit: Fitted, series: Any = None, *, level: float = LEVEL) -> Figure:
    """The target and its predictive interval over time, for some series, by default the largest.

    Args:
        fit: from `td.fit` or `td.load`, of any model.
        series: a series' label, or a list of them, where a (group, item) tuple will do. None draws
            the four largest.
        level: the probability that each central interval holds, between 0 and 1.
    """
    panel, target = fit.panel, fit.model.likelihood.target
    shown = chosen_series(fit, series)
    rows = np.isin(panel.row_series, shown)
    table = np.full((len(panel), 3), np.nan)
    table[rows] = predict(Draws.of(fit), panel, None, level, rows)[["mean", "lower", "upper"]]
    mean, lower, upper = (panel.spread(column, np.nan) for column in table.T)
    result, axes = figure(len(shown), width=9, height=2.4 if len(shown) > 1 else 3.6)
    time, actual = panel.timeline.labels, panel.array(target)
    baselines = _baselines(fit, shown) if fit.model.terms_with("process") else {}
    for each, index in zip(axes, shown, strict=True):
        band(each, time, {"mean": mean[index], "lower": lower[index], "upper": upper[index]}, level)
        each.plot(time, actual[index], ".", color=GREY, markersize=3, label="actual")
        if baselines:
            line = np.where(np.isnan(mean[index]), np.nan, baselines[index])
            each.plot(time, line, color=ORANGE, linewidth=1, label="baseline")
        each.set_ylabel(text(target))
        if panel.shape[0] > 1:
            each.set_title(series_title(fit, index), loc="left", fontsize="medium")
        amounts(each.yaxis)
    axes[-1].set_xlabel(text(panel.time))
    result.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False
    )
    return result


def _baselines(fit: Fitted, shown: Any) -> dict[int, np.ndarray]:
    """The mean of these series' baseline in each period, as `contributions` counts it."""
    model, batch = fit.model, fit.model.prepare(fit.panel)

    def baseline(_: slice) -> Tensor:
        parts = (term(batch.terms[name]) for name, term in model.terms_with("baseline").items())
        return model.likelihood.expected(sum(parts, 0 * batch.usable))[:, list(map(int, shown))]

    means = Draws.of(fit).map(baseline, batch.target.numel()).mean(0)
    return dict(zip(shown, means, strict=True))


def plot_contributions(fit: Fitted, *, level: float = LEVEL) -> Figure:
    """Each component's total part of the target.

    Args:
        fit: from `td.fit` or `td.load`, of any model.
        level: the probability that each central interval holds, between 0 and 1.
    """
    label = f"Total {text(fit.model.likelihood.target)}, with {level:.0%} interval"
    return forest(contributions(fit, level=level), label, "Contributions")
