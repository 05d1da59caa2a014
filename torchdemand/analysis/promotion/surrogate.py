"""A fast approximation to the model, in which each deal multiplies each product's sales."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchdemand.analysis.promotion.horizon import Deal, PromotionHorizon

_EVALUATIONS = 100_000_000  # draws times cells, over all the deals that the model evaluates
_MOST_EVALUATED = 150  # deals
_LEAST_DRAWS = 50


class Approximation(NamedTuple):
    """What the surrogate expects of one calendar."""

    sales: np.ndarray  # [item, period] revenue before discounts
    margins: np.ndarray  # [item, period] profit before the offers' own costs
    profit: float
    spend: float


class Surrogate:
    """The model evaluates each deal alone, and a calendar's effect is the product of its deals'.

    So a deal sells less in the dip after another, and so do two rivals that are on offer together.
    With many deals, an offer is evaluated in the first period only, and has that effect in any.

    Attributes:
        deals: all that a calendar may hold. A calendar is a list of positions in it.
        item, start, length, discount, fee, lump_sum, price: arrays with a value for each of those.
    """

    def __init__(self, horizon: PromotionHorizon) -> None:
        self.horizon, self.periods = horizon, horizon.periods
        self.deals = [
            Deal(int(item), offer, start)
            for offer in horizon.offers
            for item in np.intersect1d(offer.items, horizon.item)
            for start in range(horizon.periods - offer.periods + 1)
        ]
        self.item = np.array([deal.item for deal in self.deals], int)
        self.start = np.array([deal.start for deal in self.deals], int)
        self.length = np.array([deal.offer.periods for deal in self.deals], int)
        self.discount = np.array([deal.offer.discount for deal in self.deals])
        self.fee = np.array([horizon.fee(deal) for deal in self.deals])
        self.lump_sum = np.array([deal.offer.lump_sum for deal in self.deals])
        self._pair = (self.start == 0).cumsum() - 1  # numbers the pairs of an offer and an item

        self._span = max(offer.periods for offer in horizon.offers) + horizon.carryover
        self._padding = (0, 0), (0, horizon.periods + self._span - horizon.length)
        units, self._sales, cost = (
            np.pad(each.mean(0), self._padding) for each in horizon.sales([])
        )
        self._cost_share = cost / self._sales.clip(1e-300)

        work = len(self.deals) * horizon.cells * len(horizon.draws)
        every_start = len(self.deals) <= _MOST_EVALUATED and work <= _EVALUATIONS
        self._evaluated_start = self.start * every_start
        self._factors = self._evaluate(horizon, every_start)
        own = self._factors[self._pair, self._evaluated_start, self.item]
        running = np.arange(self._span) < self.length[:, None]
        self._sold = own * running
        sums = (each.sum(1) for each in (self._sales, units))
        self.price = (next(sums) / next(sums).clip(1e-300)).clip(1e-300)[self.item]
        paid = [(each.offer.per_unit, each.offer.share) for each in self.deals]
        per_unit, share = np.reshape(paid, (-1, 2)).T
        self._funded = per_unit / self.price + share * self.discount  # of the regular price

    def approximate(self, calendar: list[int]) -> Approximation:
        sales, (discount, funded) = self._sales.copy(), np.zeros((2, *self._sales.shape))
        for deal in calendar:
            start, evaluated = self.start[deal], self._evaluated_start[deal]
            sales[:, start : start + self._span] *= self._factors[self._pair[deal], evaluated]
            cells = self.item[deal], slice(start, start + self.length[deal])
            discount[cells], funded[cells] = self.discount[deal], self._funded[deal]
        margins, fees = sales * (1 - discount + funded - self._cost_share), self.fee[calendar].sum()
        profit = margins.sum() - fees + self.lump_sum[calendar].sum()
        return Approximation(sales, margins, profit, (sales * discount).sum() + fees)

    def marginal(self, calendar: Approximation) -> tuple[np.ndarray, np.ndarray]:
        """By deal, the profit that it would add to a calendar, and what it would itself spend."""
        margins = sliding_window_view(calendar.margins, self._span, 1)[:, : self.periods]
        by_start = margins.transpose(1, 0, 2).reshape(self.periods, -1)
        factors = self._factors.reshape(*self._factors.shape[:2], -1)
        if factors.shape[1] == 1:
            after = factors[:, 0] @ by_start.T
        else:
            after = np.einsum("asx,sx->as", factors, by_start)
        added = (after - by_start.sum(1))[self._pair, self.start]
        sales = self.on_offer(calendar)
        spend = sales * self.discount + self.fee
        return added - spend + self.funding(sales), spend

    def on_offer(self, calendar: Approximation) -> np.ndarray:
        """By deal, its own sales at regular prices if it were added to a calendar."""
        sales = sliding_window_view(calendar.sales, self._span, 1)[:, : self.periods]
        return (self._sold * sales[self.item, self.start]).sum(1)

    def funding(self, on_offer: np.ndarray) -> np.ndarray:
        """By deal, what its supplier would pay for those sales."""
        return on_offer * self._funded + self.lump_sum

    def _evaluate(self, horizon: PromotionHorizon, every_start: bool) -> np.ndarray:
        """The factors on sales, `[pair, start or 1, item, periods since the start]`."""
        if not every_start:
            horizon = horizon.resized(self._span - horizon.carryover, horizon.carryover)
        evaluated = np.flatnonzero(self._evaluated_start == self.start)
        most = max(_EVALUATIONS // (horizon.cells * max(len(evaluated), 1)), _LEAST_DRAWS)
        draws = horizon.draws.first(most)
        without = horizon.sales([], draws).at_regular_price.mean(0)
        pairs, starts = (self.start == 0).sum(), self.periods if every_start else 1
        factors = np.ones((pairs, starts, len(without), self._span))
        for deal in evaluated:
            found = horizon.sales([self.deals[deal]], draws).at_regular_price.mean(0)
            factor = np.divide(found, without, np.ones_like(found), where=without != 0)
            start, padded = self.start[deal], np.pad(factor, self._padding, constant_values=1)
            factors[self._pair[deal], start] = padded[:, start : start + self._span]
        return factors
