"""A threshold model as a batch of small regressions, one per series, and their cross products."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchdemand.inference.gibbs.demand.equations import matvec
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
        features = [term.features(batch.terms[name]) for name, term in linear.items()]
        features = [each.expand(-1, *self.mask.shape) for each in features]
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


class CrossProducts:
    """The columns' Gram matrix, and their sums by week. Call `refresh` when the hinges change.

    The first columns are the features of the linear terms and the price change, which are the same
    for all chains and sweeps. Their products are computed once. The last three columns are the two
    hinges and the target.
    """

    def __init__(self, data: SeriesRegressions) -> None:
        self.data = data
        change = data.change[:, None].expand_as(data.columns[..., :1, :])
        self.fixed = torch.cat([data.columns, change], -2)
        self.fixed_gram, self.fixed_sums = self.fixed @ self.fixed.mT, self.fixed @ data.seasons
        # Weeks with equally many observations have the same variance, so their terms are summed.
        self.distinct_counts = data.counts[data.counts > 0].unique()
        self.count_indicator = (data.counts[:, None] == self.distinct_counts[:, None]).to(data.mask)
        by_count = self.fixed_sums[..., None, :, :] * self.count_indicator[:, :, None]
        self.by_count = (by_count @ by_count.mT).flatten(-2).mT

    def refresh(self) -> None:
        data = self.data
        varying = torch.stack([*data.hinges, data.target.expand_as(data.hinges[0])], -2)
        self.varying_sums = varying @ data.seasons
        self.gram = _joined(self.fixed_gram, _products(self.fixed, varying), varying @ varying.mT)

    def sums_and_squares(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The sums by season and the sum of squares of a combination of the columns."""
        fixed, varying = weights[..., :-3], weights[..., -3:]
        sums = matvec(self.fixed_sums.mT, fixed) + (varying[..., None] * self.varying_sums).sum(-2)
        return sums, ((self.gram @ weights[..., None])[..., 0] * weights).sum(-1)

    def marginal_gram(self, cosine: Tensor, noise: Tensor, scale: Tensor) -> Tensor:
        """The likelihood's Gram matrix, with the weeks' effects integrated out.

        The cycle's `cosine` comes before the other columns. `noise` and `scale` are
        `[chain, series, 1]`.
        """
        counts, ratio = self.data.counts, (noise / scale) ** 2
        taken = self.varying_sums / (ratio + counts)[..., None, :]
        fixed = matvec(self.by_count, 1 / (ratio + self.distinct_counts))
        fixed = fixed.unflatten(-1, self.fixed_gram.shape[-2:])
        used = _joined(fixed, _products(self.fixed_sums, taken), taken @ self.varying_sums.mT)
        gram = pad(torch.sub(self.gram, used, out=used if used.is_cpu else None), (1, 0, 1, 0))

        kept = cosine * ratio / (ratio + counts)
        with_varying = (self.varying_sums * kept[..., None, :]).sum(-1)
        own = (kept * cosine * counts).sum(-1, keepdim=True)
        with_fixed = matvec(self.fixed_sums, kept)
        gram[..., 0, :] = gram[..., :, 0] = torch.cat([own, with_fixed, with_varying], -1)
        return gram.div_(noise[..., None] ** 2)


def _products(first: Tensor, second: Tensor) -> Tensor:
    """Between the rows of `[..., series, row, n]`, of which the first may lack a chain axis."""
    return torch.einsum("...san,...sbn->...sab", first, second)


def _joined(fixed: Tensor, mixed: Tensor, varying: Tensor) -> Tensor:
    """A symmetric matrix from its blocks."""
    count, size = mixed.shape[-2], sum(mixed.shape[-2:])
    whole = mixed.new_empty(*mixed.shape[:-2], size, size)
    whole[..., :count, :count], whole[..., count:, count:] = fixed, varying
    whole[..., :count, count:], whole[..., count:, :count] = mixed, mixed.mT
    return whole
