"""The one way that scalar loops are compiled."""

from typing import Any

import numba
import numpy as np
from torch import Tensor

# Reordering sums lets dot products vectorise; NaN and infinity must still propagate.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
compiled: Any = numba.njit(cache=True, **_OPTIONS)
inlined: Any = numba.njit(forceinline=True, **_OPTIONS)


@compiled
def span(start: int, stop: int) -> range:
    """A range that is known not to be negative, so that indexing by it needs no wrap-around."""
    return range(numba.uint64(start), numba.uint64(stop))


def as_array(tensor: Tensor) -> np.ndarray:
    """A CPU tensor as compiled loops take it: contiguous and float64, shared if it already is."""
    return np.ascontiguousarray(tensor.detach().numpy(), dtype=np.float64)
