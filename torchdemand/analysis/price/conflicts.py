"""Prices that keep the rules, to start from, or an error that names the rules which conflict."""

from dataclasses import replace

import numpy as np

from torchdemand.analysis.price.climb import ROUGH, Goal, climb
from torchdemand.analysis.price.menu import Menu
from torchdemand.analysis.price.rulebook import DEFAULT_CHANGE, SEEN, Range, Rulebook, common
from torchdemand.errors import listing

_GUARD_WEIGHT = 1000.0  # leaving a guard's range is worse than any change within it


def starting_point(book: Rulebook) -> tuple[Rulebook, np.ndarray]:
    """The allowed prices nearest to today's, and the rulebook with its guards widened to them."""
    if (start := nearest(book)) is None:
        raise conflict(book)
    widened = {
        name: Range(np.minimum(each.lower, start), np.maximum(each.upper, start))
        for name, each in book.guards.items()
    }
    return replace(book, guards=widened), start


def nearest(book: Rulebook) -> np.ndarray | None:
    """Under the user's rules but the floors, and within the guards as far as those allow."""
    now, guards = book.shelf.now, common(book.shelf.now, book.guards)
    for each in (book, replace(book, guards={})):
        menu = _whole_menu(each, book.prices.span(*guards))
        change = np.abs(np.log(menu.price / now[menu.series]))
        distance = change + _GUARD_WEIGHT * guards.excess(menu.price, menu.series)
        weights = None if menu.empty.any() else menu.program().best(-menu.total(distance))
        if weights is not None:
            return menu.prices(weights)
    return None


def conflict(book: Rulebook) -> ValueError:
    """Drop each rule that the conflict outlasts. All of those that remain take part in it."""
    by_default = book.rules.max_change is None
    for name in book.names:
        if not _can_be_met(rest := book.without(name)):
            book = rest
    usual = f"max_change (by default {DEFAULT_CHANGE:g})" if by_default else "max_change"
    names = [{"max_change": usual, SEEN: "the prices seen"}.get(k, k) for k in book.names]
    empty = _whole_menu(replace(book, guards={}), ()).empty[book.prices.decision]
    if not empty.any() and "bounds" in book.ranges:
        empty = book.ranges["bounds"].excess(book.shelf.now) > 0
    items = [book.shelf.panel.items[each] for each in np.unique(book.shelf.item[empty])]
    if book.names == ["bounds"]:
        return ValueError(
            f"The bounds of {listing(items)} must be wide enough for all stores' prices to change "
            "by one share. Widen them, or use by_group=True."
        )
    if set(book.names) >= {"bounds", "max_average_change"}:
        return ValueError(
            f"The bounds of {listing(items)} force an average price change beyond "
            f"max_average_change, under these rules: {'; '.join(names)}. Loosen one."
        )
    where = f" for {listing(items)}" if items else ""
    return ValueError(f"These rules conflict{where}: {'; '.join(names)}. Loosen or drop one.")


def _whole_menu(book: Rulebook, knots: tuple[np.ndarray, ...]) -> Menu:
    return Menu(book, book.shelf.now, np.full(book.prices.count, np.inf), knots)


def _can_be_met(book: Rulebook) -> bool:
    if nearest(book) is None:
        return False
    book, start = starting_point(book)
    return all(climb(book, Goal(each.measure), start, ROUGH) for each in book.floors.values())
