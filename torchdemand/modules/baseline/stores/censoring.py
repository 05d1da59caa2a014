"""Periods in which the shelf ran empty, so that demand was at least what was sold."""

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.normal import HALF_LOG_2PI

_LEAST_ROWS, _LEAST_SHARE = 5, 0.03
_NEIGHBOURS, _TIMES = 5, 3
LEAST_WEIGHT = 1e-4


def ceilings(units: np.ndarray) -> np.ndarray:
    """`[series]`: a greatest value at which sales pile up, or infinity where there is none.

    A slow seller's counts repeat too, but then the values below the greatest repeat more.
    """
    found = np.full(len(units), np.inf)
    for series, row in enumerate(units):
        values, counts = np.unique(row[row > 0], return_counts=True)
        if len(values) > _NEIGHBOURS:
            below = counts[-1 - _NEIGHBOURS : -1].max()
            if counts[-1] >= max(_LEAST_ROWS, _LEAST_SHARE * counts.sum(), _TIMES * below):
                found[series] = values[-1]
    return found


def stand_ins(margin: Tensor) -> Tensor:
    """Normal observations that stand for censored ones, by Laplace's method.

    `margin` is how many standard deviations the fitted mean lies above what was sold. The
    log-likelihood log Φ(margin) is matched in its slope and curvature by the mean, and in its slope
    by the noise. Stacked, the results are the stand-in's margin, its weight, and how many
    observations it counts as for the noise.
    """
    margin = margin.clamp(-6, 6)
    hazard = (-0.5 * margin**2 - HALF_LOG_2PI - torch.special.log_ndtr(margin)).exp()
    weight = (hazard * (hazard + margin)).clamp_min(LEAST_WEIGHT)
    step = hazard / weight
    return torch.stack([margin + step, weight, hazard * (step + margin)])


def drawn_margins(margin: Tensor) -> Tensor:
    """Draws of how far demand lay above what was sold, in standard deviations."""
    margin = margin.clamp_min(-6)
    tail = torch.special.ndtr(margin) * (1 - torch.rand_like(margin))
    return margin - torch.special.ndtri(tail).clamp_max(6)
