"""The two layouts of the error precision: a matrix per group, or one across all groups."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdemand.core.covariance import half_log_det
from torchdemand.modules.var.regression import Regression
from torchdemand.penalties import L1, Fusion


@dataclass(frozen=True)
class Within:
    """Errors correlated only within a group. Ω is `[..., group, variable, variable]`."""

    data: Regression

    @property
    def count(self) -> Tensor:
        return self.data.count

    def squares(self, b: Tensor) -> Tensor:
        """The residuals' cross products E'E."""
        errors = self._residuals(b)
        return errors.mT @ errors

    def gradient(self, omega: Tensor) -> Callable[[Tensor], Tensor]:
        """The loss's gradient in B at this Ω, as a function of B."""
        doubled, gram, cross = 2 * omega, self.data.gram, self.data.cross
        return lambda b: doubled @ (b @ gram - cross)

    def curvature(self, omega: Tensor) -> float:
        """A Lipschitz constant of that gradient."""
        errors, regressors = (torch.linalg.eigvalsh(x)[..., -1] for x in (omega, self.data.gram))
        return 2 * float((errors * regressors).max())

    def blocks(self, omega: Tensor) -> Tensor:
        """Each group's diagonal block of Ω."""
        return omega

    def prox(self, fusion: Fusion, sparsity: L1, omega: Tensor, step: float) -> Tensor:
        return sparsity.prox(fusion.prox(omega, step), step)

    def loss(self, b: Tensor, omega: Tensor) -> Tensor:
        """tr(Ω E'E) - N log|Ω| for each replicate, or infinity if Ω is not positive definite."""
        factor, failed = torch.linalg.cholesky_ex(omega)
        each = (omega * self.squares(b)).sum((-2, -1)) - 2 * self.count * half_log_det(factor)
        return each.masked_fill(failed > 0, torch.inf).sum(-1)

    def _residuals(self, b: Tensor) -> Tensor:
        return self.data.residuals(b)


class Across(Within):
    """Errors correlated across groups too, on the periods that all groups share.

    Ω is `[..., 1, group and variable, group and variable]`.
    """

    @property
    def count(self) -> Tensor:
        return self.data.count[:1]

    def gradient(self, omega: Tensor) -> Callable[[Tensor], Tensor]:
        groups = len(self.data.count)

        def gradient(b: Tensor) -> Tensor:
            weighted = (self._residuals(b) @ omega)[..., 0, :, :].mT
            return -2 * weighted.unflatten(-2, (groups, -1)) @ self.data.x

        return gradient

    def blocks(self, omega: Tensor) -> Tensor:
        groups = len(self.data.count)
        split = omega[..., 0, :, :].unflatten(-1, (groups, -1)).unflatten(-3, (groups, -1))
        return split.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)

    def prox(self, fusion: Fusion, sparsity: L1, omega: Tensor, step: float) -> Tensor:
        fused = omega.clone(memory_format=torch.contiguous_format)
        self.blocks(fused).copy_(fusion.prox(self.blocks(omega), step))
        return sparsity.prox(fused, step)

    def _residuals(self, b: Tensor) -> Tensor:
        return self.data.residuals(b).transpose(-3, -2).flatten(-2)[..., None, :, :]
