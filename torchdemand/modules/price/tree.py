"""Price effects in time that is linear in the products: rivals enter through the product tree."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import constant, keep_indices
from torchdemand.core.param import Param
from torchdemand.core.prior import Prior
from torchdemand.data.collinearity import warn_if_price_is_unidentified
from torchdemand.data.panel import Panel
from torchdemand.data.series import filled_log_prices, mean_log_prices
from torchdemand.data.tree import ProductTree
from torchdemand.errors import check_flag
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.price.rivals import OffShelfPeriods, RivalSums
from torchdemand.modules.price.system import OWN_ELASTICITY
from torchdemand.modules.term import Data, Term
from torchdemand.priors import HalfNormal, HierarchicalRidge, Normal

_RIVALRY = 0.5  # the prior's mean and spread of the elasticity to all rivals' prices together


class TreePrices(Term):
    """`own[i] x[i] + Σ_level rivalry[i, level] index[i, level]`, where `x` is centred log price.

    `index` is the mean of `x` over the store's other products in i's group at that level of the
    tree, weighted by revenue. So the elasticity of i to j is j's share of each group that holds
    both, times i's rivalry there. A product that is off the shelf has no price effect.

    Args:
        price: the column of prices paid, all positive.
        tree: the products' classification. Without one, all products are one group.
        own_prior: of the own elasticities. None pools them down the tree, around N(-2, 2²).
        negative: samplers keep own elasticities below zero.
    """

    capabilities = ("price_index",)
    series_axes: ClassVar = {"series_item": 0, "own": -2, "index": -2}
    by_group = False
    centre: Tensor
    series_item: Tensor

    def __init__(
        self,
        price: str,
        *,
        tree: ProductTree | None = None,
        own_prior: Prior | None = None,
        negative: bool = False,
    ) -> None:
        super().__init__([price])
        self.price, self.tree, self.negative = price, tree, check_flag("negative", negative)
        self._priors = (own_prior or HierarchicalRidge(tree, top=OWN_ELASTICITY, root=True),)

    def attach(self, likelihood: Likelihood) -> None:
        self._units = likelihood.target

    def setup(self, panel: Panel, target: TargetScale) -> None:
        self.shelf, self.rivals = (
            OffShelfPeriods(panel),
            RivalSums(panel, self._units, self.price, self.tree),
        )
        self.register_buffer("centre", constant(mean_log_prices(panel, self.price)))
        keep_indices(self, panel, "series_item")
        items, levels = {"item": panel.items}, self.tree.levels if self.tree else ["all"]
        self.own = Param(items | {"own": [None]}, prior=self._priors[0], items=items)
        each = Normal(_RIVALRY / len(levels), _RIVALRY / len(levels) ** 0.5)
        prior = HierarchicalRidge(top=each, scale=HalfNormal(_RIVALRY))
        self.rivalry = Param(items | {"level": levels}, prior=prior, items=items)
        warn_if_price_is_unidentified(panel, self.price, by_series=False)

    def prepare(self, panel: Panel) -> Data:
        own = (filled_log_prices(panel, self.price).to(panel.dtype) - self.centre).nan_to_num(0.0)
        own = own * panel.tensor(~self.shelf(panel))
        return {
            "own": own,
            "index": self.rivals(own) * self.rivals.inverse[:, self.series_item, None],
        }

    def forward(self, data: Data) -> Tensor:
        own, rivalry = (x()[..., self.series_item, :] for x in (self.own, self.rivalry))
        return own * data["own"] + torch.einsum("...sl,lst->...st", rivalry, data["index"])

    def regressors(self, data: Data, most: int) -> list[tuple[Param, Callable[[Tensor], Tensor]]]:
        """For an engine: each parameter, with its `[column, series, period]` for given series.

        Args:
            data: the tensors from `prepare`.
            most: numbers that the engine can hold for each product. These never need that many.
        """
        return [
            (self.own, lambda series: data["own"][None, series]),
            (self.rivalry, lambda series: data["index"][:, series]),
        ]

    def shares(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each item's group and one over its rivals' size there, `[level, item]`, and its size."""
        parts = self.rivals.group, self.rivals.inverse, self.rivals.size
        return tuple(each.cpu().numpy() for each in parts)  # type: ignore[return-value]
