"""Griddy Gibbs, with a Metropolis correction that removes the grid's error."""

import torch
from torch import Tensor

from torchdemand.core import random

_FLOOR = 1e-6  # every cell keeps some mass, or a chain could never leave an empty one


def griddy(log_heights: Tensor, current: Tensor) -> tuple[Tensor, Tensor]:
    """Propose a point of (0, 1) from equal cells with these heights, along the last axis.

    Also returns the Hastings correction: the log ratio of proposal densities, current over new.
    """
    cells = log_heights.shape[-1]
    mass = log_heights.nan_to_num(-1e30).softmax(-1) + _FLOOR
    cumulative = mass.cumsum(-1)
    level = random.rand_like(cumulative[..., :1]) * cumulative[..., -1:]
    new = (cumulative < level).sum(-1, keepdim=True).clamp_max(cells - 1)
    old = (current[..., None] * cells).long().clamp(0, cells - 1)
    correction = (mass.gather(-1, old) / mass.gather(-1, new))[..., 0].log()
    return (new[..., 0] + random.rand_like(current)) / cells, correction


def midpoints(cells: int, like: Tensor) -> Tensor:
    return (torch.arange(cells, dtype=like.dtype, device=like.device) + 0.5) / cells
