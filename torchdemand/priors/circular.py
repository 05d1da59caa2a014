"""The uniform prior on a circle."""

from typing import Any

import torch
from torch import Tensor

from torchdemand.core.distributions import Flat
from torchdemand.core.domain import Box
from torchdemand.core.param import Param
from torchdemand.core.prior import Prior


class Circular(Prior):
    """For a parameter with a `period`. It is left unbounded, so that samplers can go round."""

    def setup(self, param: Param) -> None:
        self.period, self.shape = param.period, param.shape

    def _law(self, box: Box) -> Flat:
        return _Round(box, torch.full_like(box.lower, self.period or 1.0))

    def _own_domain(self) -> tuple[Box, Tensor]:
        start = torch.zeros(self.shape, dtype=torch.float64, device="cpu")
        return Box(start - torch.inf, start + torch.inf), start


class _Round(Flat):
    def sample(self, sample_shape: Any = ()) -> Tensor:
        period = super().sample(sample_shape)
        return period * torch.rand_like(period)
