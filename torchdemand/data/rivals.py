"""Which products compete with which, and when each was on the shelf."""

from collections.abc import Sequence

import numpy as np

from torchdemand.data.labels import Label
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.data.tree import ProductTree

CLOSER = 2.0  # a rival's weight is multiplied by this for each further tree level shared
_ABSENT_WEEKS = 6  # a shorter gap is a run of weeks without a sale


def item_sizes(panel: Panel, units: str, price: str) -> list[float]:
    """Each product's revenue per period while on sale, over that of the average product."""
    revenue = panel.array(units) * panel.array(price)
    sizes = np.bincount(panel.series_item, masked_mean(revenue, revenue > 0))
    # A product without sales counts as a typical one.
    sizes = np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
    return (sizes / sizes.mean()).tolist()


def rival_shares(
    items: Sequence[Label], sizes: Sequence[float], tree: ProductTree | None
) -> np.ndarray:
    """`[item, rival]`: the rival's share among the others of the item's category.

    A category is the tree's first level, and without a tree all products.
    """
    weight = np.array(sizes) * (1 - np.eye(len(items)))
    for depth, (_, group) in enumerate(tree.groups(items) if tree else []):
        together = group[:, None] == group
        weight *= np.where(together, CLOSER, 1) if depth else together
    return weight / weight.sum(1, keepdims=True).clip(1e-300)


def off_shelf(panel: Panel) -> np.ndarray:
    """`[series, period]`: long runs without a row, in periods when its store has others."""
    present, absent = panel.present, np.zeros(panel.shape, dtype=bool)
    shortest = max(round(_ABSENT_WEEKS * panel.timeline.periods_per_year / 52), 2)
    trading = np.zeros((len(panel.groups), panel.shape[1]), dtype=bool)
    np.logical_or.at(trading, panel.series_group, present)
    for series in np.flatnonzero(~present.all(1)):
        run = present[series].cumsum()
        missed = np.bincount(run, trading[panel.series_group[series]] & ~present[series])
        absent[series] = ~present[series] & (missed[run] >= shortest)
    return absent
