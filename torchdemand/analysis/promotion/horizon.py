"""The periods after the data, and their expected sales under any calendar of deals."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.discrete import summing_matrix
from torchdemand.analysis.draws import Draws, Fitted
from torchdemand.analysis.forecasting.calendar import from_the_calendar
from torchdemand.analysis.future import planned
from torchdemand.analysis.price.costs import (
    Costs,
    required_price,
    unit_costs,
    warn_if_in_another_unit,
)
from torchdemand.analysis.promotion.flags import as_flag, unpromoted_rows
from torchdemand.analysis.promotion.offers import Offer
from torchdemand.errors import DataWarning

_LAGGED_PERIODS = 8  # for how long a deal's effect is followed through a lagged target


class Deal(NamedTuple):
    """An offer that runs for one item, from one period of the horizon."""

    item: int
    offer: Offer
    start: int


class Sales(NamedTuple):
    """Expected amounts, each `[draw, item, period]` and summed over the stores."""

    units: np.ndarray
    at_regular_price: np.ndarray  # the revenue before discounts
    cost: np.ndarray


def _support_columns(offers: list[Offer]) -> list[str]:
    return list(dict.fromkeys(name for offer in offers for name in offer.support))


class PromotionHorizon:
    """The `periods` in which deals may run, and the `carryover` periods that they still affect."""

    def __init__(
        self, fit: Fitted, costs: Costs, offers: list[Offer], periods: int, carryover: int
    ) -> None:
        self._fit, self._costs, self.offers = fit, costs, offers
        self._price, self._support = required_price(fit.model), _support_columns(offers)
        self.periods, self.carryover, self.length = periods, carryover, periods + carryover
        self.draws, rows = Draws.of(fit), unpromoted_rows(fit, self.length, self._support)
        self._rows = rows.assign(**from_the_calendar(fit, rows, self._support))
        self._future = planned(fit, self._rows, self.length)
        self.cells = self._future.what_if.actual.target.numel()
        series = fit.panel.align(self._rows).row_series[:: self.length]
        self.item = fit.panel.series_item[series]
        self._regular = self._rows[self._price].to_numpy(float)[:: self.length]
        self._cost = unit_costs(
            costs, fit.panel, series, fit.panel.shape[1] + np.arange(self.length)
        )
        warn_if_in_another_unit(fit.panel, series, self._cost[:, 0], self._regular)
        self._by_item = summing_matrix(self.item, count=len(fit.panel.items))

    @classmethod
    def of(cls, fit: Fitted, costs: Costs, offers: list[Offer], periods: int) -> "PromotionHorizon":
        """With the carryover that trial deals show, which is often less than the model's memory."""
        model = fit.model
        terms = model.terms_reading([required_price(model), *_support_columns(offers)]).values()
        memory = max(_LAGGED_PERIODS * bool(model.lagged_terms), *(term.memory for term in terms))
        trial = cls(fit, costs, offers, max(offer.periods for offer in offers), memory)
        first, carryover = trial.draws.first(1), 0
        without = trial.sales([], first).units
        for offer in offers:
            found = trial.sales([Deal(item, offer, 0) for item in offer.items], first).units
            moved = ~np.isclose(found, without, 100 * torch.finfo(model.dtype).eps, 0).all((0, 1))
            carryover = max(carryover, np.flatnonzero(moved).max(initial=0) + 1 - offer.periods)
        return trial.resized(periods, int(carryover))

    def resized(self, periods: int, carryover: int) -> "PromotionHorizon":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # this horizon has already given them
            return PromotionHorizon(self._fit, self._costs, self.offers, periods, carryover)

    def rows(self, deals: Sequence[Deal]) -> pd.DataFrame:
        """The horizon under these deals, as a table for `fit.predict`."""
        return self._rows.assign(**self._inputs(deals))

    def offered(self, deals: Sequence[Deal], support: str | None = None) -> np.ndarray:
        """`[item, period]`: the deals' discounts, or their values of one column of support."""
        values = np.zeros((len(self._fit.panel.items), self.length))
        for item, offer, start in deals:
            value = offer.discount if support is None else offer.support.get(support, 0.0)
            values[item, start : start + offer.periods] = value
        return values

    def sales(self, deals: Sequence[Deal], draws: Draws | None = None) -> Sales:
        """The model's prediction under these deals, for the given draws or else for all."""
        # This panel has the future rows first, and the history after them.
        panel, count = self._future.what_if.panel.to(torch.float64), len(self._rows)
        inputs = self._inputs(deals)
        columns: dict[str, Any] = {
            name: as_flag(self._fit.panel, name, np.r_[inputs[name], panel.numbers(name)[count:]])
            for name in self._support
        }
        # The prices go in as a tensor, which also holds the last prices of absent rivals.
        prices = panel.tensor(inputs[self._price])
        columns[self._price] = panel[self._price].index_put(self._future.cells, prices)
        batch = self.draws.model.prepare_uncached(panel.assign(columns))
        draws = draws or self.draws
        units = draws.map(lambda _: self._future.expected(batch), self.cells, repeated=True)
        by_series = units.reshape(len(units), -1, self.length)
        per_unit = 1.0, self._regular[:, None], self._cost
        return Sales(
            *(np.stack([self._by_item @ (each * x) for each in by_series]) for x in per_unit)
        )

    def funded(self, deals: Sequence[Deal]) -> tuple[np.ndarray, np.ndarray]:
        """`[item, period]`: what suppliers pay for each unit, and for its regular price."""
        per_unit, of_price = np.zeros((2, len(self._fit.panel.items), self.length))
        for item, offer, start in deals:
            cells = item, slice(start, start + offer.periods)
            per_unit[cells], of_price[cells] = offer.per_unit, offer.share * offer.discount
        return per_unit, of_price

    def fee(self, deal: Deal) -> float:
        """What a deal and its support cost, before any money from suppliers."""
        stores, offer = (self.item == deal.item).sum(), deal.offer
        return float(offer.cost + offer.support_cost * stores * offer.periods)

    def _inputs(self, deals: Sequence[Deal]) -> dict[str, np.ndarray]:
        """The price and the columns of support, for each future row."""
        prices = self._regular[:, None] * (1 - self.offered(deals)[self.item])
        return {self._price: prices.ravel()} | {
            name: as_flag(self._fit.panel, name, self.offered(deals, name)[self.item].ravel())
            for name in self._support
        }
