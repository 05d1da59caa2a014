"""Promotion lift by any grouping of the promoted rows, with its intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from torchdemand.analysis.draws import tails
from torchdemand.data.labels import column_list
from torchdemand.errors import DataError, listing

_FEW_PERIODS = 10


@dataclass(frozen=True)
class PromotionLift:
    """The result of `promotion_lift`. Lift is actual over baseline units, so 1 means no effect."""

    _frame: pd.DataFrame  # the promoted rows, with the columns that the fit keeps
    _keys: list[str]
    _amounts: pd.DataFrame  # units, baseline, and the baseline at the promoted price
    _period: np.ndarray
    _baselines: np.ndarray  # [replicate, row]
    _weights: np.ndarray  # [replicate, period]
    _variances: tuple[float, float]  # of log units: shared by a period's rows, and a row's own
    _level: float
    _drivers: Any

    @property
    def rows(self) -> pd.DataFrame:
        """A row per promoted row, with its keys and the columns of `by`."""
        table = self._summarize(np.arange(len(self._frame))).set_axis(self._frame.index)
        return pd.concat([self._frame[self._keys], table], axis=1)

    def by(self, keys: Any = None) -> pd.DataFrame:
        """Totals overall, or by columns, or by a Series of labels indexed like the training table.

        Gives `units`, `baseline`, `incremental` and `lift`, the last two with intervals, and lift
        as the product of `discount`, the effect of the lower price, and `promotion`, the rest.
        """
        if isinstance(keys, str | list | tuple):
            keys = column_list("keys", keys)
            if absent := [key for key in keys if key not in self._frame]:
                raise DataError(
                    f"Columns {listing(absent)} are not among the model's. Pass a Series of "
                    "labels instead."
                )
        grouped = self._frame.groupby(
            pd.Series("(all)", self._frame.index, name="rows") if keys is None else keys,
            dropna=False,
            observed=True,
        )
        return self._summarize(grouped.ngroup().to_numpy()).set_axis(grouped.size().index)

    def drivers(self) -> pd.DataFrame:
        """The features that explain log lift, selected by an alpha-norm fit (section 3.2)."""
        return self._drivers()

    def _summarize(self, group: np.ndarray) -> pd.DataFrame:
        rows, rng = np.arange(len(group)), np.random.default_rng(0)
        member = scipy.sparse.csr_matrix((np.ones(len(group)), (group, rows)))
        units, baseline, discounted = (member @ self._amounts.to_numpy()).T
        share = self._amounts["baseline"].to_numpy() / baseline[group]
        by_period = scipy.sparse.csr_matrix((share, (group, self._period)))
        shared, own = self._variances
        spread = np.sqrt(
            shared * np.asarray(by_period.power(2).sum(1)).ravel() + own * (member @ share**2)
        )
        # Too few periods cannot show their own noise, so it is simulated from the residuals.
        few = np.diff(by_period.indptr) < _FEW_PERIODS
        lifts, increments = np.empty((2, len(self._weights), len(units)), np.float32)
        for index, (baselines, weights) in enumerate(
            zip(self._baselines, self._weights, strict=True)
        ):
            weight, total = weights[self._period], member @ baselines
            resampled = (member @ (weight * self._amounts["units"].to_numpy())) / (
                member @ (weight * baselines)
            )
            simulated = total * np.exp(spread * rng.standard_normal(len(units)) - spread**2 / 2)
            lifts[index] = np.where(few, units / simulated, resampled)
            increments[index] = np.where(few, units - simulated, (resampled - 1) * total)
        table = {"units": units, "baseline": baseline}
        for name, value, draws in (
            ("incremental", units - baseline, increments),
            ("lift", units / baseline, lifts),
        ):
            lower, upper = np.quantile(draws, tails(self._level), axis=0, method="weibull")
            table |= {name: value, f"{name}_lower": lower, f"{name}_upper": upper}
        return pd.DataFrame(
            table | {"discount": discounted / baseline, "promotion": units / discounted}
        )
