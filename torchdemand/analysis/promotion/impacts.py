"""A quick stand-in for the model, in which each deal multiplies each product's sales."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchdemand.analysis.promotion.season import Deal, Season

_EVALUATIONS = 100_000_000  # draws times cells, over all the deals that are tried
_MOST_TRIED = 150
_LEAST_DRAWS = 50


class State(NamedTuple):
    """A calendar's expected sales at regular prices, and its discounts, each `[item, period]`."""

    sales: np.ndarray
    discount: np.ndarray
    fees: float


class Impacts:
    """The model is asked about each deal alone, and a calendar's deals multiply.

    So a deal in the dip of another sells less, as do two rivals on offer together. If there are
    many deals, an offer is tried in the first period only, and has that effect in any other.

    Attributes:
        deals: all that a calendar may hold. A calendar is a list of positions in it.
    """

    def __init__(self, season: Season) -> None:
        self.periods = season.periods
        actions = [
            (int(item), offer)
            for offer in season.offers
            for item in np.intersect1d(offer.items, season.item)
        ]
        places = [
            (action, start)
            for action, (_, offer) in enumerate(actions)
            for start in range(season.periods - offer.periods + 1)
        ]
        self.deals = [Deal(*actions[action], start) for action, start in places]
        self.action, self.start = np.array(places, int).reshape(-1, 2).T
        self.item = np.array([deal.item for deal in self.deals], int)
        self.length = np.array([deal.offer.periods for deal in self.deals], int)
        self.discount = np.array([deal.offer.discount for deal in self.deals])
        self.fee = np.array([deal.offer.cost for deal in self.deals])

        self._reach = max(offer.periods for offer in season.offers) + season.aftermath
        self._padding = (0, 0), (0, season.periods + self._reach - season.length)
        plain = season.sales([])
        self._sales = np.pad(plain.list_value.mean(0), self._padding)
        self._cost_share = np.pad(plain.cost.mean(0), self._padding) / self._sales.clip(1e-300)
        self._measure(season, len(actions))

    def state(self, chosen: list[int]) -> State:
        sales, discount = self._sales.copy(), np.zeros_like(self._sales)
        for index in chosen:
            start, own = self.start[index], self._factors[self.action[index], self._tried[index]]
            sales[:, start : start + self._reach] *= own
            discount[self.item[index], start : start + self.length[index]] = self.discount[index]
        return State(sales, discount, self.fee[chosen].sum())

    def profit(self, state: State) -> float:
        return float(self._margins(state).sum() - state.fees)

    def spend(self, state: State) -> float:
        return float((state.sales * state.discount).sum() + state.fees)

    def of_adding(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """What each deal would add to the profit, and what it would itself spend."""
        margins, sales = (
            sliding_window_view(each, self._reach, 1)[:, : self.periods]
            for each in (self._margins(state), state.sales)
        )
        by_start = margins.transpose(1, 0, 2).reshape(self.periods, -1)
        factors = self._factors.reshape(*self._factors.shape[:2], -1)
        if factors.shape[1] == 1:
            after = factors[:, 0] @ by_start.T
        else:
            after = np.einsum("asx,sx->as", factors, by_start)
        added = (after - by_start.sum(1))[self.action, self.start]
        spend = (self._markdown * sales[self.item, self.start]).sum(1) + self.fee
        return added - spend, spend

    def _margins(self, state: State) -> np.ndarray:
        return state.sales * (1 - state.discount - self._cost_share)

    def _measure(self, season: Season, actions: int) -> None:
        """Set `_factors`, `[action, start or 1, item, periods since the start]`."""
        work = len(self.deals) * season.cells * len(season.draws)
        each_start = len(self.deals) <= _MOST_TRIED and work <= _EVALUATIONS
        self._tried = self.start * each_start
        if not each_start:
            season = season.resized(self._reach - season.aftermath, season.aftermath)
        tried = np.flatnonzero(self._tried == self.start)
        most = max(_EVALUATIONS // (season.cells * max(len(tried), 1)), _LEAST_DRAWS)
        draws = season.draws.first(most)
        plain = season.sales([], draws).list_value.mean(0)
        self._factors = np.ones(
            (actions, self.periods if each_start else 1, len(plain), self._reach)
        )
        for index in tried:
            found = season.sales([self.deals[index]], draws).list_value.mean(0)
            factor = np.divide(found, plain, np.ones_like(found), where=plain != 0)
            start, padded = self.start[index], np.pad(factor, self._padding, constant_values=1)
            self._factors[self.action[index], start] = padded[:, start : start + self._reach]
        running = np.arange(self._reach) < self.length[:, None]
        own = self._factors[self.action, self._tried, self.item]
        self._markdown = own * running * self.discount[:, None]
