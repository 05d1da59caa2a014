"""Coordinates without a funnel, for normal coefficients that cannot be integrated out.

Where a prior's scale is learned, the joint density grows without bound as it shrinks, and a sampler
that moves the coefficients themselves sticks there. So each is measured from its conditional mean,
in its conditional standard deviations, under a normal approximation to its likelihood with all
else fixed (Kleppe's dynamic rescaling). That is exact for any approximation. With a good
one, the mode in these coordinates is close to the scales' marginal mode.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr

from torchdemand.core.normal import above, inverse_log_ndtr
from torchdemand.core.param import Param


class Rescaling(NamedTuple):
    """The approximation exp(linear x - precision x² / 2), for each element of `param`."""

    param: Param
    precision: Tensor
    linear: Tensor

    def value(self, z: Tensor) -> Tensor:
        (centre, width), signs = self._conditional(), self.param.signs
        if signs is None:
            return centre + width * z
        z = torch.where(signs == 0, z, signs * above(-signs * centre / width, z))
        return (centre + width * z).clamp(self.param.domain.lower, self.param.domain.upper)

    def position(self, value: Tensor) -> Tensor:
        """The inverse of `value`."""
        (centre, width), signs = self._conditional(), self.param.signs
        z = (value - centre) / width
        if signs is None:
            return z
        beyond = log_ndtr(-signs * z) - log_ndtr(signs * centre / width)
        return torch.where(signs == 0, z, -inverse_log_ndtr(beyond.clamp_max(-1e-6)))

    def log_jacobian(self, z: Tensor, value: Tensor) -> Tensor:
        (centre, width), signs = self._conditional(), self.param.signs
        if signs is None:
            return width.log().expand_as(z)
        cut = log_ndtr(signs * centre / width) + 0.5 * (((value - centre) / width) ** 2 - z**2)
        return width.log() + signs.abs() * cut

    def _conditional(self) -> tuple[Tensor, Tensor]:
        loc, scale = self.param.moments()
        width = scale * (1 + self.precision * scale**2).rsqrt()
        return loc + width**2 * (self.linear - self.precision * loc), width
