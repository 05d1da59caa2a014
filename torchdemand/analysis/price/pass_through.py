"""A change in costs, and how much of it a price plan passes on."""

from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Fitted, interval
from torchdemand.analysis.price.costs import listed_costs
from torchdemand.analysis.price.problem import PriceProblem


def costs_before(fit: Fitted, costs: Any, previous: Any) -> pd.DataFrame | None:
    """The costs before a change, by series, or None if none changes.

    Without `previous`, they are those of the data's last period. A product that `previous` leaves
    out keeps its cost.
    """
    if costs is None:
        if previous is not None:
            raise ValueError("previous_costs needs costs=, the new ones.")
        return None
    panel = fit.panel
    new, last = listed_costs(costs, panel), np.array([panel.shape[1] - 1])
    old = (
        listed_costs(costs, panel, last)[:, 0]
        if previous is None
        else listed_costs(previous, panel)
    )
    if previous is not None and np.isnan(old).all():
        raise ValueError("previous_costs names none of the products.")
    old = np.where(np.isnan(old), new, old)
    if previous is None and np.array_equal(old, new, equal_nan=True):
        return None
    return panel.key_frame(np.arange(panel.shape[0])).assign(cost=old)


def passed_on(new: PriceProblem, old: PriceProblem, prices: np.ndarray, before: np.ndarray) -> Any:
    """By row of the plan's table: its `cost_change`, and the share of it that is passed on.

    That share compares the plan's `prices` with those `before`, the best at the old costs.
    """
    row = new.decisions.row
    rise = old.measures["profit"].fixed - new.measures["profit"].fixed
    change = np.bincount(row, rise) / np.bincount(row)
    moved = np.bincount(row, prices - before) / np.bincount(row)
    share = moved / np.where(np.abs(change) > 1e-12, change, np.nan)
    return pd.DataFrame({"cost_change": change, "pass_through": share})


def against_previous(old: PriceProblem, optimized: np.ndarray, level: float) -> pd.DataFrame:
    """Further rows for `outcome`: today's prices at the old costs, and the gain over that."""
    today = old.objective.measure.total(old.demand.today.units, old.demand.now)
    table = interval(np.stack([today, optimized - today], 1), level)
    return table.set_axis(["previous", "gain_over_previous"])
