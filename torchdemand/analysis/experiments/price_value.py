"""Which product's price test would improve the prices most."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from torchdemand.analysis.draws import LEVEL, Fitted
from torchdemand.analysis.experiments.design import ExperimentDesign, Rehearsal
from torchdemand.analysis.experiments.sales import Sales
from torchdemand.analysis.price.costs import unit_costs
from torchdemand.analysis.price.steady_state import SteadyStateDemand
from torchdemand.errors import DataError

_MOST_PRODUCTS = 20
_CHANGE = 0.1  # of the price, in the test and at most in the plan that follows it
_BIAS = 0.5  # the standard deviation of history's bias, for a fit that has met no test
_NODES = scipy.special.ndtri((np.arange(101) + 0.5) / 101)


def price_tests_by_value(
    fit: Fitted, design: ExperimentDesign, periods: int, costs: Any
) -> pd.DataFrame:
    """Each product's price is judged by its own profit, under a normal doubt of its elasticity."""
    demand, sales = SteadyStateDemand(fit, regular=True), Sales(fit.panel, fit.model.targets[0])
    units, cost = demand.today.units.mean(0), unit_costs(costs, fit.panel, demand.series)
    arms = sales.units("treated", design.treated), sales.units("controls", design.controls)
    bias = 0.0 if fit.model.terms_with("test_bias") else _BIAS
    revenue, rows = np.bincount(demand.item, units * demand.now), {}
    for item in np.argsort(-revenue)[: min(_MOST_PRODUCTS, (revenue > 0).sum())]:
        try:
            rehearsal = Rehearsal(fit.panel, sales.of(item[None]), design.periods, LEVEL)
            error = np.median(rehearsal.errors(arms)[:, design.periods - 1])
        except DataError:  # the design's stores hardly sell it
            continue
        own = demand.item == item
        drawn = demand.today.own[:, own] @ units[own] / units[own].sum()
        elasticity, doubt = drawn.mean(), np.hypot(drawn.std(), bias)

        def gain(change: Any, slope: Any, among: np.ndarray = own) -> Any:
            sold, spent = units[among] @ demand.now[among], units[among] @ cost[among]
            return (sold * (1 + change) - spent) * (1 + change) ** slope - (sold - spent)

        treated = own & np.isin(demand.store, arms[0])
        change = max((_CHANGE, -_CHANGE), key=lambda x: gain(x, elasticity, treated))
        noise = error / abs(np.log1p(change))
        # How far the test's result is expected to move the estimate.
        moves = doubt**2 / np.hypot(doubt, noise) * _NODES[:, None]
        gains = gain(np.linspace(-_CHANGE, _CHANGE, 41), elasticity + moves)
        rows[fit.panel.items[item]] = {
            "value": periods * (gains.max(1).mean() - gains.mean(0).max()),
            "cost": -design.periods * gain(change, elasticity, treated),
            "test": "raise" if change > 0 else "cut",
            "price_change": change,
            "periods": design.periods,
            "lift": (1 + change) ** elasticity - 1,
            "standard_error": error,
            "uncertainty_cut": 1 - noise / np.hypot(doubt, noise),
            "treated": tuple(design.treated),
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("item")
