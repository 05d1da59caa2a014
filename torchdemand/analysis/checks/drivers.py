"""Whether the data can tell the drivers' effects apart: enough rows, variation, no twins."""

import numpy as np
import pandas as pd

from torchdemand.analysis.checks.finding import Finding, Findings, graded, status_of
from torchdemand.analysis.draws import price_column
from torchdemand.analysis.media.channels import all_channels
from torchdemand.data.checks import variance_inflation
from torchdemand.data.scaling import masked_mean
from torchdemand.data.series import log_prices
from torchdemand.modules import Model

_PER_CHANNEL = 2  # effects beside its size: carry-over and saturation
_STEADY_SPEND, _STEADY_PRICE = 0.1, 0.02
_FEW_PERIODS = 4
_INFLATION = 10.0
_TWIN_PRICES = 0.98
_MOST_COLUMNS = 200


def amounts(model: Model) -> list[str]:
    """The inputs that are numbers, and not levels."""
    named = (name for term in model.terms.values() for name in term.columns_with_range(model.panel))
    return [name for name in dict.fromkeys(named) if name not in model.panel.keys]


def centred(values: np.ndarray) -> np.ndarray:
    """`[series, period]` about each series' mean, and zero where it is missing."""
    known = ~np.isnan(values)
    return np.where(known, values - masked_mean(values, known)[:, None], 0)


def enough_data(model: Model) -> Findings:
    """The figure is rows for each effect. Regions share their shocks, so they count by the root."""
    panel = model.panel
    observed = model.prepare(panel).observed.reshape(-1, *panel.shape)[0].cpu().numpy()
    linear = [
        term.coefficient.shape[-1]
        for term in model.terms.values()
        if hasattr(term, "pooling")
        and hasattr(term, "coefficient")
        and "deals" not in term.capabilities
        if term.coefficient.penalty is None
    ]
    effects = sum(linear) + _PER_CHANNEL * len(all_channels(model)) + bool(price_column(model))
    periods = int(observed.any(0).sum())
    rows = periods * len(panel.groups) ** 0.5 if model.knows_series else observed.sum()
    ratio = rows / max(effects, 1)
    message = (
        f"There are {periods} periods for about {effects} effects, so the priors decide much. Add "
        "data, merge channels, or drop controls."
    )
    yield Finding("enough_data", status_of(-ratio, -4, -1.5), panel.time, ratio, message)


def variation(model: Model) -> Findings:
    """The figure is a driver's standard deviation over time, as a share of its mean."""
    panel, channels = model.panel, all_channels(model)
    for name, channel in channels.items():
        values = panel.array(channel.exposure)
        spread = np.sqrt((centred(values) ** 2).sum() / np.nansum((values - centred(values)) ** 2))
        ran = int((values > 0).any(0).sum())
        message = (
            f"{name} ran in only {ran} period(s), too few to measure it. Merge it with a like one."
            if ran < _FEW_PERIODS
            else f"{name} varies by only {spread:.0%}, so its effect cannot be told from the "
            "baseline. Vary it, or run a lift test."
        )
        weak = ran < _FEW_PERIODS or spread < _STEADY_SPEND
        yield Finding("variation", "warn" if weak else "pass", name, spread, message)
    if (price := price_column(model)) is not None:
        logs = log_prices(panel, price)
        sums = (
            np.bincount(panel.series_item, x.sum(1)) for x in (centred(logs) ** 2, logs == logs)
        )
        spreads = np.sqrt(next(sums) / next(sums).clip(1))
        for item, spread in zip(panel.items, spreads, strict=True):
            status = status_of(-spread, -_STEADY_PRICE, -1e-6 if spreads.max() < 1e-6 else np.inf)
            message = (
                f"{price!r}{'' if item is None else f' of {item}'} varies by only {spread:.1%}, so "
                "little supports its elasticity. Test a price change."
            )
            yield Finding("variation", status, price, spread, message)
    media = [column for each in channels.values() for column in each.inputs]
    for name in amounts(model) if model.knows_series else ():
        values = panel.array(name)
        if (
            name not in (price, *media)
            and not (np.abs(centred(values)) > 1e-12 * np.abs(values)).any()
        ):
            message = (
                f"{name!r} never varies over time, so only the prior informs it. Leave it out."
            )
            yield Finding("variation", "warn", name, 0.0, message)


def collinearity(model: Model) -> Findings:
    """The figure is the variance inflation factor."""
    panel, price = model.panel, price_column(model)
    exposures = {each.exposure: name for name, each in all_channels(model).items()}
    regular = [term.regular for term in model.terms_with("deals").values()]
    instruments = [
        name for term in model.terms_with("instruments").values() for name in term.columns
    ]
    apart = {*regular, *instruments, getattr(model, "base_price", None)} - {price}
    apart |= {each.frequency for each in all_channels(model).values()}
    names = [name for name in amounts(model) if name not in apart][:_MOST_COLUMNS]
    if len(names) > 1 and (price or exposures):
        values = [log_prices(panel, x) if x == price else _relative(panel.array(x)) for x in names]
        columns = np.stack([centred(each)[panel.present] for each in values])
        inflation, nearest = variance_inflation(columns)
        for name, figure, other in zip(names, inflation, nearest, strict=True):
            if name == price or name in exposures:
                subject = exposures.get(name, name)
                message = (
                    f"{subject} moves together with {names[other]}, so the split of their joint "
                    "effect rests on the priors. Merge them, or vary one alone."
                )
                yield Finding(
                    "collinearity", status_of(figure, _INFLATION), subject, figure, message
                )
    if price is not None and model.terms_with("price_matrix") and len(panel.items) > 1:
        yield from _twin_prices(model, price)


def _relative(values: np.ndarray) -> np.ndarray:
    """So that the largest region does not decide alone."""
    spread = np.sqrt((centred(values) ** 2).mean(1, keepdims=True))
    return values / np.where(spread > 1e-12 * np.abs(np.nan_to_num(values)).max(), spread, np.inf)


def _twin_prices(model: Model, price: str) -> Findings:
    panel = model.panel
    grid = np.zeros((len(panel.items), len(panel.groups), panel.shape[1]))
    grid[panel.series_item, panel.series_group] = centred(log_prices(panel, price))
    rows = grid.reshape(len(grid), -1)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-6)
    correlation = pd.DataFrame(np.triu(rows @ rows.T, 1), panel.items, panel.items)
    best = correlation.max(axis=1)
    figures = {
        f"{item} and {correlation.loc[item].idxmax()}": 1 / max(1 - value**2, 1e-9)
        for item, value in best[best > _TWIN_PRICES].items()
    }
    say = (
        "The prices of {subject} move together, so their own and cross elasticities rest on the "
        "priors. Price them as one line, or change one alone."
    )
    yield from graded("collinearity", figures, say, _INFLATION)
