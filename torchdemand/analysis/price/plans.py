"""Comparing price plans that a user has written out."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, interval
from torchdemand.analysis.prediction import with_history
from torchdemand.analysis.price.costs import Costs, required_price, unit_costs
from torchdemand.analysis.rows import Rows
from torchdemand.data.frames import as_frame
from torchdemand.errors import DataError


def compare_price_plans(
    fit: Fitted,
    plans: Mapping[str, pd.DataFrame],
    costs: Costs | None = None,
    *,
    level: float = LEVEL,
) -> pd.DataFrame:
    """Total units, revenue and, with `costs`, profit of each plan.

    It follows each plan through time, so it suits threshold pricing. The index is `plan` and
    `measure`, and the totals are `mean`, `lower` and `upper`. `change`, `change_lower`,
    `change_upper` and the `probability` of an increase are against the first plan.

    Args:
        fit: of a model with a price term, such as `DemandSystem`.
        plans: by name, a table as for `fit.predict`. All need the same periods and series.
        costs: per unit: one number, or by item, or a table by any of store, item and date.
        level: the probability that each central interval holds, between 0 and 1.
    """
    model, column = fit.model, required_price(fit.model)
    if not isinstance(plans, Mapping) or not plans:
        raise ValueError("plans must be a dict of tables by name.")
    draws, totals, cells = Draws.of(fit), [], []
    for name, table in plans.items():
        panel = with_history(model, fit.panel, frame := as_frame(table))
        series, periods = panel.row_series[: len(frame)], panel.row_period[: len(frame)]
        if model.targets[0] in panel.columns:
            # From a plan's first period on, lagged sales must be predicted, not the actual ones.
            begun = pd.Series(periods).groupby(series).min().reindex(panel.row_series).to_numpy()
            unknown = panel.row_period >= begun
            blanked = {k: np.where(unknown, np.nan, panel.numbers(k)) for k in model.targets}
            panel = panel.assign(blanked)
        rows = Rows(model, panel, len(frame))
        cells.append(set(panel.key_frame(series, periods).itertuples(index=False)))
        if cells[-1] != cells[0]:
            raise DataError(f"Plan {name!r} must have the same periods and series as the first.")
        if not rows.what_if.actual.usable[rows.cells].all():
            raise DataError(f"Plan {name!r} has rows that are blank or lack their earlier periods.")
        price = panel.numbers(column)[: len(frame)]
        per_unit = [np.ones_like(price), price]
        if costs is not None:
            dated = unit_costs(costs, panel, series, np.arange(panel.shape[1]))
            per_unit.append(price - dated[np.arange(len(frame)), periods])
        totals.append(_totals(draws, rows, np.stack(per_unit, 1)))
    amounts = np.stack(totals, 1)
    change = amounts - amounts[:, :1]
    changes = interval(change, level).set_axis(["change", "change_lower", "change_upper"], axis=1)
    table = interval(amounts, level).join(changes)
    table["probability"] = (change > 0).mean(0).ravel() if len(change) > 1 else np.nan
    measures = ["units", "revenue", "profit"][: amounts.shape[-1]]
    return table.set_axis(pd.MultiIndex.from_product([plans, measures], names=["plan", "measure"]))


def _totals(draws: Draws, rows: Rows, per_unit: np.ndarray) -> np.ndarray:
    """`[draw, measure]` totals, from what a unit counts for in each `[row, measure]`."""
    batch, weights = rows.what_if.actual, torch.from_numpy(per_unit).to(draws.model.device)
    return draws.map(lambda _: rows.expected(batch) @ weights, batch.target.numel())
