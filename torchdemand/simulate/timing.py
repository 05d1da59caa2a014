"""Patterns in time that simulators share."""

import numpy as np
import scipy.signal

YEAR = 365.25 / 7


def fading_shocks(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Unit-variance AR(1) shocks, which fade within two months. The last axis is the week."""
    persistence, steps = 0.6, rng.standard_normal(shape)
    steps[..., 1:] *= np.sqrt(1 - persistence**2)
    return scipy.signal.lfilter([1], [1, -persistence], steps)
