"""The domain of covariance matrices."""

import math

import torch
from torch import Tensor, nn
from torch.distributions import biject_to, constraints, transform_to

from torchdemand.core.domain import DomainTransform


def half_log_det(factor: Tensor) -> Tensor:
    """Half the log determinant of a matrix, from its Cholesky factor."""
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class PositiveDefinite(nn.Module):
    """Covariance matrices LL', where `raw` holds L with the log of its diagonal.

    The upper triangle of `raw` is unused, and is there so that raw and value have one shape.
    `log_jacobian` gives it a standard normal density, which does not affect the value's
    distribution.
    """

    kind = "covariance"

    def constrain(self, raw: Tensor) -> Tensor:
        factor = raw.tril(-1) + raw.diagonal(dim1=-2, dim2=-1).exp().diag_embed()
        return factor @ factor.mT

    def unconstrain(self, value: Tensor) -> Tensor:
        factor = torch.linalg.cholesky(value)
        return factor.tril(-1) + factor.diagonal(dim1=-2, dim2=-1).log().diag_embed()

    def log_jacobian(self, raw: Tensor) -> Tensor:
        powers = torch.arange(raw.shape[-1] + 1, 1, -1, dtype=raw.dtype, device=raw.device)
        diagonal = powers * raw.diagonal(dim1=-2, dim2=-1) + math.log(2)
        return diagonal.diag_embed() - 0.5 * raw.triu(1) ** 2


class CovarianceConstraint(constraints.Constraint):
    """Positive definiteness as a torch constraint, with `PositiveDefinite` as its transform."""

    event_dim = 2
    domain = PositiveDefinite()

    def check(self, value: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(value).info == 0


@biject_to.register(CovarianceConstraint)
@transform_to.register(CovarianceConstraint)
class _CovarianceTransform(DomainTransform):
    domain = constraints.independent(constraints.real, 2)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.map.log_jacobian(x).sum((-2, -1))


def cluster_sums(values: Tensor, cluster: Tensor, clusters: int) -> Tensor:
    return values.new_zeros(clusters, *values.shape[1:]).index_add(0, cluster, values)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
