"""Rows that the first release's default summary had, for parameters that today's defaults lack.

Programs read these rows by name, so each is computed from today's draws, with its old meaning.
"""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.draws import Draws, Fitted, all_draws, draw_count
from torchdemand.core.param import SERIES, Param

Tables = dict[str, pd.DataFrame]  # by parameter name, with a row per draw and a column per quantity
#: The key in a result's `details` that names the kind of ready model. Without it no row is added,
#: so a fit that was saved by an earlier release keeps the summary that it had.
RESTORED_ROWS = "restored_rows"


def restored_draws(fit: Fitted, only: str | None = None, prior: Draws | None = None) -> Tables:
    """The draws of all such parameters or of one, under the fit or under draws of its `prior`."""
    builders = {
        "mix": {r"seasonality(\.(mean|spread).*)?": _regional_seasonality},
        "demand": {"intercept": _store_intercepts, r"price\.cross\.(mean|scale)\d+": _tree_levels},
    }
    found: Tables = {}
    for pattern, build in builders.get(fit.result.details.get(RESTORED_ROWS, ""), {}).items():
        if only is None or re.fullmatch(pattern, only):
            found |= build(fit, prior)
    return {name: table for name, table in found.items() if only in (None, name)}


def _term(fit: Fitted, name: str) -> Any:
    return dict(fit.model.terms.items()).get(name)


def _tables(dims: dict[str, list], draws: dict[str, np.ndarray]) -> Tables:
    """Each parameter's `[draw, *dims]`, under the row names that a `Param` would give it."""
    names = Param(dims).names
    return {k: pd.DataFrame(x.reshape(len(x), -1), columns=names(k)) for k, x in draws.items()}


def _regional_seasonality(fit: Fitted, prior: Draws | None) -> Tables:
    """Each region's Fourier coefficients, and their mean and spread over the regions.

    Today regions share the coefficients, and a moving baseline holds the rest of their seasons. So
    each region's baseline is regressed on the same waves and a trend, and that part is added.
    """
    model, panel, timeline = fit.model, fit.panel, fit.model.panel.timeline
    term, baseline = _term(fit, "seasonality"), _term(fit, "baseline")
    if panel.shape[0] == 1 or not (hasattr(term, "cycle") and hasattr(baseline, "path")):
        return {}
    if SERIES in term.coefficient.dims:
        return {}
    # The path is drawn past the data, so the regression can always span a whole cycle.
    wanted = max(timeline.length, math.ceil(term.cycle / timeline.step))
    length = min(wanted, baseline.path().shape[-1])
    ticks = timeline.spanning(0, length - 1).ticks
    angles = 2 * np.pi / term.cycle * np.outer(ticks, np.arange(term.order) + 1)
    design = np.c_[np.sin(angles), np.cos(angles), np.vander(np.linspace(-1, 1, length), 2)]
    weights = torch.from_numpy(np.linalg.pinv(design)[:-2].T.copy()).to(baseline.path())

    def coefficients(_: slice) -> torch.Tensor:
        return term.coefficient()[:, None] + baseline.path()[..., :length] @ weights

    if prior is None:
        draws = Draws.of(fit)
    else:
        draws = prior.thinned(draw_count(panel)).completed(panel, seen=False)
    relative, unit = draws.map(coefficients, panel.shape[0] * length), model.likelihood.scale.unit
    waves = term.coefficient.dims
    pooled = {"seasonality.mean": relative.mean(1), "seasonality.spread": relative.std(1, ddof=1)}
    tables = _tables(waves, {name: x * unit.mean() for name, x in pooled.items()})
    tables |= _tables({SERIES: panel.series} | waves, {"seasonality": relative * unit[:, None]})
    if (scale := model.params.get("seasonality.scale")) is not None:
        values = draws.map(lambda _: scale.in_units(scale()), 1)
        tables |= _tables({}, {"seasonality.mean.scale": values})
    return tables


@torch.no_grad()
def _store_intercepts(fit: Fitted, prior: Draws | None) -> Tables:
    """Each series' mean log units, less what the prices, controls and seasonality add on average.

    Today the intercept is by item, and a moving baseline holds each store's level. Drawing those
    baselines is slow for a chain, so the level comes from the data, with the error of a mean.
    """
    model, panel, intercept = fit.model, fit.panel, _term(fit, "intercept")
    if SERIES in intercept.coefficient.dims or len(panel.groups) == 1:
        return {}
    draws, batch = prior or all_draws(fit), model.prepare(panel)
    if prior is not None or fit.method == "prior":
        offset = _term(fit, "baseline").offset
        level = draws.map(lambda _: intercept.by_series()[:, 0] + offset, panel.shape[0])
        return _tables({SERIES: panel.series}, {"intercept": level})
    # The first release logged the units, and so left out the periods of no sale.
    observed, target = batch.observed, batch.target
    if model.likelihood.log and not model.likelihood.additive_errors:  # counts
        observed, target = observed & (target > 0), target.log()
    count = observed.sum(-1)

    def mean(values: torch.Tensor) -> torch.Tensor:
        return values.where(observed, 0).sum(-1) / count

    drivers = {k: x for k, x in model.terms.items() if "baseline" not in x.capabilities}
    effects = {name: term(batch.terms[name]) for name, term in drivers.items()}
    # Prices are centred, so their uncertainty hardly matters here.
    known = mean(target - effects["price"])
    linear = [(_term(fit, k), batch.terms[k]) for k in ("controls", "seasonality") if k in drivers]
    averages = [
        (term, mean(term.features(data))) for term, data in linear if hasattr(term, "by_series")
    ]

    def levels(part: slice) -> torch.Tensor:
        added = sum((term.by_series()[..., 0] * features).sum(-2) for term, features in averages)
        return (known - added).expand(part.stop - part.start, -1)

    residual = target - sum(effects.values())
    squares = (residual - mean(residual)[:, None]).where(observed, 0).square().sum(-1)
    item, sums, rows = panel.series_item, squares.double().cpu().numpy(), count.cpu().numpy()
    variance = np.bincount(item, sums) / np.bincount(item, (rows - 1).clip(0)).clip(1)
    noise = np.random.default_rng(0).normal(size=(len(draws), len(item)))
    error = (noise - noise.mean(0)) * np.sqrt(variance[item] / rows.clip(1))
    return _tables({SERIES: panel.series}, {"intercept": draws.map(levels, len(item)) + error})


def _tree_levels(fit: Fitted, prior: Draws | None) -> Tables:
    """The mean cross elasticities at each level of the tree, and their spread within a parent."""
    tables: Tables = {}
    levels = cross_means(fit, prior)
    for depth, (means, spread) in enumerate(levels.values(), 1):
        name = f"price.cross.mean{depth}"
        tables[name] = means.set_axis([f"{name}[{a}, {b}]" for a, b in means], axis=1)
        if depth < len(levels):
            tables |= _tables({}, {f"price.cross.scale{depth + 1}": spread})
    return tables


def cross_means(
    fit: Fitted, prior: Draws | None = None
) -> dict[str, tuple[pd.DataFrame, np.ndarray]]:
    """Average the cross elasticities up the product tree, if their prior has no such means itself.

    For each level, broadest first, it gives draws of the mean for each pair of groups, and draws of
    the root mean square distance of the level below from those means.
    """
    panel, system = fit.panel, _term(fit, "price")
    if "price.cross.rivalry" not in fit.result.draws or (tree := system.cross.prior.tree) is None:
        return {}
    values = (prior or all_draws(fit)).values["price.cross"].cpu().numpy()
    mask, found = system.cross.mask.cpu().numpy(), []
    # A product for each row and column, by which to look up its group at the level above.
    columns = np.arange(len(panel.items))
    rows = panel.series_item if system.by_group else columns
    for names, group in reversed(tree.groups(panel.items)):
        left, right = (np.eye(len(names), dtype=values.dtype)[group[x]] for x in (rows, columns))
        counts = left.T @ mask @ right
        means = left.T @ (values * mask) @ right / counts.clip(1)
        gaps = (values - means[:, group[rows, None], group[columns]])[:, mask]
        values, mask = means, counts > 0
        rows = columns = np.unique(group, return_index=True)[1]
        pairs = pd.MultiIndex.from_product([names, names], names=["group", "price_of"])
        table = pd.DataFrame(values[:, mask], columns=pairs[mask.ravel()], dtype=float)
        found.append((table, np.sqrt((gaps**2).mean(1))))
    return dict(zip(tree.levels, reversed(found), strict=True))
