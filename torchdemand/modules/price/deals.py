"""How a deal differs from a lasting change of price."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core.component import constant
from torchdemand.core.prior import Prior
from torchdemand.data.arguments import Names
from torchdemand.data.experiments import ExperimentResult
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.promotions import (
    hindsight_correction,
    regular_in_hindsight,
    regular_prices,
    regular_window,
)
from torchdemand.data.series import filled_log_prices
from torchdemand.data.tree import ProductTree
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.price.price_tests import Tested
from torchdemand.modules.price.rivals import RivalAverage
from torchdemand.modules.term import Data, LinearTerm, Pooling, complete_cells
from torchdemand.priors import HierarchicalRidge, Normal

_LAGS = 2
# What each kind of feature is multiplied by, so that one prior scale suits all coefficients.
_REGULAR, _CURVE, _DIP, _LOCAL_CUT = 1.0, 3.0, 0.5, 2.0
_WITH_CUT, _AFTER_FLAG, _RIVAL_FLAG, _LOCAL_FLAG = 1.5, 0.15, 0.3, 0.7
# The prior scale of interactions with the cut. It is small because deals vary little in depth, so
# that a free interaction would be confounded with the elasticity.
_INTERACTION_SCALE = 0.15


class Deals(LinearTerm):
    """What the regular price and the cut, `log(regular / price)`, add to a price term's elasticity.

    The features are the log regular price; the cut's square; the cuts of the last two periods,
    which give the dip after a deal; and for each promotion its interaction with the cut, its value
    a period before, and its mean over the rivals. The square and the interactions are centred on
    the item's typical deal. So the price term's own elasticity is that of such a deal, and adding
    the coefficient of `regular price` gives that of a lasting change.

    With several stores, the cut and the promotions also enter as `local` features: a store's value
    less the mean of the stores that have a row (Mundlak). A store that seems to miss a chain-wide
    deal has often just recorded it badly, which would otherwise pass for a weak response to deals.

    Args:
        price: the price paid.
        regular: the regular price's column; by default the highest price of the last nine weeks. In
            the training periods, a price that then stayed down is regular from its first week.
        promotions: a column, or several, between 0 and 1, such as feature and display.
        tree: the products' classification, for the prior and for their rivals.
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
        price_tests: results of `measure_experiment`, so that their changes need no inferring.
    """

    capabilities = ("deals",)
    centre: Tensor
    typical: Tensor  # [1 + promotion, series, 1] the cut and the promotions in a typical deal
    weight: Tensor
    # [series, period + 1] corrects the log regular price after lasting cuts; zero after the data
    hindsight: Tensor

    def __init__(
        self,
        price: str,
        regular: str | None = None,
        promotions: Names = (),
        *,
        tree: ProductTree | None = None,
        prior: Prior | None = None,
        pooling: Pooling = "item",
        price_tests: Sequence[ExperimentResult] | None = None,
    ) -> None:
        self.promotions = column_list("promotions", promotions)
        columns = [price, *filter(None, [regular]), *self.promotions]
        super().__init__(columns, prior=prior, pooling=pooling)
        self.price, self.regular, self.tree = price, regular, tree
        self._tests = price_tests

    def attach(self, likelihood: Likelihood) -> None:
        self._units = likelihood.target

    def setup(self, panel: Panel, target: TargetScale) -> None:
        self.window = 1 if self.regular else regular_window(panel.timeline)
        self.memory = self.window - 1 + _LAGS
        self.rivals = RivalAverage(panel, self._units, self.price, self.tree)
        self.chain = len(panel.groups) > 1 and self.pooling != "none"
        panel = panel.to("cpu", torch.float64)
        self.timeline = panel.timeline
        prices, begun = filled_log_prices(panel, self.price), panel.mask.cumsum(-1) > 0
        hindsight = hindsight_correction(prices, begun, self.window)
        if self._tests:
            regular, deal = map(torch.from_numpy, Tested.of(self._tests, panel))
            known = regular_in_hindsight(prices - regular - deal, panel)
            hindsight = (known + regular - regular_prices(prices, self.window)).nan_to_num(0.0)
            self.register_buffer("tested_deals", pad(deal, (0, 1)), persistent=False)
        self.register_buffer("hindsight", pad(hindsight, (0, 1)), persistent=False)
        regular, cut = self.regular_and_cut(panel)
        self.register_buffer("centre", regular.nanmean(-1, keepdim=True).nan_to_num(0.0))
        # Weights of cut² make each interaction uncorrelated with the cut itself.
        squares, item = cut.square() * panel.mask, torch.from_numpy(panel.series_item.copy())
        sums = (torch.stack([torch.ones_like(cut), cut, *self._flags(panel)]) * squares).sum(-1)
        sums = sums.new_zeros(len(sums), len(panel.items)).index_add_(1, item, sums)
        self.register_buffer("typical", (sums[1:] / sums[0].clamp_min(1e-12))[:, item, None])

        weights = {"regular price": _REGULAR, "cut x cut": _CURVE}
        weights |= {f"cut x {name}": _WITH_CUT for name in self.promotions}
        weights |= {f"cut, lag {lag + 1}": _DIP for lag in range(_LAGS)}
        weights |= {f"{name}, lag 1": _AFTER_FLAG for name in self.promotions}
        weights |= {f"rivals' {name}": _RIVAL_FLAG for name in self.promotions}
        if self.chain:
            weights |= {"local cut": _LOCAL_CUT}
            weights |= {f"local {name}": _LOCAL_FLAG for name in self.promotions}
        weight = np.array(list(weights.values()))
        self.register_buffer("weight", constant(weight[:, None, None]))
        is_interaction = [name.startswith("cut x") for name in weights]
        spread = np.where(is_interaction, _INTERACTION_SCALE, 1.0)
        pooled = HierarchicalRidge(top=Normal(0.0, spread))
        self._priors = (self._priors[0] or pooled,)
        self.declare(panel, target, list(weights), size=1.0, scale=1 / weight, axis="effect")

    def prepare(self, panel: Panel) -> Data:
        (regular, cut), flags = self.regular_and_cut(panel), self._flags(panel)
        features = [
            (regular - self.centre).nan_to_num(0.0),
            *(cut * (torch.stack([cut, *flags]) - self.typical)),
            *(_lagged(cut, lag + 1) for lag in range(_LAGS)),
            *(_lagged(flag, 1) for flag in flags),
            *map(self.rivals, flags),
        ]
        if self.chain:
            if self._tests:  # a test's cut in some stores is no slip of the record
                cut = cut + self._in_periods(self.get_buffer("tested_deals"), panel).to(cut)
            features += [self._less_chain_mean(values, panel.mask) for values in (cut, *flags)]
        return {"features": torch.stack(features) * self.weight}

    def usable(self, panel: Panel) -> np.ndarray:
        """A blank regular price is carried forward."""
        return complete_cells(panel, [self.price, *self.promotions])

    def lasting(self) -> Tensor:
        """`[..., item or series]`: what a lasting change adds to the own elasticity."""
        return self.coefficient()[..., 0] * _REGULAR

    def regular_and_cut(self, panel: Panel) -> tuple[Tensor, Tensor]:
        """The log regular price, which is never below the price, and the cut.

        Args:
            panel: any rows that the model is asked about, for training or prediction.
        """
        price = filled_log_prices(panel, self.price)
        if self.regular is None:
            regular = regular_prices(price, self.window) + self._in_periods(self.hindsight, panel)
        else:
            regular = filled_log_prices(panel, self.regular)
        regular = regular.where(regular >= price, price)
        return regular.to(panel.dtype), (regular - price).nan_to_num(0.0).to(panel.dtype)

    def _in_periods(self, values: Tensor, panel: Panel) -> Tensor:
        position = panel.timeline.positions_on(self.timeline)
        return values[:, panel.tensor(position.clip(0, self.timeline.length))]

    def _less_chain_mean(self, values: Tensor, present: Tensor) -> Tensor:
        item, cells = self.rivals.series_item, torch.stack([values * present, present])
        sums = cells.new_zeros(2, self.rivals.grid[1], cells.shape[-1]).index_add(1, item, cells)
        return values - (sums[0] / sums[1].clamp_min(1))[item]

    def _flags(self, panel: Panel) -> list[Tensor]:
        return [panel[name].nan_to_num(0.0) for name in self.promotions]


def _lagged(values: Tensor, lag: int) -> Tensor:
    return pad(values, (lag, 0))[..., : values.shape[-1]]
