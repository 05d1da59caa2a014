"""The checks that need refits: a hold-out, stability, a placebo channel, and planted effects."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.checks.answers import CheckedFit
from torchdemand.analysis.checks.finding import Finding, Findings, Status, graded, status_of
from torchdemand.analysis.checks.scores import scored_forecast, scores, seasonal_naive
from torchdemand.analysis.draws import LEVEL
from torchdemand.analysis.future import periods_per_year
from torchdemand.analysis.media.channels import paid_channels
from torchdemand.analysis.media.returns import mean_effects, roi
from torchdemand.analysis.rows import panel_of_rows
from torchdemand.errors import ConvergenceWarning, DataError, DataWarning
from torchdemand.modules.media.money import money

_DROPPED = 0.15  # of the periods, at either end
_LEAST_COVERAGE = 0.6
_WORSE = (1.1, 2.0)  # times the seasonal naive forecast's error, to warn and to fail
_MOVED = (0.25, 1.0)  # as shares of the answer, to warn and to fail
_MOVED_WIDTHS = 0.5  # of the answer's interval. A smaller move always passes.
_PLACEBO = "placebo"
_PLACEBO_EVIDENCE = (0.8, 0.9)  # to warn and to fail
_PLANTED = (0.4, 1.6)  # times the channels' usual ROI
_LEAST_RECOVERED = 0.5
_PLACEBO_SHARE = 0.5  # of the real channels' ROI


def holdout(checked: CheckedFit) -> Findings:
    """Forecast the last quarter. The figure is the error over that of a seasonal naive forecast."""
    fit, panel = checked.fit, checked.fit.panel
    horizon = int(np.clip(periods_per_year(fit) // 4, 1, max(panel.shape[1] // 5, 1)))
    before, target = panel.row_period < panel.shape[1] - horizon, fit.model.targets[0]
    rows = panel.to_frame()[~before & np.isin(panel.row_series, panel.row_series[before])]

    def scored() -> pd.DataFrame:
        earlier = fit.refit(panel_of_rows(panel, before))
        ways = {"model": scored_forecast, "naive": seasonal_naive}
        return scores({name: way(earlier, rows, LEVEL) for name, way in ways.items()})

    table = yield from _try_refit("holdout", scored)
    if table is None:
        return
    ratio, coverage = table["wape"]["model"] / table["wape"]["naive"], table["coverage"]["model"]
    message = (
        f"Refitted without the last {horizon} periods, the model misses them by "
        f"{table['wape']['model']:.0%}, while repeating last year's values misses them by "
        f"{table['wape']['naive']:.0%}. The model's 90% intervals hold {coverage:.0%} of them. "
        "Look for a recent change, or a missing driver."
    )
    limits = (-np.inf, _WORSE[1]) if coverage < _LEAST_COVERAGE else (_WORSE[0], np.inf)
    yield graded("holdout", target, ratio, message, *limits)


def stability(checked: CheckedFit) -> Findings:
    """Refit without either end of the data. The figure is an answer's relative change."""
    fit, whole = checked.fit, _answers(checked)
    if whole is None:
        return
    share = fit.panel.row_period / fit.panel.shape[1]
    for end, kept in {"first": share >= _DROPPED, "last": share < 1 - _DROPPED}.items():
        part = yield from _try_refit(
            "stability", lambda x=kept: _answers(CheckedFit(fit.refit(panel_of_rows(fit.panel, x))))
        )
        for name, now in whole.iterrows() if part is not None else ():
            then = part["mean"].get(name, now["mean"])
            moved, width = abs(then - now["mean"]), np.nan_to_num(now["upper"] - now["lower"])
            figure = moved / max(abs(now["mean"]), 1e-300)
            message = (
                f"The answer for {name} moves from {now['mean']:.3g} to {then:.3g} without the "
                f"{end} {_DROPPED:.0%} of the data. Look at those periods, or let its effect vary."
            )
            status = status_of(figure, *_MOVED) if moved > _MOVED_WIDTHS * width else "pass"
            yield Finding("stability", status, name, figure, message)


def placebo(checked: CheckedFit) -> Findings:
    """Refit with a made-up channel. The figure is its evidence.

    Its spend is the largest channel's, shifted in time by a third of the data. If the prior does
    not let it be idle, the figure is its ROI as a share of the real channels' ROI.
    """
    fit, panel, real = checked.fit, checked.fit.panel, checked.roi
    if real is None:
        return
    largest = real["spend"].idxmax()
    spend = money(paid_channels(fit).values(), panel)[largest]
    name = _PLACEBO + "_" * any(_PLACEBO in names for names in (panel.columns, real.index))
    shifted = np.roll(spend, panel.shape[1] // 3, 1)[panel.row_series, panel.row_period]

    def with_placebo(arguments: dict[str, Any]) -> None:
        for key in ("media", "channels"):
            listed = [arguments[key]] if isinstance(arguments.get(key), str) else arguments.get(key)
            if listed is not None and largest in list(listed):
                arguments[key], costs = [*listed, name], arguments.get("spend")
                if costs is not None and not hasattr(costs, "items"):
                    arguments["spend"] = [*([costs] if isinstance(costs, str) else costs), name]

    def placebo_roi() -> pd.Series:
        table = roi(fit.refit(panel.assign({name: shifted}), with_placebo))
        if name not in table.index:
            raise DataError("The model has no media= or channels= to add a made-up channel to.")
        return table.loc[name]

    found = yield from _try_refit("placebo", placebo_roi)
    if found is None:
        return
    if not np.isnan(evidence := found["evidence"]):
        message = (
            f"A made-up channel gets an ROI of {found['mean']:.3g}, and a chance of {evidence:.0%} "
            "that it works. So the fit can mistake a driver that it lacks for media. Add that "
            "driver, or run a lift test."
        )
        yield graded("placebo", name, evidence, message, *_PLACEBO_EVIDENCE)
        return
    overall = real["contribution"].sum() / real["spend"].sum()
    figure = found["mean"] / overall
    message = (
        f"A made-up channel gets an ROI of {found['mean']:.3g}, where the real ones have "
        f"{overall:.3g}. So the fit cannot tell a channel that works from one that does not. Run a "
        "lift test."
    )
    certain = found["lower"] / overall > _PLACEBO_SHARE
    status = "fail" if certain else status_of(figure, _PLACEBO_SHARE)
    yield Finding("placebo", status, name, figure, message)


def recovery(checked: CheckedFit) -> Findings:
    """Replace each channel's fitted effect by a low and by a high one, and refit both tables.

    The figure is the share of the difference between the two that comes back.
    """
    fit, panel, real = checked.fit, checked.fit.panel, checked.roi
    if real is None:
        return
    real, target = real[real["mean"].abs() > 0], fit.model.targets[0]
    usual = real["contribution"].abs().sum() / real["spend"].sum()
    by_channel = mean_effects(fit)
    effects = np.stack(
        [by_channel[name][panel.row_series, panel.row_period] for name in real.index]
    )
    # Neighbours by size get opposite effects, so that the total stays about the same.
    is_high = real["spend"].rank(method="first").astype(int).to_numpy() % 2
    planted = usual * np.array(_PLANTED)[[is_high, 1 - is_high]]
    actual, tables = panel.numbers(target), []
    for truth in planted:
        values = actual + (truth / real["mean"].to_numpy() - 1) @ effects
        values = values if fit.model.likelihood.additive_errors else values.round()
        values = (
            values if np.nanmin(actual) < 0 else np.maximum(values, actual / 10) * (actual != 0)
        )
        refitted = partial(fit.refit, panel.assign({target: values}))
        table = yield from _try_refit("recovery", lambda f=refitted: roi(f()).loc[real.index])
        if table is None:
            return
        tables.append(table[["mean", "lower", "upper"]].to_numpy().T)
    means, lower, upper = np.stack(tables, 1)
    missed = ((planted < lower) | (planted > upper)).sum(0)
    for at, name in enumerate(real.index):
        share = np.diff(means[:, at]).item() / np.diff(planted[:, at]).item()
        pairs = sorted(zip(planted[:, at], means[:, at], strict=True))
        message = (
            f"Planted ROIs of {pairs[0][0]:.3g} and {pairs[1][0]:.3g} for {name} come back as "
            f"{pairs[0][1]:.3g} and {pairs[1][1]:.3g}, and {2 - missed[at]} of the 2 "
            "intervals hold them."
        )
        status: Status = "pass"
        if share < _LEAST_RECOVERED:
            status = "fail" if missed[at] == 2 else "warn"
            message += " So these data say little about it. Vary its spend, or run a lift test."
        yield Finding("recovery", status, name, share, message)


def _answers(checked: CheckedFit) -> pd.DataFrame | None:
    """The ROIs, or else the own-price elasticities."""
    return checked.elasticities if checked.roi is None else checked.roi


def _try_refit(check: str, work: Callable[..., Any]) -> Any:
    """Yield a finding if the refit in `work` fails or does not converge, and return its result."""
    with warnings.catch_warnings(record=True, action="ignore", category=DataWarning) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            result, problem = work(), ""
        except DataError as error:
            result, problem = None, f"The refit for this check could not be made. {error}"
    if any("did not converge" in str(each.message) for each in caught):
        problem = "The refit for this check did not converge, so its verdict is unreliable."
    if problem:
        yield Finding(check, "warn", message=problem)
    return result
