"""A pricing problem: the demand, the decision variables, and the rules as numerical constraints."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchdemand.analysis.discrete import incidence
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.outcome import Measure, measures
from torchdemand.analysis.price.costs import Bounds, Costs, checked_costs, positions, unit_costs
from torchdemand.analysis.price.decisions import PriceDecisions
from torchdemand.analysis.price.demand import price_system
from torchdemand.analysis.price.rules import DEFAULT_CHANGE, GROUPING_RULES, PRICES_SEEN, PriceRules
from torchdemand.analysis.price.steady_state import SteadyStateDemand
from torchdemand.analysis.search import draw_weights, read_pair
from torchdemand.data.series import log_prices, price_varies
from torchdemand.errors import check_flag, one_of, warn
from torchdemand.inference.result import RISING, UNCLEAR
from torchdemand.inference.signs import UNCLEAR_CHANCE

#: The safeguards that keep a price at today's.
REASONS_TO_KEEP = ("price never varied", "positive elasticity", "unclear elasticity")
ROUNDING = 1e-9
_MULTIPLES = 0.5, 2.0  # bounds within these, on either side of one, may be meant as such
_LARGEST_FACTOR = 1000.0  # on today's price, where no rule limits it


class PriceRange(NamedTuple):
    """Each series' least and greatest price."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def fixing(cls, prices: np.ndarray, fixed: np.ndarray) -> "PriceRange":
        """Hold the `fixed` series at these prices, and leave the others free."""
        return cls(np.where(fixed, prices, 0), np.where(fixed, prices, np.inf))

    def excess(self, prices: np.ndarray, series: Any = slice(None)) -> np.ndarray:
        """How far outside the range each price is, as a share of that price."""
        outside = np.maximum(self.lower[series] - prices, prices - self.upper[series]) / prices
        return np.where(outside > ROUNDING, outside, 0)


class LinearRule(NamedTuple):
    """lower <= matrix @ prices <= upper."""

    matrix: Any
    lower: float
    upper: float

    def is_violated(self, prices: np.ndarray) -> bool:
        totals = self.matrix @ prices
        return ((totals < self.lower - ROUNDING) | (totals > self.upper + ROUNDING)).any()


class Minimum(NamedTuple):
    """The least expected total of a measure, such as units, that a plan must reach."""

    measure: Measure
    total: float


@dataclass(frozen=True)
class Objective:
    """The gain in a measure: its mean over the draws, a quantile, or a mean with given weights."""

    measure: Measure
    quantile: float | None = None
    fixed_weights: np.ndarray | None = None

    def weights(self, gains: np.ndarray) -> np.ndarray:
        """Each draw's weight in the objective. If all gains are equal, so are the weights."""
        if self.fixed_weights is not None:
            return self.fixed_weights
        weights = draw_weights(len(gains), self.quantile if np.ptp(gains) else None)
        return weights[gains.argsort().argsort()]


@dataclass(frozen=True)
class PriceProblem:
    """Each dict of constraints is by the rule's name. `safeguards` give way to the user's rules."""

    demand: SteadyStateDemand
    measures: dict[str, Measure]
    objective: Objective
    rules: PriceRules
    by_group: bool
    decisions: PriceDecisions
    ranges: dict[str, PriceRange]
    linear: dict[str, LinearRule]
    minimums: dict[str, Minimum]
    safeguards: dict[str, PriceRange]

    @property
    def rule_names(self) -> list[str]:
        given = [name for name in GROUPING_RULES if getattr(self.rules, name)]
        given += ["max_changes"] * (self.rules.max_changes is not None)
        return [*given, *self.minimums, *self.linear, *self.safeguards, *self.ranges]

    @property
    def allowed(self) -> PriceRange:
        return intersection(self.demand.now, self.ranges | self.safeguards)

    @property
    def kept(self) -> dict[str, np.ndarray]:
        """For each reason to keep a price that applies, the series that it keeps."""
        return {k: self.safeguards[k].lower > 0 for k in REASONS_TO_KEEP if k in self.safeguards}

    def gains(self, prices: np.ndarray, units: np.ndarray | None = None) -> np.ndarray:
        """By draw, the gain over today's prices. Give the `units` at these prices if known."""
        demand, measure = self.demand, self.objective.measure
        total = measure.total(demand.units(prices) if units is None else units, prices)
        return total - measure.total(demand.today.units, demand.now)

    def changed_rows(self, prices: np.ndarray) -> np.ndarray:
        """By row of the plan's table, whether any of its prices differs from today's."""
        return np.bincount(self.decisions.row, prices != self.demand.now) > 0

    def without(self, name: str) -> "PriceProblem":
        """The problem with one rule dropped."""
        parts: Any = {
            part: {key: each for key, each in getattr(self, part).items() if key != name}
            for part in ("ranges", "linear", "minimums", "safeguards")
        }
        if name in (*GROUPING_RULES, "max_changes"):
            parts["rules"] = replace(self.rules, **{name: None})  # type: ignore[arg-type]
        if name in GROUPING_RULES:
            parts["decisions"] = PriceDecisions(self.demand, parts["rules"], self.by_group)
        return replace(self, **parts)


def intersection(now: np.ndarray, ranges: Mapping[str, PriceRange]) -> PriceRange:
    every = [PriceRange(now / _LARGEST_FACTOR, now * _LARGEST_FACTOR), *ranges.values()]
    return PriceRange(np.max([x.lower for x in every], 0), np.min([x.upper for x in every], 0))


def price_problem(
    fit: Fitted,
    costs: Costs | None,
    objective: str,
    quantile: float | None,
    rules: PriceRules | None,
    bounds: Bounds | None,
    average_change: float | None,
    by_group: bool,
    with_safeguards: bool,
    previous_costs: Costs | None = None,
) -> PriceProblem:
    """Check the arguments of `optimize_prices`, and give the problem that they describe."""
    if not isinstance(rules := PriceRules() if rules is None else rules, PriceRules):
        raise TypeError(f"rules must be a td.analysis.PriceRules, not {type(rules).__name__}.")
    if average_change is not None and not average_change >= 0:
        raise ValueError(f"max_average_change must be 0 or more, not {average_change}.")
    demand = SteadyStateDemand(fit, regular=check_flag("safeguards", with_safeguards))
    if one_of("objective", objective, ["profit", "revenue"]) == "profit" and costs is None:
        raise ValueError("Profit needs costs=, per unit. Give them, or use objective='revenue'.")
    cost = checked_costs(costs, fit.panel, demand.series, demand.now)
    amounts = measures(len(demand.now), cost)
    goal = Objective(amounts[objective], quantile)

    decisions, now = PriceDecisions(demand, rules, by_group), demand.now
    least, most = _read_bounds(demand, bounds or {})
    given = PriceRange(np.nan_to_num(least), np.where(np.isnan(most), np.inf, most))
    ranges, safeguards = {"bounds": given} if bounds else {}, {}
    low, high = (x[decisions.decision] * decisions.relative for x in decisions.level_bounds(*given))
    dearer = np.ones(len(now))  # the default limits widen with a change in cost
    if cost is not None and previous_costs is not None:
        before = unit_costs(previous_costs, fit.panel, demand.series)
        np.divide(cost, before, dearer, where=(before > 0) & (cost > 0))

    def where_unbounded(default: PriceRange) -> PriceRange:
        """A default applies on the sides that `bounds` leave open, and never excludes a bound."""
        default = PriceRange(default.lower * dearer.clip(0, 1), default.upper * dearer.clip(1))
        return PriceRange(
            np.where(np.isnan(least), np.minimum(default.lower, high), 0),
            np.where(np.isnan(most), np.maximum(default.upper, low), np.inf),
        )

    change = DEFAULT_CHANGE if rules.max_change is None else rules.max_change
    within_change = PriceRange(now * (1 - change), now * (1 + change))
    if rules.max_change is not None:
        ranges["max_change"] = within_change
    elif with_safeguards:
        ranges["max_change"] = where_unbounded(within_change)
        safeguards[PRICES_SEEN] = where_unbounded(prices_seen(demand))
    else:
        ranges[PRICES_SEEN] = where_unbounded(prices_seen(demand, in_own_store=True))
    if rules.min_margin is not None:
        if cost is None:
            raise ValueError("min_margin needs costs=, per unit.")
        ranges["min_margin"] = PriceRange(cost / (1 - rules.min_margin), now + np.inf)
    if with_safeguards:
        safeguards |= _unsupported_changes(fit, demand, decisions.row)

    sold, linear, minimums = demand.today.units.mean(0), _ladders(demand, rules), {}
    if average_change is not None:
        index = (sold / (sold @ now))[None]
        linear["max_average_change"] = LinearRule(index, 1 - average_change, 1 + average_change)
    if rules.min_units:
        minimums["min_units"] = Minimum(amounts["units"], rules.min_units * sold.sum())
    return PriceProblem(
        demand, amounts, goal, rules, by_group, decisions, ranges, linear, minimums, safeguards
    )


def prices_seen(demand: SteadyStateDemand, in_own_store: bool = False) -> PriceRange:
    """The range of each item's prices in the data, widened to include today's."""
    panel = demand.panel
    seen = pd.DataFrame(panel.array(demand.column))
    key = np.arange(len(seen)) if in_own_store else panel.series_item
    low = seen.min(axis=1).groupby(key).transform("min").to_numpy()[demand.series]
    high = seen.max(axis=1).groupby(key).transform("max").to_numpy()[demand.series]
    return PriceRange(np.fmin(low, demand.now), np.fmax(high, demand.now))


def _unsupported_changes(
    fit: Fitted, demand: SteadyStateDemand, row: np.ndarray
) -> dict[str, PriceRange]:
    """By reason, the safeguards that keep the prices which the data give no ground to change."""
    varies = price_varies(log_prices(demand.panel, demand.column))
    varied = np.bincount(demand.panel.series_item, varies)
    own = demand.own_elasticities(row)
    positive, unclear = own.mean(0) >= -ROUNDING, (own >= 0).mean(0) > UNCLEAR_CHANCE
    # Where the fit held elasticities below zero, what counts is what the data said before that.
    by_series = getattr(price_system(fit.model), "by_group", False)
    rising, in_doubt = (
        np.isin(demand.series if by_series else demand.item, fit.result.details.get(key, []))
        for key in (RISING, UNCLEAR)
    )
    found = [varied[demand.item] == 0, positive[row] | rising, unclear[row] | in_doubt]
    reason = np.select(found, REASONS_TO_KEEP, "")
    return {k: PriceRange.fixing(demand.now, reason == k) for k in REASONS_TO_KEEP if k in reason}


def _read_bounds(demand: SteadyStateDemand, bounds: Bounds) -> np.ndarray:
    """`[2, series]`, with NaN for a side that is not given."""
    given, items = np.full((2, len(demand.now)), np.nan), demand.panel.items
    codes = positions("bounds", list(bounds), items, "an item")
    for item, pair in zip(codes, bounds.values(), strict=True):
        given[:, demand.item == item] = (values := read_pair(items[item], pair))[:, None]
        if (values == 0).any():
            raise ValueError(f"The bounds of {items[item]!r} must be above zero.")
        now = demand.now[demand.item == item]
        if (
            _MULTIPLES[0] <= values[0] < 1 < values[1] <= _MULTIPLES[1]
            and len(now)
            and (now > 1.3 * values[1]).all()
        ):
            warn(
                f"The bounds of {items[item]!r}, {pair}, are prices in money, and lie far below "
                f"today's {now.mean():.3g}. For multiples of it, use PriceRules(max_change=)."
            )
    return given


def _ladders(demand: SteadyStateDemand, rules: PriceRules) -> dict[str, LinearRule]:
    """A rule for each ladder, with a row for each store that sells both of its items."""
    panel, ladders = demand.panel, {}
    series = np.full((len(panel.groups), len(panel.items)), -1)
    series[demand.store, demand.item] = np.arange(len(demand.now))
    for below, above, ratio in rules.ladders:
        pairs = series[:, positions("ladders", [below, above], panel.items, "an item")]
        pairs = pairs[(pairs >= 0).all(1)]
        weights = np.array([1, -ratio]) / demand.now[pairs[:, :1]]
        rows, shape = np.arange(len(pairs)).repeat(2), (len(pairs), len(demand.now))
        matrix = incidence(rows, pairs.ravel(), shape, weights.ravel())
        ladders[f"ladders: {below} <= {ratio:g} x {above}"] = LinearRule(matrix, -np.inf, 0.0)
    return ladders
