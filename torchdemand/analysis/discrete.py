"""Mixed-integer linear programs, solved by HiGHS, and the sparse matrices that state them."""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

_RELATIVE_GAP = 1e-3
# The second limit is tried only if the first gives no solution at all. A limit on time would make
# a plan depend on the machine.
_NODE_LIMITS = (500, 50_000)
_INFEASIBLE = 2  # SciPy's status


class UnsolvedError(ValueError):
    """HiGHS stopped with neither a solution nor a proof that none exists."""


class MixedIntegerProgram:
    """Variables between 0 and 1, of which the `binary` ones are 0 or 1, with linear constraints."""

    def __init__(self, binary: np.ndarray) -> None:
        self.binary = binary
        self.constraints: list[scipy.optimize.LinearConstraint] = []

    def constrain(self, rows: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        """Require lower <= rows @ x <= upper. The rows may leave out the last variables."""
        matrix = scipy.sparse.csr_matrix(rows, dtype=float, copy=True)
        matrix.resize(matrix.shape[0], len(self.binary))
        if matrix.shape[0]:
            self.constraints.append(scipy.optimize.LinearConstraint(matrix, lower, upper))

    def maximize(self, values: np.ndarray) -> np.ndarray | None:
        """The x with the greatest values @ x, or None if no x meets the constraints."""
        losses = np.zeros(len(self.binary))
        losses[: len(values)] = -100 * values / (np.abs(values).max() or 1)
        for nodes in _NODE_LIMITS:
            # Some builds of HiGHS print a stray line of debugging. Redirecting the standard output
            # would hide that line, but also whatever other threads print.
            found = scipy.optimize.milp(
                losses,
                integrality=self.binary,
                bounds=(0, 1),
                constraints=self.constraints,
                options={"mip_rel_gap": _RELATIVE_GAP, "node_limit": nodes},
            )
            if found.x is not None:
                return np.where(self.binary, found.x.round(), found.x.clip(0, 1))
            if found.status == _INFEASIBLE:
                return None
        raise UnsolvedError(
            "The solver stopped before it found a plan that meets all the rules, or showed that "
            f"none does. Loosen or drop a rule. HiGHS said: {found.message}"
        )


def incidence(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], values: Any = 1.0
) -> Any:
    """A sparse matrix with these values at (rows, columns), summed where they repeat."""
    entries = np.broadcast_to(np.asarray(values, float), rows.shape)
    return scipy.sparse.csr_matrix((entries, (rows, columns)), shape)


def summing_matrix(codes: np.ndarray, weights: Any = 1.0, count: int | None = None) -> Any:
    """`[code, element]`: the sparse matrix that gives the weighted sum of each code's elements."""
    return incidence(codes, np.arange(len(codes)), (count or codes.max() + 1, len(codes)), weights)


def joint_codes(*keys: np.ndarray) -> np.ndarray:
    """For each element, a number from 0 that it shares with those that have all the same keys."""
    return np.unique(np.stack(keys, 1), axis=0, return_inverse=True)[1].ravel()
