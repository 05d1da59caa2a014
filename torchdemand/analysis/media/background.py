"""The future values of all the inputs that a budget does not decide."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.forecasting.calendar import from_the_calendar
from torchdemand.analysis.forecasting.lasting import changed_for_good
from torchdemand.analysis.forecasting.plan import Plan, overlaid
from torchdemand.analysis.future import recent, typical_rows
from torchdemand.analysis.media.channels import all_channels, media_columns
from torchdemand.analysis.media.future_demand import with_knock_on
from torchdemand.analysis.media.paths import moving_columns
from torchdemand.data.calendar_rules import closed_periods
from torchdemand.data.frames import as_frame
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import DataError, check_flag, listing

#: A value for each of some inputs, or a table of them with any of the key columns.
Controls: TypeAlias = Mapping[str, Any] | pd.DataFrame | None


def background_rows(fit: Fitted, periods: int, controls: Controls, calendar: bool) -> pd.DataFrame:
    """The next periods with no paid media. Organic channels go on at last year's mean."""
    calendar = check_flag("calendar", calendar)
    panel, channels = fit.panel, all_channels(fit.model).values()
    decided = [name for each in channels if each.cost for name in each.inputs]
    rows = typical_rows(fit, periods).assign(**dict.fromkeys(decided, 0.0))
    series, step = panel.align(rows).row_series, np.arange(len(rows)) % periods
    for channel in (each for each in channels if not each.cost):
        ran = np.nan_to_num(panel.array(channel.exposure)) > 0
        rows[channel.exposure] = masked_mean(panel.array(channel.exposure), recent(fit))[series]
        if channel.frequency:
            rows[channel.frequency] = masked_mean(panel.array(channel.frequency), ran)[series]
    if calendar:
        others = rows.columns.drop([*panel.keys, *media_columns(fit.model)], errors="ignore")
        rows = rows.assign(**changed_for_good(fit, rows, list(others)))
        rows = rows.assign(**from_the_calendar(fit, rows, decided))
    if controls is not None:
        given = _plan(fit, controls, periods, decided).at(series, step)
        for name in given.columns.intersection(rows.columns.drop(panel.keys)):
            rows[name] = overlaid(rows[name], given[name])
    if moving := moving_columns(fit, besides=decided):
        rows = with_knock_on(fit, rows, dict.fromkeys(moving, np.ones(len(rows), bool)))
    closed = closed_periods(panel, periods)[series, step] & calendar
    return rows[~closed].reset_index(drop=True)


def _plan(fit: Fitted, controls: Any, periods: int, decided: list[str]) -> Plan:
    """The user's `controls`, checked. They may not set what the budget decides."""
    if isinstance(controls, Mapping):
        if several := [name for name, value in controls.items() if np.ndim(value)]:
            raise DataError(
                f"controls has several values for {listing(several)}. Pass a table with a "
                f"{fit.panel.time!r} column."
            )
        controls = pd.DataFrame([controls])
    controls = as_frame(controls)
    if both := [name for name in decided if name in controls]:
        raise DataError(f"The budget decides {listing(both)}. To fix its spend, use bounds.")
    inputs = [name for name in fit.model.columns if name not in (*decided, *fit.panel.keys)]
    return Plan(controls, fit.panel, periods, inputs, fit.model.targets)
