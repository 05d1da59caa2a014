"""Partial pooling across series."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchdemand.core.param import SERIES, Param
from torchdemand.core.prior import GaussianPrior, Prior


class Hierarchical(GaussianPrior):
    """`β[series, k] ~ N(mean[k], spread[k]²)`, with any sign holding at both levels.

    Pooling is in internal units, so regions of different size share an effect relative to their
    size. `mean` and `spread` are stated and reported for a series of average size. The paper's
    symbols are β and η.

    Args:
        mean: the prior of each feature's common mean.
        spread: the prior of the standard deviation between series.
    """

    def __init__(self, mean: Prior, spread: Prior) -> None:
        super().__init__(relative=True)
        self._priors = (mean, spread)

    def setup(self, param: Param) -> None:
        if next(iter(param.dims), None) != SERIES:
            raise ValueError("A hierarchical prior needs a coefficient that varies by series.")
        self._add_hyperparameters(param, {})

    def _add_hyperparameters(self, param: Param, pools: dict[str, Any]) -> None:
        """Both have the axes of `param` but for the series. The mean also has those of `pools`."""
        dims = {name: labels for name, labels in param.dims.items() if name != SERIES}
        unit = param.unit.expand(param.shape).mean(0)
        signs = 0 if param.signs is None else param.signs.expand(param.shape)[0]
        self.mean = Param(pools | dims, prior=self._priors[0], signs=signs, unit=unit)
        self.spread = Param(dims, prior=self._priors[1], signs=1, unit=unit)

    def moments(self) -> tuple[Tensor, Tensor]:
        axis = -len(self.mean.shape) - 1
        return self.mean().unsqueeze(axis), self.spread().unsqueeze(axis)

    def location_params(self) -> list[Param]:
        return [self.mean]


class PooledByItem(Hierarchical):
    """β[series, k] ~ N(mean[item, k], spread[k]²). If no item has two series, all share a mean."""

    pool: Tensor

    def setup(self, param: Param) -> None:
        pool, items = pd.factorize(pd.Series(param.items[SERIES], dtype=object).fillna("all"))
        if len(items) == len(pool):
            pool, items = 0 * pool, ["all"]
        self.register_buffer("pool", torch.from_numpy(pool.astype("int64")), persistent=False)
        self._add_hyperparameters(param, {"item": list(items)})

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean()[..., self.pool, :], self.spread()[..., None, :]
