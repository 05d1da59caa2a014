"""The decision variables of a price plan: which series have their prices set together."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from torchdemand.analysis.discrete import incidence, joint_codes
from torchdemand.analysis.price.costs import positions
from torchdemand.analysis.price.rules import PriceRules
from torchdemand.analysis.price.steady_state import SteadyStateDemand
from torchdemand.data.labels import Label

_NO_ZONE = "(other)"


class PriceDecisions:
    """Each series belongs to a `decision`, and its price is `relative` times the decision's level.

    By default an item is one decision, and its stores keep their price ratios. A zone, or a product
    line, has one price. Endings and lines cannot keep those ratios, so with them a decision covers
    only the stores that have the same prices today.

    Attributes:
        row: by series, the row of the plan's table that shows it.
        keys: the labels of those rows.
        line: by series, a code that is shared by the items that `same_price` ties together.
    """

    def __init__(self, demand: SteadyStateDemand, rules: PriceRules, by_group: bool) -> None:
        panel, store, item = demand.panel, demand.store, demand.item
        zone, zone_names = _zones(demand, rules)
        self.line = _product_lines(demand, rules.same_price)
        in_line = pd.Series(item).groupby(self.line).transform("nunique").to_numpy() > 1
        one_price = (zone >= 0) | in_line | bool(rules.endings)

        tier = np.where(one_price, _price_tiers(demand, self.line), -1)
        outside_zones = np.where(zone >= 0, -1, store if by_group else tier)
        self.decision = joint_codes(self.line, zone, outside_zones)
        self.count = self.decision.max() + 1
        self.relative = np.where(one_price, 1, demand.now / self._mean(demand.now)[self.decision])

        keys = {"group": pd.Index(panel.groups)[store]} if by_group else {}
        keys |= {"zone": np.array([*zone_names, _NO_ZONE], object)[zone]} if zone_names else {}
        keys |= {"item": pd.Index(panel.items)[item]}
        self.row = joint_codes(store if by_group else zone % (len(zone_names) + 1), item)
        self.keys = pd.DataFrame(keys).groupby(self.row).first()

    def largest(self, values: np.ndarray) -> np.ndarray:
        """By decision, the largest of its series' values."""
        result = np.full(self.count, -np.inf)
        np.maximum.at(result, self.decision, values)
        return result

    def any(self, flags: np.ndarray) -> np.ndarray:
        """By decision, whether any of its series has the flag."""
        return np.bincount(self.decision, flags) > 0

    def levels(self, prices: np.ndarray) -> np.ndarray:
        return self._mean(prices / self.relative)

    def level_bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each decision's least and greatest level that keeps its series within these bounds."""
        return self.largest(lower / self.relative), -self.largest(-upper / self.relative)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.decision, values) / np.bincount(self.decision)


def _zones(demand: SteadyStateDemand, rules: PriceRules) -> tuple[np.ndarray, list[Label]]:
    """Each series' zone, or -1, and the zones' names."""
    of_store = np.full(len(demand.panel.groups), -1)
    codes, names = pd.factorize(pd.Series(list(rules.zones.values()), dtype=object))
    of_store[positions("zones", list(rules.zones), demand.panel.groups, "a store")] = codes
    return of_store[demand.store], list(names)


def _product_lines(demand: SteadyStateDemand, lines: Sequence[Sequence[Label]]) -> np.ndarray:
    """Each series' product line. Lists of `same_price` that share an item form one line."""
    items, links = demand.panel.items, [np.zeros((2, 0), int)]
    for line in lines:
        members = positions("same_price", line, items, "an item")
        links.append(np.stack([members[:-1], members[1:]]))
    graph = incidence(*np.hstack(links), (len(items), len(items)))  # type: ignore[call-arg]
    return connected_components(graph, directed=False)[1][demand.item]


def _price_tiers(demand: SteadyStateDemand, line: np.ndarray) -> np.ndarray:
    """By series, a code for the stores in which its product line has the same prices today."""
    store_line = joint_codes(demand.store, line)
    prices = pd.Series(zip(demand.item, np.log(demand.now).round(6), strict=True))
    return pd.factorize(prices.groupby(store_line).agg(tuple))[0][store_line]
