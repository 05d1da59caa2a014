"""A few candidate prices for each decision, and the integer program that chooses among them."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from torchdemand.analysis import discrete
from torchdemand.analysis.price.problem import ROUNDING, PriceProblem

_GRID = np.linspace(-1, 1, 9)
# With endings, there are also candidates across the whole range, and next to the centre.
_ACROSS_RANGE = np.linspace(0, 1, 17)
_NEIGHBOURS = np.arange(-3, 4)
_SOLVER_ROUNDING = 1e-6


class Candidates:
    """Levels within `radius`, in logs, of the prices `near`, and the choice to keep today's prices.

    Each decision spreads a weight of one over its candidates. With endings it picks one. Without,
    its level is their weighted mean, so that a rule between prices can hold exactly.

    Attributes:
        decision: by candidate, the decision that it belongs to.
        series, price: each price that some candidate sets, and the series that gets it.
    """

    def __init__(
        self,
        problem: PriceProblem,
        near: np.ndarray,
        radius: np.ndarray | float,
        extra_levels: Sequence[np.ndarray] = (),
    ) -> None:
        self.problem, decisions, now = problem, problem.decisions, problem.demand.now
        endings, centre = problem.rules.endings, decisions.levels(near)[:, None]
        low, high = (side[:, None] for side in decisions.level_bounds(*problem.allowed))
        grid = _grid(centre.clip(low, high), np.reshape(radius, (-1, 1)), low, high)
        levels = np.column_stack([grid, centre, *extra_levels]).clip(low, high)
        if endings:
            levels = _with_endings(endings, levels, centre, low, high)
        levels.sort(1)
        inside = (levels >= low * (1 - ROUNDING)) & (levels <= high * (1 + ROUNDING))
        distinct = np.diff(levels, axis=1, prepend=0) > ROUNDING * levels

        # A decision is uneven if no level gives today's prices, as when a zone's stores differ.
        today = decisions.levels(now)
        uneven = decisions.any(_differs(today[decisions.decision] * decisions.relative, now))
        keep = _may_keep(problem, uneven, ~inside.any(1))
        keeping_is_binary = uneven | bool(endings) | (problem.rules.max_changes is not None)
        # Elsewhere today's level is a point like any other, and is offered only within the radius.
        keep &= keeping_is_binary | (np.abs(np.log(today / centre[:, 0])) <= radius)
        distinct &= ~(keep & ~uneven)[:, None] | ~_close(levels, today[:, None])
        offered = np.column_stack([keep, inside & distinct])

        self.decision, column = np.nonzero(offered)
        self._binary = keeping_is_binary[self.decision] & (column == 0) | bool(endings)
        self.series, column = np.nonzero(offered[decisions.decision])
        number = offered.cumsum().reshape(offered.shape) - 1
        self._candidate = number[decisions.decision[self.series], column]
        prices = np.column_stack([now, levels[decisions.decision] * decisions.relative[:, None]])
        self.price, shape = prices[self.series, column], (len(now), len(self.decision))
        self._weights_to_prices = discrete.incidence(
            self.series, self._candidate, shape, self.price
        )

    @property
    def infeasible(self) -> np.ndarray:
        """By decision, whether the rules leave it no candidate."""
        return np.bincount(self.decision, minlength=self.problem.decisions.count) == 0

    def total(self, values: np.ndarray) -> np.ndarray:
        """By candidate, the sum of the `values` of the prices that it sets."""
        return np.bincount(self._candidate, values, len(self.decision))

    def matching(self, prices: np.ndarray) -> np.ndarray:
        """The candidates that set these prices or, without endings, that change the same series."""
        if self.problem.rules.endings:
            return self.total(~_close(self.price, prices[self.series])) == 0
        now = self.problem.demand.now
        changed = self.problem.decisions.any(prices != now)
        return (self.total(~_close(self.price, now[self.series])) > 0) == changed[self.decision]

    def program(self) -> discrete.MixedIntegerProgram:
        """A program for the weights, with every rule but the minimums, which depend on demand."""
        problem, decisions = self.problem, self.problem.decisions
        # Under max_changes, each row of the plan has a further variable that is 1 if it changes.
        rows = 0 if problem.rules.max_changes is None else len(decisions.keys)
        program = discrete.MixedIntegerProgram(np.r_[self._binary, np.ones(rows, bool)])
        program.constrain(discrete.summing_matrix(self.decision, count=decisions.count), 1, 1)
        for rule in problem.linear.values():
            program.constrain(rule.matrix @ self._weights_to_prices, rule.lower, rule.upper)
        if rows:
            moves = _differs(self.price, problem.demand.now[self.series])
            shape = self._weights_to_prices.shape
            moving = discrete.incidence(self.series[moves], self._candidate[moves], shape)
            row_changes = discrete.summing_matrix(decisions.row).T
            program.constrain(scipy.sparse.hstack([moving, -row_changes]), upper=0)
            count = np.r_[np.zeros(len(self.decision)), np.ones(rows)]
            program.constrain(count, upper=problem.rules.max_changes)
        return program

    def prices(self, solution: np.ndarray) -> np.ndarray:
        """Each series' price under a solution of the program."""
        now = self.problem.demand.now
        prices = self._weights_to_prices @ solution[: len(self.decision)]
        return np.where(_differs(prices, now), np.clip(prices, *self.problem.allowed), now)


def _close(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first - second) <= ROUNDING * second


def _differs(prices: np.ndarray, now: np.ndarray) -> np.ndarray:
    return np.abs(prices / now - 1) > _SOLVER_ROUNDING


def _grid(centre: np.ndarray, radius: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """`[decision, point]` levels, evenly spaced in logs on each side of the centre."""
    below, above = (np.minimum(np.abs(np.log(end / centre)), radius) for end in (low, high))
    return centre * np.exp(_GRID * np.where(_GRID < 0, below, above))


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

    def rank(prices: np.ndarray) -> np.ndarray:
        """How many prices with an ending lie below each of these."""
        cycles, remainder = np.divmod(prices, cycle)
        return cycles.astype(np.int64) * len(ends) + ends.searchsorted(remainder)

    first, last = rank(low * (1 - ROUNDING)), rank(high * (1 + ROUNDING)) - 1
    across = (first + _ACROSS_RANGE * (last - first)).round().astype(np.int64)
    ranks = np.hstack([rank(levels), rank(centre) + _NEIGHBOURS, across])
    cycles, ending = np.divmod(ranks.clip(first, last), len(ends))
    return (cycles * cycle + ends[ending]).round(9)


def _may_keep(problem: PriceProblem, uneven: np.ndarray, no_other: np.ndarray) -> np.ndarray:
    """By decision, whether today's prices are allowed.

    Uneven prices may stay only if there is no other candidate, if the number of changes is limited,
    or if a safeguard keeps one of them.
    """
    decisions, now = problem.decisions, problem.demand.now
    store_line = discrete.joint_codes(problem.demand.store, decisions.line)
    line_price = (np.bincount(store_line, now) / np.bincount(store_line))[store_line]
    violated = decisions.any((problem.allowed.excess(now) > 0) | _differs(line_price, now))
    kept = decisions.any(sum(problem.kept.values(), np.zeros(len(now))))
    return ~violated & (~uneven | no_other | kept | (problem.rules.max_changes is not None))
