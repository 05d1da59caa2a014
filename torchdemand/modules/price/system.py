"""The price block of a seemingly unrelated regression: every item on every price."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import constant, keep_indices
from torchdemand.core.param import SERIES, Param
from torchdemand.core.prior import Prior
from torchdemand.data.collinearity import correlated_pairs, warn_if_price_is_unidentified
from torchdemand.data.memory import require_memory
from torchdemand.data.panel import Panel
from torchdemand.data.series import filled_log_prices, mean_log_prices
from torchdemand.errors import DataError, check_flag, listing, warn
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.price.rivals import OffShelfPeriods
from torchdemand.modules.term import Data, Term
from torchdemand.priors import HierarchicalRidge, Normal, Ridge

OWN_ELASTICITY = Normal(-2.0, 2.0)
_WORKING_COPIES = 40  # of the matrix, across a sampler's chains, moments and temporaries


class PriceSystem(Term):
    """`own[i] x[i] + Σ_{j≠i} cross[i, j] x[j]`, where `x` is log price less its series' mean.

    Under a log target these are elasticities, the paper's β. A rival's missing price is carried
    forward, and its first price stands for the periods before.

    Args:
        price: the column of prices paid, all positive.
        prior: of the cross elasticities, or a penalty. None is `td.priors.Ridge()`.
        own_prior: of the own elasticities. None pools them around a mean that is N(-2, 2²).
        by_group: give each group its own matrix. Otherwise all share one.
        shelf: if true, a rival that is off the shelf has no price effect; see `AbsentRivals`.
        negative: samplers keep own elasticities below zero.
    """

    capabilities = ("price_matrix",)
    series_axes: ClassVar = {"series_item": 0, "own": -2}
    centre: Tensor
    series_group: Tensor
    series_item: Tensor
    # The groups and the rows of `cross` that are computed: all, except in a batch of some series.
    _groups: Tensor | slice = slice(None)
    _rows: Tensor | slice = slice(None)

    def __init__(
        self,
        price: str,
        *,
        prior: Prior | None = None,
        own_prior: Prior | None = None,
        by_group: bool = False,
        shelf: bool = False,
        negative: bool = False,
    ) -> None:
        super().__init__([price])
        self.price, self.by_group = price, check_flag("by_group", by_group)
        self.shelf: Any = check_flag("shelf", shelf)
        self.negative = check_flag("negative", negative)
        self._priors = (prior or Ridge(), own_prior or HierarchicalRidge(top=OWN_ELASTICITY))

    def setup(self, panel: Panel, target: TargetScale) -> None:
        if len(panel.items) < 2:
            raise DataError(
                "A demand system needs two or more products. Name their column as the panel's "
                "item=. For one product, use SparseDemand or ThresholdPricing."
            )
        self.by_group = self.by_group and len(panel.groups) > 1
        row_items = panel.series_item if self.by_group else np.arange(len(panel.items))
        equations, products = len(row_items), len(panel.items)
        what = f"A system of {equations:,} equations in the prices of {products:,} products"
        advice = "Fit categories apart, or aggregate products to brands."
        require_memory(8 * _WORKING_COPIES * equations * products, what, advice)
        self.grid = len(panel.groups), len(panel.items)
        self.shelf = self.shelf and OffShelfPeriods(panel)
        self.register_buffer("centre", constant(mean_log_prices(panel, self.price)))
        keep_indices(self, panel, "series_group", "series_item")

        sold = np.zeros(self.grid, dtype=bool)
        sold[panel.series_group, panel.series_item] = True
        rivals = row_items[:, None] != np.arange(len(panel.items))
        rivals &= sold[panel.series_group] if self.by_group else True
        axis, labels = (SERIES, panel.series) if self.by_group else ("item", panel.items)
        items = {axis: [panel.items[index] for index in row_items]}
        self.own = Param({axis: labels, "own": [None]}, prior=self._priors[1], items=items)
        axes = {axis: labels, "price_of": panel.items}
        cross_items = items | {"price_of": panel.items}
        self.cross = Param(axes, prior=self._priors[0], mask=rivals, items=cross_items, bulky=True)
        self._warn_if_unidentified(panel)

    def prepare(self, panel: Panel) -> Data:
        own = (filled_log_prices(panel, self.price).to(panel.dtype) - self.centre).nan_to_num(0.0)
        own = own * panel.tensor(self._on_shelf(panel))
        grid = own.new_zeros(*self.grid, own.shape[-1])
        grid[self.series_group, self.series_item] = own
        return {"own": own, "prices": grid}

    def forward(self, data: Data) -> Tensor:
        own, cross = self.own(), self.cross() * self.cross.get_buffer("mask")[self._rows]
        prices = data["prices"][self._groups]
        if self.by_group:
            matrices = cross.new_zeros(*cross.shape[:-2], *prices.shape[:2], self.grid[1])
            matrices[..., self.series_group, self.series_item, :] = cross
            effect = matrices @ prices
        else:
            own = own[..., self.series_item, :]
            effect = torch.einsum("...ij,gjt->...git", cross, prices)
        return effect[..., self.series_group, self.series_item, :] + own * data["own"]

    def regressors(self, data: Data, most: int) -> list[tuple[Param, Callable[[Tensor], Tensor]]]:
        """For an engine: each parameter, with its `[column, series, period]` for given series.

        Args:
            data: the tensors from `prepare`.
            most: numbers that the engine can hold for each row of the matrix. If those are too few,
                the cross elasticities are left out, but for their prior's mean.
        """

        def prices(series: Tensor) -> Tensor:
            return data["prices"][self.series_group[series]].transpose(0, 1)

        def index(series: Tensor) -> Tensor:
            shares = prior.share[series if self.by_group else self.series_item[series]]
            return torch.einsum("sj,jst->st", shares, prices(series))[None]

        prior: Any = self.cross.prior
        found = [(self.own, lambda series: data["own"][None, series])]
        found += [(prior.rivalry, index)] if hasattr(prior, "rivalry") else []
        return found + [(self.cross, prices)] * (self.grid[1] ** 2 <= most)

    def select_series(
        self, whole: Self, series: Tensor, likelihood: Likelihood, cache: dict[str, Any]
    ) -> None:
        # A series needs the prices of every item in its group.
        if "groups" not in cache:
            cache["groups"] = whole.series_group[series].unique(return_inverse=True)
        self._groups, self._buffers["series_group"] = cache["groups"]
        if self.by_group:
            self._rows = series

    def fill_notes(self, panel: Panel, rows: slice) -> list[str]:
        """Count the prices that the given rows take from another period."""
        needed = np.zeros((len(panel.groups), panel.shape[1]), dtype=bool)
        needed[panel.series_group[panel.row_series[rows]], panel.row_period[rows]] = True
        missing = np.isnan(panel.array(self.price)) & self._on_shelf(panel)
        count = int((missing & needed[panel.series_group]).sum())
        note = f"{count} rival price(s) in {self.price!r} are missing and carried from the last"
        return [f"{note} or first one seen"] if count else []

    def _on_shelf(self, panel: Panel) -> np.ndarray:
        return ~self.shelf(panel) if self.shelf else np.ones(panel.shape, dtype=bool)

    def _warn_if_unidentified(self, panel: Panel) -> None:
        data = PriceSystem.prepare(self, panel.to("cpu", torch.float64))
        prices = data["prices"].numpy()
        prices = prices - prices.mean(-1, keepdims=True)
        prices = prices.transpose(1, 0, 2).reshape(self.grid[1], -1)
        flat = warn_if_price_is_unidentified(panel, self.price, by_series=self.by_group)
        names = np.array(panel.items, dtype=object)
        first, second = (index[:1000] for index in correlated_pairs(prices * ~flat[:, None]))
        if pairs := [f"{a} and {b}" for a, b in zip(names[first], names[second], strict=True)]:
            warn(
                f"Column {self.price!r} always moves together for products {listing(pairs)}. Those "
                "elasticities come from the prior."
            )
