"""The rules of one price plan, as numbers: ranges for each price, and limits on sums of prices."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchdemand.analysis.discrete import incidence
from torchdemand.analysis.outcome import Measure, measures
from torchdemand.analysis.price.costs import by_item, positions
from torchdemand.analysis.price.lists import PriceList
from torchdemand.analysis.price.rules import PriceRules
from torchdemand.analysis.price.shelf import Shelf
from torchdemand.analysis.search import read_pair
from torchdemand.data.series import log_prices, moves

DEFAULT_CHANGE = 0.1
SEEN = "prices seen"
#: Why a price stays as it is.
HELD = ("price never varied", "positive elasticity", "unclear elasticity")
ROUNDING = 1e-9
_UNCLEAR = 0.2  # the chance of a positive elasticity
_FARTHEST = 1000.0  # times today's price, where nothing else limits it


class Range(NamedTuple):
    """Each series' least and greatest price."""

    lower: np.ndarray
    upper: np.ndarray

    def excess(self, prices: np.ndarray, series: Any = slice(None)) -> np.ndarray:
        """How far outside each price is, as a share of itself."""
        outside = np.maximum(self.lower[series] - prices, prices - self.upper[series]) / prices
        return np.where(outside > ROUNDING, outside, 0)


class Sums(NamedTuple):
    """least <= matrix @ prices <= most."""

    matrix: Any
    least: float
    most: float

    def broken(self, prices: np.ndarray) -> np.ndarray:
        totals = self.matrix @ prices
        return (totals < self.least - ROUNDING) | (totals > self.most + ROUNDING)


class Floor(NamedTuple):
    """The least expected total of a measure."""

    measure: Measure
    least: float


@dataclass(frozen=True)
class Rulebook:
    """Each dict is by the rule's name. `guards` are our own ranges, which yield to the user's."""

    shelf: Shelf
    rules: PriceRules
    by_group: bool
    prices: PriceList
    ranges: dict[str, Range]
    sums: dict[str, Sums]
    floors: dict[str, Floor]
    guards: dict[str, Range] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The rules in force."""
        given = [name for name in ("endings", "same_price", "zones") if getattr(self.rules, name)]
        given += ["max_changes"] * (self.rules.max_changes is not None)
        return [*given, *self.floors, *self.sums, *self.guards, *self.ranges]

    @property
    def allowed(self) -> Range:
        """What all ranges have in common."""
        return common(self.shelf.now, self.ranges | self.guards)

    def without(self, name: str) -> "Rulebook":
        parts: Any = {
            part: {key: each for key, each in getattr(self, part).items() if key != name}
            for part in ("ranges", "sums", "floors", "guards")
        }
        if name in ("endings", "same_price", "zones", "max_changes"):
            rules = replace(self.rules, **{name: None})  # type: ignore[arg-type]
            parts["rules"] = rules
            if name != "max_changes":
                parts["prices"] = PriceList(self.shelf, rules, self.by_group)
        return replace(self, **parts)


def common(now: np.ndarray, ranges: Mapping[str, Range]) -> Range:
    lower = np.max([now / _FARTHEST, *(each.lower for each in ranges.values())], 0)
    return Range(lower, np.min([now * _FARTHEST, *(each.upper for each in ranges.values())], 0))


def rulebook(
    shelf: Shelf,
    costs: np.ndarray | None,
    rules: PriceRules,
    bounds: Any,
    average_change: float | None,
    by_group: bool,
    safeguards: bool,
) -> Rulebook:
    prices, now = PriceList(shelf, rules, by_group), shelf.now
    least, most = _bounds(shelf, bounds)
    given = Range(np.nan_to_num(least), np.where(np.isnan(most), np.inf, most))
    ranges, guards = {"bounds": given} if bounds else {}, {}

    def by_default(usual: Range) -> Range:
        """On the sides that `bounds` leave open, and as wide as the other side needs."""
        low, high = (x[prices.decision] * prices.relative for x in prices.span(*given))
        return Range(
            np.where(np.isnan(least), np.minimum(usual.lower, high), 0),
            np.where(np.isnan(most), np.maximum(usual.upper, low), np.inf),
        )

    if rules.max_change is not None:
        ranges["max_change"] = Range(now * (1 - rules.max_change), now * (1 + rules.max_change))
    elif safeguards:
        usual = Range(now * (1 - DEFAULT_CHANGE), now * (1 + DEFAULT_CHANGE))
        ranges["max_change"], guards[SEEN] = by_default(usual), by_default(prices_seen(shelf))
    else:
        ranges[SEEN] = by_default(prices_seen(shelf, in_own_store=True))
    if rules.min_margin is not None:
        if costs is None:
            raise ValueError("min_margin needs costs=, per unit.")
        ranges["min_margin"] = Range(costs / (1 - rules.min_margin), now + np.inf)
    for reason, held in _held(shelf, prices).items() if safeguards else ():
        guards[reason] = Range(np.where(held, now, 0), np.where(held, now, np.inf))

    sold, sums, floors = shelf.today.units.mean(0), _ladders(shelf, rules), {}
    if average_change is not None:
        index = (sold / (sold @ now))[None]
        sums["max_average_change"] = Sums(index, 1 - average_change, 1 + average_change)
    if rules.min_units:
        floors["min_units"] = Floor(measures(len(now), None)["units"], rules.min_units * sold.sum())
    return Rulebook(shelf, rules, by_group, prices, ranges, sums, floors, guards)


def prices_seen(shelf: Shelf, in_own_store: bool = False) -> Range:
    """The range of each item's prices in the data, with today's."""
    seen = pd.DataFrame(shelf.panel.array(shelf.column))
    low, high = seen.min(axis=1), seen.max(axis=1)
    if not in_own_store:
        low = low.groupby(shelf.panel.series_item).transform("min")
        high = high.groupby(shelf.panel.series_item).transform("max")
    return Range(
        np.fmin(low.to_numpy()[shelf.series], shelf.now),
        np.fmax(high.to_numpy()[shelf.series], shelf.now),
    )


def own_elasticities(shelf: Shelf, member: np.ndarray) -> np.ndarray:
    """`[draw, member]`: the mean over its series, by their units."""
    sold, series = shelf.today.units.mean(0), np.arange(len(member))
    shares = sold / np.bincount(member, sold)[member]
    return shelf.today.own @ incidence(series, member, (len(member), member.max() + 1), shares)


def _held(shelf: Shelf, prices: PriceList) -> dict[str, np.ndarray]:
    """The series whose price the data give no ground to move, by the reason."""
    varied = np.bincount(shelf.panel.series_item, moves(log_prices(shelf.panel, shelf.column)))
    own = own_elasticities(shelf, prices.entry)
    reasons = [
        varied[shelf.item] == 0,
        (own.mean(0) >= -ROUNDING)[prices.entry],
        ((own >= 0).mean(0) > _UNCLEAR)[prices.entry],
    ]
    reason = np.select(reasons, HELD, "")
    return {name: reason == name for name in HELD if name in reason}


def _bounds(shelf: Shelf, bounds: Any) -> np.ndarray:
    """`[2, series]`, with NaN for a side that is not given."""
    given = np.full((2, len(shelf.now)), np.nan)
    for item, pair in by_item("bounds", bounds or {}, shelf.panel).items():
        name = shelf.panel.items[item]
        given[:, shelf.item == item] = (values := read_pair(name, pair))[:, None]
        if (values == 0).any():
            raise ValueError(f"The bounds of {name!r} must be above zero.")
    return given


def _ladders(shelf: Shelf, rules: PriceRules) -> dict[str, Sums]:
    """A row for each store that sells both items."""
    panel, sums = shelf.panel, {}
    at = np.full((len(panel.groups), len(panel.items)), -1)
    at[shelf.store, shelf.item] = np.arange(len(shelf.now))
    for below, above, ratio in rules.ladders:
        pairs = at[:, positions("ladders", [below, above], panel.items, "an item")]
        pairs = pairs[(pairs >= 0).all(1)]
        weights = np.array([1, -ratio]) / shelf.now[pairs[:, :1]]
        rows, shape = np.arange(len(pairs)).repeat(2), (len(pairs), len(shelf.now))
        matrix = incidence(rows, pairs.ravel(), shape, weights.ravel())
        sums[f"ladders: {below} <= {ratio:g} x {above}"] = Sums(matrix, -np.inf, 0.0)
    return sums
