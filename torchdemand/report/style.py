"""What all plots share."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from torchdemand.analysis.draws import Fitted
from torchdemand.errors import choose

_MOST_SERIES = 4
_TITLE_WIDTH = 30
BLUE, GREY, ORANGE = "#1f5fa8", "#444444", "#d9731a"


def text(label: Any) -> str:
    """A user's label, safe from matplotlib's reading of $...$ as mathematics."""
    plain = str(label).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{plain}" if plain.startswith("_") else plain  # or legends hide it


def title(label: Any) -> str:
    """A label in lines that fit over a small panel."""
    return text(textwrap.fill(str(label), _TITLE_WIDTH))


def short(value: float, _: Any = None) -> str:
    """1,500,000 as 1.5M."""
    for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:.4g}{suffix}"
    return f"{value:.4g}"


def figure(
    panels: int = 1, width: float = 8, height: float = 4, columns: int = 1
) -> tuple[Figure, list[Axes]]:
    """A figure of `panels` plain axes, each `width` by `height` inches."""
    columns = min(columns, panels)
    rows = -(-panels // columns)
    result = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = [result.add_subplot(rows, columns, index + 1) for index in range(panels)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(alpha=0.25)
        each.set_axisbelow(True)
    return result, axes


def amounts(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator(5))
    axis.set_major_formatter(FuncFormatter(short))


def forest(table: pd.DataFrame, label: str, heading: str, reference: float = 0.0) -> Figure:
    """A dot and an interval for each row of a table with mean, lower and upper."""
    result, (axes,) = figure(height=1.4 + 0.3 * len(table))
    rows = np.arange(len(table))
    axes.axvline(reference, color=GREY, linewidth=0.8, linestyle="--")
    axes.hlines(rows, table["lower"], table["upper"], color=BLUE, linewidth=2.5, alpha=0.5)
    axes.plot(table["mean"], rows, "o", color=BLUE)
    axes.set_yticks(rows, [text(name) for name in table.index])
    axes.set(xlabel=label, title=heading, ylim=(len(table) - 0.5, -0.5))
    amounts(axes.xaxis)
    return result


def band(axes: Axes, x: Any, table: Any, level: float) -> None:
    """A line for `mean`, over a band from `lower` to `upper`."""
    axes.fill_between(
        x,
        table["lower"],
        table["upper"],
        color=BLUE,
        alpha=0.2,
        linewidth=0,
        label=f"{level:.0%} interval",
    )
    axes.plot(x, table["mean"], color=BLUE, linewidth=1.2, label="mean")


def chosen_series(fit: Fitted, labels: Any = None) -> list[int]:
    """The positions of these series, by default the few with the largest totals."""
    if labels is None:
        totals = np.nansum(np.abs(fit.panel.array(fit.model.targets[0])), 1)
        return (-totals).argsort(kind="stable")[:_MOST_SERIES].tolist()
    known = {str(label): index for index, label in enumerate(fit.panel.series)}
    listed = labels if isinstance(labels, list) else [labels]
    return [
        choose("series", ", ".join(map(str, each)) if isinstance(each, tuple) else str(each), known)
        for each in listed
    ]


def keyed(key: Any, label: Any) -> str:
    """A label, with its column's name in front if it is a bare number."""
    return f"{key} {label}" if str(label).isdigit() else str(label)


def series_title(fit: Fitted, index: int) -> str:
    keys = fit.panel.key_frame(np.array([index])).astype(object).iloc[0].items()
    return text(", ".join(keyed(key, label) for key, label in keys))
