"""Drawing a `Chart` with matplotlib. `assets/charts.js` draws the same kinds with Plotly."""

from collections.abc import Iterable, Mapping
from textwrap import fill
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchdemand.analysis.display import number
from torchdemand.report.charts.description import Chart
from torchdemand.report.style import BLUE, DASHED, GREY, ORANGE, escaped, figure

_TITLE_WIDTH = 30  # characters, over a small chart
_MOST_TICKS, _MOST_PERIOD_TICKS = 30, 13
_MARKERS = {"circle": "o", "square": "s", "diamond": "D"}


def draw(
    charts: Iterable[Chart],
    level: float | None = None,
    legend: Literal["above", "inside"] | None = None,
    styles: Mapping[str, Mapping[str, Any]] | None = None,
    **size: Any,
) -> Figure:
    """A figure with one axes for each chart.

    Args:
        level: the probability of the intervals, if the labels are to state it.
        legend: where to put the first chart's legend.
        styles: matplotlib's properties for the lines with these labels.
        size: the `width` and `height` of each chart, and the number of `columns`.
    """
    charts = list(charts)
    result, all_axes = figure(len(charts), **size)
    for axes, chart in zip(all_axes, charts, strict=True):
        lines = (fill(x, _TITLE_WIDTH) if chart.is_small else x for x in chart.title.split("\n"))
        axes.set_title(escaped("\n".join(lines)))
        _KINDS[chart.kind](axes, chart, None if level is None else f"{level:.0%} interval")
        for line in axes.lines:
            line.set(**(styles or {}).get(str(line.get_label()), {}))
    if legend == "above":
        keys = all_axes[0].get_legend_handles_labels()
        result.legend(*keys, loc="outside upper right", ncols=4, frameon=False)
    elif legend == "inside":
        all_axes[0].legend(frameon=False, fontsize="small")
    return result


def number_ticks(axis: Axis) -> None:
    """Give an axis a few ticks, with short labels such as 1.5M for 1,500,000."""
    axis.set_major_locator(MaxNLocator(5))
    axis.set_major_formatter(_abbreviated)


def _abbreviated(value: float, _position: float) -> str:
    for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:.6g}{suffix}"
    return f"{round(value, 14):z.6g}"


def label_ticks(axis: Axis, labels: Any, most: int | None = None, **font: Any) -> None:
    """Put the labels at 0, 1, 2 and so on, skipping evenly if there are more than `most`."""
    step = -(-len(labels) // most) if most else 1
    shown = [escaped("" if label is None else label) for label in labels[::step]]
    axis.set_ticks(range(0, len(labels), step), shown, **font)


def _parts(table: pd.DataFrame, *keys: str) -> list[pd.DataFrame]:
    """The table's rows for each value of those of the keys that it has."""
    by = list(table.filter(keys))
    groups = table.groupby(by, sort=False, dropna=False, observed=True) if by else [(None, table)]
    return [part for _, part in groups]


def _lines(axes: Axes, chart: Chart, interval_label: str | None) -> None:
    """A figure has no filter of groups, so each group gets its own line."""
    for part in _parts(chart.table, "split", "group"):
        name, colour = part.iloc[0].get("split", "mean"), part.iloc[0].get("colour", BLUE)
        if "lower" in part and part["lower"].notna().any():
            band = {"color": colour, "alpha": 0.2, "linewidth": 0, "label": interval_label}
            axes.fill_between(part["x"], part["lower"], part["upper"], **band)
        axes.plot(part["x"], part["mean"], color=colour, linewidth=1.2, label=name)
    if chart.reference is not None:
        axes.axhline(chart.reference, **DASHED)
    for mark in chart.marks:
        if mark.y is None:
            axes.axvline(mark.x, color=mark.colour, label=mark.name)
        else:
            axes.plot(mark.x, mark.y, _MARKERS[mark.symbol], color=mark.colour, label=mark.name)
    axes.set(xlabel=escaped(chart.x_label), ylabel=escaped(chart.value_label))
    number_ticks(axes.yaxis)
    if chart.x_is_share:
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    elif chart.table["x"].dtype.kind == "f" and chart.table["x"].max() >= 1000:
        number_ticks(axes.xaxis)


def _intervals(axes: Axes, chart: Chart, interval_label: str | None) -> None:
    table, rows = chart.table, np.arange(len(chart.table))
    _set_up_rows(axes, chart, table["x"].tolist())
    axes.hlines(rows, table["lower"], table["upper"], color=BLUE, linewidth=2.5, alpha=0.5)
    axes.plot(table["mean"], rows, "o", color=BLUE)
    axes.set_xlabel(f"{axes.get_xlabel()}, with {interval_label}")


def _bars(axes: Axes, chart: Chart, _: str | None) -> None:
    parts = _parts(chart.combined(), "split")
    thickness = 0.8 / len(parts)
    for index, part in enumerate(parts):
        rows = np.arange(len(part)) + (index - (len(parts) - 1) / 2) * thickness
        name = part.iloc[0].get("split")
        axes.barh(rows, part["mean"], thickness, color=part.get("colour", BLUE), label=name)
    _set_up_rows(axes, chart, parts[0]["x"].tolist())


def _set_up_rows(axes: Axes, chart: Chart, labels: list) -> None:
    """Label a row for each `x`, from the top down, with the values along the bottom."""
    if chart.reference is not None:
        axes.axvline(chart.reference, **DASHED)
    label_ticks(axes.yaxis, labels)
    axes.set(xlabel=escaped(chart.value_label), ylim=(len(labels) - 0.4, -0.6))
    number_ticks(axes.xaxis)


def _heatmap(axes: Axes, chart: Chart, _: str | None) -> None:
    """A square matrix, of signed values if the chart has a `reference`, and else of shares."""
    labels = chart.table["split"].unique()
    matrix = chart.combined().pivot(index="split", columns="x", values="mean")
    matrix = matrix.reindex(index=labels, columns=labels)
    scale: dict[str, Any] = {"cmap": "Blues", "vmin": 0, "vmax": 1}
    if chart.reference is not None:
        limit = np.nanquantile(matrix.abs(), 0.995)  # so that one large value hides no others
        scale = {"cmap": "RdBu", "vmin": -limit, "vmax": limit}
    image = axes.imshow(matrix, interpolation="nearest", **scale)
    extend = "neither" if chart.reference is None else "both"
    axes.figure.colorbar(image, extend=extend, label=chart.value_label)
    for axis in (axes.xaxis, axes.yaxis):
        label_ticks(axis, labels, _MOST_TICKS, fontsize="small")
    axes.set(xlabel=escaped(chart.x_label), facecolor="#bbbbbb")
    axes.grid(False)


def _waterfall(axes: Axes, chart: Chart, _: str | None) -> None:
    table = chart.combined()
    steps, ends = table["mean"].to_numpy(), np.arange(len(table))
    heights, bottoms = np.r_[steps, steps.sum()], np.r_[steps.cumsum() - steps, 0]
    names = [*table["x"], f"Net\n{chart.value_label.lower()}"]
    labels = [f"{name}\n{number(x)}" for name, x in zip(names, heights, strict=True)]
    axes.use_sticky_edges = False
    axes.bar(labels, heights, 0.7, bottoms, color=[*np.where(steps >= 0, BLUE, ORANGE), "#888888"])
    axes.hlines(steps.cumsum(), ends + 0.35, ends + 0.65, GREY, linewidth=0.8)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.grid(False, axis="x")
    axes.set_ylabel(chart.value_label)
    number_ticks(axes.yaxis)


def _calendar(axes: Axes, chart: Chart, _: str | None) -> None:
    """A bar for each `deal`, over the periods that it covers, in the colour of its `offer`."""
    table = chart.table
    (rows, items), periods = table["split"].factorize(), table["x"].cat
    cells = table.assign(row=rows, step=periods.codes).groupby("deal")
    deals, lengths = cells.first(), cells.size()
    colours = {offer: f"C{i % 10}" for i, offer in enumerate(sorted(set(deals["offer"])))}
    shades = [colours[offer] for offer in deals["offer"]]
    axes.barh(deals["row"], lengths - 0.1, 0.7, deals["step"] - 0.45, color=shades)
    label_ticks(axes.xaxis, periods.categories, _MOST_PERIOD_TICKS, rotation=45, ha="right")
    label_ticks(axes.yaxis, items)
    axes.set(xlim=(-0.6, len(periods.categories) - 0.4), ylim=(len(items) - 0.4, -0.6))
    if keys := [Patch(color=colour, label=escaped(offer)) for offer, colour in colours.items()]:
        axes.figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)


_KINDS = {
    "lines": _lines,
    "intervals": _intervals,
    "bars": _bars,
    "heatmap": _heatmap,
    "waterfall": _waterfall,
    "calendar": _calendar,
}
