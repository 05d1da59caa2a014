"""Plots of a multi-store VAR, among them the three pictures of Wilms, Barbaglia and Croux."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.cluster.hierarchy
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy.stats import norm

from torchdemand.analysis.draws import LEVEL, Fitted, tails, term_of
from torchdemand.analysis.var import dynamics
from torchdemand.errors import one_of
from torchdemand.report.style import (
    BLUE,
    GREY,
    ORANGE,
    amounts,
    band,
    chosen_series,
    figure,
    keyed,
    series_title,
    text,
)
from torchdemand.report.var_findings import fused_note

_MOST_STORES = 20
_MOST_TICKS = 30

Effect = tuple[str, str]  # response, impulse


def _effects_to_show(fit: Fitted, chosen: Sequence[Effect] | None) -> list[Effect]:
    """By default the three strongest effects on the first column, by other series."""
    term = term_of(fit, "dynamics")[1]
    names = term.vector.variables
    if chosen is not None:
        return [(one_of("series", a, names), one_of("series", b, names)) for a, b in chosen]
    size = (
        term.coefficient().detach().abs().mean(0)[: term.vector.items, : len(names)].cpu().numpy()
    )
    size = size - np.eye(*size.shape) * (size.max() + 1)
    return [
        (names[i // len(names)], names[i % len(names)])
        for i in np.argsort(-size.ravel(), kind="stable")[:3]
    ]


def _columns(fit: Fitted, impulse: str | None, response: str | None) -> tuple[str, str]:
    targets = fit.model.targets
    price = next((name for name in targets if "price" in name.lower()), targets[-1])
    return impulse or price, response or targets[0]


def _label_stores(axis: Any, groups: Sequence[Any]) -> None:
    every = -(-len(groups) // _MOST_TICKS)
    axis.set_ticks(
        range(0, len(groups), every),
        [text("" if g is None else g) for g in groups[::every]],
        fontsize="small",
    )


def _caption(result: Figure, *lines: str) -> None:
    if any(lines):
        result.supxlabel("\n".join(filter(None, lines)), fontsize="medium")


def _note_on_effects(fit: Fitted, shown: Sequence[Effect]) -> str:
    table = dynamics.effects(fit)
    return fused_note(table[pd.MultiIndex.from_frame(table[["response", "impulse"]]).isin(shown)])


def _note_on_columns(fit: Fitted, impulse: str, response: str) -> str:
    return fused_note(dynamics.between_columns(fit, dynamics.effects(fit), impulse, response))


def plot_store_clusters(
    fit: Fitted, effects: Sequence[Effect] | None = None, *, lag: int = 1, level: float = LEVEL
) -> Figure:
    """Each store's estimate of some (response, impulse) effects, with any bootstrap intervals.

    Args:
        fit: of a `MultiStoreVAR`.
        effects: (response, impulse) pairs of series, named as in `td.analysis.effects`. By default
            the three strongest effects on the first column.
        lag: which lag's effects, from 1.
        level: the probability that each central interval holds, between 0 and 1.
    """
    table = dynamics.effects(fit, level=level)
    shown = _effects_to_show(fit, effects)
    result, axes = figure(
        len(shown), width=3.8, height=1.8 + 0.2 * min(len(fit.panel.groups), _MOST_TICKS), columns=3
    )
    for each, (response, impulse) in zip(axes, shown, strict=True):
        rows = table[
            (table["response"] == response) & (table["impulse"] == impulse) & (table["lag"] == lag)
        ].sort_values("mean", kind="stable")
        sign = np.sign(rows["mean"]) * ~(rows["lower"] * rows["upper"] <= 0)
        colours, y = sign.map({1: BLUE, -1: ORANGE, 0: "#999999"}).tolist(), np.arange(len(rows))
        each.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
        each.hlines(y, rows["lower"], rows["upper"], color=colours, alpha=0.5)
        each.scatter(rows["mean"], y, c=colours, s=18, zorder=3)
        _label_stores(each.yaxis, rows["group"].tolist())
        amounts(each.xaxis)
        each.set(
            title=text(f"{impulse}\non {response}"),
            xlabel="Effect (grey: not clearly non-zero)",
            ylabel=text(fit.panel.group or ""),
        )
    _caption(result, _note_on_effects(fit, shown))
    return result


def plot_networks(
    fit: Fitted,
    impulse: str | None = None,
    response: str | None = None,
    *,
    groups: Sequence[Any] | None = None,
    level: float = LEVEL,
    periods: int | None = None,
) -> Figure:
    """Each store's network of one column's effects on another, or one that all stores share.

    Args:
        fit: of a VAR with items.
        impulse: the column whose effects are drawn. By default the first with "price" in its name,
            or else the last.
        response: the column that they act on; by default the first.
        groups: the stores to draw; by default the first 20.
        level: an edge is drawn if its interval of this probability excludes zero.
        periods: draw cumulative impulse responses over so many periods, in place of direct effects.
    """
    impulse, response = _columns(fit, impulse, response)
    edges = dynamics.networks(fit, impulse, response, level=level, periods=periods)
    items = fit.panel.items
    shown = (
        fit.panel.groups[:_MOST_STORES]
        if groups is None
        else [one_of("group", g, fit.panel.groups) for g in groups]
    )
    stores = len(fit.panel.groups)
    copies = edges.groupby(["lag", "source", "target", "mean"], dropna=False).size()
    alike = groups is None and stores > 1 and (copies == stores).all()
    shown = shown[:1] if alike else shown
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(items)) / len(items)
    place = dict(zip(items, np.c_[np.cos(angles), np.sin(angles)], strict=True))
    result, axes = figure(
        len(shown),
        width=2.2 if len(shown) > 2 else 5,
        height=2.2 if len(shown) > 2 else 5,
        columns=5,
    )
    for each, group in zip(axes, shown, strict=True):
        for edge in (edges if group is None else edges[edges["group"] == group]).itertuples():
            style = {
                "arrowstyle": "-|>",
                "color": BLUE if edge.mean > 0 else ORANGE,
                "connectionstyle": "arc3,rad=0.15",
                "shrinkA": 13,
                "shrinkB": 13,
            }
            each.annotate(
                "",
                place[edge.target],
                place[edge.source],
                arrowprops=style
                | {"linewidth": 0.4 + 2 * abs(edge.mean) / edges["mean"].abs().max()},
            )
        for item, point in place.items():
            each.text(
                point[0],
                point[1],
                text("" if item is None else item),
                ha="center",
                va="center",
                fontsize="x-small",
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
            )
        each.set(xlim=(-1.25, 1.25), ylim=(-1.15, 1.25), aspect="equal")
        name = "" if group is None else keyed(fit.panel.group, group)
        each.set_title(
            text(f"The same in all {stores} stores" if alike else name), fontsize="medium"
        )
        each.axis("off")
    over = "" if periods is None else f", summed over {periods} periods"
    result.suptitle(text(f"Effects of {impulse} on {response}{over}"))
    key = "Blue: positive. Orange: negative. Width: size."
    _caption(
        result,
        key if len(edges) else "No item has a clear effect on another.",
        _note_on_columns(fit, impulse, response),
    )
    return result


def plot_similarity(
    fit: Fitted, impulse: str | None = None, response: str | None = None, *, level: float = LEVEL
) -> Figure:
    """The share of effects that each pair of stores has in common, with like stores together.

    Args:
        fit: of a `MultiStoreVAR`.
        impulse: the column whose effects are drawn. By default the first with "price" in its name,
            or else the last.
        response: the column that they act on; by default the first.
        level: an effect counts if its interval of this probability excludes zero.
    """
    impulse, response = _columns(fit, impulse, response)
    table = dynamics.similarity(fit, impulse, response, level=level)
    order = (
        scipy.cluster.hierarchy.leaves_list(
            scipy.cluster.hierarchy.ward(table.fillna(0).to_numpy())
        )
        if len(table) > 1
        else [0]
    )
    table = table.iloc[order, order]
    result, (axes,) = figure(width=6.5, height=5.5)
    axes.grid(False)
    axes.set_facecolor("#dddddd")
    result.colorbar(
        axes.imshow(table, cmap="Blues", vmin=0, vmax=1),
        label="Share of the row's effects that the column has",
    )
    for axis in (axes.xaxis, axes.yaxis):
        _label_stores(axis, table.index.tolist())
        axis.set_label_text(text(fit.panel.group or "store"))
    axes.set_title(text(f"Similarity in effects of {impulse} on {response} (grey: none)"))
    _caption(result, _note_on_columns(fit, impulse, response))
    return result


def plot_impulse_responses(
    fit: Fitted,
    effects: Sequence[Effect] | None = None,
    periods: int = 12,
    *,
    cumulative: bool = False,
) -> Figure:
    """A line per store for some (response, impulse) pairs.

    Args:
        fit: of a `MultiStoreVAR`.
        effects: (response, impulse) pairs of series, named as in `td.analysis.effects`. By default
            the three strongest effects on the first column.
        periods: the last step after the shock.
        cumulative: sum the responses up to each step.
    """
    table = dynamics.impulse_responses(fit, periods, cumulative=cumulative)
    shown = _effects_to_show(fit, effects)
    result, axes = figure(len(shown), width=3.8, height=3, columns=3)
    for each, (response, impulse) in zip(axes, shown, strict=True):
        paths = table["mean"][(table["response"] == response) & (table["impulse"] == impulse)]
        each.plot(paths.to_numpy().reshape(-1, periods + 1).T, color=BLUE, alpha=0.5, linewidth=1)
        each.set(
            title=text(f"{impulse}\non {response}"),
            xlabel="Periods after a unit shock",
            ylabel="Cumulative response" if cumulative else "Response",
        )
    _caption(result, _note_on_effects(fit, shown))
    return result


def plot_fusion_path(path: pd.DataFrame) -> Figure:
    """How far the stores part as fusion is relaxed, and what that costs.

    Args:
        path: the table of `td.analysis.fusion_path`.
    """
    panels = {
        "distinct": "Distinct non-zero values",
        "clusters": "Clusters of stores per effect",
        "bic": "BIC",
        "cost": "Hold-out error over the chosen fit's",
    }
    if not isinstance(path, pd.DataFrame) or not {"fusion", "chosen", *panels} <= set(path):
        raise TypeError("plot_fusion_path takes the table that td.analysis.fusion_path gives.")
    result, axes = figure(len(panels), width=4.6, height=2.8, columns=2)
    steps, chosen = np.arange(len(path)), path["chosen"].to_numpy()
    for each, (column, heading) in zip(axes, panels.items(), strict=True):
        each.plot(steps, path[column], "o-", color=BLUE, markersize=4)
        each.plot(steps[chosen], path[column][chosen], "o", color=ORANGE, label="chosen")
        each.set_xticks(steps, [f"{x:.3g}" for x in path["fusion"]], fontsize="small")
        each.set(title=heading, xlabel="Fusion, from fused to separate")
        amounts(each.yaxis)
    lower, upper = path["cost"].to_numpy() + np.outer(norm.ppf(tails(LEVEL)), path["cost_sd"])
    axes[-1].fill_between(
        steps, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label=f"{LEVEL:.0%} interval"
    )
    axes[-1].yaxis.set_major_formatter(PercentFormatter(1))
    axes[-1].legend(frameon=False)
    return result


def plot_forecast(
    fit: Fitted, periods: int = 13, series: Any = None, *, level: float = LEVEL
) -> Figure:
    """The first column's history and forecast, for some series.

    Args:
        fit: of a `MultiStoreVAR` without exogenous columns.
        periods: how many after the data.
        series: a series' label, or a list of them, where a (group, item) tuple will do. None draws
            the four largest.
        level: the probability that each central interval holds, between 0 and 1.
    """
    panel = fit.panel
    target = fit.model.targets[0]
    shown = chosen_series(fit, series)
    table = dynamics.forecast(fit, periods, level=level)
    result, axes = figure(len(shown), width=9, height=2.4)
    for each, index in zip(axes, shown, strict=True):
        rows = table[index * periods : (index + 1) * periods]
        each.plot(panel.timeline.labels, panel.array(target)[index], color=GREY, linewidth=0.8)
        band(each, rows[panel.time], rows, level)
        each.set(title=series_title(fit, index), xlabel=text(panel.time), ylabel=text(target))
        amounts(each.yaxis)
    return result
