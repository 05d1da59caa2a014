"""Which shelf prices are set together, and which of them the plan's table shows as one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from torchdemand.analysis.discrete import incidence
from torchdemand.analysis.price.costs import positions
from torchdemand.analysis.price.rules import PriceRules
from torchdemand.analysis.price.shelf import Shelf
from torchdemand.data.labels import Label

_NO_ZONE = "(other)"


class PriceList:
    """A series' price is `relative` times the level of its `decision`. Arrays are by series.

    By default an item has one decision, and its stores keep their ratios. A zone, or a line of
    items, has one price. Endings and lines cannot keep those ratios, so there a decision covers the
    stores that have the same prices today.

    Attributes:
        entry: the row of the table that shows the series.
        keys: those rows' labels.
        line: a code that the items with one price share.
    """

    def __init__(self, shelf: Shelf, rules: PriceRules, by_group: bool) -> None:
        panel, self.now = shelf.panel, shelf.now
        zone, names = _zones(shelf, rules)
        self.line = _lines(shelf, rules.same_price)
        in_line = pd.Series(shelf.item).groupby(self.line).transform("nunique").to_numpy() > 1
        one_price = (zone >= 0) | in_line | bool(rules.endings)

        tier = np.where(one_price, _tiers(shelf, self.line), -1)
        place = np.where(zone >= 0, -1, shelf.store if by_group else tier)
        self.decision = _codes(self.line, zone, place)
        self.count = self.decision.max() + 1
        self.relative = np.where(one_price, 1, self.now / self.mean(self.now)[self.decision])

        keys = {"group": pd.Index(panel.groups)[shelf.store]} if by_group else {}
        keys |= {"zone": np.array([*names, _NO_ZONE], object)[zone]} if names else {}
        keys |= {"item": pd.Index(panel.items)[shelf.item]}
        self.entry = _codes(shelf.store if by_group else zone % (len(names) + 1), shelf.item)
        self.keys = pd.DataFrame(keys).groupby(self.entry).first()

    def mean(self, values: np.ndarray) -> np.ndarray:
        """`[decision]`."""
        return np.bincount(self.decision, values) / np.bincount(self.decision)

    def largest(self, values: np.ndarray) -> np.ndarray:
        """`[decision]`."""
        result = np.full(self.count, -np.inf)
        np.maximum.at(result, self.decision, values)
        return result

    def levels(self, prices: np.ndarray) -> np.ndarray:
        return self.mean(prices / self.relative)

    def span(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest level of each decision that keeps its series within limits."""
        return self.largest(lower / self.relative), -self.largest(-upper / self.relative)


def _codes(*keys: np.ndarray) -> np.ndarray:
    return np.unique(np.stack(keys, 1), axis=0, return_inverse=True)[1].ravel()


def _zones(shelf: Shelf, rules: PriceRules) -> tuple[np.ndarray, list[Label]]:
    """Each series' zone, or -1, and the zones' names."""
    of_store = np.full(len(shelf.panel.groups), -1)
    codes, names = pd.factorize(pd.Series(list(rules.zones.values()), dtype=object))
    of_store[positions("zones", list(rules.zones), shelf.panel.groups, "a store")] = codes
    return of_store[shelf.store], list(names)


def _lines(shelf: Shelf, lines: Sequence[Sequence[Label]]) -> np.ndarray:
    """Lists that share an item are one line."""
    items, links = shelf.panel.items, [np.zeros((2, 0), int)]
    for line in lines:
        members = positions("same_price", line, items, "an item")
        links.append(np.stack([members[:-1], members[1:]]))
    graph = incidence(*np.hstack(links), (len(items), len(items)))  # type: ignore[call-arg]
    return connected_components(graph, directed=False)[1][shelf.item]


def _tiers(shelf: Shelf, line: np.ndarray) -> np.ndarray:
    """A code that a line shares in the stores where its items have the same prices today."""
    cell = _codes(shelf.store, line)
    prices = pd.Series(zip(shelf.item, np.log(shelf.now).round(6), strict=True))
    return pd.factorize(prices.groupby(cell).agg(tuple))[0][cell]
