"""What delisting or adding products would do, and which products are cheapest to lose."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.discrete import summing_matrix
from torchdemand.analysis.display import card, estimate, loss_sentence
from torchdemand.analysis.draws import LEVEL, Fitted, interval, tails
from torchdemand.analysis.outcome import chance_of_loss, measures
from torchdemand.analysis.price.costs import Costs, checked_costs, positions
from torchdemand.analysis.range.descriptions import Catalogue, NewProduct
from torchdemand.analysis.range.diversion import Diversion
from torchdemand.analysis.range.new_products import appeal_of
from torchdemand.data.labels import Label
from torchdemand.errors import DataError, listing

_LEAVES_OUT = (
    "The figures are for a period at regular prices. Units that move to products outside the table "
    "count as lost, and no shopper is taken to change store."
)


@dataclass(frozen=True)
class RangeChange:
    """The result of `change_range`. Amounts are per period, and a loss is negative.

    Attributes:
        items: by `item`, its `current` units, and `mean`, `lower` and `upper` of their change. Then
            the change in its `revenue` and, with costs, `profit`, with intervals. In a ranking, a
            row has the change in the whole table if that item alone were delisted, and the share
            of its units that `stays`. The item that is cheapest to lose comes first.
        totals: profit, revenue and units of all products: `current`, and the change.
        shelf: each store's `current` units of each item, and their change.
        chance_of_loss: the probability that profit falls, or revenue if there are no costs.
        notes: what a reader should know, in sentences.
    """

    items: pd.DataFrame
    totals: pd.DataFrame = field(default_factory=pd.DataFrame)
    shelf: pd.DataFrame = field(default_factory=pd.DataFrame)
    chance_of_loss: float = np.nan
    notes: tuple[str, ...] = ()

    def _repr_html_(self) -> str:
        said = [f"It changes {name} by {estimate(x)}." for name, x in self.totals[:1].iterrows()]
        said = [each + loss_sentence(self.chance_of_loss) for each in said]
        title = "A change of range" if said else "What delisting each product would lose"
        return card(title, [*said, *self.notes], {"items": self.items, "totals": self.totals})


def change_range(
    fit: Fitted,
    remove: Label | Iterable[Label] | Mapping[Label, Iterable[Label]] | None = None,
    add: Mapping[Label, Mapping[str, Any]] | None = None,
    costs: Costs | None = None,
    *,
    stores: Label | Iterable[Label] | None = None,
    attributes: pd.DataFrame | None = None,
    level: float = LEVEL,
) -> RangeChange:
    """What removing and adding products would do, once shoppers have moved between them.

    With nothing to remove or add, it ranks the products by what delisting each would lose.

    Args:
        fit: of a `DemandSystem`, or another model in which prices move other products' units.
        remove: the products to delist, or a dict from each to its stores.
        add: by new product, a dict with any of: a product that it is `like`, its group at a level
            of the tree, its attributes, and its `price`, `cost` and `stores`. A product that is
            on sale elsewhere needs none of them.
        costs: per unit: one number, or by item, or a table by any of store, item and date.
        stores: where the range changes, unless a product names its own. None is everywhere.
        attributes: a table of the products, with columns such as size and brand.
        level: the probability that each central interval holds, between 0 and 1.
    """
    tails(level)
    if not isinstance(add := {} if add is None else add, Mapping):
        raise TypeError("add must be a dict, as in {'big cola': {'like': 'cola', 'price': 3.5}}.")
    remove = remove if isinstance(remove, Mapping) else dict.fromkeys(_listed(remove))
    catalogue = Catalogue(fit, attributes)
    products = [catalogue.new_product(label, given) for label, given in add.items()]
    chosen = positions("remove", list(remove), fit.panel.items, "an item")
    diversion = Diversion(fit)
    demand = diversion.demand
    cost = checked_costs(costs, fit.panel, demand.series, demand.now)
    if not (remove or add):
        return _ranking(fit, diversion, cost, _stores(fit, stores)[demand.store], level)

    removed = np.zeros(len(demand.now), bool)
    for item, (label, own) in zip(chosen, remove.items(), strict=True):
        gone = (demand.item == item) & _stores(fit, stores if own is None else own)[demand.store]
        if not gone.any():
            raise DataError(f"{label!r} is no longer on sale there, so it cannot be removed.")
        removed |= gone
    change = _Change(fit, diversion, removed, cost)
    for product in products:
        where = _stores(fit, stores if product.stores is None else product.stores)
        change.add(product, catalogue, where)
    return change.result(level)


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]


def _stores(fit: Fitted, given: Any) -> np.ndarray:
    """`[store]`: whether each is among those given."""
    every = np.arange(len(fit.panel.groups))
    named = (
        every if given is None else positions("stores", _listed(given), fit.panel.groups, "a store")
    )
    if not len(named):
        raise ValueError("stores is empty. Name some, or leave it out for all.")
    return np.isin(every, named)


def _with_intervals(
    table: pd.DataFrame, amounts: dict[str, np.ndarray], level: float
) -> pd.DataFrame:
    """The units take the plain names."""
    table = table.join(interval(amounts["units"], level))
    for name in (name for name in amounts if name != "units"):
        table[[name, f"{name}_lower", f"{name}_upper"]] = interval(amounts[name], level)
    return table


def _ranking(
    fit: Fitted, diversion: Diversion, cost: np.ndarray | None, where: np.ndarray, level: float
) -> RangeChange:
    demand, lost, changes = diversion.demand, diversion.units * where, {}
    items = np.unique(demand.item[where])
    for name, measure in measures(len(where), cost).items():
        worth = measure.per_unit(demand.now)[None]
        changes[name] = diversion.by_item(lost * (diversion.to_rivals(worth) - worth))[:, items]
    sold = diversion.by_item(lost)[:, items]
    table = pd.DataFrame({"current": sold.mean(0)})
    table = _with_intervals(table, {"stays": 1 + changes["units"] / sold} | changes, level)
    table.index = pd.Index(fit.panel.items, name="item")[items]
    ranked = table.sort_values(next(iter(changes)), ascending=False, kind="stable")
    alone = "Each row delists one product alone. Losing close rivals together costs more."
    return RangeChange(ranked, notes=(alone, _LEAVES_OUT))


class _Change:
    """A range in which some series are `removed`, and to which products are added."""

    def __init__(
        self, fit: Fitted, diversion: Diversion, removed: np.ndarray, cost: np.ndarray | None
    ) -> None:
        self.fit, self.diversion, self.removed, self.cost = fit, diversion, removed, cost
        demand, self.notes = diversion.demand, [_LEAVES_OUT]
        labels = pd.Index(fit.panel.items)[demand.item]
        #: A row for each series, and then for each new product in each of its stores.
        self.shelves = [pd.DataFrame({"store": demand.store, "item": labels, "price": demand.now})]
        self.shelves[0]["cost"] = np.nan if cost is None else cost
        self.added: list[tuple[np.ndarray, np.ndarray]] = []  # `[draw, series]`, and its stores

    def add(self, product: NewProduct, catalogue: Catalogue, where: np.ndarray) -> None:
        demand, label, count = self.diversion.demand, product.label, len(where)
        has_it = (self.shelves[0]["item"].astype(str) == str(label)).to_numpy() & ~self.removed
        where = where & (np.bincount(demand.store, has_it, count) == 0)
        where &= np.bincount(demand.store, minlength=count) > 0
        if not where.any():
            raise DataError(f"{label!r} is on sale there already, so it cannot be added.")
        appeal = appeal_of(self.fit, product, catalogue, self.diversion, seed=len(self.added))
        shift = (appeal.units * where)[:, demand.store] * appeal.beside
        self.added.append((shift, stores := np.flatnonzero(where)))
        cost: Any = np.nan if product.cost is None else product.cost
        if self.cost is not None and product.cost is None:
            share = np.bincount(demand.store, appeal.beside * self.cost / demand.now, count)
            cost = (share * appeal.price)[stores]
            self.notes.append(f"{label!r} has no cost, so it gets the margin of similar products.")
        label = self.fit.panel.items[product.like or 0] if product.is_known else label
        own = {"store": stores, "item": label, "price": appeal.price[stores], "cost": cost}
        self.shelves.append(pd.DataFrame(own))

    def result(self, level: float) -> RangeChange:
        panel, units = self.fit.panel, self.diversion.units
        factor = self.diversion.settled(sum((x for x, _ in self.added), -units * self.removed))
        by_store = summing_matrix(self.diversion.demand.store).T
        new = [((shift * factor) @ by_store)[:, stores] for shift, stores in self.added]
        change = np.hstack([units * (factor * ~self.removed - 1), *new])
        shelf = pd.concat(self.shelves, ignore_index=True)
        current = np.pad(units.mean(0), (0, len(shelf) - units.shape[1]))
        kinds = measures(len(shelf), None if self.cost is None else shelf["cost"].to_numpy(float))
        worth = {name: x.per_unit(shelf["price"].to_numpy()) for name, x in kinds.items()}

        codes, labels = pd.factorize(shelf["item"], sort=False)
        by_item = summing_matrix(codes).T
        amounts = {name: (change * x) @ by_item for name, x in worth.items()}
        items = _with_intervals(pd.DataFrame({"current": current @ by_item}), amounts, level)
        sums = np.stack([change @ x for x in worth.values()], 1)
        totals = pd.DataFrame({"current": [current @ x for x in worth.values()]})
        keys = {panel.group: pd.Index(panel.groups)[shelf["store"]], panel.item: shelf["item"]}
        shelf = pd.DataFrame({k: x for k, x in keys.items() if k} | {"current": current})
        if self.added:
            names = listing(each["item"].iloc[0] for each in self.shelves[1:])
            self.notes.append(f"The sales of {names} are a guess from similar products. Test them.")
        return RangeChange(
            items.set_axis(pd.Index(labels, name="item")),
            totals.join(interval(sums, level)).set_axis(pd.Index(list(worth), name="measure")),
            shelf.join(interval(change, level)),
            chance_of_loss(sums[:, 0]),
            tuple(self.notes),
        )
