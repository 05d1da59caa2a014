"""Rows for the periods after the training data, for plans to be evaluated on."""

import warnings

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.draws import Draws, Fitted
from torchdemand.analysis.extrapolation import warn_if_extrapolating
from torchdemand.analysis.prediction import last_periods, with_history
from torchdemand.analysis.rows import Rows
from torchdemand.data.panel import Panel
from torchdemand.errors import DataWarning, listing, warn
from torchdemand.modules.predictor import usable_cells
from torchdemand.modules.training_checks import unmeasured

_LATE_PERIODS = 4  # a series that has been absent for longer has ended


def periods_per_year(fit: Fitted) -> int:
    """Numbered periods are weeks, unless the model was given a season's length."""
    given = [term.period for term in fit.model.terms_with("season").values() if term.period]
    timeline = fit.panel.timeline
    length = given[0] if given and timeline.unit == "number" else timeline.periods_per_year
    return max(round(length), 1)


def recent(fit: Fitted, years: float = 1.0) -> np.ndarray:
    """`[series, period]`: the rows of the last year, or of the last `years`."""
    count = max(round(years * periods_per_year(fit)), 1)
    length = fit.panel.shape[1]
    return fit.panel.present & (np.arange(length) >= length - count)


def continuing(fit: Fitted) -> np.ndarray:
    """`[series]`: whether each is still being sold at the end of the data."""
    return _lately_present(fit) & ~_unsold(fit)


def coded_columns(fit: Fitted) -> set[str]:
    """The inputs that a term reads as levels, and not as amounts."""
    coded: set[str] = set()
    for term in fit.model.terms.values():
        coded |= set(term.columns) - set(term.columns_with_range(fit.panel))
    return coded


def typical_rows(fit: Fitted, periods: int, revived: np.ndarray | None = None) -> pd.DataFrame:
    """The next periods of every series that has not ended, or is `revived`, series by series.

    Each input is at the series' median of the last year, or at its commonest level.
    """
    panel, length, year = fit.panel, fit.panel.shape[1], recent(fit)
    ongoing, present = continuing(fit), _lately_present(fit)
    if revived is not None:
        year = np.where((revived & ~ongoing)[:, None], _own_last_year(fit), year)
        ongoing |= revived
    for left_out, reason in (
        (year.any(1) & ~present & ~ongoing, f"no row in the last {_LATE_PERIODS} periods"),
        (present & ~ongoing, "no sale in the last quarter"),
    ):
        if left_out.any():
            labels = listing(np.array(panel.series, dtype=object)[left_out])
            warn(f"Series {labels} have {reason}, so the plan leaves them out.")
    if not ongoing.any():
        raise NoPlanError("No series has a sale in the last quarter.")
    active = np.flatnonzero(ongoing).repeat(periods)
    rows = year[panel.row_series, panel.row_period]
    table = panel.key_frame(active)
    times = panel.timeline.spanning(length, length + periods - 1).labels
    table.insert(0, panel.time, np.tile(times, ongoing.sum()))
    coded = coded_columns(fit)
    for name in (name for name in fit.model.columns if name not in panel.keys):
        column = panel.column(name)[rows].reset_index(drop=True)
        grouped = column.groupby(panel.row_series[rows])
        if column.dtype.kind in "fiu" and name not in coded:
            usual = grouped.quantile(0.5, "lower")
        else:
            usual = grouped.agg(lambda x: x.value_counts(dropna=False).index[0])
        table[name] = usual.loc[active].to_numpy()
    return table


def _lately_present(fit: Fitted) -> np.ndarray:
    return np.asarray(recent(fit)[:, -_LATE_PERIODS:].any(1))


def _own_last_year(fit: Fitted) -> np.ndarray:
    """`[series, period]`: the rows of the year up to each series' last row."""
    present = fit.panel.present
    end = present.shape[1] - present[:, ::-1].argmax(1)
    return present & (np.arange(present.shape[1]) >= end[:, None] - periods_per_year(fit))


def _unsold(fit: Fitted) -> np.ndarray:
    """`[series]`: whether each has stopped selling, though the model would predict sales."""
    model, panel = fit.model, fit.panel
    lately = np.where(recent(fit, 0.25), panel.array(model.likelihood.target), np.nan)
    # A masked zero teaches the model nothing, so it cannot know that a product was delisted.
    stopped = model.likelihood.mask_zeros & (np.fmax.reduce(lately, 1) == 0)
    return stopped | unmeasured(model, panel) & model.knows_series


def planned(fit: Fitted, rows: pd.DataFrame, periods: int) -> Rows:
    """The what-if for rows of the next periods, with as little of the history as they need."""
    model, panel = fit.model, _joined_to_history(fit, rows)
    whole = Rows(model, panel, len(rows))
    if not model.knows_series:
        return whole
    short = Rows(model, last_periods(model, panel, periods + model.memory), len(rows))
    # A term may look back further than its `memory` says.
    with torch.no_grad(), Draws.of(fit).using(slice(1)):
        found, wanted = (each.expected(each.what_if.actual) for each in (short, whole))
    return short if torch.allclose(found, wanted, 100 * torch.finfo(model.dtype).eps, 0) else whole


def warn_if_plan_extrapolates(fit: Fitted, rows: pd.DataFrame) -> None:
    warn_if_extrapolating(fit.model, fit.panel, _joined_to_history(fit, rows), len(rows))


def _joined_to_history(fit: Fitted, rows: pd.DataFrame) -> Panel:
    """Typical rows, followed by the history. They are not the user's, so they give no warnings."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        panel = with_history(fit.model, fit.panel, rows)
    if not usable_cells(fit.model, panel)[panel.row_series, panel.row_period][: len(rows)].all():
        blank = listing(rows.columns[rows.isna().any()])
        raise NoPlanError(
            f"Columns {blank} were mostly blank in the last year, so a plan has no value for them."
        )
    return panel


class NoPlanError(ValueError):
    """Nothing can be optimised for this fit, whatever the arguments."""
