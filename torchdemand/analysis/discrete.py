"""Linear choices, some of them all or nothing, made by HiGHS."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

_GAP = 1e-3
_MOST_NODES = 500  # a limit on time would make a plan depend on the machine
_INFEASIBLE = 2
_OUTPUT = threading.Lock()


class Program:
    """Variables between 0 and 1, of which the `whole` ones are 0 or 1, and limits on their sums."""

    def __init__(self, whole: np.ndarray) -> None:
        self.whole = whole
        self.limits: list[scipy.optimize.LinearConstraint] = []

    def limit(self, rows: Any, least: Any = -np.inf, most: Any = np.inf) -> None:
        """least <= rows @ x <= most. The rows may leave out the last variables."""
        matrix = scipy.sparse.csr_matrix(rows, dtype=float, copy=True)
        matrix.resize(matrix.shape[0], len(self.whole))
        if matrix.shape[0]:
            self.limits.append(scipy.optimize.LinearConstraint(matrix, least, most))

    def best(self, values: np.ndarray) -> np.ndarray | None:
        """The x with the greatest values @ x, or None if no x keeps the limits."""
        losses = np.zeros(len(self.whole))
        losses[: len(values)] = -100 * values / (np.abs(values).max() or 1)
        for nodes in ({"node_limit": _MOST_NODES}, {}):
            with _quiet() if self.whole.any() else nullcontext():
                found = scipy.optimize.milp(
                    losses,
                    integrality=self.whole,
                    bounds=(0, 1),
                    constraints=self.limits,
                    options={"mip_rel_gap": _GAP} | nodes,
                )
            if found.x is not None:
                return np.where(self.whole, found.x.round(), found.x.clip(0, 1))
            if found.status == _INFEASIBLE:
                return None
        raise RuntimeError(f"HiGHS found no plan: {found.message}")


@contextmanager
def _quiet() -> Iterator[None]:
    """Some builds of HiGHS print a line of debugging, which no option turns off."""
    with _OUTPUT, open(os.devnull, "wb") as nowhere:
        flush = ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush
        flush(None)
        kept = os.dup(1)
        try:
            os.dup2(nowhere.fileno(), 1)
            yield
        finally:
            flush(None)
            os.dup2(kept, 1)
            os.close(kept)


def incidence(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], values: Any = 1.0
) -> Any:
    """A sparse matrix with these values at (rows, columns), summed where they repeat."""
    entries = np.broadcast_to(np.asarray(values, float), rows.shape)
    return scipy.sparse.csr_matrix((entries, (rows, columns)), shape)
