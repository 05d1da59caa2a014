"""Plots of a demand system."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.price.demand import elasticities, required_system
from torchdemand.data.labels import Label
from torchdemand.errors import one_of
from torchdemand.report.style import BLUE, GREY, amounts, figure, text

_MOST_TICKS, _MOST_NUMBERED = 40, 10


def plot_elasticities(fit: Fitted, *, group: Label = None) -> Figure:
    """A heat map of the cross elasticities in tree order, for one `group` or their mean.

    Args:
        fit: of a `DemandSystem`, or another model with a `PriceSystem`.
        group: a store's label, where each has its own matrix. None gives their mean.
    """
    table, items = elasticities(fit), fit.panel.items
    if group is not None and "group" in table:
        table = table[table["group"] == one_of("group", group, fit.panel.groups)]
    tree = getattr(fit.model, "tree", None) or getattr(
        required_system(fit).cross.prior, "tree", None
    )
    levels = tree.groups(items) if tree else []
    order = np.argsort(levels[-1][1], kind="stable") if levels else np.arange(len(items))
    ordered = pd.Index(items)[order]
    cross = table[table["item"] != table["price_of"]]
    matrix = cross.pivot_table("mean", "item", "price_of").reindex(index=ordered, columns=ordered)
    limit = np.quantile(cross["mean"].abs(), 0.995)

    few = len(items) <= _MOST_NUMBERED
    result, (axes,) = figure(width=7, height=5.5) if few else figure(width=9, height=8)
    axes.grid(False)
    axes.set_facecolor("#bbbbbb")
    image = axes.imshow(matrix, cmap="RdBu", vmin=-limit, vmax=limit, interpolation="nearest")
    result.colorbar(
        image,
        shrink=1.0 if few else 0.6,
        extend="both",
        label="Cross elasticity (blue: substitutes, red: complements)",
    )
    for (row, column), value in np.ndenumerate(matrix if few else []):
        if np.isfinite(value):
            colour = "white" if abs(value) > limit / 2 else "black"
            axes.text(column, row, f"{value:z.2f}", color=colour, ha="center", va="center")
    ticks, names = np.arange(len(items), dtype=float), list(ordered)
    for depth, (labels, member) in enumerate(
        each for each in levels if len(each[0]) <= _MOST_TICKS
    ):
        edges = np.flatnonzero(np.diff(member[order], prepend=-1, append=-1)) - 0.5
        for draw in (axes.hlines, axes.vlines):
            draw(edges, -0.5, len(items) - 0.5, color=GREY, linewidth=0.3 if depth else 0.9)
        if len(items) > _MOST_TICKS:
            leaves = [str(label).rpartition(" > ")[2] for label in labels]
            names = leaves if len(set(leaves)) == len(leaves) else labels
            ticks = (edges[1:] + edges[:-1]) / 2
    every = slice(None, None, -(-len(names) // _MOST_TICKS))
    shown = [text(name) for name in names[every]]
    size = "medium" if few else "x-small"
    axes.set_yticks(ticks[every], shown, fontsize=size)
    axes.set_xticks(
        ticks[every], shown, fontsize=size, rotation=45, ha="right", rotation_mode="anchor"
    )
    axes.set(
        xlabel="Price of", ylabel="Units of", title="Cross-price elasticities (own prices in grey)"
    )
    return result


def plot_elasticity_distributions(fit: Fitted) -> Figure:
    """Histograms of the own and the cross elasticities' posterior means.

    Args:
        fit: of a `DemandSystem`, or another model with a `PriceSystem`.
    """
    table = elasticities(fit)
    own = table["item"] == table["price_of"]
    result, axes = figure(2, width=4.5, height=3.4, columns=2)
    for each, rows, kind, unit in zip(
        axes, (own, ~own), ("Own", "Cross"), ("Products", "Pairs of products"), strict=True
    ):
        each.hist(
            table["mean"][rows], bins=int(np.clip(np.sqrt(rows.sum()) * 2, 5, 60)), color=BLUE
        )
        each.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        amounts(each.xaxis)
        each.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
        each.set(xlabel=f"{kind}-price elasticity, posterior mean", ylabel=unit)
    return result
