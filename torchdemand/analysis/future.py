"""Rows for the periods after the training data, for plans to be evaluated on."""

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Fitted
from torchdemand.data.panel import Panel

_ACTIVE_SHARE = 0.25  # of a year


def recent(panel: Panel, years: float = 1.0) -> np.ndarray:
    """`[series, period]`: the rows of the last year, or share of one."""
    count = max(round(years * panel.timeline.periods_per_year), 1)
    return panel.present & (np.arange(panel.shape[1]) >= panel.shape[1] - count)


def typical_rows(fit: Fitted, periods: int) -> pd.DataFrame:
    """The next periods of every series seen in the last quarter, series by series.

    Each input is at the series' median of the last year, or at its commonest level.
    """
    panel, length = fit.panel, fit.panel.shape[1]
    active = np.flatnonzero(recent(panel, _ACTIVE_SHARE).any(1))
    rows = recent(panel)[panel.row_series, panel.row_period]
    table = panel.key_frame(active.repeat(periods))
    times = panel.timeline.spanning(length, length + periods - 1).labels
    table.insert(0, panel.time, np.tile(times, len(active)))
    for name in fit.model.columns:
        if name in panel.keys:
            continue
        column = panel.column(name)[rows].reset_index(drop=True)
        grouped = column.groupby(panel.row_series[rows])
        if column.dtype.kind in "fiu":
            # A value that was seen, since numbers may be codes.
            usual = grouped.quantile(0.5, "lower")
        else:
            usual = grouped.agg(lambda x: x.value_counts(dropna=False).index[0])
        table[name] = usual.loc[active.repeat(periods)].to_numpy()
    return table
