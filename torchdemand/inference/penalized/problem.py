"""A least-squares problem on centred, unit-norm columns, without ever centring a sparse matrix."""

from dataclasses import dataclass
from operator import add
from typing import Any

import numpy as np
import scipy.sparse

from torchdemand.data.memory import require_memory
from torchdemand.data.scaling import centred_norms
from torchdemand.errors import DataError

_MOST_GRAM_COLUMNS = 4000


@dataclass(frozen=True)
class Moments:
    """Sums and cross products over some rows. They add over disjoint sets of rows."""

    count: float
    x: np.ndarray
    y: float
    xx: np.ndarray  # the Gram matrix, or only its diagonal
    xy: np.ndarray
    yy: float

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*map(add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class Problem:
    """Least squares on centred columns of unit norm.

    `mean` and `norm` are those of the original columns. A constant column is not `live`, and is
    given a norm of one.
    """

    count: float
    mean: np.ndarray
    norm: np.ndarray
    live: np.ndarray
    y_mean: float
    slope: np.ndarray  # X'y
    total: float  # y'y
    gram: np.ndarray | None
    # Where there is no Gram matrix: X as a CSC matrix, y, and the sum of each column of X.
    columns: tuple[Any, np.ndarray, np.ndarray] | None

    def in_units(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The intercept and coefficients of the original columns."""
        coefficients = beta / self.norm
        return self.y_mean - coefficients @ self.mean, coefficients

    def times_gram(self, beta: np.ndarray) -> np.ndarray:
        if self.columns is None:
            return self.gram @ beta
        x, scale = self.columns[0], self.live / self.norm
        fitted = x @ (beta * scale)
        return x.T @ (fitted - fitted.mean()) * scale


class Design:
    """The rows of a regression, from which problems on subsets of them are made."""

    def __init__(self, x: Any, y: Any, *, needs_gram: bool = False) -> None:
        self.sparse = scipy.sparse.issparse(x)
        x = scipy.sparse.csr_matrix(x, dtype=float) if self.sparse else np.asarray(x, float)
        y = np.asarray(y, np.float64)
        if x.ndim != 2 or y.shape != x.shape[:1] or len(y) < 2 or not x.shape[1]:
            raise DataError(
                f"x must be a matrix with a row for each value of y, not {x.shape} for {y.shape}."
            )
        # Shifting by the overall means keeps the raw moments from cancelling.
        self.shift = np.zeros(x.shape[1]) if self.sparse else x.mean(0)
        self.y_shift = y.mean()
        if not np.isfinite(x.data if self.sparse else self.shift).all() & np.isfinite(self.y_shift):
            raise DataError("x or y has missing or infinite values. Drop those rows.")
        self.x = x if self.sparse else x - self.shift
        self.y = y - self.y_shift
        rows, self.width = x.shape
        self.has_gram = needs_gram or self.width <= min(_MOST_GRAM_COLUMNS, 4 * rows)
        if self.has_gram:
            what = f"The Gram matrices of {self.width:,} columns"
            require_memory(8 * 15 * self.width**2, what, "Use an elementwise penalty on the CPU.")

    def moments(self, rows: Any) -> Moments:
        x, y = self._rows(rows)
        if not self.has_gram:
            xx = np.asarray((x.multiply(x) if self.sparse else x * x).sum(0)).ravel()
        else:
            xx = (x.T @ x).toarray() if self.sparse else x.T @ x
        ones = np.ones(len(y))
        return Moments(float(len(y)), x.T @ ones, ones @ y, xx, x.T @ y, y @ y)

    def problem(self, rows: Any, sums: Moments) -> Problem:
        """The problem on these rows, or on all for None, given their `moments`."""
        mean, y_mean = sums.x / sums.count, sums.y / sums.count
        raw = sums.xx.diagonal() if self.has_gram else sums.xx
        norm, live = centred_norms(sums.x, raw, sums.count, self.shift)
        scale, gram, columns = live / norm, None, None
        if self.has_gram:
            gram = (sums.xx - np.outer(sums.x, mean)) * scale * scale[:, None]
        else:
            x, y = self._rows(rows)
            columns = scipy.sparse.csc_matrix(x), y, sums.x
        slope = (sums.xy - sums.x * y_mean) * scale
        total = max(sums.yy - sums.y * y_mean, 0.0)
        mean, y_mean = mean + self.shift, y_mean + self.y_shift
        return Problem(sums.count, mean, norm, live, y_mean, slope, total, gram, columns)

    def residuals(self, rows: Any, intercept: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """`[row, fit]` for coefficients `[fit, column]` in the original units."""
        x, y = self._rows(rows)
        offset = intercept + coefficients @ self.shift - self.y_shift
        return y[:, None] - x @ coefficients.T - offset

    def _rows(self, rows: Any) -> tuple[Any, np.ndarray]:
        return (self.x, self.y) if rows is None else (self.x[rows], self.y[rows])
