"""A few candidate prices for each decision, and the program that picks among them."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from torchdemand.analysis.discrete import Program, incidence
from torchdemand.analysis.price.rulebook import HELD, ROUNDING, Rulebook

_GRID = np.linspace(-1, 1, 9)
_ACROSS = np.linspace(0, 1, 17)  # endings spread over a whole range
_NEIGHBOURS = np.arange(-3, 4)  # and those next to the present price
_SOLVER_ROUNDING = 1e-6


class Menu:
    """Candidates within `radius` of some prices, in logs, and the choice to keep today's.

    Each decision spreads a weight of one over its candidates. With endings it picks one. Without,
    its price is their weighted mean, so that a rule between prices can hold exactly.

    Attributes:
        decision: by candidate.
        series, candidate, price: each price that a candidate sets.
    """

    def __init__(
        self, book: Rulebook, near: np.ndarray, radius: np.ndarray, knots: Sequence[np.ndarray] = ()
    ) -> None:
        self.book, prices, now = book, book.prices, book.shelf.now
        low, high = prices.span(*book.allowed)
        centre = prices.levels(near)
        levels = np.column_stack([_grid(centre, radius, low, high), centre, *knots])
        levels = np.minimum(np.maximum(levels, low[:, None]), high[:, None])
        if book.rules.endings:
            levels = _with_endings(book.rules.endings, levels, centre, low, high)
        levels.sort(1)
        inside = (levels >= low[:, None] * (1 - ROUNDING)) & (
            levels <= high[:, None] * (1 + ROUNDING)
        )
        distinct = np.diff(levels, axis=1, prepend=0) > ROUNDING * levels

        today = prices.levels(now)[prices.decision] * prices.relative
        uneven = prices.largest(np.abs(today / now - 1)) > _SOLVER_ROUNDING
        keep = _may_keep(book, uneven, ~inside.any(1))
        all_or_nothing = uneven | bool(book.rules.endings) | (book.rules.max_changes is not None)
        # Elsewhere today's price is a point like any other, and counts only within the radius.
        keep &= all_or_nothing | (np.abs(np.log(prices.levels(now) / centre)) <= radius)
        distinct &= ~(keep & ~uneven)[:, None] | ~_close(levels, prices.levels(now)[:, None])
        offered = np.column_stack([keep, inside & distinct])

        self.decision, column = np.nonzero(offered)
        self.whole = all_or_nothing[self.decision] & (column == 0) | bool(book.rules.endings)
        self.series, column = np.nonzero(offered[prices.decision])
        number = offered.cumsum().reshape(offered.shape) - 1
        self.candidate = number[prices.decision[self.series], column]
        set_prices = np.column_stack([now, levels[prices.decision] * prices.relative[:, None]])
        self.price = set_prices[self.series, column]
        shape = len(now), len(self.decision)
        self._matrix = incidence(self.series, self.candidate, shape, self.price)

    @property
    def empty(self) -> np.ndarray:
        """`[decision]`: those that no price suits."""
        return np.bincount(self.decision, minlength=self.book.prices.count) == 0

    def total(self, values: np.ndarray) -> np.ndarray:
        """By candidate, from a value for each price that it sets."""
        return np.bincount(self.candidate, values, len(self.decision))

    def matching(self, prices: np.ndarray) -> np.ndarray:
        """The candidates that set these prices or, without endings, that change the same ones."""
        if self.book.rules.endings:
            return self.total(~_close(self.price, prices[self.series])) == 0
        now = self.book.shelf.now
        changed = self.book.prices.largest(prices != now) > 0
        return (self.total(~_close(self.price, now[self.series])) > 0) == changed[self.decision]

    def program(self) -> Program:
        """With every rule but the floors, which depend on demand."""
        book, count = self.book, len(self.decision)
        counted = 0 if book.rules.max_changes is None else len(book.prices.keys)
        program = Program(np.r_[self.whole, np.ones(counted, bool)])
        program.limit(incidence(self.decision, np.arange(count), (book.prices.count, count)), 1, 1)
        for sums in book.sums.values():
            program.limit(sums.matrix @ self._matrix, sums.least, sums.most)
        if counted:
            program.limit(self._changed_entries(), most=0)
            program.limit(np.r_[np.zeros(count), np.ones(counted)], most=book.rules.max_changes)
        return program

    def prices(self, weights: np.ndarray) -> np.ndarray:
        """`[series]`, from a solution of the program."""
        prices, now = self._matrix @ weights[: len(self.decision)], self.book.shelf.now
        kept = np.abs(prices / now - 1) <= _SOLVER_ROUNDING
        return np.where(kept, now, np.clip(prices, *self.book.allowed))

    def _changed_entries(self) -> scipy.sparse.spmatrix:
        """By series: the weight of the candidates that move it, less its entry's flag."""
        now, entry = self.book.shelf.now, self.book.prices.entry
        moves = np.abs(self.price / now[self.series] - 1) > _SOLVER_ROUNDING
        moving = incidence(self.series[moves], self.candidate[moves], self._matrix.shape)
        flags = incidence(np.arange(len(now)), entry, (len(now), entry.max() + 1))
        return scipy.sparse.hstack([moving, -flags])


def _close(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first - second) <= ROUNDING * second


def _grid(centre: np.ndarray, radius: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """`[decision, point]`, evenly spaced in logs on each side of the centre."""
    centre = np.minimum(np.maximum(centre, low), high)
    below, above = (np.minimum(np.abs(np.log(end / centre)), radius) for end in (low, high))
    return centre[:, None] * np.exp(_GRID * np.where(_GRID < 0, below[:, None], above[:, None]))


def _with_endings(
    endings: Sequence[float],
    levels: np.ndarray,
    centre: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """Prices with an ending: near each level, next to the centre, and across the whole range."""
    ends = np.array(endings)
    cycle = 10.0 ** len(str(int(ends[-1]))) if ends[-1] >= 1 else 1.0

    def number(prices: np.ndarray) -> np.ndarray:
        """Of the first price with an ending at or above each."""
        turns, rest = np.divmod(prices, cycle)
        return turns.astype(np.int64) * len(ends) + ends.searchsorted(rest)

    first = number(low * (1 - ROUNDING))[:, None]
    last = number(high * (1 + ROUNDING))[:, None] - 1
    across = (first + _ACROSS * (last - first)).round().astype(np.int64)
    numbers = np.hstack([number(levels), number(centre)[:, None] + _NEIGHBOURS, across])
    turns, ending = np.divmod(np.minimum(np.maximum(numbers, first), last), len(ends))
    return (turns * cycle + ends[ending]).round(9)


def _may_keep(book: Rulebook, uneven: np.ndarray, no_other: np.ndarray) -> np.ndarray:
    """`[decision]`: whether today's prices are allowed.

    Stores of a zone that differ today may stay so, if they cannot meet or changes are rationed.
    """
    prices, shelf = book.prices, book.shelf
    cell = shelf.store * (prices.line.max() + 1) + prices.line
    cell = np.unique(cell, return_inverse=True)[1]
    of_line = (np.bincount(cell, shelf.now) / np.bincount(cell))[cell]
    broken = (book.allowed.excess(shelf.now) > 0) | (
        np.abs(of_line / shelf.now - 1) > _SOLVER_ROUNDING
    )
    held = np.any([shelf.now < 0, *(book.guards[k].lower > 0 for k in HELD if k in book.guards)], 0)
    excused = no_other | (book.rules.max_changes is not None) | (prices.largest(held) > 0)
    return (prices.largest(broken) == 0) & (excused | ~uneven)
