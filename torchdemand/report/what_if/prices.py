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
from torchdemand.analysis.price.problem import prices_seen
from torchdemand.analysis.price.steady_state import SteadyStateDemand
from torchdemand.analysis.promotion.flags import unpromoted_rows
from torchdemand.report.what_if.scenario import Scenario, StartingPlan, slider_table
from torchdemand.report.what_if.surfaces import Aggregation, Curves, Elasticities

_PRICE_RANGE = 0.25  # of a slider, as a share of today's price in each direction
_KNOTS = 13
_FINE_KNOTS = 41  # under a threshold, the response can bend within 2% of today's price


class _AverageDemand:
    """Mean demand over the next periods, for a model that can give no `SteadyStateDemand`."""

    is_closed_form = False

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
    """Each slider is a product's mean price, and changes every store's by the same percentage."""
    demand: Any
    try:
        demand, knots = SteadyStateDemand(fit, regular=True), _KNOTS
        covers = "The figures are for one period with no promotion, after shoppers have adjusted."
    except NoPlanError:
        demand, knots = _AverageDemand(fit, periods), _FINE_KNOTS
        covers = f"The figures are the average of the next {periods} periods, with no promotion."
    items, slider = np.unique(fit.panel.series_item[demand.series], return_inverse=True)
    current, advised = _starting_plan(fit, demand, slider, demand.now), None
    if plan is not None:
        prices = plan.shelf["price"].to_numpy()
        advised = replace(_starting_plan(fit, demand, slider, prices), units=demand.units(prices))
    today, reached = current.values, (advised or current).values
    labels = [demand.column if fit.panel.item is None else fit.panel.items[each] for each in items]
    lowest = np.minimum((1 - _PRICE_RANGE) * today, reached)
    highest = np.maximum((1 + _PRICE_RANGE) * today, reached)
    sliders = slider_table(labels, lowest, highest)

    def evaluate(values: np.ndarray, most: int | None) -> np.ndarray:
        return demand.units(demand.now * (values / today)[slider], most)

    surface: Curves | Elasticities
    if demand.is_closed_form:
        surface = Elasticities(demand.today)
    else:
        keys, ends = (demand.series, slider), sliders[["low", "high"]].to_numpy().T
        aggregations = [Aggregation.by(x, multiplies=each) for x in keys for each in (True, False)]
        surface = Curves(evaluate, today, ends, knots, aggregations)

    outcomes = pd.DataFrame({"series": demand.series, "slider": slider})
    if costs is not None:
        outcomes["cost"] = unit_costs(costs, fit.panel, demand.series)
    stores = ", averaged over the stores, whose prices all change by the same percentage"
    about = f"Each slider is a product's regular price{stores * (len(fit.panel.groups) > 1)}."
    about += f" {covers}"
    target, rows = fit.model.targets[0], demand.rows(demand.now)
    return Scenario(
        "prices", about, target, fit.panel, sliders, outcomes, rows, surface, current, advised
    )


def _starting_plan(
    fit: Fitted, demand: Any, slider: np.ndarray, prices: np.ndarray
) -> StartingPlan:
    """A slider counts as outside the range of the data if any store's price is."""
    values = np.bincount(slider, prices) / np.bincount(slider)
    ratio, repeats = prices / values[slider], len(demand.rows(prices)) // len(prices)
    least, most = (pd.Series(side / ratio).groupby(slider) for side in prices_seen(demand))
    by_row = pd.DataFrame({"slider": slider.repeat(repeats), "slope": ratio.repeat(repeats)})
    columns = dict.fromkeys(lasting_columns(fit.model, demand.column), by_row)
    return StartingPlan(values, np.stack([least.max(), most.min()]), columns, prices=prices)
