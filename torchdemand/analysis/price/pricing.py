"""Choosing list prices."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.display import card, gain_sentence
from torchdemand.analysis.draws import LEVEL, Fitted, interval, tails
from torchdemand.analysis.future import warn_if_plan_extrapolates
from torchdemand.analysis.outcome import Measure, chance_of_loss, measures, totals_table
from torchdemand.analysis.price.binding import binding_rules, rule_costs
from torchdemand.analysis.price.climb import ROUGH, Goal, Trial, cautious, climb
from torchdemand.analysis.price.conflicts import conflict, starting_point
from torchdemand.analysis.price.costs import Costs, unit_costs
from torchdemand.analysis.price.cross_fitting import halves_of, optimism
from torchdemand.analysis.price.notes import price_notes
from torchdemand.analysis.price.rulebook import Floor, Rulebook, own_elasticities, rulebook
from torchdemand.analysis.price.rules import PriceRules
from torchdemand.analysis.price.shelf import Shelf
from torchdemand.analysis.search import draw_weights, gain_table
from torchdemand.data.labels import Label
from torchdemand.errors import check_count, check_flag, choose, one_of

_PRECISION = 2e-5

Bounds = Mapping[Label, tuple[float | None, float | None]]


@dataclass(frozen=True)
class PricePlan:
    """The result of `optimize_prices`. Amounts are per period.

    Attributes:
        prices: by `item`, and by `zone` or `group` if asked: the `current` and new `price`, its
            `change` as a share, and the `bound` that it ended on, "lower", "upper" or "". Then its
            lasting own `elasticity`, the `rule` that stops it or the reason why it is kept, and the
            `rule_cost`, what 1% further would earn. With endings, prices are the median store's,
            and `average_change` is over all stores.
        outcome: mean, lower and upper of profit or revenue, `current` and `optimized`, and of the
            `gain`.
        rows: one period at the new prices, as a table for `fit.predict`. If prices act with a lag,
            it follows the periods that they take to settle.
        shelf: each store's `current` and new `price` for each item, under your own column names.
        totals: profit, revenue and units, `current` and `optimized`, and the `change` as a share,
            with its interval.
        chance_of_loss: the probability that the gain is negative.
        rules: by rule, its `cost`: what the best plan would earn more if it were `loosened`.
        notes: what a reader of the plan should know, in sentences.
    """

    prices: pd.DataFrame
    outcome: pd.DataFrame
    rows: pd.DataFrame
    shelf: pd.DataFrame = field(default_factory=pd.DataFrame)
    totals: pd.DataFrame = field(default_factory=pd.DataFrame)
    chance_of_loss: float = np.nan
    rules: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: tuple[str, ...] = ()

    def _repr_html_(self) -> str:
        gain = gain_sentence(self.outcome, "the objective, per period,", self.chance_of_loss)
        tables = {"prices": self.prices, "totals": self.totals, "rules": self.rules}
        return card("A price plan", [gain, *self.notes], tables)


def optimize_prices(
    fit: Fitted,
    costs: Costs | None = None,
    *,
    objective: str = "profit",
    bounds: Bounds | None = None,
    max_average_change: float | None = None,
    by_group: bool = False,
    quantile: float | None = None,
    level: float = LEVEL,
    rules: PriceRules | None = None,
    cross_fit: bool = False,
    safeguards: bool = True,
) -> PricePlan:
    """The list prices that earn most in a period with no deal, with their effects on each other.

    Where past prices matter too, the new ones are held until their effect has settled. An item
    changes by the same share in all stores, unless `by_group` or the rules price them apart.

    Args:
        fit: of a model with a price term, such as `DemandSystem`.
        costs: the cost per unit: one number, or by item, or by store and item. Profit needs it.
        objective: "profit" or "revenue".
        bounds: an item's least and greatest price in any store. They replace the default limits, by
            which a price moves 10% at most and stays among those seen for the item.
        max_average_change: a limit, such as 0.02, on the revenue-weighted mean change either way.
        by_group: choose a price for each store and item.
        quantile: maximise this quantile of the gain, such as 0.1, and not its mean.
        level: the probability that each central interval holds, between 0 and 1.
        rules: endings, margins, ladders, zones and more.
        cross_fit: refit on two halves of the periods, to measure how far a plan flatters itself,
            and take that off the gain. Without, the priors' shrinkage allows for it.
        safeguards: false starts from the last quarter's median prices and last year's median
            promotions, lets a price go to any that its store has seen, and moves it whatever its
            elasticity.
    """
    tails(level)
    draw_weights(1, quantile)
    options = costs, objective, rules, bounds, max_average_change, by_group, safeguards
    book, start, amounts = _problem(fit, *options)
    goal = Goal(amounts[objective], quantile)
    best = _best(book, goal, start)
    shelf, units = book.shelf, book.shelf.units(best.prices)
    before = {name: each.total(shelf.today.units, shelf.now) for name, each in amounts.items()}
    after = {name: each.total(units, best.prices) for name, each in amounts.items()}
    binding = binding_rules(book, goal, best)
    notes = price_notes(fit, book, best.prices, binding["rule"].to_numpy())

    if check_flag("cross_fit", cross_fit):
        halves = [_problem(half, *options)[:2] for half in halves_of(fit)]
        plans = [_best(each, goal, first, ROUGH).prices for each, first in halves]
        excess = optimism([each.shelf for each, _ in halves], plans, goal)
        excess *= (best.prices != shelf.now).any()
        after[objective] = after[objective] - excess
        notes += [f"Cross-fitting took {excess:,.4g} off the gain in {objective}."]
    elif len(units) == 1:
        notes += ["A plan from a point estimate flatters itself. Measure how far by cross-fitting."]
    warn_if_plan_extrapolates(fit, rows := shelf.rows(best.prices))
    return PricePlan(
        _price_table(book, best.prices, binding),
        gain_table(before[objective], after[objective], level),
        rows,
        _shelf_table(book, best.prices),
        totals_table(before, after, level),
        chance_of_loss(after[objective] - before[objective]),
        rule_costs(book, goal, best),
        tuple(notes),
    )


def price_frontier(
    fit: Fitted,
    costs: Costs,
    *,
    against: str = "units",
    points: int = 7,
    bounds: Bounds | None = None,
    max_average_change: float | None = None,
    by_group: bool = False,
    level: float = LEVEL,
    rules: PriceRules | None = None,
) -> pd.DataFrame:
    """The most profit that can be gained for each level of units or revenue.

    Each row is a plan, from the most profitable to the one that sells most. It has its `units` and
    `revenue` as shares of today's, and the mean, lower and upper gain in profit per period. Against
    units, the rules' own `min_units` is set aside.

    Args:
        fit: of a model with a price term, such as `DemandSystem`.
        costs: the cost per unit: one number, or by item, or by store and item.
        against: what profit is traded for: "units" or "revenue".
        points: the most plans, at least 2.
        bounds: by item, its least and greatest price, as in `optimize_prices`.
        max_average_change: a limit, such as 0.02, on the revenue-weighted mean change either way.
        by_group: choose a price for each store and item.
        level: the probability that each central interval holds, between 0 and 1.
        rules: endings, margins, ladders, zones and more, which every plan obeys.
    """
    tails(level)
    one_of("against", against, ["units", "revenue"])
    steps = np.linspace(0, 1, check_count("points", points, 2))
    options = bounds, max_average_change, by_group, True
    book, start, amounts = _problem(fit, costs, "profit", rules, *options)
    book = book.without("min_units") if against == "units" else book
    shelf, goal, other = book.shelf, Goal(amounts["profit"]), amounts[against]

    def expected(measure: Measure, prices: np.ndarray) -> float:
        return measure.total(shelf.units(prices), prices).mean()

    richest, largest = (_best(book, each, start, ROUGH).prices for each in (goal, Goal(other)))
    least, most = expected(other, richest), expected(other, largest)
    plans = [largest]
    for step in steps[-2:0:-1] if most > least else ():
        floors = book.floors | {against: Floor(other, least + step * (most - least))}
        plans.append(_best(replace(book, floors=floors), goal, plans[-1], ROUGH).prices)
    plans = [richest, *plans[::-1]]
    shares = {
        name: [expected(amounts[name], each) / expected(amounts[name], shelf.now) for each in plans]
        for name in ("units", "revenue")
    }
    gains = np.stack([goal.gains(shelf, each, shelf.units(each)) for each in plans], 1)
    table = pd.DataFrame(shares).join(interval(gains, level))
    return table[~table.round(6).duplicated(against)].reset_index(drop=True)


def _problem(
    fit: Fitted,
    costs: Costs | None,
    objective: str,
    rules: PriceRules | None,
    bounds: Any,
    average_change: float | None,
    by_group: bool,
    safeguards: bool,
) -> tuple[Rulebook, np.ndarray, dict[str, Measure]]:
    """The rules as numbers, prices that keep them, and the measures by name."""
    if rules is not None and not isinstance(rules, PriceRules):
        raise TypeError(f"rules must be a td.analysis.PriceRules, not {type(rules).__name__}.")
    if average_change is not None and not average_change >= 0:
        raise ValueError(f"max_average_change must be 0 or more, not {average_change}.")
    shelf = Shelf(fit, regular=check_flag("safeguards", safeguards))
    if choose("objective", objective, {"profit": True, "revenue": False}) and costs is None:
        raise ValueError("Profit needs costs=, per unit. Give them, or use objective='revenue'.")
    cost = None if costs is None else unit_costs(costs, fit.panel, shelf.series)
    by_group = check_flag("by_group", by_group)
    book = rulebook(
        shelf, cost, rules or PriceRules(), bounds, average_change, by_group, safeguards
    )
    return *starting_point(book), measures(len(shelf.now), cost)


def _best(book: Rulebook, goal: Goal, start: np.ndarray, precision: float = _PRECISION) -> Trial:
    if (best := climb(book, Goal(goal.measure), start, precision)) is None:
        raise conflict(book)
    return best if goal.quantile is None else cautious(book, goal, start, best.prices, precision)


def _price_table(book: Rulebook, new: np.ndarray, binding: pd.DataFrame) -> pd.DataFrame:
    shelf, entry, allowed = book.shelf, book.prices.entry, book.allowed
    ends = [new <= allowed.lower * (1 + 1e-7), new >= allowed.upper * (1 - 1e-7)]
    series = binding.assign(current=shelf.now, price=new)
    by_entry = series.groupby(entry)
    # A mean over stores would have no ending.
    prices = by_entry[["current", "price"]]
    table = book.prices.keys.join(
        prices.quantile(0.5, "lower") if book.rules.endings else prices.mean()
    )
    free = allowed.upper > allowed.lower
    at_end = [np.bincount(entry, each & free) > 0 for each in ends]
    return table.assign(
        change=table["price"] / table["current"] - 1,
        bound=np.select(at_end, ["lower", "upper"], ""),
        elasticity=own_elasticities(shelf, entry).mean(0),
        rule=by_entry["rule"].agg(lambda rules: rules.value_counts().index[0]),
        rule_cost=by_entry["cost"].sum(),
        average_change=pd.Series(new / shelf.now - 1).groupby(entry).mean(),
    )


def _shelf_table(book: Rulebook, prices: np.ndarray) -> pd.DataFrame:
    shelf = book.shelf
    figures = {"current": shelf.now, "price": prices, "change": prices / shelf.now - 1}
    return pd.concat([shelf.panel.key_frame(shelf.series), pd.DataFrame(figures)], axis=1)
