"""Plots of what advertising does."""

from matplotlib.figure import Figure

from torchdemand.analysis.draws import LEVEL, Fitted
from torchdemand.analysis.media.frequency import frequency_curves, optimal_frequency
from torchdemand.analysis.media.returns import effectiveness, response_curves, roi
from torchdemand.report.phrases import earned
from torchdemand.report.style import GREY, ORANGE, amounts, band, figure, forest, text, title


def plot_roi(fit: Fitted, *, level: float = LEVEL) -> Figure:
    """ROI by channel, best first.

    Args:
        fit: of a model with media, such as `MarketingMix`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    label = f"{text(earned(fit))} per unit of spend, with {level:.0%} interval"
    table = roi(fit, level=level).sort_values("mean", ascending=False)
    return forest(table, label, "Return on investment")


def plot_response_curves(fit: Fitted, *, level: float = LEVEL) -> Figure:
    """Each channel's total contribution against its total spend.

    Args:
        fit: of a model with media, such as `MarketingMix`.
        level: the probability that each central interval holds, between 0 and 1.
    """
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
            ylabel=f"Added {text(earned(fit))}",
        )
        amounts(each.xaxis)
        amounts(each.yaxis)
    result.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    return result


def plot_frequency(fit: Fitted, *, level: float = LEVEL) -> Figure:
    """What an impression does at each frequency, for the channels that have a reach.

    Args:
        fit: of a model that names channels in `reach`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    curves, best = frequency_curves(fit, level), optimal_frequency(fit)
    result, axes = figure(len(curves), width=4.5, height=3.2, columns=2)
    for each, (channel, curve) in zip(axes, curves.items(), strict=True):
        band(each, curve["frequency"], curve, level)
        each.plot(best["current"][channel], 1, "s", color=GREY, label="so far")
        each.axvline(best["planned"][channel], color=ORANGE, label="best")
        each.set(title=title(channel), xlabel="Frequency", ylabel="Effect per impression, relative")
    axes[0].legend(frameon=False, fontsize="small")
    return result


def plot_effectiveness(fit: Fitted, *, level: float = LEVEL) -> Figure:
    """How the effect of each `varying` channel has changed.

    Args:
        fit: of a model that names channels in `varying`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    channels = effectiveness(fit, level=level).groupby("channel", sort=False)
    result, axes = figure(channels.ngroups, height=2.8)
    for each, (channel, rows) in zip(axes, channels, strict=True):
        band(each, rows[fit.panel.time], rows, level)
        each.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
        each.set(title=title(channel), ylabel="Effect over its typical size", ylim=(0, None))
    axes[0].legend(frameon=False, ncols=2)
    return result
