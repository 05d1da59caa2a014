"""The search for the best prices that a rulebook allows.

Prices act on each other, which a linear program cannot hold. So each step values every candidate
as if it alone changed, lets HiGHS propose a whole list, and keeps it if the model itself agrees
that it is better. The next step starts from there, on a finer grid.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchdemand.analysis.discrete import Program
from torchdemand.analysis.outcome import Measure
from torchdemand.analysis.price.menu import Menu
from torchdemand.analysis.price.rulebook import ROUNDING, Range, Rulebook
from torchdemand.analysis.price.shelf import Response, Shelf
from torchdemand.analysis.search import draw_weights

ROUGH = 1e-3  # a precision that is enough to compare plans
_MOST_STEPS = 60
_CAUTIOUS_ROUNDS = 5
_CORRECTIONS = 3
_SHRINK = 3.0
_PATIENCE = 8
_MANY = 30  # decisions, among which one more exchange hardly matters
_SPARE = 1e-8  # above a floor, for the solver's rounding


@dataclass(frozen=True)
class Goal:
    """The mean, or a quantile, of the gain in a measure. Or its mean under `fixed` weights."""

    measure: Measure
    quantile: float | None = None
    fixed: np.ndarray | None = None

    def gains(self, shelf: Shelf, prices: np.ndarray, units: np.ndarray) -> np.ndarray:
        """`[draw]`."""
        return self.measure.total(units, prices) - self.measure.total(shelf.today.units, shelf.now)

    def weights(self, gains: np.ndarray) -> np.ndarray:
        """What each draw counts for. While all gain the same, they count alike."""
        if self.fixed is not None:
            return self.fixed
        weights = draw_weights(len(gains), self.quantile if np.ptp(gains) else None)
        return weights[gains.argsort().argsort()]


class Trial(NamedTuple):
    """Prices as the model judges them."""

    prices: np.ndarray
    value: float
    weights: np.ndarray
    reached: np.ndarray  # each floor's measure, as a share of the floor
    broken: bool  # a limit on a sum, which the solver's tolerance can let through

    @property
    def shortfall(self) -> float:
        return np.inf if self.broken else float((1 - ROUNDING - self.reached).clip(0).sum())

    def beats(self, other: "Trial") -> bool:
        return (-self.shortfall, self.value) > (-other.shortfall, other.value)


def judged(book: Rulebook, goal: Goal, prices: np.ndarray) -> Trial:
    units = book.shelf.units(prices)
    gains = goal.gains(book.shelf, prices, units)
    weights = goal.weights(gains)
    floors = book.floors.values()
    reached = [each.measure.total(units, prices).mean() / each.least for each in floors]
    broken = any(each.broken(prices).any() for each in book.sums.values())
    return Trial(prices, float(weights @ gains), weights, np.array(reached), broken)


def climb(book: Rulebook, goal: Goal, start: np.ndarray, precision: float) -> Trial | None:
    """From prices that keep every rule but the floors. None if those cannot be reached.

    Args:
        precision: of the prices, as a share.
    """
    best = judged(book, goal, start)
    if book.rules.endings:
        best = _exchanged(book, goal, best)
    elif book.rules.max_changes is not None:
        best = _among_changed(book, goal, _exchanged(book, goal, best), precision)
    else:
        best = _refined(book, goal, best, precision)
    return None if best.shortfall else best


def _refined(book: Rulebook, goal: Goal, best: Trial, precision: float) -> Trial:
    """Where prices may take any value, the grid closes in on the best."""
    radius, response = _whole_radius(book) + precision, book.shelf.response(best.prices)
    for _ in range(_MOST_STEPS):
        trial = _Step(Menu(book, best.prices, radius), goal, best, response).proposal()
        if trial is None:
            break
        radius = radius / _SHRINK
        if trial.beats(best):
            radius = np.maximum(radius, 2 * _moves(book, best, trial))
            radius = np.maximum(radius, radius.max() / _SHRINK**2)
            best, response = trial, book.shelf.response(trial.prices)
        if radius.max() < precision:
            break
    return best


def _exchanged(book: Rulebook, goal: Goal, best: Trial) -> Trial:
    """Where choices are all or nothing, lists are tried until several in a row are no better."""
    radius, response = _whole_radius(book), book.shelf.response(best.prices)
    tried, most_moves, failures = [best.prices], book.prices.count, 0
    for _ in range(_MOST_STEPS):
        step = _Step(Menu(book, best.prices, radius), goal, best, response)
        step.avoid(tried, most_moves)
        if (trial := step.proposal()) is None:
            break
        tried.append(trial.prices)
        moved = _moves(book, best, trial)
        if book.rules.endings:  # a dear product has more of them than one menu holds
            radius = np.maximum(radius / _SHRINK, moved)
        else:
            trial = _among_changed(book, goal, trial, ROUGH)
        if trial.beats(best):
            best, response = trial, book.shelf.response(trial.prices)
            failures, most_moves = 0, book.prices.count
        else:
            failures, most_moves = failures + 1, max((moved > 0).sum() // 2, 4)
        if failures >= (_PATIENCE if book.prices.count < _MANY else 2):
            break
    return best


def _among_changed(book: Rulebook, goal: Goal, best: Trial, precision: float) -> Trial:
    """Refine the prices that have been chosen to change, and leave the others."""
    entry, now = book.prices.entry, book.shelf.now
    free = (np.bincount(entry, best.prices != now) > 0)[entry]
    book, kept = (
        book.without("max_changes"),
        Range(np.where(free, 0, now), np.where(free, np.inf, now)),
    )
    return _refined(replace(book, ranges=book.ranges | {"kept": kept}), goal, best, precision)


def _whole_radius(book: Rulebook) -> np.ndarray:
    low, high = book.prices.span(*book.allowed)
    return np.abs(np.log(high / low))


def _moves(book: Rulebook, first: Trial, second: Trial) -> np.ndarray:
    """`[decision]`, in logs."""
    return book.prices.largest(np.abs(np.log(second.prices / first.prices)))


def cautious(
    book: Rulebook, goal: Goal, start: np.ndarray, bold: np.ndarray, precision: float
) -> Trial:
    """For a quantile, from the `bold` prices that are best on average.

    Which draws are the bad ones depends on the prices. So each round plans for the mean of the
    earlier rounds' bad draws, and the best round is refined.
    """
    rounds = [judged(book, goal, bold)]
    for _ in range(_CAUTIOUS_ROUNDS):
        feared = Goal(goal.measure, fixed=np.mean([each.weights for each in rounds], 0))
        if (found := climb(book, feared, rounds[-1].prices, ROUGH)) is not None:
            rounds.append(judged(book, goal, found.prices))
    best = max(rounds, key=lambda each: each.value)
    best, still = climb(book, goal, best.prices, precision) or best, judged(book, goal, start)
    return best if best.beats(still) else still


class _Step:
    """One proposal, from the candidates' effects near the best prices so far."""

    def __init__(self, menu: Menu, goal: Goal, best: Trial, response: Response) -> None:
        self.menu, self.goal, self.best = menu, goal, best
        self.program: Program = menu.program()

        def effects(measure: Measure, weights: np.ndarray) -> np.ndarray:
            return menu.total(response.effects(measure, weights, menu.series, menu.price))

        self.values = effects(goal.measure, best.weights)
        alike = draw_weights(len(best.weights), None)
        floors = menu.book.floors.values()
        rows = [effects(each.measure, alike) / each.least for each in floors]
        self.toward_floors = np.reshape(rows, (len(floors), len(self.values)))

    def avoid(self, tried: list[np.ndarray], most_moves: int) -> None:
        """Propose a list that is new, and that moves only so many of the best one's prices."""
        count = self.menu.book.prices.count
        self.program.limit(np.array([self.menu.matching(each) for each in tried]), most=count - 1)
        if most_moves < count:
            self.program.limit(self.menu.matching(self.best.prices), least=count - most_moves)

    def proposal(self) -> Trial | None:
        """If it misses a floor, the program is asked again with its error allowed for."""
        needed, trial = 1 + _SPARE - self.best.reached, None
        scale = np.abs(self.toward_floors).max(1, initial=ROUNDING)
        for _ in range(_CORRECTIONS):
            self.program.limit(self.toward_floors / scale[:, None], least=needed / scale)
            if (weights := self.program.best(self.values)) is None:
                break
            trial = judged(self.menu.book, self.goal, self.menu.prices(weights))
            if not trial.shortfall:
                break
            promised = self.toward_floors @ weights[: len(self.values)]
            needed = np.where(trial.reached < 1, promised + 1.2 * (1 - trial.reached), needed)
        return trial
