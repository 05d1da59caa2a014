"""A store baseline's covariance in plain torch, with gradients of any order in its scales.

It factors a `[period, period]` matrix for each series, where `StoreCovariance` runs a filter.
"""

from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchdemand.core.covariance import cluster_sums, half_log_det, identity
from torchdemand.core.transforms import is_transformed
from torchdemand.modules.baseline.stores.jumps import jump_variances
from torchdemand.modules.baseline.stores.scales import Periods

_NUMBERS = 4_000_000  # in the matrices that are kept for the backward pass at one time


def dense_solve(term: Any, data: Any, observed: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Σ⁻¹ columns, `[series, period, column]`, and ½ log|Σ|. `data` includes the term's layout."""
    members, clusters, cluster = data["members"]
    periods, own = Periods.of(data["calendar"], term.per_year), term.own_scales(tracked=True)
    scales, persistence = term.shared_scales(tracked=True)
    depth, jumps = term.depth(data, observed), jump_variances(term, data["position"])
    jumps = None if jumps is None else jumps[:, clusters]
    shared = periods.shared(scales[clusters], persistence, depth[clusters], jumps)
    common = periods.own(own) + own.offset**2
    slopes = own.slope * data["price"].double()
    by_series = slopes, term.white(data, tracked=True), observed, columns

    size = max(_NUMBERS * len(clusters) // (len(members) * common.numel()), 1)
    if is_transformed() or size >= len(clusters):
        solved, log_root = _solve(common, shared, cluster, *(x[members] for x in by_series))
        return torch.zeros_like(columns).index_copy(0, members, solved), log_root
    # A few clusters at a time, each computed again in the backward pass.
    solved, log_root = torch.zeros_like(columns), common.new_zeros(())
    for first in range(0, len(clusters), size):
        inside = (cluster >= first) & (cluster < first + size)
        rows, own_shared = members[inside], shared[first : first + size]
        arguments = common, own_shared, cluster[inside] - first, *(x[rows] for x in by_series)
        part, part_root = checkpoint(_solve, *arguments, use_reentrant=False)
        solved, log_root = solved.index_copy(0, rows, part), log_root + part_root
    return solved, log_root


def _solve(
    common: Tensor,
    shared: Tensor,
    cluster: Tensor,
    slopes: Tensor,
    white: Tensor,
    seen: Tensor,
    columns: Tensor,
) -> tuple[Tensor, Tensor]:
    """An unseen cell gets a variance of one and no covariance, and so leaves the others alone."""
    both, eye = seen[:, :, None] & seen[:, None], identity(len(common), common)
    own = common + slopes[:, :, None] * slopes[:, None] + white.diag_embed()
    factor = torch.linalg.cholesky_ex(own.where(both, eye)).L
    precision = torch.cholesky_solve(eye, factor) * both  # cholesky_inverse has a wrong jvp
    # Woodbury's identity adds the shared path.
    root = torch.linalg.cholesky_ex(shared).L
    pooled, pull = (cluster_sums(x, cluster, len(root)) for x in (precision, precision @ columns))
    inner = torch.linalg.cholesky_ex(root.mT @ pooled @ root + eye).L
    path = root @ torch.cholesky_solve(root.mT @ pull, inner)
    log_root = half_log_det(factor).sum() + half_log_det(inner).sum()
    return precision @ (columns - path[cluster]), log_root
