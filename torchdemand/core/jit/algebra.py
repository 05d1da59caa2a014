"""Compiled algebra on vectors, and on small symmetric matrices stored in their upper triangle.

The entries may be numbers, or the vectors of eight numbers that `lanes.py` describes.
"""

import math

import numpy as np

from torchdemand.core.jit.compiled import no_allocation, span


@no_allocation
def fill(x: np.ndarray, value: float) -> None:
    """x[:] = value for a contiguous array. Numba compiles such array methods slowly."""
    flat = x.flat
    for t in span(0, x.size):
        flat[t] = value


@no_allocation
def copy(x: np.ndarray, out: np.ndarray) -> None:
    """out[: len(x)] = x."""
    for t in span(0, len(x)):
        out[t] = x[t]


@no_allocation
def gather(source: np.ndarray, at: np.ndarray, out: np.ndarray) -> None:
    """out[: len(at)] = source[at]."""
    for i in span(0, len(at)):
        out[i] = source[at[i]]


@no_allocation
def scatter(grad: np.ndarray, at: np.ndarray, d_source: np.ndarray) -> None:
    """The backward pass of `gather`: add `grad` to `d_source[at]`."""
    for i in span(0, len(at)):
        d_source[at[i]] += grad[i]


@no_allocation
def total_of(x: np.ndarray) -> float:
    total = 0.0
    for t in span(0, len(x)):
        total += x[t]
    return total


@no_allocation
def dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for t in range(len(x)):
        total += x[t] * y[t]
    return total


@no_allocation
def factor(a: np.ndarray, count: int) -> float:
    """Cholesky-factor the first `count` rows in place, leaving the Schur complement below them.

    Returns minus the log determinant of the factor.
    """
    size, total = a.shape[0], 0.0
    for j in range(size):
        # Four earlier rows at a time, since storing the result costs more than the products.
        done = min(j, count)
        for p in range(0, done - 3, 4):
            w0, w1, w2, w3 = a[p, j], a[p + 1, j], a[p + 2, j], a[p + 3, j]
            for i in span(j, size):
                a[j, i] -= w0 * a[p, i] + w1 * a[p + 1, i] + (w2 * a[p + 2, i] + w3 * a[p + 3, i])
        for p in range(done - done % 4, done):
            w0 = a[p, j]
            for i in span(j, size):
                a[j, i] -= w0 * a[p, i]
        if j < count:
            a[j, j] = pivot = math.sqrt(a[j, j])
            total -= math.log(pivot)
            inverse = 1 / pivot
            for i in span(j + 1, size):
                a[j, i] *= inverse
    return total


@no_allocation
def factor_backward(a: np.ndarray, grad: np.ndarray, count: int) -> None:
    """The backward pass of `factor`, including the log determinant that it returns.

    `grad` starts as the gradient with respect to the factored matrix, and ends as the gradient with
    respect to the original one.
    """
    size = a.shape[0]
    for j in range(count - 1, -1, -1):
        for k in range(j + 1, size):
            weight, total = a[j, k], 0.0
            for i in span(k, size):
                total += grad[k, i] * a[j, i]
                grad[j, i] -= grad[k, i] * weight
            grad[j, k] -= total
        inverse = 1 / a[j, j]
        total = grad[j, j] - inverse
        for i in span(j + 1, size):
            grad[j, i] *= inverse
            total -= grad[j, i] * a[j, i]
        grad[j, j] = 0.5 * total * inverse
