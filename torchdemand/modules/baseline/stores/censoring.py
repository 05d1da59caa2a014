"""Periods in which the shelf ran empty, so that demand was at least what was sold."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.normal import HALF_LOG_2PI
from torchdemand.data.panel import Panel
from torchdemand.errors import listing, warn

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


def set_ceilings(term: Any, panel: Panel) -> None:
    """Find a baseline's `ceiling`, under normal errors and with no column for what sold out."""
    name = term.likelihood.target
    if term.sold_out is not None or not term.is_normal:
        return
    term.ceiling.copy_(torch.from_numpy(found := ceilings(panel.array(name)))[:, None])
    if np.isfinite(found).any():
        labels = listing(np.array(panel.series, dtype=object)[np.isfinite(found)])
        warn(
            f"Column {name!r} piles up at its highest value for {labels}, in "
            f"{censored(term, panel).sum()} rows. Those count as sold out, so that demand was at "
            "least that. To say which periods were, name a column of 0 and 1 as sold_out=.",
            checked=True,
        )


def censored(term: Any, panel: Panel) -> np.ndarray:
    name, column = term.likelihood.target, term.sold_out
    if name not in panel.columns:
        return np.zeros(panel.shape, dtype=bool)
    if column is None or column not in panel.columns:
        return panel.array(name) >= term.ceiling.double().cpu().numpy() * (1 - 1e-6)
    flags = np.nan_to_num(panel.numbers(column))
    odd = (flags != 0) & (flags != 1)
    panel.reject(column, odd, "is neither 0 nor 1", "Put 1 where the shelf ran empty.")
    return panel.spread(flags == 1, False)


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
