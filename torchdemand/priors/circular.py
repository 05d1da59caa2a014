"""The uniform prior on a circle."""

from typing import Any

import torch
from torch import Tensor

from torchdemand.core.distributions import Flat
from torchdemand.core.domain import Box
from torchdemand.core.param import Param
from torchdemand.core.prior import JointPrior


class Circular(JointPrior):
    """The prior of a parameter with a `period`. It has no bounds, so samplers can wrap around."""

    def setup(self, param: Param) -> None:
        self.period, self.shape = param.period, param.shape

    def distribution_on(self, domain: Box) -> Flat:
        return _UniformAngle(domain, torch.full_like(domain.lower, self.period or 1.0))

    def domain_and_start(self) -> tuple[Box, Tensor]:
        start = torch.zeros(self.shape, dtype=torch.float64, device="cpu")
        return Box(start - torch.inf, start + torch.inf), start


class _UniformAngle(Flat):
    """A flat density whose draws are uniform over one period, which `start` holds."""

    def sample(self, sample_shape: Any = ()) -> Tensor:
        period = super().sample(sample_shape)
        return period * torch.rand_like(period)
