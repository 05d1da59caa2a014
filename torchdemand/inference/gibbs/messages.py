"""Gaussian likelihoods exp(linear'x - x' precision x / 2) on one level of a tree prior.

With x = centre + scale z for standard normal z, a level integrates out in closed form, and leaves a
likelihood of the same kind on its centre. All tensors may have extra leading axes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemand.core.covariance import half_log_det
from torchdemand.inference.gibbs.conjugate import gaussian, normal_like
from torchdemand.priors.nesting import Nesting


class Elementwise(NamedTuple):
    """Independent across nodes."""

    precision: Tensor
    linear: Tensor

    def integrate(self, scale: Tensor) -> tuple["Elementwise", Tensor]:
        """The likelihood of the centre, and the log of the factor left over."""
        variance = scale.square()
        shrink = (self.precision * variance).add_(1).reciprocal_()
        linear = self.linear * shrink
        left = linear * self.linear * variance + shrink.log()
        return Elementwise(self.precision * shrink, linear), 0.5 * left

    def up(self, nesting: Nesting) -> "Elementwise":
        return Elementwise(nesting.up(self.precision), nesting.up(self.linear))

    def at(self, x: Tensor) -> Tensor:
        return x * (self.linear - 0.5 * self.precision * x)

    def draw(self, centre: Tensor, scale: Tensor) -> Tensor:
        weight = scale**-2
        total, linear = self.precision + weight, self.linear + centre * weight
        return (linear + normal_like(linear) * total.sqrt()) / total


class RowWise(NamedTuple):
    """Independent across rows only: `precision` is `[row, column, column]`."""

    precision: Tensor
    linear: Tensor

    def integrate(self, scale: Tensor) -> tuple["RowWise", Tensor]:
        scaled = scale[..., None] * torch.cat([self.precision, self.linear[..., None]], -1)
        inner = scaled[..., :-1] * scale[..., None, :]
        inner.diagonal(dim1=-2, dim2=-1).add_(1)
        factor = torch.linalg.cholesky_ex(inner).L
        white = torch.linalg.solve_triangular(factor, scaled, upper=False)
        used = white.mT @ white
        left = 0.5 * used[..., -1, -1].sum(-1) - half_log_det(factor).sum(-1)
        return RowWise(self.precision - used[..., :-1, :-1], self.linear - used[..., :-1, -1]), left

    def up(self, nesting: Nesting) -> "RowWise":
        precision = nesting.up_along(0, self.precision, -3)
        return RowWise(
            nesting.up_along(1, nesting.up_along(1, precision, -2), -1), nesting.up(self.linear)
        )

    def at(self, x: Tensor) -> Tensor:
        pulled = (self.precision * x.expand_as(self.linear)[..., None, :]).sum(-1)
        return (x * (self.linear - 0.5 * pulled)).sum((-2, -1))

    def draw(self, centre: Tensor, scale: Tensor) -> Tensor:
        weight = (scale**-2).expand_as(self.linear)
        return gaussian(self.precision + weight.diag_embed(), self.linear + centre * weight)


Message = Elementwise | RowWise


def message(precision: Tensor, slope: Tensor, at: Tensor) -> Message:
    """The likelihood with this row-wise precision, and this gradient at a point."""
    linear = slope + (precision @ at[..., None])[..., 0]
    return (
        Elementwise(precision[..., 0], linear) if at.shape[-1] == 1 else RowWise(precision, linear)
    )
