"""How well models forecast: rolling-origin backtests, and comparisons of fits."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchdemand import errors, fitting
from torchdemand.analysis.checks.scores import scored_forecast, scores, seasonal_naive, split_at
from torchdemand.analysis.display import card
from torchdemand.analysis.draws import LEVEL, tails
from torchdemand.data.frames import as_frame
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_count, listing, warn
from torchdemand.export import leave_one_out
from torchdemand.modules.model import Model
from torchdemand.parallel import Cluster, run_jobs


@dataclass(frozen=True)
class Backtest:
    """The result of `backtest`.

    Attributes:
        scores: `wape`, `rmse`, `crps` and `coverage` of the model and of a seasonal naive forecast.
        folds: the same by fold, with its last training period and whether its fit converged.
        predictions: a row per fold and held-out row, with the `actual` and `naive` values.
    """

    scores: pd.DataFrame
    folds: pd.DataFrame
    predictions: pd.DataFrame

    def _repr_html_(self) -> str:
        return card("A backtest", [], {"scores": self.scores, "folds": self.folds})


def backtest(
    model: Model,
    panel: Panel,
    horizon: int = 13,
    folds: int = 3,
    *,
    step: int | None = None,
    level: float = LEVEL,
    workers: int = 1,
    cluster: Cluster = None,
    **options: Any,
) -> Backtest:
    """Refit up to each of `folds` origins, `step` periods apart, and forecast `horizon` periods.

    Each fold builds the model anew, so scales, priors and strengths see nothing after its origin,
    and later lift tests are left out. Future prices and spend count as known.

    Args:
        model: the specification to test. It need not have been fitted.
        panel: all the data, from whose end the folds are held out.
        horizon: how many periods each fold forecasts.
        folds: how many origins. The last one's forecast ends with the data.
        step: the periods between origins; by default `horizon`, so that the folds do not overlap.
        level: the probability of the intervals whose `coverage` is scored.
        workers: the number of local processes that share the folds.
        cluster: a Dask client, or a scheduler's address, to run on instead.
        **options: those of `fit`.
    """
    tails(level)
    step = check_count("step", check_count("horizon", horizon) if step is None else step)
    origins = panel.shape[1] - horizon - step * np.arange(check_count("folds", folds))[::-1]
    if origins[0] < 2:
        raise DataError(
            f"{folds} fold(s) of {horizon} periods leave nothing to train on: column "
            f"{panel.time!r} has {panel.shape[1]}. Use fewer folds or a shorter horizon."
        )
    if "holdout" in options:
        raise TypeError("backtest takes no holdout: with log_dir=, each fold logs its own scores.")
    options.setdefault("progress", False)
    jobs = [partial(_fold, model, panel, int(at), horizon, level, options) for at in origins]
    done = dict(run_jobs(jobs, workers, cluster, options.get("device") or model.device.type))
    failed = {i: error for i, error in sorted(done.items()) if isinstance(error, Exception)}
    for index, error in failed.items():
        where = f"fold {index}, which trains until {panel.timeline.label(origins[index] - 1)}"
        if len(failed) == folds or not isinstance(error, DataError):
            error.add_note(f"In {where}.")
            raise error
        warn(f"The scores leave out {where}: {error}")
    kept = [index for index in range(folds) if index not in failed]
    ours, naive, converged, held_out = zip(*(done[index] for index in kept), strict=True)
    by_fold = {}
    for index, own, plain, did_converge in zip(kept, ours, naive, converged, strict=True):
        table = scores({"model": own, "seasonal naive": plain})
        origin = panel.timeline.labels[origins[index] - 1]
        by_fold[index] = table.assign(origin=origin, converged=did_converge)
    predictions = pd.concat(ours, keys=by_fold, names=["fold"])
    baseline = pd.concat(naive, keys=by_fold, names=["fold"])
    overall = scores({"model": predictions, "seasonal naive": baseline})
    if missed := sum(held_out) - overall["rows"].iloc[0]:
        warn(f"{missed} held-out row(s) are not scored: they are blank, or their series is new.")
    if not all(converged):
        short = listing(index for index, each in zip(kept, converged, strict=True) if not each)
        warn(f"The fits of folds {short} did not converge.", errors.ConvergenceWarning)
    predictions = predictions.assign(naive=baseline["mean"].to_numpy()).reset_index("fold")
    return Backtest(overall, pd.concat(by_fold, names=["fold"]), predictions)


def _fold(
    model: Model, panel: Panel, origin: int, horizon: int, level: float, options: dict[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame, bool, int]:
    """The model's and the naive forecast, whether the fit converged, and the rows held out."""
    training, test = split_at(panel, origin, origin + horizon)
    training = training.to(model.device, model.dtype)
    held_out = (panel.row_period >= origin) & (panel.row_period < origin + horizon)
    if options.get("log_dir") is not None:
        until = panel.timeline.label(origin - 1)
        options = options | {"log_dir": f"{options['log_dir']}/until-{until}"}
    with warnings.catch_warnings():
        # The data's warnings were given when the model was built, and convergence is collected.
        warnings.simplefilter("ignore", errors.DataWarning)
        warnings.simplefilter("ignore", errors.ConvergenceWarning)
        fit = fitting.fit(model.rebuilt_on(training), training, **options)
        ours = scored_forecast(fit, test, level)
        naive = seasonal_naive(fit, test, level)
        if options.get("log_dir") is not None and ours["crps"].notna().any():
            fit.log(options["log_dir"], holdout=test)
    return ours, naive, fit.diagnostics.converged, int(held_out.sum())


def compare(
    fits: Mapping[str, fitting.Fit] | Sequence[fitting.Fit],
    frame: pd.DataFrame | None = None,
    *,
    level: float = LEVEL,
) -> pd.DataFrame:
    """Rank fits of one target, best first, on the rows that all of them cover.

    With a held-out `frame` they get a backtest's scores: `wape`, `rmse`, `crps` and `coverage`.
    Without, they get the leave-one-out log density `elpd`, its `difference` from the best with a
    `standard_error`, and the number of rows whose estimate is `unreliable`. Both tables have a row
    per `fit`, with the number of `rows` scored and whether it `converged`.

    Args:
        fits: by name, or in a list, which numbers them from 0.
        frame: rows that no fit was trained on, with the target. Without it, fits must be sampled.
        level: the probability of the intervals whose `coverage` is scored.
    """
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    if len(targets := {fit.model.targets[0] for fit in named.values()}) != 1:
        raise ValueError(f"compare needs fits of one target, not of {listing(sorted(targets))}.")
    if frame is not None:
        frame = as_frame(frame)
        tables = {name: scored_forecast(fit, frame, level) for name, fit in named.items()}
        for name, fit in named.items():
            seen = fit.panel.to_frame()[fit.panel.keys].merge(tables[name][fit.panel.keys])
            if len(seen):
                warn(f"Fit {name!r} was trained on {len(seen)} of these rows, which flatters it.")
        table = scores(tables).sort_values("crps")
    else:
        tables = {name: leave_one_out(fit) for name, fit in named.items()}
        pointwise = pd.concat(tables, axis=1).dropna()
        elpd, shape, actual = (pointwise.xs(x, axis=1, level=1) for x in ("elpd", "k", "actual"))
        if pointwise.empty or not np.allclose(actual, actual.iloc[:, :1]):
            raise DataError("These fits were not trained on the same values of their target.")
        gap = elpd.sub(elpd[elpd.sum().idxmax()], axis=0)
        columns = {
            "elpd": elpd.sum(),
            "difference": gap.sum(),
            "standard_error": gap.std() * len(gap) ** 0.5,
            "unreliable": (shape > 0.7).sum(),
        }
        table = pd.DataFrame(columns).assign(rows=len(gap)).sort_values("elpd", ascending=False)
    converged = {name: fit.diagnostics.converged for name, fit in named.items()}
    return table.assign(converged=pd.Series(converged)).rename_axis("fit")
