"""Charts of a demand system's elasticities."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.price.demand import (
    elasticities,
    is_own_price,
    required_system,
)
from torchdemand.data.labels import Label
from torchdemand.errors import one_of
from torchdemand.report.charts.description import Chart, TreeLevels, by_role, tree_levels
from torchdemand.report.charts.drawing import draw, number_ticks
from torchdemand.report.style import BLUE, DASHED, GREY, escaped, figure

_MOST_TICKS, _MOST_WITH_NUMBERS = 40, 10


def cross_elasticity_chart(fit: Fitted, table: pd.DataFrame, levels: TreeLevels) -> Chart:
    """Products in the order of the tree's `levels`, with blank cells for their own prices."""
    items = pd.Index(fit.panel.items)
    ordered = items[np.argsort(levels[-1][1], kind="stable")] if levels else items
    table = table.assign(mean=table["mean"].mask(is_own_price(table)))
    table = table.sort_values(["item", "price_of"], key=ordered.get_indexer)
    table = by_role(fit, table, x="price_of", split="item")
    title = "Cross-price elasticities (own prices in grey)"
    labels = "Cross elasticity (blue: substitutes, red: complements)", "Price of"
    caption = "Cross-price elasticities: how each row's units change when a column's price rises"
    return Chart("heatmap", title, table, *labels, caption, reference=0)


def plot_elasticities(fit: Fitted, *, group: Label = None) -> Figure:
    """A heat map of the cross elasticities in tree order, for one `group` or their mean.

    Args:
        fit: of a `DemandSystem`, or another model with a `PriceSystem`.
        group: a store's label, where each has its own matrix. None gives their mean.
    """
    table, items = elasticities(fit), pd.Index(fit.panel.items)
    if group is not None and "group" in table:
        table = table[table["group"] == one_of("group", group, fit.panel.groups)]
    matrix = getattr(required_system(fit), "cross", None)
    levels = tree_levels(fit, fit.model) or tree_levels(fit, matrix and matrix.prior)
    chart, few = cross_elasticity_chart(fit, table, levels), len(items) <= _MOST_WITH_NUMBERS
    result = draw([chart], width=7 if few else 9, height=5.5 if few else 8)
    axes, shown = result.axes[0], chart.table["split"].unique()
    axes.set_ylabel("Units of")
    _mark_tree(axes, list(shown), [(x, member[items.get_indexer(shown)]) for x, member in levels])
    if few:
        _write_values(axes)
    return result


def _mark_tree(axes: Axes, items: list, levels: TreeLevels) -> None:
    """Draw lines between the tree's groups, and label the groups if the products are too many."""
    ticks, names = np.arange(len(items), dtype=float), items
    coarse = [each for each in levels if len(each[0]) <= _MOST_TICKS]
    for depth, (labels, member) in enumerate(coarse):
        starts = np.flatnonzero(np.diff(member, prepend=-1, append=-1))
        for rule in (axes.hlines, axes.vlines):
            rule(starts - 0.5, -0.5, len(items) - 0.5, color=GREY, linewidth=0.3 if depth else 0.9)
        if len(items) > _MOST_TICKS:
            paths = [labels[each] for each in member[starts[:-1]]]
            leaves = [path.rpartition(" > ")[2] for path in paths]
            names = leaves if len(set(leaves)) == len(leaves) else paths
            ticks = (starts[1:] + starts[:-1] - 1) / 2
    every = slice(None, None, -(-len(names) // _MOST_TICKS))
    shown = ticks[every], [escaped(name) for name in names[every]]
    size = "medium" if len(items) <= _MOST_WITH_NUMBERS else "x-small"
    axes.set_yticks(*shown, fontsize=size)
    axes.set_xticks(*shown, fontsize=size, rotation=45, ha="right", rotation_mode="anchor")


def _write_values(axes: Axes) -> None:
    """Write each value of a heat map in its cell."""
    (image,) = axes.images
    for (row, column), value in np.ma.ndenumerate(image.get_array()):
        colour = "white" if abs(value) > image.get_clim()[1] / 2 else "black"
        axes.text(column, row, f"{value:z.2f}", color=colour, ha="center", va="center")


def plot_elasticity_distributions(fit: Fitted) -> Figure:
    """Histograms of the own and the cross elasticities' posterior means.

    Args:
        fit: of a `DemandSystem`, or another model with a `PriceSystem`.
    """
    table = elasticities(fit)
    own = is_own_price(table)
    result, axes = figure(2, width=4.5, height=3.4, columns=2)
    kinds = [(own, "Own", "Products"), (~own, "Cross", "Pairs of products")]
    for each, (rows, kind, counted) in zip(axes, kinds, strict=True):
        bins = int(np.clip(np.sqrt(rows.sum()) * 2, 5, 60))
        each.hist(table["mean"][rows], bins=bins, color=BLUE)
        each.locator_params("y", integer=True)
        number_ticks(each.xaxis)
        each.axvline(0, **DASHED)
        each.set(xlabel=f"{kind}-price elasticity, posterior mean", ylabel=counted)
    return result
