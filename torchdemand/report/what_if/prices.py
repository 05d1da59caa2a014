"""A slider for each product's price."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis import PricePlan
from torchdemand.analysis.draws import Draws, Fitted
from torchdemand.analysis.future import NoPlanError, planned
from torchdemand.analysis.price.costs import Costs, lasting_columns, required_price, unit_costs
from torchdemand.analysis.price.rulebook import prices_seen
from torchdemand.analysis.price.shelf import Shelf
from torchdemand.analysis.promotion.flags import unpromoted_rows
from torchdemand.report.what_if.scenario import Moving, Scenario, Start, Surface, slider_table
from torchdemand.report.what_if.surfaces import Curves, Elasticities, Layout

_REACH = 0.25  # of a price, either way
_KNOTS = 13
_FINE_KNOTS = 41  # a threshold can turn within 2% of the price


class _Horizon:
    """As a `Shelf`, for a model whose prices never settle: the mean of the next periods."""

    is_isoelastic = False

    def __init__(self, fit: Fitted, periods: int) -> None:
        self.panel, self.column, self.periods = fit.panel, required_price(fit.model), periods
        self._rows, self._draws = unpromoted_rows(fit, periods), Draws.of(fit)
        self._moved = lasting_columns(fit.model, self.column)
        self._future = planned(fit, self._rows, periods)
        self.series = self._future.series[::periods]
        self.now = self._rows[self.column].to_numpy(float)[::periods]

    def rows(self, prices: np.ndarray) -> pd.DataFrame:
        return self._rows.assign(**dict.fromkeys(self._moved, prices.repeat(self.periods)))

    def units(self, prices: np.ndarray, most: int | None = None) -> np.ndarray:
        by_row = torch.from_numpy(prices.repeat(self.periods))
        batch = self._future.batch(dict.fromkeys(self._moved, by_row))

        def mean(_: slice) -> torch.Tensor:
            return self._future.expected(batch).unflatten(-1, (-1, self.periods)).mean(-1)

        return self._draws.first(most).map(mean, len(by_row), repeated=True)


def price_scenario(
    fit: Fitted, costs: Costs | None, plan: PricePlan | None, periods: int
) -> Scenario:
    """A slider is a product's mean price over the stores, and moves them all by one share."""
    shelf: Any
    try:
        shelf, knots = Shelf(fit, regular=True), _KNOTS
        covers = "The figures are for one period with no deal, once the change has settled."
    except NoPlanError:
        shelf, knots = _Horizon(fit, periods), _FINE_KNOTS
        covers = f"The figures are for the average of the next {periods} periods, with no deal."
    items, slider = np.unique(fit.panel.series_item[shelf.series], return_inverse=True)
    starts = [_start(fit, shelf, slider, shelf.now)]
    if plan is not None:
        prices = plan.shelf["price"].to_numpy()
        starts.append(replace(_start(fit, shelf, slider, prices), units=shelf.units(prices)))
    today, reached = starts[0].values, [each.values for each in starts]
    sliders = slider_table(
        [shelf.column if fit.panel.item is None else fit.panel.items[each] for each in items],
        np.min([(1 - _REACH) * today, *reached], 0),
        np.max([(1 + _REACH) * today, *reached], 0),
    )

    def evaluate(values: np.ndarray, most: int | None) -> np.ndarray:
        return shelf.units(shelf.now * (values / today)[slider], most)

    surface: Surface
    if shelf.is_isoelastic:
        surface = Elasticities(shelf.today)
    else:
        places = shelf.series, slider
        layouts = [Layout.by(x, multiplies=each) for x in places for each in (True, False)]
        surface = Curves(evaluate, today, sliders[["low", "high"]].to_numpy().T, knots, layouts)

    outcomes = pd.DataFrame({"series": shelf.series, "slider": slider})
    if costs is not None:
        outcomes["cost"] = unit_costs(costs, fit.panel, shelf.series)
    stores = ", averaged over the stores, which all move by the same share"
    about = f"Each slider is a product's regular price{stores * (len(fit.panel.groups) > 1)}."
    return Scenario(
        "prices",
        f"{about} {covers}",
        fit.model.targets[0],
        fit.panel,
        sliders,
        outcomes,
        shelf.rows(shelf.now),
        surface,
        starts[0],
        None if plan is None else starts[1],
    )


def _start(fit: Fitted, shelf: Any, slider: np.ndarray, prices: np.ndarray) -> Start:
    """A slider leaves the data as soon as any store's price does."""
    values = np.bincount(slider, prices) / np.bincount(slider)
    ratio, repeats = prices / values[slider], len(shelf.rows(prices)) // len(prices)
    least, most = (pd.Series(side / ratio).groupby(slider) for side in prices_seen(shelf))
    columns = [
        Moving(name, slider.repeat(repeats), ratio.repeat(repeats))
        for name in lasting_columns(fit.model, shelf.column)
    ]
    return Start(values, np.stack([least.max(), most.min()]), columns, prices=prices)
