"""Which coefficient multiplies which row."""

from typing import NamedTuple

import numpy as np


class Structure(NamedTuple):
    """Index arrays, with the free coefficients before the signed ones at each level.

    Rows are numbered with the varying ones first, then the fixed ones.
    """

    target_row: int
    local_row: np.ndarray
    local_sign: np.ndarray  # +1, -1, or 0 for free
    local_parent: np.ndarray  # the shared coefficient that is its mean, or -1
    shared_row: np.ndarray
    shared_sign: np.ndarray
