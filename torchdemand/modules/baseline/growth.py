"""A smooth curve through each series' sales, to which the rest of the model is proportional."""

from typing import Any

import numpy as np
from torch import Tensor, nn

from torchdemand.core.component import constant

FADE_YEARS = 0.5  # how long a trend goes on past the data
_LARGEST_LOG = 2.5
_MOST_FURTHER = 0.25  # in log size, for a trend that is `tamed`
_SLIGHT = 0.35  # a smaller change in log size matters little, and is mostly noise


def faded(
    years: Tensor, first: Tensor | float, last: Tensor | float, fade: Any = FADE_YEARS
) -> Tensor:
    """Time for a damped trend: unchanged from `first` to `last`, and levelling off outside."""
    inside = years.clamp_min(first).clamp_max(last)
    return inside + fade * ((years - inside) / fade).tanh()


class Growth(nn.Module):
    """size[s, t] = exp(a quadratic in time), with a mean of one over the series' data.

    `values` is `[series, period]`. A series that is short, or not mostly positive, gets a constant.
    A change in log size below `slight` is mostly ignored. A `tamed` trend fades the sooner the
    steeper it is.
    """

    coefficients: Tensor
    span: Tensor

    def __init__(
        self, values: np.ndarray, years: np.ndarray, slight: float = _SLIGHT, tamed: bool = False
    ) -> None:
        super().__init__()
        self.tamed = tamed
        coefficients, span = np.zeros((3, len(values), 1)), np.zeros((2, len(values), 1))
        for series, row in enumerate(values):
            sold = row > 0
            if sold.sum() > 0.8 * (~np.isnan(row)).sum() and not (row < 0).any():
                span[:, series, 0] = years[sold][[0, -1]]
                coefficients[:, series, 0] = _quadratic(np.log(row[sold]), years[sold], slight)
        self.register_buffer("coefficients", constant(coefficients))
        self.register_buffer("span", constant(span))

    def forward(self, years: Tensor) -> Tensor:
        level, slope, curvature = self.coefficients
        inside, fade = years.clamp(*self.span), FADE_YEARS
        if self.tamed:
            fade = fade / (1 + (slope + 2 * curvature * inside).abs() * fade / _MOST_FURTHER)
        onward = faded(years, self.span[0], self.span[1], fade)
        logs = level + slope * onward + curvature * inside * (2 * onward - inside)
        return logs.clamp(-_LARGEST_LOG, _LARGEST_LOG).exp()


def _quadratic(logs: np.ndarray, years: np.ndarray, slight: float) -> np.ndarray:
    """The trend's coefficients, net of yearly waves. A slope needs over a year, curvature two."""
    degree = int(np.searchsorted([1.25, 2.25], np.ptp(years)))
    powers = np.vander(years, degree + 1, increasing=True)
    angles = 2 * np.pi * np.outer(years, [1, 2])
    design = np.c_[powers, np.sin(angles), np.cos(angles)]
    if len(years) < 2 * design.shape[1]:
        return np.zeros(3)
    found = np.linalg.lstsq(design, logs, rcond=1e-6)[0][: degree + 1]
    change = np.ptp(powers @ found)
    found *= change**4 / (change**4 + slight**4)
    found[0] -= np.log(np.exp(powers @ found).mean())
    return np.pad(found, (0, 2 - degree))
