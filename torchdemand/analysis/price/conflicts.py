"""Feasible prices to start the search from, or an error that names the rules which conflict."""

from dataclasses import replace

import numpy as np

from torchdemand.analysis.price.candidates import Candidates
from torchdemand.analysis.price.local_search import search_prices
from torchdemand.analysis.price.problem import Objective, PriceProblem, PriceRange, intersection
from torchdemand.analysis.price.rules import DEFAULT_CHANGE, PRICES_SEEN
from torchdemand.errors import listing

_SAFEGUARD_PENALTY = 1000.0  # leaving a safeguard's range is worse than any change within it


def starting_point(problem: PriceProblem) -> tuple[PriceProblem, np.ndarray]:
    """The problem with its safeguards widened as needed, and feasible prices nearest to today's."""
    if (start := _nearest_feasible(problem)) is None:
        raise conflict_error(problem)
    widened = {
        name: PriceRange(np.minimum(each.lower, start), np.maximum(each.upper, start))
        for name, each in problem.safeguards.items()
    }
    return replace(problem, safeguards=widened), start


def _nearest_feasible(problem: PriceProblem) -> np.ndarray | None:
    """Prices that meet the user's rules but the minimums, and the safeguards as far as possible."""
    now = problem.demand.now
    safe = intersection(now, problem.safeguards)
    for each in (problem, replace(problem, safeguards={})):
        candidates = Candidates(each, now, np.inf, problem.decisions.level_bounds(*safe))
        price, series = candidates.price, candidates.series
        penalty = _SAFEGUARD_PENALTY * safe.excess(price, series)
        distance = candidates.total(np.abs(np.log(price / now[series])) + penalty)
        solution = None if candidates.infeasible.any() else candidates.program().maximize(-distance)
        if solution is not None:
            return candidates.prices(solution)
    return None


def conflict_error(problem: PriceProblem) -> ValueError:
    """An error that names a set of conflicting rules from which none can be left out."""
    demand, shown = problem.demand, {PRICES_SEEN: "the prices seen"}
    if problem.rules.max_change is None:
        shown["max_change"] = f"max_change (by default {DEFAULT_CHANGE:g})"
    for name in problem.rule_names:
        if not _is_feasible(rest := problem.without(name)):
            problem = rest
    names = "; ".join(shown.get(name, name) for name in problem.rule_names)
    candidates = Candidates(replace(problem, safeguards={}), demand.now, np.inf)
    at_fault = candidates.infeasible[problem.decisions.decision]
    if not at_fault.any() and "bounds" in problem.ranges:
        at_fault = problem.ranges["bounds"].excess(demand.now) > 0
    items = listing(demand.panel.items[each] for each in np.unique(demand.item[at_fault]))
    if problem.rule_names == ["bounds"]:
        return ValueError(
            f"The bounds of {items} must be wide enough for all stores' prices to change by the "
            "same percentage. Widen them, or use by='group'."
        )
    if set(problem.rule_names) >= {"bounds", "max_average_change"}:
        return ValueError(
            f"The bounds of {items} force an average price change beyond max_average_change, "
            f"under these rules: {names}. Loosen one."
        )
    where = f" for {items}" if items else ""
    return ValueError(f"These rules conflict{where}: {names}. Loosen or drop one.")


def _is_feasible(problem: PriceProblem) -> bool:
    if _nearest_feasible(problem) is None:
        return False
    problem, start = starting_point(problem)
    goals = [Objective(each.measure) for each in problem.minimums.values()]
    return all(search_prices(replace(problem, objective=goal), start) for goal in goals)
