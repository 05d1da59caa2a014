"""Demand in a typical period after the data, once the effect of new list prices has settled."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.discrete import summing_matrix
from torchdemand.analysis.draws import Draws, Fitted
from torchdemand.analysis.future import NoPlanError, planned, recent, typical_rows
from torchdemand.analysis.outcome import Measure
from torchdemand.analysis.prediction import last_periods
from torchdemand.analysis.price.bend import Bend
from torchdemand.analysis.price.costs import lasting_columns, required_price
from torchdemand.analysis.price.demand import is_by_tree, price_system
from torchdemand.analysis.price.derivatives import difference_step, prices_cross
from torchdemand.analysis.price.tree_cross import TreeCross
from torchdemand.analysis.promotion.flags import unpromoted_rows
from torchdemand.analysis.rows import Rows
from torchdemand.errors import listing

_RECENT_YEARS = 0.25
_BLOCK = 2_000_000  # numbers held at once


@dataclass(frozen=True)
class LocalDemand:
    """Demand near some prices: units × exp(elasticities @ the change in log prices + any bend)."""

    prices: np.ndarray  # [series]
    units: np.ndarray  # [draw, series]
    own: np.ndarray  # [draw, series] elasticities
    cross: Any  # None, a `TreeCross`, or [draw, store or 1, item, price of] within a store
    store: np.ndarray  # [series]
    item: np.ndarray  # [series]
    bend: Bend | None = None  # `own` includes its slopes, and `cross` does not

    def units_at(self, prices: np.ndarray) -> np.ndarray:
        change = np.log(prices / self.prices)
        logs = self.own * change + self._matrix_times(change[None])
        if self.bend is not None:
            logs += self.bend.effect(change) - self.bend.own * change
        return self.units * np.exp(logs)

    def moved_to(self, prices: np.ndarray) -> "LocalDemand":
        moved = replace(self, prices=prices, units=self.units_at(prices))
        if self.bend is None:
            return moved
        bend = self.bend.moved_by(np.log(prices / self.prices))
        return replace(moved, own=self.own - self.bend.own + bend.own, bend=bend)

    def effects(
        self, measure: Measure, draw_weights: np.ndarray, series: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        """What each (series, price) would add to a measure, if that price alone changed.

        The effect on other products is taken to first order.
        """
        change, per_unit = np.log(prices / self.prices[series]), measure.per_unit(self.prices)
        weighted, sold = draw_weights[:, None] * self.units, np.zeros(len(series))
        size = max(_BLOCK // len(series), 1)
        for first in range(0, len(draw_weights), size):
            part = slice(first, first + size), series
            sold += np.einsum("dp,dp->p", weighted[part], np.exp(self.own[part] * change))
        on_others = self._matrix_times(weighted * per_unit, transposed=True).sum(0)
        if self.bend is not None:
            on_others += self.bend.on_rivals(weighted * per_unit, summed=True)
        on_itself = sold * measure.per_unit(prices, series) - (weighted.sum(0) * per_unit)[series]
        return on_itself + on_others[series] * change

    def cross_times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The matrix of cross elasticities, or its transpose, times `[draw or 1, series]`."""
        product = self._matrix_times(values, transposed)
        if self.bend is None:
            return product
        return product + (self.bend.on_rivals if transposed else self.bend.from_rivals)(values)

    def _matrix_times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self.cross is None:
            return np.zeros_like(values)
        if hasattr(self.cross, "times"):
            return self.cross.times(values, self.store, self.item, transposed)
        grid = np.zeros((len(values), self.store.max() + 1, self.cross.shape[-1]))
        grid[:, self.store, self.item] = values
        matrices = self.cross if transposed else self.cross.swapaxes(-1, -2)
        if matrices.shape[1] == 1:
            return (grid @ matrices[:, 0])[:, self.store, self.item]
        return (grid[:, :, None] @ matrices)[:, self.store, 0, self.item]


class SteadyStateDemand:
    """The units per period of the series that are still sold, at prices that are held for good.

    Args:
        regular: start from regular prices with no promotion, and not from recent medians.

    Attributes:
        series, store, item: the panel's codes for each series that is still sold.
        now: their current prices.
        today: the `LocalDemand` at those prices.
        is_closed_form: whether `today` is exact at any prices.
    """

    def __init__(self, fit: Fitted, regular: bool) -> None:
        model, panel, column = fit.model, fit.panel, required_price(fit.model)
        if model.lagged_terms:
            raise NoPlanError(
                "A price list needs an effect that settles within a known number of periods, but "
                f"{listing(model.lagged_terms)} uses past sales. Use compare_price_plans."
            )
        self.panel, self.draws, self.column = panel, Draws.of(fit), column
        self._price_columns = lasting_columns(model, column)
        periods = 1 + max(term.memory for term in model.terms_reading([column]).values())
        rows = unpromoted_rows(fit, periods) if regular else _median_rows(fit, periods, column)
        self._rows, self._periods = rows, periods
        self.series = panel.align(rows).row_series[::periods]
        self.store, self.item = panel.series_group[self.series], panel.series_item[self.series]
        self.now = rows[column].to_numpy(float)[::periods]
        self._step = difference_step(model.dtype)
        self._tolerance = max(100 * self._step**2, 1e-7)

        # Three shortcuts: evaluating one period alone, reading the elasticities from coefficients,
        # and a closed form. Each is taken only if it matches the model at random prices.
        trial = self.now * np.random.default_rng(0).uniform(0.85, 1.15, len(self.now))
        all_periods = planned(fit, self.rows(self.now), periods)
        self._future, self._scale = self._fewest_periods(all_periods, trial)
        expected, local = self._predicted(trial), self._from_coefficients()
        if local is None or not self._close(local.units_at(trial), expected):
            local = self._measured(self.now)
        self.today, self.is_closed_form = local, self._close(local.units_at(trial), expected)
        if periods > 1 and self._close(local.units, expected):
            raise NoPlanError(
                "In this model a price has no lasting effect. Use compare_price_plans."
            )

    def rows(self, prices: np.ndarray) -> pd.DataFrame:
        """The periods until these prices have settled, as a table for `fit.predict`."""
        return self._rows.assign(**dict.fromkeys(self._price_columns, prices.repeat(self._periods)))

    def units(self, prices: np.ndarray, most: int | None = None) -> np.ndarray:
        """`[draw, series]` expected units, for all draws or the first `most`."""
        if self.is_closed_form or (prices == self.now).all():
            return self.today.units_at(prices)[:most]
        return self._predicted(prices, most)

    def near(self, prices: np.ndarray) -> LocalDemand:
        if self.is_closed_form or (prices == self.now).all():
            return self.today.moved_to(prices)
        return self._measured(prices)

    def own_elasticities(self, row: np.ndarray) -> np.ndarray:
        """`[draw, row]`: the mean over the series in each row of a plan, weighted by units."""
        sold = self.today.units.mean(0)
        return self.today.own @ summing_matrix(row, sold / np.bincount(row, sold)[row]).T

    def _predicted(self, prices: np.ndarray, most: int | None = None) -> np.ndarray:
        return self._scale[:most] * self._last_units(prices, self._future, most)

    def _last_units(self, prices: np.ndarray, future: Rows, most: int | None) -> np.ndarray:
        """`[draw, series]` units in the last period of `future`, with the prices held in all."""
        periods = len(future.series) // len(prices)
        by_row, last = torch.tensor(prices.repeat(periods)), slice(periods - 1, None, periods)
        batch = future.batch(dict.fromkeys(self._price_columns, by_row))
        draws, size = self.draws.first(most), batch.target.numel()
        return draws.map(lambda _: future.expected(batch)[..., last], size, repeated=True)

    def _fewest_periods(self, future: Rows, trial: np.ndarray) -> tuple[Rows, np.ndarray]:
        """The rows to evaluate and a factor on their units: the last period alone, if it can be."""
        model, panel = self.draws.model, future.what_if.panel
        if panel.shape[1] == 1:
            return future, np.ones(1)
        alone = Rows(model, last_periods(model, panel, 1), len(self.now))

        def factor(prices: np.ndarray, most: int | None) -> np.ndarray:
            return self._last_units(prices, future, most) / self._last_units(prices, alone, most)

        if self._close(factor(trial, 1), factor(self.now, 1)):
            return alone, factor(self.now, None)
        return future, np.ones(1)

    def _from_coefficients(self) -> LocalDemand | None:
        """Today's demand by a price system's shared matrix, which saves a pass for each item."""
        system = price_system(self.draws.model)
        if (
            system is None
            or system.by_group
            or not (is_by_tree(system) or system.cross.mask is not None)
        ):
            return None
        units = self._predicted(self.now)
        to_all_prices = self._slopes(self.now, units, self.item >= 0)
        if not ((units > 0) & np.isfinite(to_all_prices)).all():
            return None
        if is_by_tree(system):
            cross: Any = TreeCross.of(self.draws, system)
        else:
            cross = self.draws.map(lambda _: system.cross() * system.cross.mask, 1)[:, None]
        local = LocalDemand(self.now, units, 0 * units, cross, self.store, self.item)
        # The elasticity to all prices at once is the own elasticity plus the cross elasticities.
        own = to_all_prices - local.cross_times(np.ones((1, len(self.now))))
        bend = Bend.of(self.draws, self._future.what_if.panel, self.series)
        if bend is not None:
            own += bend.own - bend.effect(np.full(len(self.now), self._step)) / self._step
        return replace(local, own=own, bend=bend)

    def _measured(self, prices: np.ndarray) -> LocalDemand:
        """Demand near these prices, with every elasticity from finite differences."""
        units = self._predicted(prices)
        if not (units > 0).all():
            raise NoPlanError(
                "The model expects no sales, or negative ones, at some prices. Use a log target, "
                "or narrow the bounds."
            )
        before = self._predicted(prices, 1)
        if not prices_cross(
            self.item, lambda moved: (self._predicted(prices * 1.05**moved, 1) != before)[0]
        ):
            own = self._slopes(prices, units, self.item >= 0)
            return LocalDemand(prices, units, own, None, self.store, self.item)
        own, columns = np.zeros_like(units), []
        for moved in (self.item == item for item in range(self.item.max() + 1)):
            slopes = self._slopes(prices, units, moved)
            own[:, moved] = slopes[:, moved]
            columns.append(self._cross_column(slopes, moved))
        cross = np.stack(np.broadcast_arrays(*columns), -1)
        return LocalDemand(prices, units, own, cross, self.store, self.item)

    def _slopes(self, prices: np.ndarray, units: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """`[draw, series]` elasticities to the `moved` series' prices, by a forward difference."""
        raised = self._predicted(prices * np.exp(self._step * moved))
        with np.errstate(all="ignore"):  # a series without units has no elasticity
            return np.log(raised / units) / self._step

    def _cross_column(self, slopes: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """`[draw, store, item]` slopes of the `moved` item's rivals, or one store if all agree."""
        rivals = np.isin(self.store, self.store[moved]) & ~moved
        store, item, slopes = self.store[rivals], self.item[rivals], slopes[:, rivals]
        grid = np.zeros((len(slopes), 1, self.item.max() + 1))
        grid[:, 0, item] = slopes
        if not np.allclose(grid[:, 0, item], slopes, 0, self._tolerance):
            grid = np.zeros((len(slopes), self.store.max() + 1, self.item.max() + 1))
            grid[:, store, item] = slopes
        return grid

    def _close(self, found: np.ndarray, wanted: np.ndarray) -> bool:
        return np.allclose(found, wanted, self._tolerance, 0)


def _median_rows(fit: Fitted, periods: int, column: str) -> pd.DataFrame:
    """The next periods at the last quarter's median prices, for each series that has one."""
    rows = typical_rows(fit, periods)
    lately = pd.DataFrame(fit.panel.array(column)).where(recent(fit, _RECENT_YEARS))
    rows[column] = lately.median(axis=1).to_numpy()[fit.panel.align(rows).row_series]
    return rows[rows[column].notna()].reset_index(drop=True)
