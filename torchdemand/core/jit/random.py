"""Random numbers for compiled samplers, several times faster than Numba's own.

A stream is a `uint64` array of one entry, which Steele, Lea and Flood's SplitMix64 advances.
"""

import math

import numpy as np

from torchdemand.core import random
from torchdemand.core.jit.compiled import inlined

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def streams(count: int) -> np.ndarray:
    """`[count, 1]` streams, seeded by torch's generator so that seeds and checkpoints apply."""
    return random.randint(2**63 - 1, (count, 1), random.CPU).numpy().astype(np.uint64)


@inlined
def uniform(stream: np.ndarray) -> float:
    """A uniform draw strictly between 0 and 1."""
    stream[0] = bits = stream[0] + _STRIDE
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    bits = bits ^ (bits >> np.uint64(31))
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def in_disc(stream: np.ndarray) -> tuple[float, float]:
    """A uniform point of the unit disc. The ratio of its coordinates is Cauchy."""
    while True:
        x, y = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        if x * x + y * y < 1:
            return x, y


@inlined
def normal(stream: np.ndarray) -> float:
    """A standard normal draw, by Marsaglia's polar method."""
    x, y = in_disc(stream)
    radius = x * x + y * y
    return x * math.sqrt(-2 * math.log(radius) / radius)


@inlined
def accept(stream: np.ndarray, log_ratio: float) -> bool:
    """The Metropolis decision. NaN is a rejection."""
    return log_ratio > 0 or uniform(stream) < math.exp(log_ratio)


@inlined
def any_step(stream: np.ndarray, least: float, most: float) -> float:
    """A symmetric proposal whose size is log-uniform in a range, so that it needs no tuning."""
    signed = 2 * uniform(stream) - 1
    return math.copysign(least * (most / least) ** abs(signed), signed)
