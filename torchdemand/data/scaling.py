"""Scales learned from training data, so that priors and optimisers see numbers near one."""

from typing import Any

import numpy as np


def masked_mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """The mean over the last axis of the flagged cells, and zero where there are none."""
    return np.where(where, values, 0.0).sum(-1) / np.maximum(where.sum(-1), 1)


def series_scales(magnitude: np.ndarray, size: np.ndarray) -> np.ndarray:
    """A scale per series for one column, from its `magnitude` in each (zero where unused).

    Spend grows with a region's size; a price or a rating point does not. The scale is a constant
    or a constant times `size`, whichever leaves the series more alike. It is never a series' own
    magnitude, so a region that spends heavily for its size sits further along the shared curve.
    """
    used = magnitude > 0
    if not used.any():
        return np.ones_like(size)
    basis = min((size, np.ones_like(size)), key=lambda b: np.log(magnitude[used] / b[used]).var())
    return basis * (magnitude[used] / basis[used]).mean()


def rounding_at(level: Any) -> Any:
    """A column that strays no further than this from its `level` varies by rounding alone."""
    return 1e-12 * np.abs(level)


def centred_norms(
    sums: np.ndarray, squares: np.ndarray, count: float, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's norm about its mean, and whether it varies at all. If not, its norm is one.

    `shift` was subtracted from the columns before summing, and its rounding is not variation.
    """
    centred = squares - sums * (sums / count)
    cancelled = 1e-11 * squares  # a bound on that subtraction's rounding error
    varies = centred > cancelled + count * rounding_at(shift) ** 2
    return np.sqrt(np.where(varies, centred, 1)), varies
