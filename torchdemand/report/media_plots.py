"""Plots of what advertising does."""

from matplotlib.figure import Figure

from torchdemand.analysis.draws import LEVEL, Fitted
from torchdemand.analysis.media.returns import response_curves, roi
from torchdemand.report.style import ORANGE, amounts, band, figure, forest, text, title


def plot_roi(fit: Fitted, *, level: float = LEVEL) -> Figure:
    """ROI by channel, best first."""
    label = f"{text(fit.model.likelihood.target)} per unit of spend, with {level:.0%} interval"
    table = roi(fit, level=level).sort_values("mean", ascending=False)
    return forest(table, label, "Return on investment")


def plot_response_curves(fit: Fitted, *, level: float = LEVEL) -> Figure:
    """Each channel's total contribution against its total spend."""
    curves = response_curves(fit, level=level).groupby("channel", sort=False)
    result, axes = figure(
        curves.ngroups, width=3.6, height=2.8, columns=2 if curves.ngroups <= 4 else 3
    )
    for each, (channel, curve) in zip(axes, curves, strict=True):
        band(each, curve["spend"], curve, level)
        actual = curve[curve["multiplier"] == 1]
        each.plot(actual["spend"], actual["mean"], "o", color=ORANGE, label="actual spend")
        each.set(
            title=title(channel),
            xlabel="Total spend",
            ylabel=f"Added {text(fit.model.likelihood.target)}",
        )
        amounts(each.xaxis)
        amounts(each.yaxis)
    result.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    return result
