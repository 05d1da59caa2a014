"""Compiled building blocks of the collapse, each with its reverse-mode derivative.

Matrices are stored in their upper triangle. Their last column belongs to the target.
"""

import math

import numpy as np

from torchdemand.core.compiled import compiled

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)


@compiled
def log_phi(x: float) -> float:
    return -0.5 * x * x - _HALF_LOG_2PI


@compiled
def log_ndtr(x: float) -> float:
    if x > 0:
        return math.log1p(-0.5 * math.erfc(x * _ROOT_HALF))
    if x > -30:
        return math.log(0.5 * math.erfc(-x * _ROOT_HALF))
    r = 1 / (x * x)
    return log_phi(x) - math.log(-x) + math.log1p(-r * (1 - r * (3 - r * (15 - 105 * r))))


@compiled
def inverse_log_ndtr(log_p: float) -> float:
    """Abramowitz and Stegun 26.2.23, then Halley's method."""
    upper = log_p > -math.log(2.0)
    tail = math.log(max(-math.expm1(log_p), 1e-300)) if upper else log_p
    t = math.sqrt(-2 * tail)
    x = (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    ) - t
    for _ in range(3):
        current = log_ndtr(x)
        slope = math.exp(log_phi(x) - current)
        step = (current - tail) / slope
        x -= step / (1 + 0.5 * step * (x + slope))
        if abs(step) < 1e-4:
            break
    return -x if upper else x


@compiled
def factor(a: np.ndarray, count: int) -> float:
    """Cholesky-factor the first `count` rows in place, leaving the Schur complement below them.

    Returns minus the log determinant of the factor.
    """
    size, total = a.shape[0], 0.0
    for j in range(count):
        pivot = math.sqrt(a[j, j])
        total -= math.log(pivot)
        a[j, j] = pivot
        inverse = 1 / pivot
        for i in range(j + 1, size):
            a[j, i] *= inverse
        for k in range(j + 1, size):
            weight = a[j, k]
            for i in range(k, size):
                a[k, i] -= weight * a[j, i]
    return total


@compiled
def factor_backward(a: np.ndarray, grad: np.ndarray, count: int) -> None:
    """Turn a gradient by `factor`'s output into one by its input, adding that of its result."""
    size = a.shape[0]
    for j in range(count - 1, -1, -1):
        for k in range(j + 1, size):
            weight, total = a[j, k], 0.0
            for i in range(k, size):
                total += grad[k, i] * a[j, i]
                grad[j, i] -= grad[k, i] * weight
            grad[j, k] -= total
        inverse = 1 / a[j, j]
        total = grad[j, j] - inverse
        for i in range(j + 1, size):
            grad[j, i] *= inverse
            total -= grad[j, i] * a[j, i]
        grad[j, j] = 0.5 * total * inverse


@compiled
def construct(
    a: np.ndarray,
    first: int,
    sign: np.ndarray,
    room: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    slopes: np.ndarray,
) -> float:
    """Fill `v[first:len(sign)]` from `u`, last to first, keeping each signed v above `-room`.

    Returns Σ log p_j less the truncated priors' log normalisers. `slopes` keeps what the backward
    pass needs.
    """
    last, total = a.shape[0] - 1, 0.0
    for j in range(len(sign) - 1, first - 1, -1):
        centre = a[j, last]
        for k in range(j + 1, last):
            centre -= a[j, k] * v[k]
        noise = u[j]
        if sign[j] != 0:
            limit = centre + a[j, j] * room[j]
            log_p, log_u, log_prior = log_ndtr(limit), log_ndtr(-u[j]), log_ndtr(room[j])
            noise = -inverse_log_ndtr(log_p + log_u)
            total += log_p - log_prior
            slopes[j, 0] = math.exp(log_p + 0.5 * (noise * noise - u[j] * u[j]))
            slopes[j, 1] = -math.exp(log_u + 0.5 * (noise * noise - limit * limit))
            slopes[j, 2] = math.exp(log_phi(limit) - log_p)
            slopes[j, 3] = math.exp(log_phi(room[j]) - log_prior)
        v[j] = (centre + noise) / a[j, j]
    return total


@compiled
def construct_backward(
    a: np.ndarray,
    first: int,
    sign: np.ndarray,
    room: np.ndarray,
    v: np.ndarray,
    slopes: np.ndarray,
    d_a: np.ndarray,
    d_room: np.ndarray,
    d_u: np.ndarray,
    d_v: np.ndarray,
) -> None:
    last = a.shape[0] - 1
    for j in range(first, len(sign)):
        d_noise = d_v[j] / a[j, j]
        d_a[j, j] -= d_noise * v[j]
        d_centre, d_u[j], d_room[j] = d_noise, d_noise, 0.0
        if sign[j] != 0:
            d_u[j] = d_noise * slopes[j, 0]
            d_limit = d_noise * slopes[j, 1] + slopes[j, 2]
            d_centre += d_limit
            d_a[j, j] += d_limit * room[j]
            d_room[j] = d_limit * a[j, j] - slopes[j, 3]
        d_a[j, last] += d_centre
        for k in range(j + 1, last):
            d_a[j, k] -= d_centre * v[k]
            d_v[k] -= d_centre * a[j, k]


@compiled
def dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for t in range(len(x)):
        total += x[t] * y[t]
    return total
