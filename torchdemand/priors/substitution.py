"""A prior under which products take sales from the others of their category."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.core.param import Param
from torchdemand.data.rivals import rival_shares
from torchdemand.data.tree import ProductTree
from torchdemand.priors.families import Normal, RootInverseGamma
from torchdemand.priors.shrinkage import GlobalLocal, HierarchicalRidge

_RIVALRY = Normal(0.5, 0.5)
_BY_SIZE = 0.1  # the total elasticity that the shares by size count as, beside a model's
_REACH_ACROSS = 0.04  # the reach of a product of average size into another category
_SCALE = RootInverseGamma(1.0, 0.015)  # a median of 0.15
# Degrees of freedom within and across categories. Rivals' prices move together, so with heavy tails
# the posterior would have a mode for each rival, in which that one has their whole joint effect.
_DF_WITHIN, _DF_ACROSS = 12.0, 3.0
_ACROSS_PRIOR = RootInverseGamma(0.5, 1.0)  # a median of two, and a long tail
_MOST_WITH_HEAVY_TAILS = 64  # products, above which local scales would make every sweep slow


class Substitution(GlobalLocal):
    """`cross[i, j] ~ Student-t(rivalry[i] share[i, j], scale reach[i, j])`, for a `PriceSystem`.

    `share` is rival j's share of sales among the other products of i's category. So `rivalry` is
    the elasticity of i to all of their prices together, and it is pooled across products. `reach`
    scales the prior's width. Within a category it is the square root of the share. Across
    categories it is small, and is multiplied by a learned `across`. The heavy tails let the data
    show an exception, such as a complement. Above 64 products the tails are normal, and `across`
    is one.

    Args:
        sizes: each product's sales over the average product's, in the panel's order.
        tree: its first level gives the categories. Without one, all products are rivals.
    """

    share: Tensor
    reach: Tensor
    within: Tensor  # whether a pair is in one category

    def __init__(self, sizes: Sequence[float], tree: ProductTree | None = None) -> None:
        super().__init__(_SCALE)
        self.sizes, self.tree = list(sizes), tree

    def setup(self, param: Param) -> None:
        if len(param.dims) != 2 or param.mask is None or param.shape[1] != len(self.sizes):
            raise ValueError("Substitution is for cross elasticities, with a size per product.")
        (axis, labels), (_, items) = param.dims.items()
        place = {item: index for index, item in enumerate(items)}
        rows = [place[item] for item in param.items[axis]]
        share = rival_shares(items, self.sizes, self.tree)[rows] * param.mask.numpy()
        if len(self.sizes) <= _MOST_WITH_HEAVY_TAILS:
            half = np.where(share > 0, _DF_WITHIN, _DF_ACROSS) / 2
            self._local_prior = partial(RootInverseGamma, half, half)  # type: ignore[misc]
            if (param.mask.numpy() & (share == 0)).any():
                self.across = Param(prior=_ACROSS_PRIOR, signs=1)
        super().setup(param)
        across = _REACH_ACROSS * np.sqrt(self.sizes)
        self.register_buffer("share", constant(share), persistent=False)
        self.register_buffer("within", self.share > 0, persistent=False)
        self.register_buffer("reach", constant(np.sqrt(share).clip(across)), persistent=False)
        rivalry_prior = HierarchicalRidge(top=_RIVALRY)
        self.rivalry = Param({axis: labels, "rivals": [None]}, prior=rivalry_prior)

    def follow(self, expected: Tensor) -> None:
        """Give each product's rivals the shares that they have of these elasticities.

        Args:
            expected: `[item, price]` cross elasticities, none negative, from a simpler model.
        """
        blend = expected + _BY_SIZE * self.share
        self.share = blend / blend.sum(1, keepdim=True).clamp_min(1e-300)
        # In proportion to the share, or a small rival's price could move more units than it sells.
        typical = self.share.square().sum(1, keepdim=True).clamp_min(1e-300)
        self.reach = (self.share / typical.sqrt()).where(self.within, self.reach)

    def centre(self, depth: int = -1) -> Tensor:
        return self.rivalry() * self.share

    def local_scale(self, depth: int = -1) -> Tensor:
        scale = super().local_scale(depth) * self.reach
        return scale * self.widening(self.across()) if hasattr(self, "across") else scale

    def widening(self, across: Tensor) -> Tensor:
        """`[..., item, price]`: `across` for pairs in different categories, and otherwise one.

        Args:
            across: that parameter's value, with any batch axes.
        """
        return torch.where(self.within, 1, across[..., None, None])
