"""Averages over a product's rivals, and the effect of their launches and delistings."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdemand.core.component import constant, keep_indices
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.data.rivals import CLOSER, item_sizes, off_shelf
from torchdemand.data.tree import ProductTree
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.term import Data, LinearTerm, Pooling
from torchdemand.priors import HierarchicalRidge, Normal


class RivalSums(nn.Module):
    """For each level of the tree, sums over the other products of a series' group and store."""

    group: Tensor  # [level, item]
    size: Tensor  # [item] by revenue
    inverse: Tensor  # [level, item] one over its rivals' total size, or zero if it has none
    series_group: Tensor
    series_item: Tensor

    def __init__(self, panel: Panel, units: str, price: str, tree: ProductTree | None) -> None:
        super().__init__()
        self.grid = len(panel.groups), len(panel.items)
        size = np.array(item_sizes(panel, units, price))
        group = np.array([x for _, x in tree.groups(panel.items)] if tree else [0 * size], np.int64)
        self._counts = (group.max(1) + 1).tolist()
        totals = np.array([np.bincount(each, size)[each] - size for each in group])
        has_rivals = np.array([np.bincount(each)[each] > 1 for each in group])
        buffers = {"size": constant(size), "inverse": constant(has_rivals / totals.clip(1e-300))}
        for name, buffer in (buffers | {"group": torch.from_numpy(group)}).items():
            self.register_buffer(name, buffer, persistent=False)
        keep_indices(self, panel, "series_group", "series_item")

    def forward(self, values: Tensor) -> Tensor:
        """`[level, series, period]`, of `[series, period]` values times their products' sizes."""
        weighted, sums = values * self.size[self.series_item, None], []
        for group, count in zip(self.group, self._counts, strict=True):
            cell = self.series_group * count + group[self.series_item]
            totals = values.new_zeros(self.grid[0] * count, values.shape[-1])
            sums.append(totals.index_add(0, cell, weighted)[cell] - weighted)
        return torch.stack(sums)


class RivalAverage(RivalSums):
    """The mean over a series' rivals in its own store, with the weights of `rival_shares`."""

    def forward(self, values: Tensor) -> Tensor:
        # A rival that shares d levels has a weight of CLOSER ** (d - 1), which these add up to.
        weights = (CLOSER ** torch.arange(len(self.group), device=values.device).to(values)).diff(
            prepend=values.new_zeros(1)
        )
        totals = weights @ self.inverse.reciprocal().where(self.inverse > 0, 0)
        inverse = totals.reciprocal().where(totals > 0, 0)[self.series_item, None]
        return torch.einsum("l,lst->st", weights, super().forward(values)) * inverse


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

    measures_absence = True  # so diversion ratios learn from it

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
