"""Promotion lift by any grouping of the promoted rows, with its intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.discrete import summing_matrix
from torchdemand.analysis.draws import tails
from torchdemand.data.labels import column_list
from torchdemand.errors import DataError, listing


@dataclass(frozen=True)
class PromotionLift:
    """The result of `promotion_lift`. Lift is actual over baseline units, so 1 means no effect."""

    _frame: pd.DataFrame  # the promoted rows, with the columns that the fit keeps
    _keys: dict[str, str]  # the panel's key columns, by "time", "group" and "item"
    _amounts: pd.DataFrame  # units, baseline, the baseline at the promoted price, expected units
    _errors: np.ndarray  # simulated units and baselines over their true values: [2, replicate, row]
    _level: float
    _drivers: Any

    @property
    def rows(self) -> pd.DataFrame:
        """A row per promoted row, with its keys and the columns of `by`."""
        table = self._summarize(np.arange(len(self._frame))).set_axis(self._frame.index)
        return pd.concat([self._frame[list(self._keys.values())], table], axis=1)

    def by(self, keys: Any = None) -> pd.DataFrame:
        """Totals overall, or by columns, or by a Series of labels indexed like the training table.

        Gives `units`, `baseline`, `incremental` and `lift`, the last two with intervals, and lift
        as the product of `discount`, the effect of the lower price, and `promotion`, the rest.

        Args:
            keys: a column, a list of columns, or the Series. "time", "group" and "item" stand for
                the panel's key columns. None or "chain" gives one total of all rows.
        """
        if isinstance(keys, str | list | tuple):
            known = {"chain": None} | self._keys | {name: name for name in self._frame}
            names = column_list("keys", keys)
            if absent := [name for name in names if name not in known]:
                raise DataError(
                    f"Columns {listing(absent)} are not among the model's. Pass a Series of "
                    "labels instead."
                )
            keys = list(dict.fromkeys(known[k] for k in names if known[k] is not None)) or None
        grouping = pd.Series("(all)", self._frame.index, name="rows") if keys is None else keys
        grouped = self._frame.groupby(grouping, dropna=False, observed=True)
        return self._summarize(grouped.ngroup().to_numpy()).set_axis(grouped.size().index)

    def drivers(self) -> pd.DataFrame:
        """The features that explain log lift, selected by an alpha-norm fit (the paper's 3.2).

        A row per `feature`, with its `mean` and `importance` as in `coefficients`.
        """
        return self._drivers()

    def _summarize(self, group: np.ndarray) -> pd.DataFrame:
        member = summing_matrix(group)
        units, baseline, discounted, _ = (member @ self._amounts.to_numpy()).T

        def without_errors(total: np.ndarray, size: str, errors: np.ndarray) -> np.ndarray:
            """`[replicate, group]`: the true total, had its error been each simulated one."""
            sizes = self._amounts[size].to_numpy()
            scaled = total * (member @ sizes)
            return np.array([(scaled / (member @ (sizes * e))).astype(e.dtype) for e in errors])

        true_units = without_errors(units, "expected", self._errors[0])
        true_baseline = without_errors(baseline, "baseline", self._errors[1])
        table = {"units": units, "baseline": baseline}
        for name, value, draws in (
            ("incremental", units - baseline, true_units - true_baseline),
            ("lift", units / baseline, true_units / true_baseline),
        ):
            lower, upper = np.quantile(draws, tails(self._level), axis=0, method="weibull")
            table |= {name: value, f"{name}_lower": lower, f"{name}_upper": upper}
        table |= {"discount": discounted / baseline, "promotion": units / discounted}
        return pd.DataFrame(table)
