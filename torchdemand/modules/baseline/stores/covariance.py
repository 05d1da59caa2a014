"""Solving with the covariance of series that share a path and have gaps of their own.

A series' own covariance is a level, a passing part and white noise, which a Kalman filter solves
with, plus a few random coefficients. The series of a cluster add one shared path, whose covariance
is a dense matrix over the periods. Woodbury's identity joins the three.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdemand.core.covariance import cluster_sums, half_log_det, identity
from torchdemand.core.threads import joined_across_threads
from torchdemand.core.transforms import ordinary_tensors

_NUMBERS = 1_000_000  # filtered at once, few enough to stay in the cache


@dataclass(frozen=True, eq=False)
class StoreCovariance:
    """Σ, ready to solve with. Build one with `of`. Columns are `[series, period, column]`."""

    gains: Tensor  # [3, period, series, 1] one over the error's variance, and both gains
    persistence: float
    random: Tensor  # [series, period, k] what the random coefficients take from the precision
    cluster: Tensor  # [series]
    shared: Tensor  # [cluster, period, period] the shared path's covariance, given the data
    half_log_det: Tensor  # [cluster]

    @classmethod
    def of(
        cls,
        white: Tensor,
        level: float,
        passing: float,
        persistence: float,
        loadings: Tensor,
        cluster: Tensor,
        shared: Tensor | None,
        dense: bool = False,
    ) -> "StoreCovariance":
        """All arguments are variances, but for `persistence` and `loadings`.

        Args:
            white: `[series, period]`, infinite where a cell is not seen.
            loadings: `[series, period, k]`, the columns of standard normal coefficients.
            shared: `[cluster, period, period]`, the prior's. Without it only `own_solve` works.
            dense: keep each series' precision, for `precisions`.
        """
        gains = _riccati(white, level, passing, persistence)
        solved = _filter(gains, persistence, loadings)
        factor = _factor_plus_identity(loadings.mT @ solved)
        random = torch.linalg.solve_triangular(factor, solved.mT, upper=False).mT
        inverse = gains[0, ..., 0]
        log_root = half_log_det(factor) - 0.5 * inverse.where(inverse > 0, 1).log().sum(0)
        own = cls(gains, persistence, random, cluster, white.new_zeros(0), log_root)
        if shared is None:
            return own

        precision, eye = torch.zeros_like(shared), identity(len(gains[0]), shared)
        if dense:
            precision.index_add_(0, cluster, own._own_precision)
        else:
            for part, _, solved in own.in_chunks(eye.expand(len(cluster), -1, -1)):
                precision.index_add_(0, part.cluster, solved)
        root = torch.linalg.cholesky_ex(shared).L
        factor = _factor_plus_identity(root.mT @ precision @ root)
        narrowed = torch.linalg.solve_triangular(factor, root.mT, upper=False)
        total = half_log_det(factor).index_add(0, cluster, log_root)
        whole = replace(own, shared=narrowed.mT @ narrowed, half_log_det=total)
        vars(whole).update({"_own_precision": own._own_precision} if dense else {})
        return whole

    def precisions(self) -> tuple[Tensor, Tensor]:
        """Σ⁻¹ summed over each cluster's pairs of series, and its block for each series."""
        own, pooled = self._own_precision, self.by_cluster(self._own_precision)
        return pooled - pooled @ self.shared @ pooled, own - own @ self.shared[self.cluster] @ own

    def own_solve(self, columns: Tensor) -> Tensor:
        """As `solve`, without the shared path."""
        solved = _filter(self.gains, self.persistence, columns)
        return solved.baddbmm_(self.random, self.random.mT @ columns, alpha=-1)

    def solve(self, columns: Tensor) -> Tensor:
        """Σ⁻¹ columns, which is zero in unseen cells. It has a gradient in the columns."""
        return _Solve.apply(columns, self)

    def solve_often(self, columns: Tensor) -> Tensor:
        """As `solve`. A small panel keeps each series' precision, in place of a loop over time."""
        is_large = self.gains[0].numel() * len(self.gains[0]) > _NUMBERS
        if is_large and "_own_precision" not in vars(self):
            return self.solve(columns)
        path = self.shared @ self.by_cluster(self._own_precision @ columns)
        return self._own_precision @ (columns - path[self.cluster])

    @cached_property
    def _own_precision(self) -> Tensor:
        with ordinary_tensors():
            eye = identity(len(self.gains[0]), self.gains)
            return self.own_solve(eye.expand(len(self.cluster), -1, -1)).contiguous()

    def by_cluster(self, values: Tensor) -> Tensor:
        """The sums over each cluster's series."""
        return cluster_sums(values, self.cluster, len(self.shared))

    def whitened(self, clusters: slice, columns: Tensor) -> Tensor:
        """Rows R, `[cluster, row, column]`, for which R'R = columns' Σ⁻¹ columns.

        `columns` has the series of these clusters alone, in order. No cluster gets more rows than
        there are columns, so that later work does not grow with the stores or the periods.
        """
        part = self._take(self.members(clusters))
        part = replace(part, cluster=part.cluster - clusters.start, shared=self.shared[clusters])
        series, periods, count = columns.shape
        if series > len(part.shared) or count <= periods:
            return root_of(part.gram(columns))
        eye = identity(periods, columns).expand(series, -1, -1)
        return root_of(part.gram(eye)) @ part.by_cluster(columns)

    def members(self, clusters: slice) -> Tensor:
        return ((self.cluster >= clusters.start) & (self.cluster < clusters.stop)).nonzero()[:, 0]

    def gram(self, columns: Tensor) -> Tensor:
        """columns' Σ⁻¹ columns, by cluster."""
        pull = columns.new_zeros(len(self.shared), *columns.shape[1:])
        gram = columns.new_zeros(len(self.shared), columns.shape[2], columns.shape[2])
        for part, piece, solved in self.in_chunks(columns):
            pull.index_add_(0, part.cluster, solved)
            gram.index_add_(0, part.cluster, piece.mT @ solved)
        return gram - pull.mT @ self.shared @ pull

    def in_chunks(self, columns: Tensor) -> Iterator[tuple["StoreCovariance", Tensor, Tensor]]:
        """For a few series at a time: their covariance, their columns and `own_solve` of those."""
        size = max(_NUMBERS // columns[0].numel(), 1)
        for first in range(0, len(columns), size):
            part, piece = self._take(slice(first, first + size)), columns[first : first + size]
            yield part, piece, part.own_solve(piece)

    def _take(self, series: Tensor | slice) -> "StoreCovariance":
        gains, random = self.gains[:, :, series], self.random[series]
        return replace(self, gains=gains, random=random, cluster=self.cluster[series])


@dataclass(frozen=True, eq=False)
class LoneCovariance:
    """As `StoreCovariance`, where each series is a cluster of its own."""

    precision: Tensor  # [series, period, period]
    half_log_det: Tensor

    @classmethod
    def of(cls, white: Tensor, shared: Tensor) -> "LoneCovariance":
        def inverted(root: Tensor, shared: Tensor) -> tuple[Tensor, Tensor]:
            factor = _factor_plus_identity((shared * root[:, None]).mul_(root[..., None]))
            # Twice as fast as `cholesky_inverse`.
            half = torch.linalg.solve_triangular(factor, root.diag_embed(), upper=False)
            return half.mT @ half, half_log_det(factor) - root.where(root > 0, 1).log().sum(1)

        return cls(*joined_across_threads(inverted, white.rsqrt(), shared))

    @property
    def cluster(self) -> Tensor:
        return torch.arange(len(self.precision), device=self.precision.device)

    def precisions(self) -> tuple[Tensor, Tensor]:
        return self.precision, self.precision

    def solve(self, columns: Tensor) -> Tensor:
        return self.precision @ columns

    solve_often = solve

    def by_cluster(self, values: Tensor) -> Tensor:
        return values

    def members(self, clusters: slice) -> Tensor:
        return self.cluster[clusters]

    def whitened(self, clusters: slice, columns: Tensor) -> Tensor:
        if columns.shape[2] > columns.shape[1]:
            return root_of(self.precision[clusters]) @ columns
        return root_of(columns.mT @ self.precision[clusters] @ columns)


class _Solve(torch.autograd.Function):
    """Σ⁻¹ is symmetric, so the gradient is another solve."""

    @staticmethod
    def forward(ctx: Any, columns: Tensor, covariance: StoreCovariance) -> Tensor:
        ctx.covariance = covariance
        path = covariance.shared @ covariance.by_cluster(covariance.own_solve(columns))
        return covariance.own_solve(columns - path[covariance.cluster])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.covariance.solve(grad), None


def _riccati(white: Tensor, step: float, passing: float, persistence: float) -> Tensor:
    """The filter's gains. The level starts at zero, and the passing part is stationary."""
    of_level = of_both = torch.zeros_like(white[:, 0])
    of_passing, gains = of_level + passing, []
    for noise in white.T:
        with_level, with_passing = of_level + of_both, of_both + of_passing
        inverse = 1 / (with_level + with_passing + noise)
        to_level, to_passing = with_level * inverse, with_passing * inverse
        gains.append(torch.stack([inverse, to_level, to_passing]))
        of_level = of_level - to_level * with_level + step
        of_both = persistence * (of_both - to_level * with_passing)
        of_passing = passing + persistence**2 * (of_passing - to_passing * with_passing - passing)
    return torch.stack(gains, 1)[..., None]


def _filter(gains: Tensor, persistence: float, columns: Tensor) -> Tensor:
    """V⁻¹ columns for level + passing + white, by the filter and Koopman's smoother."""
    solved = columns.transpose(0, 1).clone(memory_format=torch.contiguous_format)
    steps = list(zip(solved, *gains, strict=True))
    level, passing = solved.new_zeros(2, *solved.shape[1:])
    for error, _, to_level, to_passing in steps:
        error.sub_(level).sub_(passing)
        level.addcmul_(to_level, error)
        passing.addcmul_(to_passing, error).mul_(persistence)
    level, passing = level.zero_(), passing.zero_()
    for error, inverse, to_level, to_passing in reversed(steps):
        error.mul_(inverse).addcmul_(to_level, level, value=-1)
        error.addcmul_(to_passing, passing, value=-1)
        level.add_(error)
        passing.add_(error).mul_(persistence)
    return solved.transpose(0, 1)


def _factor_plus_identity(matrix: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(matrix + identity(matrix.shape[-1], matrix)).L


def root_of(gram: Tensor) -> Tensor:
    """R with R'R = gram, which may be singular."""
    values, vectors = torch.linalg.eigh(gram)
    return (vectors * values.clamp_min(0).sqrt()[..., None, :]).mT
