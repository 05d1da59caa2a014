"""The sums of products that a threshold model's sweep needs, for each chain and series.

The columns are the plain terms' and the price change, which are fixed, and then the two hinges and
the target. Products of fixed columns are formed once, and never copied for each chain's seasons.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.inference.gibbs.demand.equations import times
from torchdemand.inference.gibbs.threshold.series import SeriesRegressions


def _products(first: Tensor, second: Tensor) -> Tensor:
    """Between the rows of `[..., series, row, n]`, of which the first may lack a chain axis."""
    return torch.einsum("...san,...sbn->...sab", first, second)


def _joined(fixed: Tensor, mixed: Tensor, moving: Tensor) -> Tensor:
    """A symmetric matrix from its blocks."""
    count, size = mixed.shape[-2], sum(mixed.shape[-2:])
    whole = mixed.new_empty(*mixed.shape[:-2], size, size)
    whole[..., :count, :count], whole[..., count:, count:] = fixed, moving
    whole[..., :count, count:], whole[..., count:, :count] = mixed, mixed.mT
    return whole


class Moments:
    """Call `refresh` whenever the hinges have changed."""

    def __init__(self, data: SeriesRegressions) -> None:
        self.data = data
        change = data.change[:, None].expand_as(data.columns[..., :1, :])
        self.fixed = torch.cat([data.columns, change], -2)
        self.fixed_gram, self.fixed_sums = self.fixed @ self.fixed.mT, self.fixed @ data.seasons
        # Weeks that were seen equally often have the same variance, and so can be summed.
        self.times_seen = data.counts[data.counts > 0].unique()
        self.alike = (data.counts[:, None] == self.times_seen[:, None]).to(data.mask)
        by_kind = self.fixed_sums[..., None, :, :] * self.alike[:, :, None]
        self.by_kind = (by_kind @ by_kind.mT).flatten(-2).mT

    def refresh(self) -> None:
        data = self.data
        moving = torch.stack([*data.hinges, data.target.expand_as(data.hinges[0])], -2)
        self.moving_sums = moving @ data.seasons
        self.gram = _joined(self.fixed_gram, _products(self.fixed, moving), moving @ moving.mT)

    def of(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The sums by season and the sum of squares of a combination of the columns."""
        fixed, moving = weights[..., :-3], weights[..., -3:]
        sums = times(self.fixed_sums.mT, fixed) + (moving[..., None] * self.moving_sums).sum(-2)
        return sums, ((self.gram @ weights[..., None])[..., 0] * weights).sum(-1)

    def without_weeks(self, cosine: Tensor, noise: Tensor, scale: Tensor) -> Tensor:
        """The likelihood's Gram matrix, with the weeks' effects integrated out.

        The cycle's `cosine` comes before the other columns. `noise` and `scale` are
        `[chain, series, 1]`.
        """
        counts, ratio = self.data.counts, (noise / scale) ** 2
        taken = self.moving_sums / (ratio + counts)[..., None, :]
        fixed = times(self.by_kind, 1 / (ratio + self.times_seen))
        fixed = fixed.unflatten(-1, self.fixed_gram.shape[-2:])
        used = _joined(fixed, _products(self.fixed_sums, taken), taken @ self.moving_sums.mT)
        gram = pad(torch.sub(self.gram, used, out=used if used.is_cpu else None), (1, 0, 1, 0))

        kept = cosine * ratio / (ratio + counts)
        with_moving = (self.moving_sums * kept[..., None, :]).sum(-1)
        own = (kept * cosine * counts).sum(-1, keepdim=True)
        gram[..., 0, :] = gram[..., :, 0] = torch.cat(
            [own, times(self.fixed_sums, kept), with_moving], -1
        )
        return gram.div_(noise[..., None] ** 2)
