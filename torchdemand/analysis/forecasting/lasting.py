"""Inputs that have changed for good, and so should not go back to last year's usual value."""

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.future import coded_columns, periods_per_year

_WEEKS, _LEAST_PERIODS = 6, 3


def changed_for_good(fit: Fitted, rows: pd.DataFrame, names: list[str]) -> dict[str, np.ndarray]:
    """For the inputs that have, the rows' values with those series at their latest.

    A series has changed if its last six weeks lie beyond all that it had up to a year ago, or in
    the first half of a shorter table. A level has changed if it is new since then, and has stayed.
    """
    panel, year, found = fit.panel, periods_per_year(fit), {}
    series, length = panel.align(rows).row_series, panel.shape[1]
    count = max(round(_WEEKS * year / 52), _LEAST_PERIODS)
    earlier = max(length - year + count, length // 2)
    for name in names if length >= earlier + count else ():
        column = panel.column(name)
        is_amount = column.dtype.kind in "fiu" and name not in coded_columns(fit)
        codes, levels = pd.factorize(column)
        values = (
            panel.array(name)
            if is_amount
            else panel.spread(np.where(codes < 0, np.nan, codes), np.nan)
        )
        past, late = pd.DataFrame(values[:, :earlier]), pd.DataFrame(values[:, -count:])
        latest, low, high = late.median(axis=1), late.min(axis=1), late.max(axis=1)
        is_new = (low == high) & ~past.eq(latest, axis=0).any(axis=1) & past.notna().any(axis=1)
        if is_amount:
            is_new |= (low > past.max(axis=1)) | (high < past.min(axis=1))
            # Under two years cannot tell a drift from a season, but a flat run is a step.
            is_new &= (low == high) | (earlier >= year)
        changed = (is_new & (late.notna().sum(axis=1) >= count / 2)).to_numpy()[series]
        now = latest.to_numpy()[series][changed]
        now = now if is_amount else np.asarray(levels)[now.astype(int)]
        if (now != rows[name].to_numpy()[changed]).any():
            found[name] = rows[name].to_numpy(float if is_amount else object, copy=True)
            found[name][changed] = now
            found[name] = pd.Series(found[name]).infer_objects().to_numpy()
    return found
