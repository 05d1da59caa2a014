"""SIMD vectors of eight numbers (lanes), so that one instruction serves eight series.

A series' matrices are too small for the compiler to vectorise along their rows. Across series the
same scalar code vectorises fully: `together` views an array whose last axis has `LANES` entries as
an array of vectors, and any compiled function of plain arithmetic accepts it.
"""

from typing import Any

import numpy as np

from torchdemand.core.jit import LANES
from torchdemand.core.jit.compiled import enabled, inner

together: Any = None
if enabled():
    from torchdemand.core.jit.vectors import together as together


@inner
def empty(*shape: int) -> np.ndarray:
    """An uninitialised `[*shape, LANES]` array, with each vector aligned to a CPU cache line."""
    size = LANES
    for length in shape:
        size *= length
    buffer = np.empty(size + LANES)
    start = LANES - np.int64(buffer.ctypes.data) // 8 % LANES
    return buffer[start : start + size].reshape((*shape, LANES))
