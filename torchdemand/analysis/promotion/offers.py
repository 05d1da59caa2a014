"""Reading the offers from which a calendar's deals are chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.price.costs import positions
from torchdemand.analysis.price.rules import elements, is_number
from torchdemand.analysis.promotion.trade import AMOUNTS, SupportCosts, read_support_costs
from torchdemand.data.frames import with_pandas
from torchdemand.data.panel import Panel
from torchdemand.errors import check_count, one_of

_KEYS = ("discount", "periods", "cost", "items", "name")


@dataclass(frozen=True)
class Offer:
    """A price cut with its support, for one product in all of its stores."""

    name: str
    discount: float
    periods: int
    cost: float
    support: dict[str, float]  # the values of columns such as feature and display
    items: np.ndarray  # the codes of the items that it may be used for
    per_unit: float = 0.0  # this and the next two are what the supplier pays
    share: float = 0.0  # of the discount
    lump_sum: float = 0.0
    support_cost: float = 0.0  # in one store and period


def read_offers(
    given: Any, panel: Panel, inputs: list[str], support_costs: SupportCosts = None
) -> list[Offer]:
    """Offers from discounts, dicts or a table's rows. `inputs` are the columns they may set."""
    if isinstance(given := with_pandas(given), pd.DataFrame):
        given = [row.dropna().to_dict() for _, row in given.astype(object).iterrows()]
    if not (given := elements(given)):
        raise ValueError(
            "offers must be a list such as [0.1, {'discount': 0.25, 'feature': 1, 'cost': 300}]."
        )
    offers = [
        _offer(x if isinstance(x, Mapping) else {"discount": x}, panel, inputs) for x in given
    ]
    costs = read_support_costs(support_costs, inputs)
    return [
        replace(x, support_cost=sum(costs.get(k, 0) * value for k, value in x.support.items()))
        for x in offers
    ]


def _offer(given: Mapping[str, Any], panel: Panel, inputs: list[str]) -> Offer:
    for key in given:
        one_of("key of an offer", key, [*_KEYS, *AMOUNTS, *inputs])
    paid = {name: given[name] for name in AMOUNTS if name in given and name not in inputs}
    for name, value in paid.items():
        if not (is_number(value) and 0 <= value <= (1 if name == "share" else np.inf)):
            kind = "from 0 to 1" if name == "share" else "zero or more"
            raise ValueError(f"An offer's {name} must be a number, {kind}, not {value!r}.")
    discount, cost = given.get("discount", 0.0), given.get("cost", 0.0)
    if not (is_number(discount) and 0 <= discount < 1):
        raise ValueError(f"An offer's discount must be a share, as in 0.2, not {discount!r}.")
    if not (is_number(cost) and cost >= 0):
        raise ValueError(f"An offer's cost must be a number, zero or more, not {cost!r}.")
    support = {name: value for name, value in given.items() if name not in (*_KEYS, *paid)}
    for name, value in support.items():
        if not (is_number(value) or isinstance(value, bool | np.bool_)):
            raise ValueError(f"An offer's {name!r} must be a number, as in 1, not {value!r}.")
    support = {name: float(value) for name, value in support.items() if value}
    if not (discount or support):
        raise ValueError(f"The offer {dict(given)} has neither a discount nor support.")
    periods = check_count("An offer's periods", given.get("periods", 1))
    items = np.arange(len(panel.items))
    if "items" in given:
        named = given["items"] if pd.api.types.is_list_like(given["items"]) else [given["items"]]
        items = positions("An offer", list(named), panel.items, "an item")
    parts = [f"{100 * discount:.3g}% off"] * bool(discount) + list(support)
    parts += ["funding"] * any(paid.values())
    name = str(given.get("name", " + ".join(parts) + f", {periods} periods" * (periods > 1)))
    return Offer(name, float(discount), periods, float(cost), support, items, **paid)
