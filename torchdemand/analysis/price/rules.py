"""A retailer's rules for a price list."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchdemand.data.labels import Label
from torchdemand.errors import check_count

DEFAULT_CHANGE = 0.1
PRICES_SEEN = "prices seen"
#: The rules that decide which series are priced together.
GROUPING_RULES = ("endings", "same_price", "zones")


@dataclass(frozen=True, kw_only=True)
class PriceRules:
    """What every price of `optimize_prices` must obey, in every store.

    Attributes:
        max_change: the most that a price may move either way, as a share. It replaces the default
            limits, which are 10% and the prices seen.
        endings: what a new price ends in, such as [0.49, 0.99], or [80, 98] in a currency without
            cents. A price that stays needs no ending.
        min_margin: the least (price - cost) / price.
        max_changes: the most rows of the plan's `prices` that may change.
        min_units: the least expected units in total, as a share of today's.
        same_price: lists of items that have one price.
        ladders: (a, b, ratio) keeps the price of a at or below ratio times that of b.
        zones: a zone by store. Its stores get one price for each item. Stores that are not named
            are priced as they would be without zones.
    """

    max_change: float | None = None
    endings: Sequence[float] = ()
    min_margin: float | None = None
    max_changes: int | None = None
    min_units: float | None = None
    same_price: Sequence[Sequence[Label]] = ()
    ladders: Sequence[tuple[Label, Label, float]] = ()
    zones: Mapping[Label, Label] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, least, below, example in (
            ("max_change", 0, 1, "0.1 for 10%"),
            ("min_margin", -1, 1, "0.15 for 15%"),
            ("min_units", 0, 10, "0.98 for 98% of today's"),
        ):
            value = getattr(self, name)
            if value is not None and not (is_number(value) and least <= value < below):
                raise ValueError(f"{name} must be a share, as in {example}, not {value!r}.")
        if self.max_changes is not None:
            check_count("max_changes", self.max_changes, 0)
        lists = {
            "endings": (_ending, "such as [0.49, 0.99]"),
            "same_price": (elements, "of lists, as in [['cola', 'diet cola']]"),
            "ladders": (_ladder, "such as [('own label', 'brand', 0.85)]"),
        }
        for name, (read, example) in lists.items():
            given = getattr(self, name)
            listed = elements(given)
            if listed is None or None in (values := tuple(map(read, listed))):
                raise ValueError(f"{name} must be a list {example}, not {given!r}.")
            object.__setattr__(self, name, values)
        object.__setattr__(self, "endings", tuple(sorted(set(self.endings))))
        object.__setattr__(self, "zones", _zones(self.zones))


def is_number(value: Any) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and bool(np.isfinite(value))


def elements(value: Any) -> tuple[Any, ...] | None:
    """A list as a tuple, which is empty for None. Anything else gives None."""
    if value is None:
        return ()
    is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    return tuple(value) if is_list else None


def _ending(given: Any) -> float | None:
    """The ending as a number, or None if it is not valid."""
    return float(given) if is_number(given) and given >= 0 else None


def _ladder(given: Any) -> tuple[Any, ...] | None:
    """The ladder as (item, item, ratio), or None if it is not valid."""
    ladder = elements(given) or ()
    return ladder if len(ladder) == 3 and is_number(ladder[2]) and ladder[2] > 0 else None


def _zones(given: Any) -> dict[Label, Label]:
    if given is None:
        return {}
    if not hasattr(given, "items") or any(elements(zone) is not None for _, zone in given.items()):
        raise ValueError(f"zones must give each store's zone, as in {{1: 'city'}}, not {given!r}.")
    return dict(given.items())
