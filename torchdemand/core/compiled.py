"""The one way that scalar loops are compiled."""

from typing import Any

import numba

# Reordering sums lets dot products vectorise; NaN and infinity must still propagate.
compiled: Any = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"}
)
