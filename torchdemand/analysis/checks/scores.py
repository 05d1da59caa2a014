"""Scoring forecasts against what happened."""

from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Draws, Fitted, tails
from torchdemand.analysis.future import periods_per_year
from torchdemand.analysis.prediction import STATISTICS, predictive
from torchdemand.analysis.rows import panel_of_rows
from torchdemand.data.panel import Panel

_GRID = (np.arange(50) + 0.5) / 50  # the probabilities over which CRPS is averaged


def split_at(panel: Panel, origin: int, end: float = np.inf) -> tuple[Panel, pd.DataFrame]:
    """The panel before period `origin`, and its series' rows from there until `end`."""
    before = panel.row_period < origin
    known = np.isin(panel.row_series, panel.row_series[before])
    return panel_of_rows(panel, before), panel.to_frame()[
        ~before & known & (panel.row_period < end)
    ]


def scored_forecast(fit: Fitted, frame: pd.DataFrame, level: float) -> pd.DataFrame:
    """`fit.predict`'s first target beside the `actual` value, with each row's `crps`."""
    target = fit.model.targets[0]
    actual = fit.panel.align(frame, new_series=True).numbers(target)
    inputs = frame.drop(columns=fit.model.targets, errors="ignore")
    keys, table = predictive(Draws.of(fit), fit.panel, inputs, [0.5, *tails(level), *_GRID])
    return _with_crps(keys, actual, table[0])


def seasonal_naive(fit: Fitted, frame: pd.DataFrame, level: float) -> pd.DataFrame:
    """As `scored_forecast`, for repeating the value of a year before, or else the last one seen.

    Its spread is that of the series' own changes over a year, or over a period if it is too short.
    """
    panel, target = fit.panel, fit.model.targets[0]
    new, history = panel.align(frame), pd.DataFrame(panel.array(target))
    year = periods_per_year(fit)
    series = new.row_series
    periods = new.row_period + new.timeline.offset_from(panel.timeline)
    earlier = periods - year * (1 + (periods - panel.shape[1]).clip(0) // year)
    point = np.where(earlier >= 0, history.to_numpy()[series, earlier.clip(0)], np.nan)
    point = np.where(np.isnan(point), history.ffill(axis=1).to_numpy()[series, -1], point)
    yearly, steps = (history.T.diff(lag).T.to_numpy() for lag in (year, 1))
    errors = np.where((~np.isnan(yearly)).sum(1, keepdims=True) >= 10, yearly, steps)
    spread = pd.DataFrame(np.c_[errors, -errors].T).quantile([0.5, *tails(level), *_GRID])
    table = np.vstack([point, point + spread.fillna(0).to_numpy()[:, series]])
    keys = new.key_frame(series, new.row_period).set_axis(frame.index)
    return _with_crps(keys, new.numbers(target), table)


def _with_crps(keys: pd.DataFrame, actual: np.ndarray, table: np.ndarray) -> pd.DataFrame:
    # CRPS is twice the quantile loss, averaged over all quantiles.
    error = actual - table[4:]
    crps = 2 * (error * (_GRID[:, None] - (error < 0))).mean(0)
    return keys.assign(actual=actual, **dict(zip(STATISTICS, table, strict=False)), crps=crps)


def scores(tables: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    """A row of scores per forecast, over the rows that all of them could score."""
    common = np.all([table["crps"].notna() for table in tables.values()], 0)
    rows = {}
    for name, whole in tables.items():
        table = whole[common]
        error = table["actual"] - table["mean"]
        rows[name] = {
            "wape": error.abs().sum() / table["actual"].abs().sum() if len(table) else np.nan,
            "rmse": (error**2).mean() ** 0.5,
            "crps": table["crps"].mean(),
            "coverage": table["actual"].between(table["lower"], table["upper"]).mean(),
            "rows": len(table),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("forecast")
