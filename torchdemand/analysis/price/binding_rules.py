"""Which rules are binding in a price plan, and what each costs."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchdemand.analysis.price.conflicts import starting_point
from torchdemand.analysis.price.local_search import ScoredPrices, search_prices
from torchdemand.analysis.price.problem import REASONS_TO_KEEP, PriceProblem, PriceRange
from torchdemand.analysis.price.rules import GROUPING_RULES, PRICES_SEEN

_MOVE = 0.01  # the share of a price by which it is moved, or its range widened
_TOLERANCE = 1e-4  # a limit this near, as a share, is binding
# These are widened and not dropped, or a price could go where the model means nothing.
_WIDENED = ("max_change", "bounds", PRICES_SEEN)


def binding_rules(problem: PriceProblem, plan: ScoredPrices) -> pd.DataFrame:
    """By series: the `rule` that stops its price, and the `cost`, what 1% further would earn."""
    decision, series = problem.decisions.decision, np.arange(len(plan.prices))
    local, measure = problem.demand.near(plan.prices), problem.objective.measure
    down = local.effects(measure, plan.weights, series, plan.prices * (1 - _MOVE))
    up = local.effects(measure, plan.weights, series, plan.prices * (1 + _MOVE))
    gains = np.stack([np.bincount(decision, each) for each in (down, up)])
    direction = np.where(gains[1] >= gains[0], 1, -1)[decision]
    blocked, would_gain = _blocked(problem, plan, direction), gains.max(0) > 0
    binds = [
        (problem.decisions.any(each) & (would_gain | (name in REASONS_TO_KEEP)))[decision]
        for name, each in blocked.items()
    ]
    rule = np.select([*binds, series < 0], [*blocked, ""], "")  # np.select needs one condition
    cost = np.where(np.isin(rule, ["", *REASONS_TO_KEEP]), 0, np.where(direction > 0, up, down))
    return pd.DataFrame({"rule": rule, "cost": cost})


def _blocked(
    problem: PriceProblem, plan: ScoredPrices, direction: np.ndarray
) -> dict[str, np.ndarray]:
    """By rule, the series that it bars from a small move in `direction`. The strictest is first."""
    rules, decisions, blocked = problem.rules, problem.decisions, problem.kept
    if rules.zones:
        highest = decisions.largest(plan.prices / decisions.relative)
        uneven = highest > decisions.levels(plan.prices) * (1 + _TOLERANCE)
        blocked["zones"] = uneven[decisions.decision]
    for name, each in (problem.ranges | problem.safeguards).items():
        blocked.setdefault(name, each.excess(plan.prices * (1 + _TOLERANCE * direction)) > 0)
    if (changed := problem.changed_rows(plan.prices)).sum() == rules.max_changes:
        blocked["max_changes"] = ~changed[decisions.row]
    for name, (matrix, lower, upper) in problem.linear.items():
        totals = matrix @ plan.prices
        tight = 1.0 * (totals >= upper - _TOLERANCE) - 1.0 * (totals <= lower + _TOLERANCE)
        blocked[name] = (direction * (matrix.T @ tight) > 0) | (upper - lower <= 2 * _TOLERANCE)
    slack = _MOVE / 4 if rules.endings else _TOLERANCE  # endings seldom meet a minimum exactly
    for name, reached in zip(problem.minimums, plan.reached, strict=True):
        blocked[name] = (direction > 0) & (reached < 1 + slack)
    return blocked | ({"endings": direction != 0} if rules.endings else {})


def rule_costs(problem: PriceProblem, plan: ScoredPrices) -> pd.DataFrame:
    """By rule: how it is `loosened`, and the `cost`, what the best plan would then earn more."""
    rows = {}
    for name in (name for name in problem.rule_names if name not in REASONS_TO_KEEP):
        looser, start = _loosened(problem, name), plan.prices
        if name in GROUPING_RULES:  # the plan's prices need not fit the new decision variables
            looser, start = starting_point(looser)
        found = search_prices(looser, start)
        how = f"by {_MOVE:.0%} of the price" if name in _WIDENED else "dropped"
        rows[name] = how, max(found.value - plan.value, 0.0) if found else 0.0
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["loosened", "cost"])
    return table.rename_axis("rule").sort_values("cost", ascending=False, kind="stable")


def _loosened(problem: PriceProblem, name: str) -> PriceProblem:
    if name not in _WIDENED:
        return problem.without(name)
    part = "ranges" if name in problem.ranges else "safeguards"
    ranges, extra = getattr(problem, part), _MOVE * problem.demand.now
    wider = PriceRange((ranges[name].lower - extra).clip(0), ranges[name].upper + extra)
    return replace(problem, **{part: ranges | {name: wider}})
