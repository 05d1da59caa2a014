"""Charts of a multi-store VAR, among them the three figures of Wilms, Barbaglia and Croux."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy.cluster.hierarchy import leaves_list, ward
from scipy.stats import norm

from torchdemand.analysis.draws import LEVEL, Fitted, tails, term_of
from torchdemand.analysis.var import dynamics
from torchdemand.errors import one_of
from torchdemand.report.charts.description import Chart, Mark, series_title
from torchdemand.report.charts.drawing import draw, label_ticks, number_ticks
from torchdemand.report.findings import fused_note
from torchdemand.report.style import BLUE, DASHED, ORANGE, escaped, figure

_MOST_STORES = 20
_MOST_TICKS = 30

Effect = tuple[str, str]  # response, impulse


def _effects_to_show(fit: Fitted, chosen: Sequence[Effect] | None) -> list[Effect]:
    """The `chosen` effects, or else the three strongest of other series on the first column."""
    term = term_of(fit, "dynamics")[1]
    names = term.vector.variables
    if chosen is not None:
        return [(one_of("series", a, names), one_of("series", b, names)) for a, b in chosen]
    sizes = term.coefficient().detach().abs().mean(0).cpu().numpy()
    sizes = sizes[: term.vector.items, : len(names)].copy()
    np.fill_diagonal(sizes, -1)  # a series' effect on itself comes last
    strongest = np.argsort(-sizes.ravel(), kind="stable")[:3]
    return [(names[i // len(names)], names[i % len(names)]) for i in strongest]


def _rows_about(table: pd.DataFrame, *effects: Effect) -> pd.DataFrame:
    responses, impulses = table["response"], table["impulse"]
    return table[np.any([(responses == a) & (impulses == b) for a, b in effects], axis=0)]


def _columns_to_show(fit: Fitted, impulse: str | None, response: str | None) -> tuple[str, str]:
    targets = fit.model.targets
    price = next((name for name in targets if "price" in name.lower()), targets[-1])
    return impulse or price, response or targets[0]


def _caption(result: Figure, effects: pd.DataFrame, key: str = "") -> None:
    """Below the figure, write any `key`, and a note if the stores are fused on these effects."""
    if lines := list(filter(None, [key, fused_note(effects)])):
        result.supxlabel("\n".join(lines), fontsize="medium")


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
    height = 1.8 + 0.2 * min(len(fit.panel.groups), _MOST_TICKS)
    result, axes = figure(len(shown), width=3.8, height=height, columns=3)
    for each, (response, impulse) in zip(axes, shown, strict=True):
        rows = _rows_about(table[table["lag"] == lag], (response, impulse))
        rows = rows.sort_values("mean", kind="stable")
        sign = np.sign(rows["mean"]) * ~(rows["lower"] * rows["upper"] <= 0)
        colours, y = sign.map({1: BLUE, -1: ORANGE, 0: "#999999"}).tolist(), np.arange(len(rows))
        each.axvline(0, **DASHED)
        each.hlines(y, rows["lower"], rows["upper"], color=colours, alpha=0.5)
        each.scatter(rows["mean"], y, c=colours, s=18, zorder=3)
        label_ticks(each.yaxis, rows["group"].tolist(), _MOST_TICKS, fontsize="small")
        number_ticks(each.xaxis)
        each.set_title(escaped(f"{impulse}\non {response}"))
        each.set_xlabel("Effect (grey: not clearly non-zero)")
        each.set_ylabel(escaped(fit.panel.group or ""))
    _caption(result, _rows_about(table, *shown))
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
        impulse: the column that acts; by default the first with "price" in its name, else the last.
        response: the column that they act on; by default the first.
        groups: the stores to draw; by default the first 20.
        level: an edge is drawn if its interval of this probability excludes zero.
        periods: draw cumulative impulse responses over so many periods, in place of direct effects.
    """
    impulse, response = _columns_to_show(fit, impulse, response)
    edges = dynamics.networks(fit, impulse, response, level=level, periods=periods)
    stores = fit.panel.groups
    copies = edges.groupby(["lag", "source", "target", "mean"], dropna=False).size()
    alike = groups is None and len(stores) > 1 and (copies == len(stores)).all()
    shown = stores[: 1 if alike else _MOST_STORES]
    if groups is not None:
        shown = [one_of("group", each, stores) for each in groups]
    side = 2.2 if len(shown) > 2 else 5
    result, axes = figure(len(shown), width=side, height=side, columns=5)
    edges = edges.assign(width=0.4 + 2 * edges["mean"].abs() / edges["mean"].abs().max())
    for each, group in zip(axes, shown, strict=True):
        own = edges if group is None else edges[edges["group"] == group]
        _draw_network(each, fit.panel.items, own)
        name = "" if group is None else series_title({fit.panel.group: group})
        name = f"The same in all {len(stores)} stores" if alike else name
        each.set_title(escaped(name), fontsize="medium")
    over = "" if periods is None else f", summed over {periods} periods"
    result.suptitle(escaped(f"Effects of {impulse} on {response}{over}"))
    key = "Blue: positive. Orange: negative. Width: size."
    key = key if len(edges) else "No item has a clear effect on another."
    _caption(result, dynamics.between_columns(fit, dynamics.effects(fit), impulse, response), key)
    return result


def _draw_network(axes: Axes, items: Sequence[Any], edges: pd.DataFrame) -> None:
    """The items on a circle, and an arrow for each edge."""
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(items)) / len(items)
    place = dict(zip(items, np.c_[np.cos(angles), np.sin(angles)], strict=True))
    arrow = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.15", "shrinkA": 13, "shrinkB": 13}
    for edge in edges.itertuples():
        style = arrow | {"color": BLUE if edge.mean > 0 else ORANGE, "linewidth": edge.width}
        axes.annotate("", place[edge.target], place[edge.source], arrowprops=style)
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    for item, (x, y) in place.items():
        name = escaped("" if item is None else item)
        axes.text(x, y, name, ha="center", va="center", fontsize="x-small", bbox=box)
    axes.set(xlim=(-1.25, 1.25), ylim=(-1.15, 1.25), aspect="equal")
    axes.axis("off")


def plot_similarity(
    fit: Fitted, impulse: str | None = None, response: str | None = None, *, level: float = LEVEL
) -> Figure:
    """The share of effects that each pair of stores has in common, with similar stores adjacent.

    Args:
        fit: of a `MultiStoreVAR`.
        impulse: the column that acts; by default the first with "price" in its name, else the last.
        response: the column that they act on; by default the first.
        level: an effect counts if its interval of this probability excludes zero.
    """
    impulse, response = _columns_to_show(fit, impulse, response)
    table = dynamics.similarity(fit, impulse, response, level=level)
    order = leaves_list(ward(table.fillna(0).to_numpy())) if len(table) > 1 else [0]
    stores = ["" if each is None else each for each in table.index[order]]
    cells = pd.MultiIndex.from_product([stores, stores], names=["split", "x"]).to_frame(index=False)
    cells["mean"] = table.iloc[order, order].to_numpy().ravel()
    title = f"Similarity in effects of {impulse} on {response} (grey: none)"
    labels = "Share of the row's effects that the column has", fit.panel.group or "store"
    result = draw([Chart("heatmap", title, cells, *labels)], width=6.5, height=5.5)
    result.axes[0].set_ylabel(escaped(labels[1]))
    _caption(result, dynamics.between_columns(fit, dynamics.effects(fit), impulse, response))
    return result


def impulse_charts(
    fit: Fitted, effects: Sequence[Effect], periods: int, cumulative: bool = False
) -> Iterator[Chart]:
    table = dynamics.impulse_responses(fit, periods, cumulative=cumulative)
    labels = "Cumulative response" if cumulative else "Response", "Periods after a unit shock"
    for response, impulse in effects:
        rows = _rows_about(table, (response, impulse)).rename(columns={"step": "x"})
        caption = f"The response of {response} to a shock to {impulse}"
        yield Chart("lines", f"{impulse}\non {response}", rows, *labels, caption, is_small=True)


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
    shown = _effects_to_show(fit, effects)
    charts = impulse_charts(fit, shown, periods, cumulative)
    result = draw(charts, styles={"mean": {"alpha": 0.5}}, width=3.8, height=3, columns=3)
    _caption(result, _rows_about(dynamics.effects(fit), *shown))
    return result


def plot_fusion_path(path: pd.DataFrame) -> Figure:
    """How the stores' effects separate as the fusion penalty falls, and how forecasts change.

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
    lower, upper = path["cost"].to_numpy() + np.outer(norm.ppf(tails(LEVEL)), path["cost_sd"])
    charts, x_label = [], "Fusion, from fused to separate"
    for column, title in panels.items():
        table = pd.DataFrame({"x": range(len(path)), "mean": path[column].to_numpy()})
        marks = [Mark("chosen", *point) for point in table[path["chosen"].to_numpy()].to_numpy()]
        table = table.assign(lower=lower, upper=upper) if column == "cost" else table
        charts.append(Chart("lines", title, table, x_label=x_label, marks=marks))
    line = {"marker": "o", "markersize": 4, "label": None}
    result = draw(charts, LEVEL, styles={"mean": line}, width=4.6, height=2.8, columns=2)
    for axes in result.axes:
        label_ticks(axes.xaxis, [f"{x:.3g}" for x in path["fusion"]], fontsize="small")
    result.axes[-1].yaxis.set_major_formatter(PercentFormatter(1))
    result.axes[-1].legend(frameon=False)
    return result
