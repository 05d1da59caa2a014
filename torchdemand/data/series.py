"""Columns as time series: their logs, their gaps and their lags."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean

#: A smaller change in log price is rounding, as in revenue over units in float32.
LOG_PRICE_ROUNDING = 1e-6


def log_prices(panel: Panel, name: str) -> np.ndarray:
    """`[series, period]`, with NaN where the price is missing."""
    remedy = "Blank those prices, or drop the rows."
    panel.reject(name, panel.numbers(name) <= 0, "is zero or negative", remedy)
    return np.log(panel.array(name))


def mean_log_prices(panel: Panel, name: str) -> np.ndarray:
    """Each series' mean log price, as `[series, 1]`."""
    prices = log_prices(panel, name)
    return masked_mean(prices, ~np.isnan(prices))[:, None]


def price_varies(logs: np.ndarray) -> np.ndarray:
    """Whether log prices vary along the last axis, apart from those that are missing."""
    return np.fmax.reduce(logs, -1) - np.fmin.reduce(logs, -1) > LOG_PRICE_ROUNDING


def log_target(panel: Panel, name: str, mask_zeros: bool) -> np.ndarray:
    """A target that is safe to log, in row order, with NaN where it is missing."""
    values = panel.numbers(name)
    values = np.where(values == 0, np.nan, values) if mask_zeros else values
    problem = "is negative" if mask_zeros else "is zero or negative"
    panel.reject(name, values <= 0, problem, "A log target must be positive: blank those values.")
    return values


def carried_forward(values: np.ndarray) -> np.ndarray:
    """Fill each series' missing periods with its last value, or before that with its first."""
    return pd.DataFrame(values.T).ffill().bfill().to_numpy().T


def filled_log_prices(panel: Panel, name: str) -> Tensor:
    """`[series, period]` log prices in float64, `carried_forward`. Gradients reach the column."""
    log_prices(panel, name)
    prices = panel.to(torch.float64)[name]
    known = ~prices.isnan().cpu().numpy()
    periods = np.where(known, np.arange(panel.shape[1]), known.argmax(1)[:, None])
    return prices.gather(1, panel.tensor(np.maximum.accumulate(periods, 1))).log()


def periods_after(cells: np.ndarray) -> np.ndarray:
    """The periods that come just after the flagged ones."""
    return np.pad(cells[:, :-1], ((0, 0), (1, 0)))


def consecutive(known: np.ndarray) -> np.ndarray:
    """Where a period and the one before it are both known."""
    return known & periods_after(known)
