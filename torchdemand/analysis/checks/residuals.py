"""Checks of a fit's residuals, and of whether spend or prices react to them."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from torchdemand.analysis.checks.drivers import centred
from torchdemand.analysis.checks.finding import Finding, Findings, Status, graded
from torchdemand.analysis.checks.records import cell_phrase
from torchdemand.analysis.checks.robust import largest_jump, robust_spread, rolling_median
from torchdemand.analysis.draws import Draws, Fitted, all_draws, price_column
from torchdemand.analysis.future import periods_per_year
from torchdemand.analysis.media.channels import all_channels, followed_columns
from torchdemand.core.param import without_latents
from torchdemand.data.scaling import masked_mean
from torchdemand.data.series import log_prices

_DRAWS = 20
_AUTOCORRELATION, _SHARED = 0.3, 0.15
_FAR = 6.0  # standard deviations, beyond which a residual is an outlier
_FAR_SHARE = 0.25  # of the squared residuals, that outliers may hold
_JUMP = 6.0
_OWN_LAGS = 4
_LEAST_CORRELATION, _LEAST_Z = 0.05, 2.6  # for a driver to count as following demand
_LEAST_PERIODS = 26


def residual_checks(fit: Fitted) -> Findings:
    """The checks of residuals, which need a model of one target, and enough periods."""
    batch = fit.model.prepare(fit.panel)
    if batch.target.dim() > 2 or fit.panel.shape[1] < _LEAST_PERIODS:
        return
    unexplained = _unexplained(fit)
    if not fit.model.terms_with("process"):
        yield from _dependence(fit, unexplained)
    yield from _outliers_and_jumps(fit, unexplained)
    yield from _follows_demand(fit, unexplained)


def _unexplained(fit: Fitted) -> np.ndarray:
    """`[series, period]`: the target less its drivers, with any moving baseline left in."""
    model, batch = fit.model, fit.model.prepare(fit.panel)
    every, shape = all_draws(fit), fit.panel.shape
    draws = Draws(model, {name: x[:: -(-len(x) // _DRAWS)] for name, x in every.values.items()})
    with without_latents():
        predictor = draws.map(lambda _: model(batch).reshape(-1, *shape), batch.target.numel())
    target = model.likelihood._predictor_at(batch.target.double()).cpu().numpy()
    residual = target - predictor.mean(0)
    for name in model.terms_with("process"):
        if (size := batch.terms[name].get("size")) is not None:
            residual = residual / size.double().cpu().numpy()
    return np.where(batch.observed.cpu().numpy(), residual, np.nan)


def _dependence(fit: Fitted, residual: np.ndarray) -> Findings:
    """Whether residuals correlate with the period before, and between an item's stores."""
    panel, target, values = fit.panel, fit.model.targets[0], centred(residual)
    values /= np.sqrt(masked_mean(values**2, ~np.isnan(residual)))[:, None].clip(1e-300)
    remedy = "intervals are too narrow. Use baseline='moving', or add the cause as a control."
    figure = (values[:, 1:] * values[:, :-1]).sum() / (values**2).sum()
    message = (
        f"The errors in {target} drift over time (autocorrelation {figure:.2f}). The drivers may "
        f"be taking credit for that drift, and the {remedy}"
    )
    yield graded("residual_drift", target, figure, message, _AUTOCORRELATION)
    sums, counts, squares = (
        pd.DataFrame(x).groupby(panel.series_item).sum().to_numpy()
        for x in (values, 1.0 * ~np.isnan(residual), values**2)
    )
    if (pairs := (counts * (counts - 1)).sum()) > 0:
        figure = (sums**2 - squares).sum() / pairs
        message = f"Stores or regions share their errors in {target} (correlation {figure:.2f})"
        yield graded("shared_shocks", target, figure, f"{message}, so {remedy}", _SHARED)


def _outliers_and_jumps(fit: Fitted, residual: np.ndarray) -> Findings:
    """The figures are the outliers' share of the squared errors, and a jump over the noise."""
    panel, target = fit.panel, fit.model.targets[0]
    noise = robust_spread(np.diff(residual)) / 2**0.5
    if not fit.model.likelihood.additive_errors:  # a slow seller's usual change is none at all
        noise = np.maximum(noise, (fit.model.likelihood.scale.size[:, None] + 1) ** -0.5)
    squares = np.nan_to_num((residual - rolling_median(residual, 7)) / noise) ** 2
    share = squares[squares > _FAR**2].sum() / max(squares.sum(), 1e-300)
    series, period = map(int, np.unravel_index(squares.argmax(), squares.shape))
    message = (
        f"A few rows hold {share:.0%} of the errors in {target!r}, most of all "
        f"{cell_phrase(panel, series, period)}. Correct or blank them, mark them as events, or use "
        "likelihood='student_t'."
    )
    if not hasattr(fit.model.likelihood, "freedom"):
        yield graded("residual_outliers", target, share, message, _FAR_SHARE)
    step, series, period = largest_jump(residual / noise, 8, year=periods_per_year(fit))
    message = (
        f"{target!r} jumps {'up' if step > 0 else 'down'} {cell_phrase(panel, series, period)}, by "
        f"{abs(step):.0f} times its noise, and no driver explains it. Add a control that is 1 from "
        "then on."
    )
    yield graded("residual_shift", target, abs(step), message, _JUMP)


def _follows_demand(fit: Fitted, residual: np.ndarray) -> Findings:
    """Granger's test: the last residual should not predict a driver that was set in advance."""
    model, panel, price = fit.model, fit.panel, price_column(fit.model)
    drivers = {}
    for name, channel in all_channels(model).items():
        if name in followed_columns(model):
            continue
        values = panel.array(channel.exposure)
        usual = masked_mean(values, panel.present)[:, None].clip(1e-300)
        drivers[name] = np.log(values / usual + 0.1), "Run a lift test."
    if price is not None and not model.terms_with("instruments"):
        drivers[price] = log_prices(panel, price), "Give instruments, such as costs."
    recent = pd.DataFrame(residual.T).rolling(13, min_periods=4).mean().to_numpy().T
    surprise = _lagged(residual - _lagged(recent, 1), 1)
    # The chance of any false alarm is the same for many drivers as for one.
    least_z = -ndtri(ndtr(-_LEAST_Z) / max(len(drivers), 1))
    for name, (values, remedy) in drivers.items():
        correlation, score = _partial_correlation(values, surprise, periods_per_year(fit))
        message = (
            f"{name} seems to follow demand: unexplained sales predict its next value (correlation "
            f"{correlation:.2f}). Its effect is then biased, most likely "
            f"{'upward' if correlation > 0 else 'downward'}. {remedy}"
        )
        follows = abs(correlation) > _LEAST_CORRELATION and abs(score) > least_z
        status: Status = "warn" if follows else "pass"
        yield Finding("follows_demand", status, name, abs(correlation), message)


def _lagged(values: np.ndarray, lag: int) -> np.ndarray:
    return np.pad(values[:, :-lag], ((0, 0), (lag, 0)), constant_values=np.nan)


def _partial_correlation(
    values: np.ndarray, surprise: np.ndarray, year: int
) -> tuple[float, float]:
    """A driver's correlation with `surprise`, given its own past and the seasons, and a z score."""
    time = np.arange(values.shape[1]) / year
    waves = (wave(2 * np.pi * order * time) for order in (1, 2) for wave in (np.sin, np.cos))
    lags = [_lagged(values, lag) for lag in range(1, _OWN_LAGS + 1)]
    known = ~np.isnan([values, surprise, *lags]).any(0)
    pair, given = (
        np.stack([centred(np.where(known, each, np.nan))[known] for each in columns], 1)
        for columns in ([values, surprise], [*lags, time, *waves])
    )
    if len(given) <= 2 * given.shape[1]:
        return 0.0, 0.0
    rest = pair - given @ np.linalg.lstsq(given, pair, rcond=1e-8)[0]
    sizes = np.linalg.norm(rest, axis=0)
    if (sizes <= 1e-6 * (1 + np.linalg.norm(pair, axis=0))).any():
        return 0.0, 0.0
    # Series share their shocks, so each period counts once.
    by_period = np.bincount(np.nonzero(known)[1], rest.prod(1))
    return by_period.sum() / sizes.prod(), by_period.sum() / np.linalg.norm(by_period)
