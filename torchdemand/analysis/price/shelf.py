"""A typical period after the data, and what it sells at any list prices."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.draws import Draws, Fitted
from torchdemand.analysis.future import NoPlanError, planned, recent, typical_rows
from torchdemand.analysis.outcome import Measure
from torchdemand.analysis.prediction import last_periods
from torchdemand.analysis.price.costs import lasting_columns, required_price
from torchdemand.analysis.price.demand import price_system
from torchdemand.analysis.price.derivatives import halves
from torchdemand.analysis.promotion.flags import unpromoted_rows
from torchdemand.analysis.rows import Rows
from torchdemand.errors import listing

_CURRENT_YEARS = 0.25
_BLOCK = 2_000_000  # numbers held at once


@dataclass(frozen=True)
class Response:
    """Demand near some prices: units × exp(elasticities @ the change in log prices)."""

    prices: np.ndarray  # [series]
    units: np.ndarray  # [draw, series]
    own: np.ndarray  # [draw, series]
    cross: np.ndarray | None  # [draw, store or 1, item, price of], within a store
    store: np.ndarray  # [series]
    item: np.ndarray  # [series]

    def units_at(self, prices: np.ndarray) -> np.ndarray:
        change = np.log(prices / self.prices)
        return self.units * np.exp(self.own * change + self._crossed(change[None], onward=True))

    def effects(
        self, measure: Measure, weights: np.ndarray, series: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        """What each (series, price) would add to a measure, if that price alone changed.

        `weights` average over the draws. The effect on other products is taken to first order.
        """
        change, now = np.log(prices / self.prices[series]), measure.per_unit(self.prices)
        weighted, sold = weights[:, None] * self.units, np.zeros(len(series))
        size = max(_BLOCK // len(series), 1)
        for first in range(0, len(weights), size):
            part = slice(first, first + size), series
            sold += np.einsum("dp,dp->p", weighted[part], np.exp(self.own[part] * change))
        on_others = self._crossed(weighted * now, onward=False).sum(0)
        on_itself = sold * measure.per_unit(prices, series) - (weighted.sum(0) * now)[series]
        return on_itself + on_others[series] * change

    def _crossed(self, values: np.ndarray, onward: bool) -> np.ndarray:
        """The cross elasticities, or their transpose, times `[draw or 1, series]`."""
        if self.cross is None:
            return np.zeros_like(values)
        grid = np.zeros((len(values), self.store.max() + 1, self.cross.shape[-1]))
        grid[:, self.store, self.item] = values
        matrices = self.cross.swapaxes(-1, -2) if onward else self.cross
        if matrices.shape[1] == 1:
            return (grid @ matrices[:, 0])[:, self.store, self.item]
        return (grid[:, :, None] @ matrices)[:, self.store, 0, self.item]


class Shelf:
    """The series that are still sold, at prices that have held until their effect has settled.

    Args:
        regular: start from regular prices with no promotion, and not from recent medians.
    """

    def __init__(self, fit: Fitted, regular: bool) -> None:
        model, panel, column = fit.model, fit.panel, required_price(fit.model)
        if model.lagged_terms:
            raise NoPlanError(
                "A price list needs an effect that settles within a known number of periods, and "
                f"{listing(model.lagged_terms)} lags the target. Use compare_price_plans."
            )
        self.panel, self.draws, self.column = panel, Draws.of(fit), column
        self._moved = lasting_columns(model, column)
        self._periods = 1 + max(term.memory for term in model.terms_reading([column]).values())
        self._rows = (
            unpromoted_rows(fit, self._periods)
            if regular
            else _median_rows(fit, self._periods, column)
        )
        self.series = panel.align(self._rows).row_series[:: self._periods]
        self.store, self.item = panel.series_group[self.series], panel.series_item[self.series]
        self.now = self._rows[column].to_numpy(float)[:: self._periods]
        self._step = torch.finfo(model.dtype).eps ** (1 / 3)
        self._rounding = max(100 * self._step**2, 1e-7)

        # Three shortcuts, each taken only if it gives the model's own answer at arbitrary prices.
        trial = self.now * np.random.default_rng(0).uniform(0.85, 1.15, len(self.now))
        whole = planned(fit, self.rows(self.now), self._periods)
        self._future, self._scale = self._shortest(whole, trial)
        expected, stated = self._predicted(trial), self._stated()
        if stated is None or not self._same(stated.units_at(trial), expected):
            stated = self._measured(self.now)
        self.today = stated
        self.is_isoelastic = self._same(self.today.units_at(trial), expected)
        if self._periods > 1 and self._same(self.today.units, expected):
            raise NoPlanError(
                "In this model a price has no lasting effect. Use compare_price_plans."
            )

    def rows(self, prices: np.ndarray) -> pd.DataFrame:
        """As a table for `fit.predict`."""
        return self._rows.assign(**dict.fromkeys(self._moved, prices.repeat(self._periods)))

    def units(self, prices: np.ndarray, most: int | None = None) -> np.ndarray:
        """`[draw, series]`, for all draws or the first so many."""
        if self.is_isoelastic or (prices == self.now).all():
            return self.today.units_at(prices)[:most]
        return self._predicted(prices, most)

    def response(self, prices: np.ndarray) -> Response:
        if self.is_isoelastic or (prices == self.now).all():
            return replace(self.today, prices=prices, units=self.units(prices))
        return self._measured(prices)

    def _predicted(self, prices: np.ndarray, most: int | None = None) -> np.ndarray:
        return self._scale[:most] * self._evaluated(prices, self._future, self.draws.first(most))

    def _evaluated(self, prices: np.ndarray, future: Rows, draws: Draws) -> np.ndarray:
        periods = len(future.series) // len(prices)
        batch = future.batch(dict.fromkeys(self._moved, torch.tensor(prices.repeat(periods))))
        last = slice(periods - 1, None, periods)
        return draws.map(
            lambda _: future.expected(batch)[..., last], batch.target.numel(), repeated=True
        )

    def _shortest(self, whole: Rows, trial: np.ndarray) -> tuple[Rows, np.ndarray]:
        """The last period alone and a factor on its units, if it responds as the whole does."""
        if whole.what_if.panel.shape[1] == 1:
            return whole, np.ones(1)
        model, first = self.draws.model, self.draws.first(1)
        alone = Rows(model, last_periods(model, whole.what_if.panel, 1), len(self.now))

        def factor(prices: np.ndarray, draws: Draws) -> np.ndarray:
            return self._evaluated(prices, whole, draws) / self._evaluated(prices, alone, draws)

        if self._same(factor(trial, first), factor(self.now, first)):
            return alone, factor(self.now, self.draws)
        return whole, np.ones(1)

    def _stated(self) -> Response | None:
        """Today's response by a price system's shared matrix, which spares a pass for each item."""
        system = price_system(self.draws.model)
        if system is None or system.by_group or system.cross.mask is None:
            return None
        units, draws = self._predicted(self.now), self.draws
        together = self._predicted(self.now * np.exp(self._step))
        if not ((units > 0) & (together > 0)).all():
            return None
        cross = draws.map(lambda _: system.cross() * system.cross.get_buffer("mask"), 1)
        response = Response(self.now, units, 0 * units, cross[:, None], self.store, self.item)
        # A series' own elasticity is what the rivals leave of its response to all prices.
        of_rivals = response._crossed(np.ones((1, len(self.now))), onward=True)
        return replace(response, own=np.log(together / units) / self._step - of_rivals)

    def _measured(self, prices: np.ndarray) -> Response:
        """Elasticities by finite differences, an item at a time if prices reach other items."""
        units = self._predicted(prices)
        if not (units > 0).all():
            raise NoPlanError(
                "The model expects no sales, or negative ones, at some prices. Use a log target, "
                "or narrow the bounds."
            )

        def slopes(moved: np.ndarray) -> np.ndarray:
            return np.log(self._predicted(prices * np.exp(self._step * moved)) / units) / self._step

        if not self._crosses(prices):
            own = slopes(self.item >= 0)
            return Response(prices, units, own, None, self.store, self.item)
        own, columns = np.zeros_like(units), []
        for item in range(self.item.max() + 1):
            moved = self.item == item
            found = slopes(moved)
            own[:, moved] = found[:, moved]
            columns.append(self._by_item(found, np.isin(self.store, self.store[moved]) & ~moved))
        cross = np.stack(np.broadcast_arrays(*columns), -1)
        return Response(prices, units, own, cross, self.store, self.item)

    def _crosses(self, prices: np.ndarray) -> bool:
        first = self.draws.first(1)
        before = self._evaluated(prices, self._future, first)
        return any(
            (self._evaluated(prices * 1.05**half, self._future, first) != before)[:, ~half].any()
            for half in halves(self.item)
        )

    def _by_item(self, slopes: np.ndarray, beside: np.ndarray) -> np.ndarray:
        """`[draw, store, item]` for the series `beside` a price, or one store if all agree."""
        store, item, slopes = self.store[beside], self.item[beside], slopes[:, beside]
        grid = np.zeros((len(slopes), 1, self.item.max() + 1))
        grid[:, 0, item] = slopes
        if not np.allclose(grid[:, 0, item], slopes, 0, self._rounding):
            grid = np.zeros((len(slopes), self.store.max() + 1, self.item.max() + 1))
            grid[:, store, item] = slopes
        return grid

    def _same(self, found: np.ndarray, wanted: np.ndarray) -> bool:
        return np.allclose(found, wanted, self._rounding, 0)


def _median_rows(fit: Fitted, periods: int, column: str) -> pd.DataFrame:
    """The next periods at the last quarter's median prices, for each series that has one."""
    rows = typical_rows(fit, periods)
    lately = pd.DataFrame(fit.panel.array(column)).where(recent(fit, _CURRENT_YEARS))
    rows[column] = lately.median(axis=1).to_numpy()[fit.panel.align(rows).row_series]
    return rows[rows[column].notna()].reset_index(drop=True)
