"""The rows that a logged run is scored on."""

import warnings
from numbers import Integral
from typing import Any, TypeAlias

import pandas as pd

from torchdemand.analysis.checks.scores import scored_forecast, scores, split_at
from torchdemand.analysis.draws import LEVEL, Fitted
from torchdemand.analysis.prediction import with_history
from torchdemand.core.runtime import seeded
from torchdemand.data.frames import with_pandas
from torchdemand.data.panel import Panel
from torchdemand.errors import ConvergenceWarning, DataError, check_count, warn
from torchdemand.modules.model import Model

#: Rows that a model was not trained on, or a number of last periods to refit without.
Holdout: TypeAlias = pd.DataFrame | Panel | int | None


def check_holdout(holdout: Any, model: Model, panel: Panel, log_dir: Any) -> Holdout:
    """`holdout` as a frame or a number, unless a fit of `model` to `panel` could not be scored."""
    if holdout is None:
        return None
    if log_dir is None:
        raise ValueError("holdout needs log_dir=, where its scores go. Or use td.compare.")
    holdout = _as_table(holdout)
    if not isinstance(holdout, pd.DataFrame | Integral):
        kind = type(holdout).__name__
        raise TypeError(f"holdout must be a table or a whole number of periods, not a {kind}.")
    with warnings.catch_warnings(action="ignore"), seeded(0, model.device):
        if isinstance(holdout, pd.DataFrame):
            _check_rows(holdout, model, panel)
            return holdout
        if (origin := panel.shape[1] - check_count("holdout", holdout)) < 2:
            raise DataError(
                f"holdout={holdout} leaves nothing to train on: column {panel.time!r} has "
                f"{panel.shape[1]} periods."
            )
        try:
            training, rows = split_at(panel, origin)
            _check_rows(rows, model.rebuilt_on(training), training)
        except DataError as error:
            raise DataError(f"With the last {holdout} period(s) held out: {error}") from error
    return int(holdout)


def _as_table(holdout: Any) -> Any:
    return holdout.to_frame() if isinstance(holdout, Panel) else with_pandas(holdout)


def _check_rows(frame: pd.DataFrame, model: Model, panel: Panel) -> None:
    target = model.targets[0]
    if target not in frame:
        raise DataError(f"holdout needs column {target!r}, to score the predictions against.")
    if frame[target].isna().all():
        raise DataError(f"holdout has no row with a value of {target!r}.")
    rows = panel.align(frame, new_series=True)
    has_target = pd.notna(rows.numbers(target))
    keys = rows.key_frame(rows.row_series, rows.row_period)[has_target]
    trained = panel.key_frame(panel.row_series, panel.row_period)[pd.notna(panel.numbers(target))]
    if seen := len(set(map(tuple, keys.to_numpy())) & set(map(tuple, trained.to_numpy()))):
        raise DataError(
            f"{seen} row(s) of holdout are also in the training data, which would flatter the "
            "scores. Leave them out of one or the other."
        )
    joined = with_history(model, panel, frame.drop(columns=model.targets, errors="ignore"))
    usable = model.prepare_uncached(joined).usable.cpu().numpy()
    if not (usable[joined.row_series, joined.row_period][: len(frame)] & has_target).any():
        raise DataError(f"No row of holdout has both {target!r} and all the model's inputs.")


def holdout_of_part(holdout: Any, by: str, rows: pd.DataFrame) -> Any:
    """What applies to the partition that has these rows."""
    table = _as_table(holdout)
    if not isinstance(table, pd.DataFrame):
        return holdout
    if by not in table:
        raise DataError(f"holdout needs column {by!r}, to be split as the data is.")
    return table[table[by].isin(rows[by].unique())]


def holdout_scores(fit: Fitted, holdout: Any) -> dict[str, float]:
    """The scores of `td.backtest`, for a checked `holdout`."""
    if isinstance(holdout, int):
        training, holdout = split_at(fit.panel, fit.panel.shape[1] - holdout)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fit = fit.refit(training)
        if not (state := fit.result.diagnostics).converged:
            warn(f"The refit for holdout did not converge: {state.message}.", ConvergenceWarning)
    return scores({"": scored_forecast(fit, holdout, LEVEL)}).iloc[0].to_dict()
