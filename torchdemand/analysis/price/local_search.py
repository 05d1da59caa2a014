"""The search for the best prices that a problem's rules allow.

A linear program cannot express how prices interact. So each step values every candidate price as
if it alone changed, lets HiGHS propose a whole price list, and accepts the list if the model itself
finds it better. The next step starts from there, on a finer grid.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchdemand.analysis.discrete import MixedIntegerProgram, UnsolvedError
from torchdemand.analysis.outcome import Measure
from torchdemand.analysis.price.candidates import Candidates
from torchdemand.analysis.price.problem import ROUNDING, Objective, PriceProblem, PriceRange
from torchdemand.analysis.price.steady_state import LocalDemand
from torchdemand.analysis.search import draw_weights
from torchdemand.errors import ConvergenceWarning, warn

COARSE = 1e-3  # a precision of prices, as a share, that is enough to compare plans
_MOST_STEPS = 60
_QUANTILE_ROUNDS = 5
_ATTEMPTS = 3  # of one step, to reach the minimums
_SHRINK = 3.0  # the factor by which a step narrows the grid
_PATIENCE = 8  # proposals in a row that may fail
_MANY_DECISIONS = 30  # with so many, a further proposal gains little, and only two may fail
_HEADROOM = 1e-8  # above a minimum, for the solver's rounding


class ScoredPrices(NamedTuple):
    """A price list, evaluated by the model itself."""

    prices: np.ndarray
    value: float  # of the objective
    weights: np.ndarray  # of the draws in that value
    reached: np.ndarray  # for each minimum, the share of it that the prices reach
    shortfall: float  # the total share by which they miss the minimums

    def beats(self, other: "ScoredPrices") -> bool:
        return (-self.shortfall, self.value) > (-other.shortfall, other.value)


def _score(problem: PriceProblem, prices: np.ndarray) -> ScoredPrices:
    units = problem.demand.units(prices)
    gains = problem.gains(prices, units)
    weights, minimums = problem.objective.weights(gains), problem.minimums.values()
    reached = np.array([each.measure.total(units, prices).mean() / each.total for each in minimums])
    # The solver's tolerance can let through prices that violate a linear rule.
    violated = any(rule.is_violated(prices) for rule in problem.linear.values())
    shortfall = np.inf if violated else float((1 - ROUNDING - reached).clip(0).sum())
    return ScoredPrices(prices, float(weights @ gains), weights, reached, shortfall)


def search_prices(
    problem: PriceProblem, start: np.ndarray, precision: float = COARSE
) -> ScoredPrices | None:
    """The best prices, or None if none reach the minimums. `start` must meet every other rule."""
    best = _score(problem, start)
    if problem.rules.endings:
        best = _search_discrete(problem, best)
    elif problem.rules.max_changes is not None:
        best = _search_discrete(problem, best)
        best = _refine_changed(problem, best, precision)
    else:
        best = _search_continuous(problem, best, precision)
    return None if best.shortfall else best


def best_prices(problem: PriceProblem, start: np.ndarray, precision: float) -> ScoredPrices | None:
    """As `search_prices`, but the search for a quantile starts from the prices with the best mean.

    Which draws fall at the quantile depends on the prices. So each round fixes the draws' weights
    at their mean over the earlier rounds, and the best round is then refined.
    """
    on_average = replace(problem, objective=Objective(problem.objective.measure))
    best = search_prices(on_average, start, precision)
    if best is None or problem.objective.quantile is None:
        return best
    rounds = [_score(problem, best.prices)]
    for _ in range(_QUANTILE_ROUNDS):
        weights = np.mean([each.weights for each in rounds], 0)
        fixed = replace(problem, objective=replace(problem.objective, fixed_weights=weights))
        if (found := search_prices(fixed, rounds[-1].prices)) is not None:
            rounds.append(_score(problem, found.prices))
    best = max(rounds, key=lambda each: each.value)
    best = search_prices(problem, best.prices, precision) or best
    at_start = _score(problem, start)
    return best if best.beats(at_start) else at_start


def _search_continuous(problem: PriceProblem, best: ScoredPrices, precision: float) -> ScoredPrices:
    """For prices that may take any value: narrow the grid around the best list so far."""
    radius, local = _full_radius(problem) + precision, problem.demand.near(best.prices)
    for _ in range(_MOST_STEPS):
        candidates = Candidates(problem, best.prices, radius)
        if (trial := _propose(candidates, candidates.program(), best, local)) is None:
            break
        radius = radius / _SHRINK
        if trial.beats(best):
            radius = np.maximum(radius, 2 * _log_distances(problem, best, trial))
            radius = np.maximum(radius, radius.max() / _SHRINK**2)
            best, local = trial, problem.demand.near(trial.prices)
        if radius.max() < precision:
            break
    return best


def _search_discrete(problem: PriceProblem, best: ScoredPrices) -> ScoredPrices:
    """For endings or a limit on changes: try new lists until several in a row are no better."""
    radius, local = _full_radius(problem), problem.demand.near(best.prices)
    count = problem.decisions.count
    tried, most_moves, failures = [best.prices], count, 0
    for _ in range(_MOST_STEPS):
        candidates = Candidates(problem, best.prices, radius)
        program = candidates.program()
        # The list must be new, and may differ from the best in at most `most_moves` decisions.
        program.constrain(np.array([candidates.matching(each) for each in tried]), upper=count - 1)
        if most_moves < count:
            program.constrain(candidates.matching(best.prices), lower=count - most_moves)
        if (trial := _propose(candidates, program, best, local)) is None:
            break
        tried.append(trial.prices)
        moved = _log_distances(problem, best, trial)
        if problem.rules.endings:  # an expensive product has more of them than one grid holds
            radius = np.maximum(radius / _SHRINK, moved)
        else:
            trial = _refine_changed(problem, trial, COARSE)
        if trial.beats(best):
            best, local, failures, most_moves = trial, problem.demand.near(trial.prices), 0, count
        else:
            failures, most_moves = failures + 1, max((moved > 0).sum() // 2, 4)
        if failures >= (_PATIENCE if count < _MANY_DECISIONS else 2):
            break
    return best


def _refine_changed(problem: PriceProblem, best: ScoredPrices, precision: float) -> ScoredPrices:
    """Refine the prices that `best` changes, and keep the others at today's."""
    unchanged = ~problem.changed_rows(best.prices)[problem.decisions.row]
    ranges = problem.ranges | {"unchanged": PriceRange.fixing(problem.demand.now, unchanged)}
    continuous = replace(problem.without("max_changes"), ranges=ranges)
    return _search_continuous(continuous, best, precision)


def _full_radius(problem: PriceProblem) -> np.ndarray:
    """By decision, the width of its allowed range in logs."""
    low, high = problem.decisions.level_bounds(*problem.allowed)
    return np.abs(np.log(high / low))


def _log_distances(problem: PriceProblem, first: ScoredPrices, second: ScoredPrices) -> np.ndarray:
    return problem.decisions.largest(np.abs(np.log(second.prices / first.prices)))


def _propose(
    candidates: Candidates, program: MixedIntegerProgram, best: ScoredPrices, local: LocalDemand
) -> ScoredPrices | None:
    """The list that the program chooses, with each candidate valued by the demand near `best`."""
    problem, equal = candidates.problem, draw_weights(len(best.weights), None)

    def effects(measure: Measure, weights: np.ndarray) -> np.ndarray:
        by_price = local.effects(measure, weights, candidates.series, candidates.price)
        return candidates.total(by_price)

    values = effects(problem.objective.measure, best.weights)
    rows = [effects(x.measure, equal) / x.total for x in problem.minimums.values()]
    on_minimums = np.reshape(rows, (len(rows), len(values)))
    needed, trial = 1 + _HEADROOM - best.reached, None
    scale = np.abs(on_minimums).max(1, initial=ROUNDING)
    for _ in range(_ATTEMPTS):
        program.constrain(on_minimums / scale[:, None], lower=needed / scale)
        try:
            if (solution := program.maximize(values)) is None:
                break
        except UnsolvedError:
            if best.shortfall:  # there is no valid plan to fall back on
                raise
            warn("The solver stopped at its limit, so a better plan may exist.", ConvergenceWarning)
            break
        trial = _score(problem, candidates.prices(solution))
        if not trial.shortfall:
            break
        # The linear approximation promised too much, so ask again with its error allowed for.
        promised = on_minimums @ solution[: len(values)]
        needed = np.where(trial.reached < 1, promised + 1.2 * (1 - trial.reached), needed)
    return trial
