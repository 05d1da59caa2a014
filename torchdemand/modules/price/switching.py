"""How price effects bend, because shoppers choose among products."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core.component import constant
from torchdemand.data.arguments import Names
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.series import filled_log_prices
from torchdemand.data.tree import ProductTree
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.price.rivals import OffShelfPeriods
from torchdemand.modules.price.share_fit import fit_shares
from torchdemand.modules.price.shares import GroupSums, Shares, Shelf, nested_groups
from torchdemand.modules.term import Data, LinearTerm, Term
from torchdemand.priors import HierarchicalRidge, Normal

# By effect: the mean and spread of the prior of all products' common coefficient.
_PRIORS = {
    "shares": (1.0, 0.25),
    "lasting": (0.0, 0.2),
    "bend": (0.0, 0.3),
    "stock": (0.0, 0.2),
    "ahead": (0.0, 0.08),
}
_BETWEEN_ITEMS = 0.01  # any more, and what one product loses is not what the others gain


class Switching(LinearTerm):
    """What shoppers who choose among products add to constant elasticities.

    A quick nested model of the store's shares gives each product five effects. They leave the
    price term's elasticities those of a typical deal, and change those at other prices.

    - `shares`: a deal takes from rivals in proportion to the units that it wins, and two deals at
      once win less than both apart. Elasticities may also rise with the price. At one, all
      that is as the quick model says.
    - `lasting`: by what share a lasting change moves both own and rivals' units more than a deal.
    - `bend`: how much more they rise with the price. One is a logit's rise.
    - `stock`: the share of what rivals' deals took that it loses again in each of the next periods.
    - `ahead`: a further part of `shares`, after the data. Only its prior sets it, and it stands for
      the error of carrying a shape from past deals over to a new price list.

    The quick model also tells a `Substitution` prior which rivals are close.

    Args:
        price: the price paid.
        promotions: a column, or several, between 0 and 1, such as feature and display.
        tree: the products' classification. Without one, all products are one group.
    """

    capabilities = ("switching",)
    centre: Tensor  # [series, 1] the mean log regular price
    latest: Tensor  # [series, 1] the last, less that mean
    lifts: Tensor  # [promotion, series, 1]
    own_slopes: Tensor  # [item, effect] by its own log price, at the latest regular prices

    def __init__(
        self, price: str, promotions: Names = (), *, tree: ProductTree | None = None
    ) -> None:
        self.promotions = column_list("promotions", promotions)
        top = Normal(*np.transpose(list(_PRIORS.values())))
        prior = HierarchicalRidge(None, _BETWEEN_ITEMS, top=top)
        super().__init__([price, *self.promotions], prior=prior, pooling="item")
        self.price, self.tree = price, tree

    @property
    def rivals(self) -> GroupSums:
        """All that a series' features know of other series passes through this module."""
        return self.shares.rivals

    def attach(self, likelihood: Likelihood) -> None:
        self._units = likelihood.target

    def setup(self, panel: Panel, target: TargetScale) -> None:
        self.off_shelf, self.groups = OffShelfPeriods(panel), nested_groups(panel, self.tree)
        self.declare(panel, target, list(_PRIORS), size=1.0, axis="effect")

    def complete(self, model: Any, choices: dict[str, Any]) -> Mapping[str, Term]:
        panel, item = model.panel.to("cpu", torch.float64), model.panel.series_item.copy()
        self._deals = tuple(x for x in model.terms_with("deals").values() if x.price == self.price)
        for deals in self._deals:
            self.memory = deals.memory
            self.columns += [deals.regular] if deals.regular else []
        regular, present = self._regular(panel).nan_to_num(0.0), panel.mask
        centre = (regular * present).sum(1) / present.sum(1).clamp_min(1)
        self.register_buffer("centre", constant(centre[:, None]), persistent=False)
        lifts = constant(np.zeros((len(self.promotions), len(item), 1)))
        self.register_buffer("lifts", lifts, persistent=False)

        counts = np.all([x.usable(panel) & x.scored(panel) for x in model.terms.values()], 0)
        units = constant(np.where(counts, panel.array(self._units), np.nan))
        if "shares" not in choices:
            flags = self._flags(panel)
            choices["shares"] = fit_shares(panel, units, self.shelf(panel), flags, self.groups)
        self.lifts, *found = (constant(x)[..., item, None] for x in choices["shares"])
        rivals, shelf = GroupSums(panel.series_group, self.groups[:, item]), self.shelf(panel)
        self.shares = Shares(rivals, item, shelf, units, *found)
        self.register_buffer("latest", constant(shelf.regular[:, -1:]), persistent=False)
        self.shares.lasting = float(bool(self._deals))
        self._agree_with(model)
        own = self._by_item(self.shares.derivatives(self._latest_shelf())[0])
        self.register_buffer("own_slopes", own.T.contiguous(), persistent=False)
        return {}

    def _agree_with(self, model: Any) -> None:
        """Make the line that is left to the price term one that it can take."""
        shares, count = self.shares, self.groups.shape[1]
        in_a_deal = shares.slope * shares.chord
        for system in model.terms_with("price_matrix").values():
            if hasattr(system.cross.prior, "follow") and not system.by_group:
                expected = self._cross(in_a_deal[None, ..., 0], *np.indices((count, count)))
                system.cross.prior.follow(expected[0])
        for system in model.terms_with("price_index").values():
            groups, _, sizes = system.shares()
            size = constant(sizes)[self.get_buffer("series_item"), None]
            has_level = [any((own == each).all() for each in groups) for own in self.groups]
            by_size = size * shares.rivals.mean(in_a_deal / size, size) / shares.slope
            shares.to_rivals = by_size * constant(has_level)[:, None, None]

    def shelf(self, panel: Panel) -> Shelf:
        """What the effects are computed from.

        Args:
            panel: any rows that the model is asked about, for training or prediction.
        """
        prices = filled_log_prices(panel, self.price), self._regular(panel)
        price, regular = ((x.to(panel.dtype) - self.centre).nan_to_num(0.0) for x in prices)
        listed = panel.tensor(1.0 * ~self.off_shelf(panel))
        return Shelf(price, regular, (self.lifts * self._flags(panel)).sum(0), listed)

    def prepare(self, panel: Panel) -> Data:
        shelf, timeline = self.shelf(panel), self.off_shelf.timeline
        is_ahead = panel.tensor(panel.timeline.positions_on(timeline) >= timeline.length)
        lasting, stocked = self.shares(shelf), self.shares.stocked(shelf)
        return {"features": torch.stack([*lasting, stocked, lasting[0] * is_ahead])}

    def settled(self, values: Tensor | None = None) -> Tensor:
        """`[..., item, effect]`: the coefficients of `Shares.forward`, after the data.

        Args:
            values: of all five coefficients, in place of the present ones.
        """
        values = self.coefficient() if values is None else values
        return values[..., :3] + pad(values[..., 4:], (0, 2))

    def lasting(self) -> Tensor:
        """`[..., item]`: what it adds to the own elasticity of a lasting change."""
        return (self.settled() * self.own_slopes).sum(-1)

    def cross_slopes(self, item: np.ndarray, rival: np.ndarray) -> Tensor:
        """`[effect, pair]`: the features' slopes by a rival's lasting log price.

        Args:
            item: for each pair, the position of the product whose units move.
            rival: that of the product whose price does.
        """
        return self._cross(self.shares.derivatives(self._latest_shelf())[1], item, rival)

    def _cross(self, indexed: Tensor, item: np.ndarray, rival: np.ndarray) -> Tensor:
        together = (self.groups[:, item] == self.groups[:, rival]) & (item != rival)
        rivalry = self._by_item(self.shares.rivalry[..., 0]).cpu()[:, item]
        return -(
            rivalry * torch.from_numpy(together) * self._by_item(indexed).cpu()[..., rival]
        ).sum(1)

    def _by_item(self, values: Tensor) -> Tensor:
        """The mean over each item's stores, of `[..., series]`."""
        item = self.get_buffer("series_item")
        sums = values.new_zeros(*values.shape[:-1], self.groups.shape[1])
        return sums.index_add(-1, item, values) / item.bincount()

    def _latest_shelf(self) -> Shelf:
        return Shelf(self.latest, self.latest, 0 * self.latest, torch.ones_like(self.latest))

    def _regular(self, panel: Panel) -> Tensor:
        for deals in self._deals:
            return deals.regular_and_cut(panel)[0]
        return filled_log_prices(panel, self.price)

    def _flags(self, panel: Panel) -> Tensor:
        flags = [panel[name].nan_to_num(0.0) for name in self.promotions]
        return torch.stack(flags) if flags else panel.tensor(np.zeros((0, *panel.shape)))
