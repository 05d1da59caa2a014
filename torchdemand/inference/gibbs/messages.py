"""Gaussian belief propagation on a tree prior.

A message is a likelihood exp(linear'x - x' precision x / 2) of the nodes x of one level. With x =
centre + scale z for a standard normal z, the level integrates out in closed form, and leaves a
message about its centre. All tensors may have extra leading axes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemand.core.covariance import half_log_det
from torchdemand.inference.gibbs.conjugate import draw_gaussian, normal_like
from torchdemand.priors.nesting import Nesting


class DiagonalMessage(NamedTuple):
    """A message whose precision is diagonal, and has the shape of the nodes."""

    precision: Tensor
    linear: Tensor

    def integrate(self, scale: Tensor) -> tuple["DiagonalMessage", Tensor]:
        """Integrate the nodes out: the message about their centre, and the log of its constant."""
        variance = scale.square()
        shrink = (self.precision * variance).add_(1).reciprocal_()
        linear = self.linear * shrink
        log_factor = linear * self.linear * variance + shrink.log()
        return DiagonalMessage(self.precision * shrink, linear), 0.5 * log_factor

    def up(self, nesting: Nesting) -> "DiagonalMessage":
        """Multiply the messages of each parent's children."""
        return DiagonalMessage(nesting.up(self.precision), nesting.up(self.linear))

    def at(self, x: Tensor) -> Tensor:
        """The log likelihood at `x`."""
        return x * (self.linear - 0.5 * self.precision * x)

    def draw(self, centre: Tensor, scale: Tensor) -> Tensor:
        """Draw the nodes from their posterior under the prior N(centre, scale²)."""
        weight = scale**-2
        total, linear = self.precision + weight, self.linear + centre * weight
        return (linear + normal_like(linear) * total.sqrt()) / total


class RowMessage(NamedTuple):
    """As `DiagonalMessage`, with a full precision `[row, column, column]` for each row."""

    precision: Tensor
    linear: Tensor

    def integrate(self, scale: Tensor) -> tuple["RowMessage", Tensor]:
        scaled = scale[..., None] * torch.cat([self.precision, self.linear[..., None]], -1)
        inner = scaled[..., :-1] * scale[..., None, :]
        inner.diagonal(dim1=-2, dim2=-1).add_(1)
        factor = torch.linalg.cholesky_ex(inner).L
        white = torch.linalg.solve_triangular(factor, scaled, upper=False)
        used = white.mT @ white
        log_factor = 0.5 * used[..., -1, -1].sum(-1) - half_log_det(factor).sum(-1)
        precision, linear = self.precision - used[..., :-1, :-1], self.linear - used[..., :-1, -1]
        return RowMessage(precision, linear), log_factor

    def up(self, nesting: Nesting) -> "RowMessage":
        precision = nesting.up_along(0, self.precision, -3)
        precision = nesting.up_along(1, nesting.up_along(1, precision, -2), -1)
        return RowMessage(precision, nesting.up(self.linear))

    def at(self, x: Tensor) -> Tensor:
        pulled = (self.precision * x.expand_as(self.linear)[..., None, :]).sum(-1)
        return (x * (self.linear - 0.5 * pulled)).sum((-2, -1))

    def draw(self, centre: Tensor, scale: Tensor) -> Tensor:
        weight = (scale**-2).expand_as(self.linear)
        return draw_gaussian(self.precision + weight.diag_embed(), self.linear + centre * weight)


Message = DiagonalMessage | RowMessage


def message(precision: Tensor, slope: Tensor, at: Tensor) -> Message:
    """The message with this precision for each row, whose log has the gradient `slope` at `at`."""
    linear = slope + (precision @ at[..., None])[..., 0]
    if at.shape[-1] == 1:
        return DiagonalMessage(precision[..., 0], linear)
    return RowMessage(precision, linear)
