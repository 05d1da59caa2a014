"""Draws of a store baseline's paths, given the residuals of the other terms.

A draw from the prior, moved by its covariance with the data times Σ⁻¹ (data − that draw's own
data), is one from the posterior (Matheron's rule). Draws are the last axis here.
"""

from typing import Any

import torch
from torch import Tensor

from torchdemand.core.covariance import identity
from torchdemand.modules.baseline.stores.jumps import jump_variances

_JITTER = 1e-10


class PathSampler:
    """For a `StoreBaseline` and its `Gathered` cells, over `length` steps from its first."""

    def __init__(self, term: Any, cells: Any, length: int) -> None:
        self.term, self.cells, self.length = term, cells, length
        self.own, (self.scales, persistence) = term.own_scales(), term.shared_scales()
        position = torch.arange(length, device=self.scales.device)
        periods, no_deals = term.periods(position), self.scales.new_zeros(len(self.scales), length)
        shared = periods.shared(self.scales, persistence, no_deals, jump_variances(term, position))
        # Cholesky's root is unique, so a seed gives the same paths on any machine.
        self.shared_root = torch.linalg.cholesky_ex(shared).L
        alone = periods.own(self.own) + self.own.offset**2 + _JITTER * identity(length, shared)
        self.own_root = torch.linalg.cholesky_ex(alone).L

    def draw(self, residual: Tensor, noise: Tensor, generator: Any) -> dict[str, Tensor]:
        """Each latent by name, from `[series, step, draw]` residuals. `noise` has one step."""
        term, cells, own, length = self.term, self.cells, self.own, self.length
        cluster, count = term.cluster, residual.shape[-1]
        series, clusters = len(cluster), len(self.scales)

        def normal(*shape: int) -> Tensor:
            if generator is None:
                return noise.new_zeros(*shape, count)
            where: Any = {"generator": generator, "device": "cpu", "dtype": torch.float32}
            drawn = torch.randn(*shape, count, **where).to(noise)
            # Centred, each is still standard normal, and plans cannot chase their mean's noise.
            if count > 1:
                drawn.sub_(drawn.mean(-1, keepdim=True)).mul_((count / (count - 1)) ** 0.5)
            return drawn

        extra = (own.white(term.smallness.double()) - 1)[..., None]
        has_own = term.shares or not term.is_large  # a small panel's draws stay as they were saved
        path = noise.new_zeros(series, length, count)
        if has_own:
            path += _along_time(self.own_root, normal(series, length))
            path.addcmul_(extra.sqrt(), normal(series, length))
        shared = self.shared_root @ normal(clusters, length)
        slope = own.slope * normal(series, 1)
        of_deals = self.scales[:, -1:, None]
        shock = of_deals * normal(clusters, length)
        if cells.seen.any():
            at = slice(int(cells.steps.position[0]), int(cells.steps.position[-1]) + 1)
            covariance, price, depth = cells.covariance, cells.price[..., None], cells.depth
            spread = (cells.white.where(cells.seen, 0)[..., None] - extra).clamp_min(0).sqrt()
            seen = residual / noise - path[:, at]
            seen.sub_((shared[:, at] + shock[:, at] * depth[..., None])[cluster])
            seen.addcmul_(slope, price, value=-1)
            seen.addcmul_(spread, normal(series, seen.shape[1]), value=-1)
            solved = covariance.solve(seen.masked_fill_(~cells.seen[..., None], 0))
            pooled = covariance.by_cluster(solved)
            shared += self.shared_root @ (self.shared_root[:, at].mT @ pooled)
            shock[:, at] += of_deals**2 * depth[..., None] * pooled
            if has_own:
                # The fit scaled a deal's shock by the stores' mean cut, and `forward` by each
                # one's.
                measured = (covariance.by_cluster(cells.seen.double()) > 0)[cluster]
                beyond_own = ((depth[cluster] - cells.cut) * measured)[..., None]
                path += _along_time(self.own_root @ self.own_root[at].T, solved)
                path[:, at].addcmul_(extra, solved).addcmul_(shock[:, at][cluster], beyond_own)
                slope += own.slope**2 * (price * solved).sum(1, keepdim=True)
        drift = own.level * normal(series, 1)
        drift += (self.scales[:, :1, None] * normal(clusters, 1))[cluster]
        by_cluster = noise.new_zeros(clusters, 1, count).index_put((cluster,), noise)
        return {
            "path": path.add_(shared[cluster]).mul_(noise),
            "slope": noise * slope,
            "drift": noise * drift * (term._year / term.per_year) ** 0.5,
            "deal_shock": by_cluster * shock,
        }


def _along_time(matrix: Tensor, columns: Tensor) -> Tensor:
    """matrix @ columns as one product, which is far faster than one for each series."""
    return torch.einsum("ut,std->sud", matrix, columns)
