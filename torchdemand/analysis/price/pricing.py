"""Choosing list prices."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchdemand.analysis.display import card, gain_sentence, previous_sentence
from torchdemand.analysis.draws import LEVEL, Fitted, interval, tails
from torchdemand.analysis.future import warn_if_plan_extrapolates
from torchdemand.analysis.outcome import chance_of_loss, totals_table
from torchdemand.analysis.price.binding_rules import binding_rules, rule_costs
from torchdemand.analysis.price.conflicts import conflict_error, starting_point
from torchdemand.analysis.price.costs import Bounds, Costs
from torchdemand.analysis.price.cross_fitting import optimism, refit_halves
from torchdemand.analysis.price.local_search import COARSE, ScoredPrices, best_prices
from torchdemand.analysis.price.notes import latest_prices, price_notes
from torchdemand.analysis.price.pass_through import against_previous, costs_before, passed_on
from torchdemand.analysis.price.problem import Minimum, Objective, PriceProblem, price_problem
from torchdemand.analysis.price.rules import PriceRules
from torchdemand.analysis.search import draw_weights, gain_table
from torchdemand.data.arguments import Names, is_by_group
from torchdemand.errors import DataWarning, check_count, check_flag, one_of

_PRECISION = 2e-5  # of the final prices, as a share


@dataclass(frozen=True)
class PricePlan:
    """The result of `optimize_prices`. Amounts are per period.

    Attributes:
        prices: by `item`, and by `zone` or `group` if asked: the `current` and new `price`, its
            `change` as a share, and the `bound` that it ended on, "lower", "upper" or "". Then its
            lasting own `elasticity`, the `rule` that stops it or the reason why it is kept, and the
            `rule_cost`, what 1% further would earn. With endings, prices are the median store's,
            and `average_change` is over all stores. If costs change, it has the `cost_change` per
            unit, and the `pass_through`: how much higher the price is than the best at the previous
            costs, as a share of that change.
        outcome: mean, lower and upper of profit or revenue, `current` and `optimized`, and of the
            `gain`. If costs change, `current` is for doing nothing. Further rows then have the
            `previous` profit, and the `gain_over_previous`.
        rows: one period at the new prices, as a table for `fit.predict`. If prices act with a lag,
            it follows the periods that they take to settle.
        shelf: each store's `current` and new `price` for each item, under your own column names.
            `latest` is the last price paid, which differs from `current` where that was inferred.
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
        gain += previous_sentence(self.outcome)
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
    by: Names = None,
    previous_costs: Costs | None = None,
) -> PricePlan:
    """The list prices that earn most in a period with no deal, with their effects on each other.

    Where past prices matter too, the new ones are held until their effect has settled. An item
    changes by the same share in all stores, unless `by` or the rules price the stores separately.

    Args:
        fit: of a model with a price term, such as `DemandSystem`.
        costs: per unit: one number, or by item, or a table by any of store, item and date.
        objective: "profit" or "revenue".
        bounds: an item's least and greatest price in any store. They replace the default limits, by
            which a price moves 10% at most and stays among those seen for the item.
        max_average_change: a limit, such as 0.02, on the revenue-weighted mean change either way.
        by_group: the same as `by="group"`.
        quantile: maximise this quantile of the gain, such as 0.1, and not its mean.
        level: the probability that each central interval holds, between 0 and 1.
        rules: endings, margins, ladders, zones and more.
        cross_fit: refit on two halves of the periods, to measure how far optimising on noisy
            estimates overstates the gain, and subtract that. Otherwise only the priors limit it.
        safeguards: false starts from the last quarter's median prices and last year's median
            promotions, lets a price go to any that its store has seen, and moves it whatever its
            elasticity.
        by: "group", or the name of the panel's store column, to price each store separately.
        previous_costs: those before a change, for the products that have one. The default limits
            widen by that change. With dated `costs`, None takes those of the data's last period.
    """
    tails(level)
    draw_weights(1, quantile)
    by_group = is_by_group(fit.panel, by, by_group, fit.panel.item)
    options = costs, objective, quantile, rules, bounds, max_average_change, by_group, safeguards
    previous = costs_before(fit, costs, previous_costs)
    problem, start = starting_point(price_problem(fit, *options, previous))
    demand, amounts = problem.demand, problem.measures
    best = _solve(problem, start, _PRECISION)
    prices, units = best.prices, demand.units(best.prices)
    before = {name: each.total(demand.today.units, demand.now) for name, each in amounts.items()}
    after = {name: each.total(units, prices) for name, each in amounts.items()}
    binding = binding_rules(problem, best)
    notes = price_notes(fit, demand, prices, binding["rule"].to_numpy())

    if check_flag("cross_fit", cross_fit):
        halves = [
            starting_point(price_problem(half, *options, previous)) for half in refit_halves(fit)
        ]
        plans = [_solve(each, first).prices for each, first in halves]
        excess = optimism([each for each, _ in halves], plans)
        excess *= (prices != demand.now).any()
        after[objective] = after[objective] - excess
        notes += [f"Cross-fitting took {excess:,.4g} off the gain in {objective}."]
    elif len(units) == 1:
        notes += ["A plan from a point estimate overstates its gain. Cross-fitting corrects that."]
    warn_if_plan_extrapolates(fit, rows := demand.rows(prices))
    by_series = {"current": demand.now, "price": prices, "change": prices / demand.now - 1}
    table = _price_table(problem, binding.assign(**by_series))
    outcome = gain_table(before[objective], after[objective], level)
    if previous is not None:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # given already
            old, first = starting_point(price_problem(fit, previous, *options[1:]))
        table = table.join(passed_on(problem, old, prices, _solve(old, first, _PRECISION).prices))
        outcome = pd.concat([outcome, against_previous(old, after[objective], level)])
    by_series["latest"] = latest_prices(demand)
    return PricePlan(
        table,
        outcome,
        rows,
        pd.concat([fit.panel.key_frame(demand.series), pd.DataFrame(by_series)], axis=1),
        totals_table(before, after, level),
        chance_of_loss(after[objective] - before[objective]),
        rule_costs(problem, best),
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
    by: Names = None,
    previous_costs: Costs | None = None,
) -> pd.DataFrame:
    """The most profit that can be gained for each level of units or revenue.

    Each row is a plan, from the most profitable to the one that sells most. It has its `units` and
    `revenue` as shares of today's, and the mean, lower and upper gain in profit per period. Against
    units, the rules' own `min_units` is set aside.

    Args:
        fit: of a model with a price term, such as `DemandSystem`.
        costs: per unit: one number, or by item, or a table by any of store, item and date.
        against: what profit is traded for: "units" or "revenue".
        points: the most plans, at least 2.
        bounds: by item, its least and greatest price, as in `optimize_prices`.
        max_average_change: a limit, such as 0.02, on the revenue-weighted mean change either way.
        by_group: the same as `by="group"`.
        level: the probability that each central interval holds, between 0 and 1.
        rules: endings, margins, ladders, zones and more, which every plan obeys.
        by: "group", or the name of the panel's store column, to price each store separately.
        previous_costs: those before a change, by which the default limits widen.
    """
    tails(level)
    one_of("against", against, ["units", "revenue"])
    steps = np.linspace(0, 1, check_count("points", points, 2))
    by_group = is_by_group(fit.panel, by, by_group, fit.panel.item)
    options = costs, "profit", None, rules, bounds, max_average_change, by_group, True
    previous = costs_before(fit, costs, previous_costs)
    problem, start = starting_point(price_problem(fit, *options, previous))
    problem = problem.without("min_units") if against == "units" else problem
    demand, other = problem.demand, problem.measures[against]

    def expected(name: str, prices: np.ndarray) -> float:
        return problem.measures[name].total(demand.units(prices), prices).mean()

    most_profit = _solve(problem, start).prices
    most_sold = _solve(replace(problem, objective=Objective(other)), start).prices
    least, most = expected(against, most_profit), expected(against, most_sold)
    plans = [most_sold]
    for step in steps[-2:0:-1] if most > least else ():
        minimums = problem.minimums | {against: Minimum(other, least + step * (most - least))}
        plans.append(_solve(replace(problem, minimums=minimums), plans[-1]).prices)
    plans = [most_profit, *plans[::-1]]
    shares = {
        name: [expected(name, each) / expected(name, demand.now) for each in plans]
        for name in ("units", "revenue")
    }
    gains = np.stack([problem.gains(each) for each in plans], 1)
    table = pd.DataFrame(shares).join(interval(gains, level))
    return table[~table.round(6).duplicated(against)].reset_index(drop=True)


def _solve(problem: PriceProblem, start: np.ndarray, precision: float = COARSE) -> ScoredPrices:
    if (best := best_prices(problem, start, precision)) is None:
        raise conflict_error(problem)
    return best


def _price_table(problem: PriceProblem, by_series: pd.DataFrame) -> pd.DataFrame:
    """`PricePlan.prices`, from each series' prices and binding rule."""
    row, (lower, upper) = problem.decisions.row, problem.allowed
    new, by_row = by_series["price"].to_numpy(), by_series.groupby(row)
    at_bounds = [new <= lower * (1 + 1e-7), new >= upper * (1 - 1e-7)]
    prices = by_row[["current", "price"]]
    # A mean over stores would not have an allowed ending.
    typical = prices.quantile(0.5, "lower") if problem.rules.endings else prices.mean()
    bound = [np.bincount(row, each & (upper > lower)) > 0 for each in at_bounds]
    return problem.decisions.keys.join(typical).assign(
        change=typical["price"] / typical["current"] - 1,
        bound=np.select(bound, ["lower", "upper"], ""),
        elasticity=problem.demand.own_elasticities(row).mean(0),
        rule=by_row["rule"].agg(lambda rules: rules.value_counts().index[0]),
        rule_cost=by_row["cost"].sum(),
        average_change=by_row["change"].mean(),
    )
