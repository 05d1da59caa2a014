"""The rows that a logged run is scored on."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.checks.scores import scored_forecast, scores
from torchdemand.analysis.draws import LEVEL, Fitted
from torchdemand.analysis.rows import panel_of_rows
from torchdemand.data.frames import as_frame
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_count
from torchdemand.modules.model import Model

#: Rows that a model was not trained on, or a number of last periods to refit without.
Holdout = pd.DataFrame | Panel | int | None


def check_holdout(holdout: Any, model: Model, panel: Panel, log_dir: Any) -> Holdout:
    """`holdout` as a frame or a number, unless a fit of `model` to `panel` could not be scored."""
    if holdout is None:
        return None
    if log_dir is None:
        raise ValueError("holdout needs log_dir=, where its scores go. Or use td.compare.")
    if isinstance(holdout, Integral):
        if panel.shape[1] - check_count("holdout", holdout) < 2:
            raise DataError(f"holdout={holdout} leaves nothing to train on.")
        return int(holdout)
    frame = holdout.to_frame() if isinstance(holdout, Panel) else as_frame(holdout)
    panel.align(frame, new_series=True).numbers(model.targets[0])
    return frame


def holdout_scores(fit: Fitted, holdout: Any) -> dict[str, float]:
    """The scores of `td.backtest` for a checked `holdout`."""
    if isinstance(holdout, int):
        panel = fit.panel
        before = panel.row_period < panel.shape[1] - holdout
        holdout = panel.to_frame()[~before & np.isin(panel.row_series, panel.row_series[before])]
        fit = fit.refit(panel_of_rows(panel, before))
    return scores({"": scored_forecast(fit, holdout, LEVEL)}).iloc[0].to_dict()
