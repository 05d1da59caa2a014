"""Which rules hold a price plan back, and what they cost."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchdemand.analysis.price.climb import ROUGH, Goal, Trial, climb
from torchdemand.analysis.price.conflicts import starting_point
from torchdemand.analysis.price.rulebook import HELD, SEEN, Range, Rulebook

_NUDGE = 0.01
_TOUCH = 1e-4  # a limit this near, as a share, has been reached
# Without these a price could run off to where the model means nothing.
_WIDENED = ("max_change", "bounds", SEEN)


def binding_rules(book: Rulebook, goal: Goal, plan: Trial) -> pd.DataFrame:
    """By series: the `rule` that stops its price, and the `cost`, what 1% further would earn."""
    prices, series = book.prices, np.arange(len(plan.prices))
    response = book.shelf.response(plan.prices)
    down, up = (
        response.effects(goal.measure, plan.weights, series, plan.prices * (1 + side * _NUDGE))
        for side in (-1, 1)
    )
    gains = np.stack([np.bincount(prices.decision, each) for each in (down, up)])
    side = np.where(gains[1] >= gains[0], 1, -1)[prices.decision]
    wanted = (gains.max(0) > 0)[prices.decision]
    blocked = _blocked(book, plan, side)
    stops = [
        (prices.largest(each) > 0)[prices.decision] & (wanted | (name in HELD))
        for name, each in blocked.items()
    ]
    rule = np.select([*stops, series < 0], [*blocked, ""], "")
    cost = np.where(np.isin(rule, ["", *HELD]), 0, np.where(side > 0, up, down))
    return pd.DataFrame({"rule": rule, "cost": cost})


def _blocked(book: Rulebook, plan: Trial, side: np.ndarray) -> dict[str, np.ndarray]:
    """For each rule, the series that it keeps from a small move to this side. The firmest first."""
    rules, prices, kept = book.rules, book.prices, plan.prices == book.shelf.now
    held = {name: book.guards[name].lower > 0 for name in HELD if name in book.guards}
    ranges = {
        name: each.excess(plan.prices * (1 + _TOUCH * side)) > 0
        for name, each in (book.ranges | book.guards).items()
        if name not in HELD
    }
    blocked = held | ranges
    changed = np.bincount(prices.entry, ~kept) > 0
    if changed.sum() == rules.max_changes:
        blocked["max_changes"] = ~changed[prices.entry]
    for name, sums in book.sums.items():
        totals = sums.matrix @ plan.prices
        tight = 1.0 * (totals >= sums.most - _TOUCH) - 1.0 * (totals <= sums.least + _TOUCH)
        both = sums.most - sums.least <= 2 * _TOUCH
        blocked[name] = (side * (sums.matrix.T @ tight) > 0) | both
    for name, reached in zip(book.floors, plan.reached, strict=True):
        # With endings a floor is seldom met exactly.
        blocked[name] = (side > 0) & (reached < 1 + (_NUDGE / 4 if rules.endings else _TOUCH))
    if rules.zones:
        uneven = prices.largest(plan.prices / prices.relative) > prices.levels(plan.prices) * (
            1 + _TOUCH
        )
        blocked = held | {"zones": uneven[prices.decision]} | blocked
    return blocked | ({"endings": side != 0} if rules.endings else {})


def rule_costs(book: Rulebook, goal: Goal, plan: Trial) -> pd.DataFrame:
    """By rule: how it is `loosened`, and the `cost`, what the best plan would then earn more."""
    rows = {}
    for name in (name for name in book.names if name not in HELD):
        looser, start = _loosened(book, name), plan.prices
        if name in ("endings", "same_price", "zones"):
            # Other prices now move together, which the plan's own need not do.
            looser, start = starting_point(looser)
        found = climb(looser, goal, start, ROUGH)
        how = f"by {_NUDGE:.0%} of the price" if name in _WIDENED else "dropped"
        rows[name] = how, max(found.value - plan.value, 0.0) if found else 0.0
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["loosened", "cost"])
    return table.rename_axis("rule").sort_values("cost", ascending=False, kind="stable")


def _loosened(book: Rulebook, name: str) -> Rulebook:
    if name not in _WIDENED:
        return book.without(name)
    part, room = "ranges" if name in book.ranges else "guards", _NUDGE * book.shelf.now
    ranges = getattr(book, part)
    wider = Range((ranges[name].lower - room).clip(0), ranges[name].upper + room)
    return replace(book, **{part: ranges | {name: wider}})
