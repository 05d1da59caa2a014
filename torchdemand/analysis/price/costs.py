"""What the price decisions read from their arguments: the price column, and values by item."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import price_column
from torchdemand.analysis.future import NoPlanError
from torchdemand.data.labels import Label, encode
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, listing
from torchdemand.modules import Model

Costs: TypeAlias = float | Mapping[Label, float] | pd.Series


def required_price(model: Model) -> str:
    if (column := price_column(model)) is None:
        raise NoPlanError(f"This analysis needs a price term, and {type(model).__name__} has none.")
    return column


def lasting_columns(model: Model, price: str) -> list[str]:
    """What a lasting change of price moves: the price, and any column of regular prices."""
    deals = (term for term in model._offering("deals").values() if term.price == price)
    return [price, *(term.regular for term in deals if term.regular)]


def by_item(argument: str, values: Any, panel: Panel) -> dict[int, Any]:
    names, given = zip(*values.items(), strict=True) if len(values) else ((), ())
    codes = encode(pd.Series(names, dtype=object), panel.items)
    if (codes < 0).any() or len(set(codes)) < len(codes):
        odd = [n for n, c in zip(names, codes, strict=True) if c < 0 or (codes == c).sum() > 1]
        raise DataError(f"{argument} names {listing(odd)}, which is repeated or not an item.")
    return dict(zip(codes.tolist(), given, strict=True))


def unit_costs(costs: Any, panel: Panel, series: np.ndarray) -> np.ndarray:
    known = np.full(len(panel.items), np.nan)
    if isinstance(costs, Mapping | pd.Series):
        # A cost list may well cover more products than the model does.
        listed = pd.Series(costs)
        listed = listed[encode(listed.index.to_series(), panel.items) >= 0]
        for item, cost in by_item("costs", listed, panel).items():
            known[item] = cost
    else:
        known[:] = costs
    items = panel.series_item[series]
    if (bad := ~((known[items] >= 0) & np.isfinite(known[items]))).any():
        names = [panel.items[item] for item in np.unique(items[bad])]
        raise DataError(f"costs needs a number, zero or more, for {listing(names)}.")
    return known[items]
