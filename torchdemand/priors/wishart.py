"""The inverse Wishart prior on a covariance matrix."""

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from torchdemand.core import random
from torchdemand.core.component import constant
from torchdemand.core.covariance import CovarianceConstraint, PositiveDefinite, half_log_det
from torchdemand.core.param import Param
from torchdemand.core.prior import JointPrior


class InverseWishart(JointPrior):
    """Density `∝ |Σ|^(-(df + p + 1) / 2) exp(-tr(scale Σ⁻¹) / 2)`, for a `[p, p]` covariance.

    Its mean is `scale / (df - p - 1)`.

    Args:
        df: the degrees of freedom, above `p - 1`. More make it tighter.
        scale: a matrix, its diagonal, or a multiple of the identity, in internal units.
    """

    scale: Tensor

    def __init__(self, df: float, scale: Any = 1.0) -> None:
        super().__init__(relative=True)
        self.df = df
        self.register_buffer("scale", constant(scale))

    def setup(self, param: Param) -> None:
        if len(param.shape) != 2 or not param.shape[0] == param.shape[1] < self.df + 1:
            raise ValueError(
                "InverseWishart needs a square parameter, and df above its size less one."
            )
        if self.scale.dim() < 2:
            self.scale = self.scale.expand(param.shape[0]).diag_embed()
        if self.scale.shape != param.shape or torch.linalg.cholesky_ex(self.scale).info:
            raise ValueError(
                f"InverseWishart's scale must be positive definite, of shape {tuple(param.shape)}."
            )

    def distribution(self) -> TorchDistribution:
        return InverseWishartDistribution(self.df, self.scale)

    def domain_and_start(self) -> tuple[PositiveDefinite, Tensor]:
        return PositiveDefinite(), self.scale / self.df


class InverseWishartDistribution(TorchDistribution):
    """The distribution itself, batched over the leading axes of `scale`. Torch has none."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = CovarianceConstraint()

    def __init__(self, df: float, scale: Tensor) -> None:
        self.df, self.root = df, torch.linalg.cholesky_ex(scale).L
        super().__init__(scale.shape[:-2], scale.shape[-2:], validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        size, factor = value.shape[-1], torch.linalg.cholesky_ex(value).L
        of_value, of_scale = half_log_det(factor), half_log_det(self.root)
        trace = torch.linalg.solve_triangular(factor, self.root, upper=False).square().sum((-2, -1))
        gamma = sum(math.lgamma((self.df - j) / 2) + j / 2 * math.log(math.pi) for j in range(size))
        constant_part = self.df * (of_scale - size / 2 * math.log(2))
        return constant_part - (self.df + size + 1) * of_value - trace / 2 - gamma

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw by Bartlett's decomposition."""
        shape = self._extended_shape(sample_shape)
        normal = random.randn(shape, dtype=self.root.dtype, device=self.root.device)
        degrees = self.df - torch.arange(normal.shape[-1], dtype=normal.dtype, device=normal.device)
        chi = (2 * random.standard_gamma((degrees / 2).expand(normal.shape[:-1]))).sqrt()
        lower = normal.tril(-1) + chi.diag_embed()
        half = torch.linalg.solve_triangular(lower, self.root.mT, upper=False)
        return half.mT @ half
