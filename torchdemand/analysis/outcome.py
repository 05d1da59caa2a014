"""What a plan of prices or promotions earns, and how that is reported."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import interval


@dataclass(frozen=True)
class Measure:
    """Profit, revenue or units: each unit sold counts for `of_price` × its price + `fixed`."""

    of_price: float
    fixed: np.ndarray  # by series, or by row

    def per_unit(self, prices: np.ndarray, which: Any = slice(None)) -> np.ndarray:
        return self.of_price * prices + self.fixed[which]

    def total(self, units: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """`[draw]`: the measure's total over the series or rows."""
        return units @ self.per_unit(prices)


def measures(count: int, costs: np.ndarray | None) -> dict[str, Measure]:
    """The measures by name. Without costs there is no profit."""
    sales = {"revenue": Measure(1.0, np.zeros(count)), "units": Measure(0.0, np.ones(count))}
    return sales if costs is None else {"profit": Measure(1.0, -costs)} | sales


def totals_table(
    before: dict[str, np.ndarray], after: dict[str, np.ndarray], level: float
) -> pd.DataFrame:
    """Each measure's mean before and after, and its `change` as a share, with an interval."""
    old, new = (np.stack(list(each.values()), 1) for each in (before, after))
    table = interval((new - old) / np.abs(old.mean(0)), level).rename(columns={"mean": "change"})
    table.insert(0, "current", old.mean(0))
    table.insert(1, "optimized", new.mean(0))
    return table.set_axis(pd.Index(list(before), name="measure"))


def chance_of_loss(gains: np.ndarray) -> float:
    """The share of draws with a negative gain, or NaN for a point estimate."""
    return float((gains < 0).mean()) if len(gains) > 1 else np.nan
