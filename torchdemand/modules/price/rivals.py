"""Averages over a product's rivals, and the effect of their launches and delistings."""

from typing import Any

import numpy as np
from torch import Tensor, nn

from torchdemand.core.component import constant, keep_indices
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.data.rivals import item_sizes, off_shelf, rival_shares
from torchdemand.data.tree import ProductTree
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.term import Data, LinearTerm, Pooling
from torchdemand.priors import HierarchicalRidge, Normal


class RivalAverage(nn.Module):
    """Averages over a series' rivals in its own store."""

    share: Tensor
    series_group: Tensor
    series_item: Tensor

    def __init__(self, panel: Panel, units: str, price: str, tree: ProductTree | None) -> None:
        super().__init__()
        self.grid = len(panel.groups), len(panel.items)
        share = rival_shares(panel.items, item_sizes(panel, units, price), tree)
        self.register_buffer("share", constant(share), persistent=False)
        keep_indices(self, panel, "series_group", "series_item")

    def forward(self, values: Tensor) -> Tensor:
        """The rivals' mean of `values`, `[series, period]`, weighted by their shares."""
        grid = values.new_zeros(*self.grid, values.shape[-1])
        grid[self.series_group, self.series_item] = values
        return (self.share @ grid)[self.series_group, self.series_item]


class OffShelfPeriods:
    """When each series was off the shelf. One that ends off it stays off until its next row."""

    def __init__(self, panel: Panel) -> None:
        self.timeline, self.off = panel.timeline, off_shelf(panel)

    def __call__(self, panel: Panel) -> np.ndarray:
        position = panel.timeline.positions_on(self.timeline)
        last, present = self.timeline.length - 1, panel.present
        back = np.maximum.accumulate(present & (position > last), 1)
        return self.off[:, position.clip(0, last)] & ~present & ~back


class AbsentRivals(LinearTerm):
    """`effect[item]` times the share of its rivals that are off the store's shelf.

    A product is off the shelf when it has no row for six weeks or more. So a launch or a delisting
    moves the others' sales by this effect, and not through a price.

    Args:
        price: the price column. With the target, it gives each rival's size.
        tree: its first level says which products are rivals. With None, all are.
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
    """

    def __init__(
        self,
        price: str,
        *,
        tree: ProductTree | None = None,
        prior: Prior | None = None,
        pooling: Pooling = "item",
    ) -> None:
        super().__init__(prior=prior or HierarchicalRidge(top=Normal(0.3, 0.5)), pooling=pooling)
        self._sized_by: Any = price, tree

    def attach(self, likelihood: Likelihood) -> None:
        self._units = likelihood.target

    def setup(self, panel: Panel, target: TargetScale) -> None:
        self.shelf = OffShelfPeriods(panel)
        self.rivals = RivalAverage(panel, self._units, *self._sized_by)
        self.declare(panel, target, [None], size=1.0)

    def columns_to_keep(self) -> list[str]:
        return [self._sized_by[0]]

    def prepare(self, panel: Panel) -> Data:
        return {"features": self.rivals(panel.tensor(self.shelf(panel).astype(float)))[None]}
