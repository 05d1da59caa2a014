"""What price changes do under a smooth transition."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, by_series, interval, tails, term_of
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import listing, warn
from torchdemand.modules.price.transition import REGIMES
from torchdemand.modules.term import is_as_declared

_FEW_CHANGES = 3


def _to_relative(fit: Fitted) -> np.ndarray:
    """`[series, 1]`: the factor from a change in the predictor to a share of a series' units."""
    likelihood, panel = fit.model.likelihood, fit.panel
    if getattr(likelihood, "log", False):
        return np.ones((panel.shape[0], 1))
    values = np.abs(panel.array(likelihood.target))
    size = masked_mean(values, ~np.isnan(values))
    return (likelihood.scale.unit / np.where(size > 0, size, np.nan))[:, None]


def _transition(fit: Fitted) -> Any:
    """The transition term, with a warning if it is not the price's whole immediate effect."""
    own, term = term_of(fit, "regimes")
    readers = fit.model.terms_reading([term.price])
    others = [k for k, each in readers.items() if k != own and "long_run" not in each.capabilities]
    if not is_as_declared(term):
        warn(
            f"Term {own!r} changes the transition's formula, so the regimes may not describe its "
            "effect. Use analysis.elasticities for that effect."
        )
    if others:
        warn(
            f"Terms {listing(others)} also read {term.price!r}, so the regimes hold only a part of "
            "its effect. analysis.elasticities gives the whole."
        )
    return term


def _slopes(fit: Fitted) -> np.ndarray:
    """`[draw, series, regime]` elasticities. On a level target, those at the series' mean."""
    term, series = _transition(fit), fit.panel.shape[0]
    scale, draws = _to_relative(fit), Draws.of(fit, every=True)
    return scale * draws.map(lambda _: term.by_series()[..., 0].mT.expand(-1, series, -1), series)


def _thresholds(fit: Fitted) -> np.ndarray:
    """`[draw, series, increase or decrease]`, as sizes of a change in log price."""
    term = term_of(fit, "regimes")[1]
    return Draws.of(fit, every=True).map(lambda _: term.threshold(), fit.panel.shape[0])


def observed_changes(fit: Fitted) -> np.ndarray:
    """The changes in log price that the fit saw, `[series, period]`, with NaN elsewhere."""
    batch = fit.model.prepare(fit.panel)
    change = batch.terms[term_of(fit, "regimes")[0]]["change"]
    return change.masked_fill(~batch.observed, torch.nan).double().cpu().numpy()


def price_regimes(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """Each series' immediate elasticity for `small` changes, and past its thresholds.

    The columns are the series' keys, `regime` ("small", "increase" or "decrease"), `mean`, `lower`
    and `upper`. `changes` counts its price changes in that regime. With fewer than three,
    `from_pool` is true: the estimate is borrowed from the other series.

    Args:
        fit: of a `ThresholdPricing`, or another model with a `SmoothTransition`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    change = observed_changes(fit)
    rise, cut = np.median(_thresholds(fit), 0).T[..., None]
    inside = (change <= rise) & (change >= -cut) & (np.abs(change) > 1e-3)
    counts = np.stack([inside, change > rise, change < -cut], 1).sum(-1).ravel()
    table = by_series(fit, interval(_slopes(fit), level), regime=REGIMES)
    return table.assign(changes=counts, from_pool=counts < _FEW_CHANGES)


def price_thresholds(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """The size of change in log price at which an `increase` or a `decrease` becomes large.

    The columns are the series' keys, `regime`, `mean`, `lower` and `upper`.

    Args:
        fit: of a `ThresholdPricing`, or another model with a `SmoothTransition`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    return by_series(fit, interval(_thresholds(fit), level), regime=REGIMES[1:])


def price_asymmetry(fit: Fitted, *, margin: float = 0.25, level: float = LEVEL) -> pd.DataFrame:
    """The elasticity of large rises less that of large cuts.

    A row per series: its keys, `mean`, `lower` and `upper`. `rises_stronger` is the probability
    that it is negative, and `differ` that its size is above `margin`.

    Args:
        fit: of a `ThresholdPricing`, or another model with a `SmoothTransition`.
        margin: the least difference between the two elasticities that matters to you.
        level: the probability that each central interval holds, between 0 and 1.
    """
    slopes = _slopes(fit)
    gap = slopes[..., 1] - slopes[..., 2]
    known = 1 if len(gap) > 1 else np.nan  # a point estimate gives no probabilities
    stronger, differ = (gap < 0).mean(0) * known, (np.abs(gap) > margin).mean(0) * known
    return by_series(fit, interval(gap, level).assign(rises_stronger=stronger, differ=differ))


def long_run_elasticities(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """The lasting effect of a lasting price change: `-δ/ρ`.

    A ratio's mean is unstable, so this gives each series' keys, `median`, `lower` and `upper`.
    `stable` is the probability that sales settle at all.

    Args:
        fit: of a `ThresholdPricing`, or another model with an `ErrorCorrection`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    term, series = term_of(fit, "long_run")[1], fit.panel.shape[0]
    draws = Draws.of(fit, every=True)
    values = draws.map(lambda _: term.by_series()[..., 0].expand(-1, -1, series), series)
    ratio = _to_relative(fit).T * values[:, 1] / (1 - values[:, 0])
    stable = (np.abs(values[:, 0]) < 1).mean(0)
    table = interval(ratio, level).drop(columns="mean").assign(stable=stable)
    table.insert(0, "median", np.median(ratio, 0))
    return by_series(fit, table)


def price_response(
    fit: Fitted, changes: Iterable[float] | None = None, *, level: float = LEVEL
) -> pd.DataFrame:
    """The `response` of log units, and its slope, the `elasticity`, by `change` in log price.

    The columns are the series' keys, `curve` (which one), `change`, `mean`, `lower` and `upper`.

    Args:
        fit: of a `ThresholdPricing`, or another model with a `SmoothTransition`.
        changes: in log price, where 0.1 is about 10% more. By default 41 from -0.5 to 0.5.
        level: the probability that each central interval holds, between 0 and 1.
    """
    term, series = _transition(fit), fit.panel.shape[0]
    grid = np.linspace(-0.5, 0.5, 41) if changes is None else np.array(list(changes), dtype=float)
    x = torch.from_numpy(grid).to(term.centre).expand(series, -1)
    share = torch.from_numpy(_to_relative(fit)).to(x)[..., None]

    def curves(_: slice, block: slice) -> Tensor:
        return (share * torch.stack([term({"change": x}), term.slope(x)], 2)).flatten(1)[:, block]

    table = Draws.of(fit).intervals(curves, x.numel(), 2 * x.numel(), level)
    return by_series(fit, table, curve=["response", "elasticity"], change=grid)


def trait_effects(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """Each regime's elasticity per standard deviation of a trait, with shortest intervals.

    The index is `trait` and `regime`, and the columns `mean`, `sd`, `lower` and `upper`.

    Args:
        fit: of a `ThresholdPricing`, or of a `SmoothTransition` that was given `traits`.
        level: the probability that each interval holds, between 0 and 1.
    """
    prior: Any = term_of(fit, "regimes")[1].coefficient.prior
    if not hasattr(prior, "effects"):
        raise ValueError("Trait effects need a price term with traits=, as in ThresholdPricing.")
    if np.ptp(_to_relative(fit)) > 1e-6:
        warn("These trait effects are shares of the mean series' units, and not elasticities.")
    draws = Draws.of(fit, every=True).map(lambda _: prior.effects().flatten(1), 100)
    ordered = np.sort(draws, 0)
    inside = int(np.diff(tails(level))[0] * len(draws))
    start = (ordered[inside:] - ordered[: len(draws) - inside]).argmin(0)
    column = np.arange(draws.shape[1])
    known = 1 if len(draws) > 1 else np.nan
    columns = {
        "mean": draws.mean(0),
        "sd": draws.std(0) * known,
        "lower": ordered[start, column] * known,
        "upper": ordered[start + inside, column] * known,
    }
    index = pd.MultiIndex.from_product(prior.effects.dims.values(), names=["trait", "regime"])
    return pd.DataFrame(columns, index)
