"""A threshold model as a batch of small regressions, one per series."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchdemand.modules import CyclicSeason, Model, SmoothTransition
from torchdemand.modules.predictor import Batch


class SeriesRegressions:
    """The data that the blocks of a threshold model share. Unobserved periods are zero.

    `columns` are the features of the linear terms, which never change. `hinges` are the features
    for a price rise and for a price cut beyond each chain's current thresholds.
    """

    def __init__(self, model: Model, batch: Batch) -> None:
        named = [(name, model.terms[name]) for name in batch.terms]
        ((price, self.price),) = [pair for pair in named if isinstance(pair[1], SmoothTransition)]
        ((season, self.season),) = [pair for pair in named if isinstance(pair[1], CyclicSeason)]
        linear = {name: term for name, term in named if name not in (price, season)}
        likelihood: Any = model.likelihood
        self.noise = likelihood.noise
        self.params = [term.coefficient for term in linear.values()]
        self.mask = batch.observed.to(batch.target)
        self.target = batch.target
        self.change = batch.terms[price]["change"] * self.mask
        features = [
            term.features(batch.terms[name]).expand(-1, *self.mask.shape)
            for name, term in linear.items()
        ]
        self.columns = (torch.cat(features) * self.mask).transpose(0, 1).contiguous()
        self.seasons = one_hot(batch.terms[season]["season"], self.season.seasons).to(self.mask)
        self.counts = self.mask @ self.seasons
        self.hinges: list[Tensor] = []

    def by_series(self, values: list[Tensor], chains: int) -> Tensor:
        """Join a value for each of `params` into one tensor, `[chain, series, column]`."""
        pairs = zip(self.params, values, strict=True)
        columns = [v.expand(chains, *p.shape).reshape(chains, len(self.mask), -1) for p, v in pairs]
        return torch.cat(columns, -1)

    def noise_by_series(self) -> Tensor:
        """The noise, `[chain, series]`."""
        return self.noise().reshape(-1, len(self.mask))
