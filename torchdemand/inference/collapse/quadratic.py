"""From a series' rows to its likelihood as a quadratic form, and the gradient back."""

import numpy as np

from torchdemand.core.jit.algebra import dot
from torchdemand.core.jit.compiled import inner, span


@inner
def gather_rows(
    varying: np.ndarray, g: int, mask: np.ndarray, fixed: np.ndarray, rows: np.ndarray
) -> None:
    """All rows of series g, zero where masked."""
    count, periods = len(varying), span(0, rows.shape[1])
    for i in range(count):
        for t in periods:
            rows[i, t] = varying[i, g, t] * mask[g, t]
    for i in range(fixed.shape[1]):
        for t in periods:
            rows[count + i, t] = fixed[g, i, t]


@inner
def fill_gram(products: np.ndarray, fixed_gram: np.ndarray, gram: np.ndarray) -> None:
    """The whole Gram matrix, from its varying rows and its fixed corner."""
    count, width = products.shape
    for i in range(count):
        for j in span(i, width):
            gram[i, j] = gram[j, i] = products[i, j]
    for i in range(width - count):
        for j in range(width - count):
            gram[count + i, count + j] = fixed_gram[i, j]


@inner
def precision(
    gram: np.ndarray,
    row: np.ndarray,
    step: np.ndarray,
    residual: np.ndarray,
    weight: float,
    moment: np.ndarray,
    a: np.ndarray,
) -> None:
    """The quadratic form `a` in (v, -1). `moment` keeps what the backward pass needs."""
    last = len(row)
    for i in range(len(residual)):
        moment[i] = dot(gram[i], residual)
    for i in range(last):
        scaled = weight * step[i]
        for j in span(i, last):
            a[i, j] = scaled * step[j] * gram[row[i], row[j]]
        a[i, last] = scaled * moment[row[i]]
    a[last, last] = weight * dot(residual, moment)


@inner
def precision_backward(
    gram: np.ndarray,
    row: np.ndarray,
    step: np.ndarray,
    residual: np.ndarray,
    weight: float,
    moment: np.ndarray,
    d_a: np.ndarray,
    d_gram: np.ndarray,
    d_step: np.ndarray,
    d_residual: np.ndarray,
    d_moment: np.ndarray,
) -> float:
    """Fills the last four arguments, and returns the gradient by `weight`."""
    last, corner = len(row), d_a[-1, -1]
    d_weight = corner * dot(residual, moment)
    for i in range(len(residual)):
        d_moment[i] = corner * weight * residual[i]
    for i in range(last):
        d_moment[row[i]] += d_a[i, last] * weight * step[i]
        d_step[i] = 0
    for i in range(len(residual)):
        d_residual[i] = corner * weight * moment[i] + dot(gram[i], d_moment)
        for j in range(len(residual)):
            d_gram[i, j] = d_moment[i] * residual[j]
    for i in range(last):
        scaled, d_scaled = weight * step[i], d_a[i, last] * moment[row[i]]
        for j in span(i, last):
            entry = d_a[i, j] * gram[row[i], row[j]]
            d_gram[row[i], row[j]] += d_a[i, j] * scaled * step[j]
            d_scaled += entry * step[j]
            d_step[j] += entry * scaled
        d_step[i] += d_scaled * weight
        d_weight += d_scaled * step[i]
    return d_weight
