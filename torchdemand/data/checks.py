"""Checks on data that is usable but may not support what is asked of it."""

import numpy as np
import pandas as pd

from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import warn

_MAX_INFLATION = 10.0


def collinear(columns: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Which of `[column, series, period]` the others explain, by a variance inflation above 10."""
    centred = (columns - masked_mean(columns, seen)[..., None])[:, seen]
    norm = np.linalg.norm(centred, axis=1, keepdims=True)
    standard = centred / np.where(norm > 0, norm, 1)
    correlation = standard @ standard.T
    np.fill_diagonal(correlation, 1 + 1e-9)
    return np.linalg.inv(correlation).diagonal() > _MAX_INFLATION


def warn_if_far(training: Panel, new: Panel, columns: list[str], by_series: bool = True) -> None:
    """Warn about values that lie outside a series' training range by more than its width."""
    found = []
    for name in columns:
        seen, values = (
            p.array(name) if by_series else p.numbers(name)[None] for p in (training, new)
        )
        low = np.fmin.reduce(seen, axis=1, keepdims=True)
        high = np.fmax.reduce(seen, axis=1, keepdims=True)
        excess = np.fmax(values - high, low - values) - (high - low)
        far = excess > 1e-9 * np.abs(high)
        if far.any():
            series, period = np.unravel_index(np.where(far, excess, 0).argmax(), far.shape)
            found.append(
                f"{name!r} ({values[series, period]:.4g} against {low[series, 0]:.4g} to "
                f"{high[series, 0]:.4g}; {far.sum()} row(s))"
            )
    if found:
        warn(
            f"Far outside the training range: {', '.join(found)}. These predictions are "
            "extrapolation; check the units."
        )


def log_prices(panel: Panel, name: str) -> np.ndarray:
    """`[series, period]`, with NaN where the price is missing."""
    remedy = "Blank those prices, or drop the rows."
    panel.reject(name, panel.numbers(name) <= 0, "is zero or negative", remedy)
    return np.log(panel.array(name))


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


def consecutive(known: np.ndarray) -> np.ndarray:
    """Where a period and the one before it are both known."""
    return known & np.pad(known[:, :-1], ((0, 0), (1, 0)))
