"""A retailer's rules for a price list."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchdemand.data.labels import Label
from torchdemand.errors import check_count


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
        readers = {"endings": _endings, "same_price": _lines, "ladders": _ladders, "zones": _zones}
        for name, read in readers.items():
            object.__setattr__(self, name, read(getattr(self, name)))


def is_number(value: Any) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and bool(np.isfinite(value))


def _elements(value: Any) -> tuple[Any, ...] | None:
    """The elements of a list, none for None, or None if the value is not a list."""
    if value is None:
        return ()
    is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    return tuple(value) if is_list else None


def _endings(given: Any) -> tuple[float, ...]:
    endings = _elements(given)
    if endings is None or not all(is_number(each) and each >= 0 for each in endings):
        raise ValueError(f"endings must be a list such as [0.49, 0.99], not {given!r}.")
    return tuple(sorted(set(map(float, endings))))


def _lines(given: Any) -> tuple[Any, ...]:
    lines = _elements(given)
    if lines is None or any(_elements(line) is None for line in lines):
        raise ValueError(
            f"same_price must be a list of lists, as in [['cola', 'diet cola']], not {given!r}."
        )
    return tuple(map(_elements, lines))


def _ladders(given: Any) -> tuple[Any, ...]:
    def is_ladder(each: Any) -> bool:
        return bool(each) and len(each) == 3 and is_number(each[2]) and each[2] > 0

    listed = _elements(given)
    ladders = tuple(map(_elements, listed or ()))
    if listed is None or not all(map(is_ladder, ladders)):
        raise ValueError(
            f"ladders must be a list such as [('own label', 'brand', 0.85)], not {given!r}."
        )
    return ladders


def _zones(given: Any) -> dict[Label, Label]:
    if given is None:
        return {}
    if not hasattr(given, "items") or any(_elements(zone) is not None for _, zone in given.items()):
        raise ValueError(f"zones must give each store's zone, as in {{1: 'city'}}, not {given!r}.")
    return dict(given.items())
