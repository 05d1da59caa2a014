"""Future values of mediators, and of spend that follows demand."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.future import recent
from torchdemand.analysis.media.channels import all_channels, followed_columns
from torchdemand.analysis.prediction import with_history
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import DataWarning


def with_knock_on(fit: Fitted, rows: pd.DataFrame, free: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The rows, with mediators that suit their media, and followers that suit their demand.

    A mediator's value is read as one at last year's level of the channels that drive it. A follower
    buys last year's share of demand. `free` says, by column, in which rows it may change.
    """
    rows, year, series = rows.copy(), recent(fit), fit.panel.align(rows).row_series
    followed, channels = followed_columns(fit.model), all_channels(fit.model)

    def put(name: str, values: np.ndarray) -> None:
        if name in free:
            rows[name] = np.where(free[name], values, rows[name].to_numpy(float))

    def follow() -> None:
        for name, column in ((channels[k].exposure, x) for k, x in followed.items() if x):
            known = year & ~np.isnan(fit.panel.array(column))
            spend, demand = (masked_mean(fit.panel.array(x), known) for x in (name, column))
            put(name, (spend / demand.clip(1e-300))[series] * rows[column].to_numpy(float))

    follow()
    for term in fit.model.terms_with("funnel").values():
        for column, lift in zip(term.mediators, term.lifts, strict=True):
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                panel = with_history(fit.model, fit.panel, rows)
            past, ahead = (
                lift(each.to(fit.model.device, torch.float64))[0].exp().cpu().numpy()
                for each in (fit.panel, panel)
            )
            factor = ahead[panel.row_series, panel.row_period][: len(rows)]
            put(column, rows[column].to_numpy(float) * factor / masked_mean(past, year)[series])
            follow()
    return rows
