"""The normal distribution function and its inverse, compiled, and in log space for far tails."""

import math

from torchdemand.core.jit.compiled import no_allocation

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)


@no_allocation
def log_phi(x: float) -> float:
    """The log of the standard normal density."""
    return -0.5 * x * x - _HALF_LOG_2PI


@no_allocation
def log_ndtr(x: float) -> float:
    """The log of the standard normal distribution function."""
    if x > 0:
        return math.log1p(-0.5 * math.erfc(x * _ROOT_HALF))
    if x > -30:
        return math.log(0.5 * math.erfc(-x * _ROOT_HALF))
    r = 1 / (x * x)
    return log_phi(x) - math.log(-x) + math.log1p(-r * (1 - r * (3 - r * (15 - 105 * r))))


@no_allocation
def inverse_log_ndtr(log_p: float) -> float:
    """The inverse of `log_ndtr`, by Abramowitz and Stegun 26.2.23 and then Halley's method."""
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
