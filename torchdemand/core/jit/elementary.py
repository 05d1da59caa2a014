"""exp and log as plain arithmetic, for compiled loops: a call to the C library cannot vectorise.

The series are written out, since a loop over their terms would not vectorise either.
"""

import math

import numpy as np

from torchdemand.core.jit.compiled import inlined

_LOG_2 = math.log(2.0)
_LIMIT = 700.0
_EXPONENT_OF_ONE = 2.0**52 + 1023  # adding it leaves a biased exponent in the lowest bits
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13))


@inlined
def exp(x: float) -> float:
    """The exponential of x, with x clamped to ±700."""
    x = _LIMIT if x > _LIMIT else -_LIMIT if x < -_LIMIT else x
    exponent = np.rint(x * (1 / _LOG_2))
    r, c = x - exponent * _LOG_2, _TAYLOR
    s = r * r
    even = 1 + s * (c[2] + s * (c[4] + s * (c[6] + s * (c[8] + s * (c[10] + s * c[12])))))
    odd = 1 + s * (c[3] + s * (c[5] + s * (c[7] + s * (c[9] + s * c[11]))))
    bits = np.int64(np.float64(exponent + _EXPONENT_OF_ONE).view(np.int64) << 52)
    return (even + r * odd) * bits.view(np.float64)


@inlined
def log(x: float) -> float:
    """The logarithm of an x of 1e-300 or more. NaN and infinity give NaN."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    near_one = np.int64(bits - (exponent << 52)).view(np.float64)
    r = (near_one - 1) / (near_one + 1)
    s = r * r
    q = s * s
    even = 1 + q * (1 / 5 + q * (1 / 9 + q * (1 / 13 + q * (1 / 17))))
    odd = 1 / 3 + q * (1 / 7 + q * (1 / 11 + q * (1 / 15 + q * (1 / 19))))
    value = np.int32(exponent) * _LOG_2 + 2 * r * (even + s * odd)
    return value if x < math.inf else math.nan
