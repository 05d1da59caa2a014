"""The periods after the data, and what they sell under any calendar of deals."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.discrete import incidence
from torchdemand.analysis.draws import Draws, Fitted
from torchdemand.analysis.forecasting.calendar import from_the_calendar
from torchdemand.analysis.future import planned
from torchdemand.analysis.price.costs import Costs, required_price, unit_costs
from torchdemand.analysis.promotion.flags import as_flag, unpromoted_rows
from torchdemand.analysis.promotion.offers import Offer
from torchdemand.errors import DataWarning
from torchdemand.modules.predictor import Batch

_ECHO = 8  # periods for which a lagged target is followed


class Deal(NamedTuple):
    item: int
    offer: Offer
    start: int


class Sales(NamedTuple):
    """Each `[draw, item, period]`, summed over the stores."""

    units: np.ndarray
    list_value: np.ndarray  # at regular prices
    cost: np.ndarray


def _support(offers: list[Offer]) -> list[str]:
    return list(dict.fromkeys(name for offer in offers for name in offer.support))


class Season:
    """`periods` in which deals may run, and then those which the deals still affect."""

    def __init__(
        self, fit: Fitted, costs: Costs, offers: list[Offer], periods: int, aftermath: int
    ) -> None:
        self._fit, self._costs, self.offers = fit, costs, offers
        self.panel, self.price, self.support = (
            fit.panel,
            required_price(fit.model),
            _support(offers),
        )
        self.periods, self.aftermath, self.length = periods, aftermath, periods + aftermath
        self.draws, self._rows = Draws.of(fit), unpromoted_rows(fit, self.length, self.support)
        self._rows = self._rows.assign(**from_the_calendar(fit, self._rows, self.support))
        self._future = planned(fit, self._rows, self.length)
        series = self.panel.align(self._rows).row_series[:: self.length]
        self.item = self.panel.series_item[series]
        self.regular = self._rows[self.price].to_numpy(float)[:: self.length]
        shape = len(self.panel.items), len(series)
        per_unit = 1.0, self.regular, unit_costs(costs, self.panel, series)
        self._by_item = [incidence(self.item, np.arange(len(series)), shape, x) for x in per_unit]

    @classmethod
    def of(cls, fit: Fitted, costs: Costs, offers: list[Offer], periods: int) -> "Season":
        """With the aftermath that deals have in a trial, which is often short of the memory."""
        readers = fit.model.terms_reading([required_price(fit.model), *_support(offers)]).values()
        memory = max(_ECHO * bool(fit.model.lagged_terms), *(term.memory for term in readers))
        longest = max(offer.periods for offer in offers)
        trial = cls(fit, costs, offers, longest, memory)
        first, aftermath = trial.draws.first(1), 0
        plain = trial.sales([], first).units
        for offer in offers:
            found = trial.sales([Deal(item, offer, 0) for item in offer.items], first).units
            moved = ~np.isclose(found, plain, 100 * torch.finfo(fit.model.dtype).eps, 0).all((0, 1))
            aftermath = max(aftermath, np.flatnonzero(moved).max(initial=0) + 1 - offer.periods)
        return trial.resized(periods, int(aftermath))

    def resized(self, periods: int, aftermath: int) -> "Season":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # they have been given
            return Season(self._fit, self._costs, self.offers, periods, aftermath)

    @property
    def cells(self) -> int:
        return self._future.what_if.actual.target.numel()

    def rows(self, deals: Iterable[Deal]) -> pd.DataFrame:
        """As a table for `fit.predict`."""
        return self._rows.assign(**self._inputs(deals))

    def discounts(self, deals: Iterable[Deal]) -> np.ndarray:
        """`[item, period]`."""
        return self._by_cell(deals, lambda offer: offer.discount)

    def sales(self, deals: Iterable[Deal], draws: Draws | None = None) -> Sales:
        batch = self._batch(self._inputs(deals))

        units = (draws or self.draws).map(
            lambda _: self._future.expected(batch), self.cells, repeated=True
        )
        by_series = units.reshape(len(units), -1, self.length)
        return Sales(*(np.stack([sums @ each for each in by_series]) for sums in self._by_item))

    def _batch(self, inputs: dict[str, np.ndarray]) -> Batch:
        """The future rows come first, and the history after them."""
        panel, count = self._future.what_if.panel.to(torch.float64), len(self._rows)
        columns: dict[str, Any] = {
            name: as_flag(self.panel, name, np.r_[inputs[name], panel.numbers(name)[count:]])
            for name in self.support
        }
        # As a tensor, which also holds the last prices of absent rivals.
        prices = panel.tensor(inputs[self.price])
        columns[self.price] = panel[self.price].index_put(self._future.cells, prices)
        return self.draws.model.prepare_uncached(panel.assign(columns))

    def _inputs(self, deals: Iterable[Deal]) -> dict[str, np.ndarray]:
        deals = list(deals)
        inputs = {
            self.price: (self.regular[:, None] * (1 - self.discounts(deals)[self.item])).ravel()
        }
        for name in self.support:
            values = self._by_cell(deals, lambda offer, name=name: offer.support.get(name, 0.0))  # type: ignore[misc]
            inputs[name] = as_flag(self.panel, name, values[self.item].ravel())
        return inputs

    def _by_cell(self, deals: Iterable[Deal], value: Callable[[Offer], float]) -> np.ndarray:
        cells = np.zeros((len(self.panel.items), self.length))
        for item, offer, start in deals:
            cells[item, start : start + offer.periods] = value(offer)
        return cells
