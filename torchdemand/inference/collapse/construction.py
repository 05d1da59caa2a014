"""The GHK construction of signed coefficients, and its reverse-mode derivative.

`a` is an upper Cholesky factor, whose last column belongs to the target.
"""

import math

import numpy as np

from torchdemand.core.jit.compiled import inner
from torchdemand.core.jit.tails import inverse_log_ndtr, log_ndtr, log_phi


@inner
def construct(
    a: np.ndarray,
    first: int,
    sign: np.ndarray,
    margin: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    slopes: np.ndarray,
) -> float:
    """Fill `v[first:len(sign)]` from `u`, last to first, keeping each signed v above `-margin`.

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
            limit = centre + a[j, j] * margin[j]
            log_p, log_u, log_prior = log_ndtr(limit), log_ndtr(-u[j]), log_ndtr(margin[j])
            noise = -inverse_log_ndtr(log_p + log_u)
            total += log_p - log_prior
            slopes[j, 0] = math.exp(log_p + 0.5 * (noise * noise - u[j] * u[j]))
            slopes[j, 1] = -math.exp(log_u + 0.5 * (noise * noise - limit * limit))
            slopes[j, 2] = math.exp(log_phi(limit) - log_p)
            slopes[j, 3] = math.exp(log_phi(margin[j]) - log_prior)
        v[j] = (centre + noise) / a[j, j]
    return total


@inner
def construct_backward(
    a: np.ndarray,
    first: int,
    sign: np.ndarray,
    margin: np.ndarray,
    v: np.ndarray,
    slopes: np.ndarray,
    d_v: np.ndarray,
    d_u: np.ndarray,
    d_margin: np.ndarray,
    d_rows: np.ndarray,
) -> None:
    """`d_rows` gets the gradient by each row's centre and pivot, for `spread_over_rows`."""
    for j in range(first, len(sign)):
        d_noise = d_v[j] / a[j, j]
        d_centre, d_pivot, d_u[j], d_margin[j] = d_noise, -d_noise * v[j], d_noise, 0.0
        if sign[j] != 0:
            d_u[j] = d_noise * slopes[j, 0]
            d_limit = d_noise * slopes[j, 1] + slopes[j, 2]
            d_centre += d_limit
            d_pivot += d_limit * margin[j]
            d_margin[j] = d_limit * a[j, j] - slopes[j, 3]
        d_rows[j, 0], d_rows[j, 1] = d_centre, d_pivot
        for k in range(j + 1, len(v)):
            d_v[k] -= d_centre * a[j, k]


@inner
def spread_over_rows(d_rows: np.ndarray, v: np.ndarray, d_a: np.ndarray) -> None:
    """The construction's gradient by the factor's rows."""
    for j in range(len(d_rows)):
        d_a[j, j], d_a[j, len(v)] = d_rows[j, 1], d_rows[j, 0]
        for k in range(j + 1, len(v)):
            d_a[j, k] = 0 - d_rows[j, 0] * v[k]
