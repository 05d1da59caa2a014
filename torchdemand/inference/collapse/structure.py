"""Which coefficient multiplies which row, and where its inputs are."""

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
    # Indices into a chain's sources.
    noise_at: np.ndarray  # [series]
    local_at: np.ndarray  # [3, series, coefficient]: loc, scale and u
    shared_at: np.ndarray  # [3, coefficient]

    def reading(self, places: np.ndarray) -> "Structure":
        """The same, for sources that lie at these places in a longer vector."""
        return self._replace(
            noise_at=places[self.noise_at],
            local_at=places[self.local_at],
            shared_at=places[self.shared_at],
        )


def first_built(local_sign: np.ndarray, shared_sign: np.ndarray) -> tuple[int, int]:
    """How many local and shared coefficients integrate out. The rest are built from u."""
    # Signed local coefficients depend on every shared one, so none of those integrates out.
    return int((local_sign == 0).sum()), 0 if local_sign.any() else int((shared_sign == 0).sum())
