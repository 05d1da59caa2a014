"""Checks that the data can tell the drivers' effects apart: rows, variation and collinearity."""

import numpy as np
import pandas as pd

from torchdemand.analysis.checks.finding import Finding, Findings, graded, status_of
from torchdemand.analysis.draws import price_column
from torchdemand.analysis.extrapolation import numeric_columns
from torchdemand.analysis.media.channels import all_channels
from torchdemand.data.collinearity import MAX_INFLATION, variance_inflation
from torchdemand.data.scaling import masked_mean, rounding_at
from torchdemand.data.series import log_prices
from torchdemand.modules import Model
from torchdemand.modules.training_checks import HELD_BY_PRIORS

_PER_CHANNEL = 2  # parameters besides its coefficient: carry-over and saturation
_STEADY_SPEND, _STEADY_PRICE = 0.1, 0.02  # standard deviations, as shares of the mean
_FEW_PERIODS = 4
_PRICE_CORRELATION = 0.98
_MOST_COLUMNS = 200


def numeric_inputs(model: Model) -> list[str]:
    """The inputs that are read as numbers, and not as categories."""
    return [name for name in numeric_columns(model, model.panel) if name not in model.panel.keys]


def centred(values: np.ndarray) -> np.ndarray:
    """`[series, period]` less each series' mean, and zero where it is missing."""
    known = ~np.isnan(values)
    return np.where(known, values - masked_mean(values, known)[:, None], 0)


def enough_data(model: Model) -> Findings:
    """Whether there are enough rows. The figure is the number of rows per effect.

    Regions share their shocks, so n regions count as only √n.
    """
    panel = model.panel
    observed = model.prepare(panel).observed.reshape(-1, *panel.shape)[0].cpu().numpy()
    linear = [
        term.coefficient.shape[-1]
        for term in model.terms.values()
        if hasattr(term, "pooling") and hasattr(term, "coefficient")
        if not HELD_BY_PRIORS & {*term.capabilities} and term.coefficient.penalty is None
    ]
    effects = sum(linear) + _PER_CHANNEL * len(all_channels(model)) + bool(price_column(model))
    periods = int(observed.any(0).sum())
    rows = periods * len(panel.groups) ** 0.5 if model.knows_series else observed.sum()
    ratio = rows / max(effects, 1)
    message = (
        f"There are only {periods} periods for about {effects} effects, so the answers depend "
        "heavily on the priors. Add data, merge channels, or drop controls."
    )
    yield Finding("enough_data", status_of(-ratio, -4, -1.5), panel.time, ratio, message)


def variation(model: Model) -> Findings:
    """Whether each driver varies. The figure is its standard deviation over its mean."""
    panel, channels = model.panel, all_channels(model)
    for name, channel in channels.items():
        values = panel.array(channel.exposure)
        spread = np.sqrt((centred(values) ** 2).sum() / np.nansum((values - centred(values)) ** 2))
        ran = int((values > 0).any(0).sum())
        message = (
            f"{name} ran in only {ran} period(s), too few to measure its effect. Merge it with a "
            "similar channel."
            if ran < _FEW_PERIODS
            else f"{name} hardly varied (by only {spread:.0%}), so the data cannot say what it "
            "earns. Vary its spend, or run a lift test."
        )
        weak = ran < _FEW_PERIODS or spread < _STEADY_SPEND
        yield Finding("variation", "warn" if weak else "pass", name, spread, message)
    if (price := price_column(model)) is not None:
        logs = log_prices(panel, price)
        squares = np.bincount(panel.series_item, (centred(logs) ** 2).sum(1))
        counts = np.bincount(panel.series_item, (~np.isnan(logs)).sum(1))
        spreads = np.sqrt(squares / counts.clip(1))
        for item, spread in zip(panel.items, spreads, strict=True):
            status = status_of(-spread, -_STEADY_PRICE, -1e-6 if spreads.max() < 1e-6 else np.inf)
            message = (
                f"{price!r}{'' if item is None else f' of {item}'} varies by only {spread:.1%}, so "
                "the data says little about its elasticity. Test a price change."
            )
            yield Finding("variation", status, price, spread, message)
    media = [column for each in channels.values() for column in each.inputs]
    for name in numeric_inputs(model) if model.knows_series else ():
        values = panel.array(name)
        varies = (np.abs(centred(values)) > rounding_at(values)).any()
        if not varies and name not in (price, *media):
            message = f"{name!r} never varies over time, so its effect is unknown. Leave it out."
            yield Finding("variation", "warn", name, 0.0, message)


def collinearity(model: Model) -> Findings:
    """Whether a driver moves with other inputs. The figure is its variance inflation factor."""
    panel, price = model.panel, price_column(model)
    channels = all_channels(model).values()
    exposures = {each.exposure: each.name for each in channels}
    skipped = {term.regular for term in model.terms_with("deals").values()}
    skipped |= {name for term in model.terms_with("instruments").values() for name in term.columns}
    skipped |= {getattr(model, "base_price", None), *(each.frequency for each in channels)}
    names = [x for x in numeric_inputs(model) if x == price or x not in skipped][:_MOST_COLUMNS]
    if len(names) > 1 and (price or exposures):
        values = [
            log_prices(panel, x) if x == price else _standardised(panel.array(x)) for x in names
        ]
        columns = np.stack([centred(each)[panel.present] for each in values])
        for name, figure, other in zip(names, *variance_inflation(columns), strict=True):
            if name == price or name in exposures:
                subject = exposures.get(name, name)
                message = (
                    f"{subject} moves together with {names[other]}, so the data cannot separate "
                    "their effects. Merge them, or vary one without the other."
                )
                yield graded("collinearity", subject, figure, message, MAX_INFLATION)
    if price is not None and model.terms_with("price_matrix") and len(panel.items) > 1:
        yield from _collinear_prices(model, price)


def _standardised(values: np.ndarray) -> np.ndarray:
    """Each series over its standard deviation, so that the largest region does not dominate."""
    spread = np.sqrt((centred(values) ** 2).mean(1, keepdims=True))
    return values / np.where(spread > 1e-12 * np.abs(np.nan_to_num(values)).max(), spread, np.inf)


def _collinear_prices(model: Model, price: str) -> Findings:
    panel = model.panel
    grid = np.zeros((len(panel.items), len(panel.groups), panel.shape[1]))
    grid[panel.series_item, panel.series_group] = centred(log_prices(panel, price))
    rows = grid.reshape(len(grid), -1)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-6)
    correlation = pd.DataFrame(np.triu(rows @ rows.T, 1), panel.items, panel.items)
    best = correlation.max(axis=1)
    for item, value in best[best > _PRICE_CORRELATION].items():
        pair = f"{item} and {correlation.loc[item].idxmax()}"
        message = (
            f"The prices of {pair} move together, so the data cannot separate their own and cross "
            "elasticities. Price them as one line, or change one price without the other."
        )
        yield graded("collinearity", pair, 1 / max(1 - value**2, 1e-9), message, MAX_INFLATION)
