"""Promotion lift: actual units against a baseline learned from the rows without promotion."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from torchdemand.analysis.discrete import joint_codes
from torchdemand.analysis.draws import LEVEL, Fitted, tails
from torchdemand.analysis.promotion.lift_baseline import FOLDS, BaselineRegression, cross_validated
from torchdemand.analysis.promotion.lift_totals import PromotionLift
from torchdemand.analysis.promotion.selection import ranked, required_term
from torchdemand.data.arguments import Names, promotion_columns
from torchdemand.data.labels import encode
from torchdemand.data.panel import Panel
from torchdemand.data.series import LOG_PRICE_ROUNDING, log_prices, price_varies
from torchdemand.errors import DataError, check_count, listing, warn
from torchdemand.inference.anatomy import lone_obstacles
from torchdemand.inference.penalized.engine import BYPASSED, observed_rows
from torchdemand.inference.penalized.solver import Settings
from torchdemand.modules.sparse import SparseFeatures
from torchdemand.penalties import AlphaNorm


class NoLiftError(ValueError):
    """The model cannot be refitted without its promotions."""


def promotion_lift(
    fit: Fitted,
    promotion: Names = None,
    *,
    replicates: int = 200,
    level: float = LEVEL,
    seed: int = 0,
    promotions: Names = None,
) -> PromotionLift:
    """Refit without the promoted rows, and predict their sales at the regular price.

    The regular price is the model's `base_price`, or else the series' last price without promotion.
    Intervals are for the true lift of the promotions that ran, not for that of the next one. They
    come from refits to sales simulated with the noise of the rows without promotion.

    Args:
        fit: a fitted `SparseDemand`, or another plain sparse regression.
        promotion: the older name of `promotions`.
        replicates: how many simulated refits the intervals rest on.
        level: the intervals' probability.
        seed: of the folds that select the strength, and of the simulations.
        promotions: columns that are non-zero in promoted rows; by default the model's own.
    """
    model, panel, term = fit.model, fit.panel, required_term(fit)
    if causes := " and ".join(lone_obstacles(model, *BYPASSED)):
        raise NoLiftError(f"Promotion lift refits a plain sparse regression, but {causes}.")
    rng = np.random.default_rng(seed)
    tails(level)
    replicates = check_count("replicates", replicates, 2)
    flags = promotion_columns(promotions, promotion) or getattr(model, "promotion", [])
    if not flags or not set(flags) <= set(panel.columns):
        raise DataError(
            "Lift needs promotion columns that the model "
            f"keeps{f', not {listing(flags)}' if flags else ''}. Give SparseDemand promotions=."
        )
    marks = np.array([np.nan_to_num(panel.numbers(name)) != 0 for name in flags])
    on = np.asarray(marks.any(0))
    rows, target = observed_rows(model, panel)
    unpromoted, promoted = rows[~on[rows]], rows[on[rows]]
    if not len(promoted) or len(np.unique(panel.row_period[unpromoted])) < FOLDS:
        raise DataError(
            f"Columns {listing(flags)} mark {len(promoted)} of {len(rows)} rows as promoted. Lift "
            "needs both kinds, over several periods."
        )
    promoted = _with_a_baseline(term, panel, unpromoted, promoted, flags)

    without_flags = panel.assign({name: np.zeros(len(panel)) for name in flags})
    regular = _regular_prices(panel, term, getattr(model, "base_price", None), on)
    depth = np.log(regular / panel.numbers(str(term.price)))[promoted]
    unflagged = np.where(panel.spread(on, True), np.nan, log_prices(panel, str(term.price)))
    if (np.abs(depth) > LOG_PRICE_ROUNDING).any() and not price_varies(unflagged).any():
        warn(
            f"Column {term.price!r} changes only in promotions, so the lift cannot be split "
            "between the discount and the promotion. Use its total alone."
        )
    at_regular = term.matrix(without_flags.assign({str(term.price): regular}), promoted)
    at_actual = term.matrix(without_flags, promoted)
    regression = BaselineRegression(fit, unpromoted, target[~on[rows]], rng)
    baseline = regression.baseline.units(at_regular, panel.row_series[promoted])
    discounted = regression.baseline.units(at_actual, panel.row_series[promoted])
    units = panel.numbers(model.likelihood.target)[promoted]

    # An offer is the promoted rows with one item, period and support, in all stores.
    item, period = panel.series_item[panel.row_series], panel.row_period
    offers = joint_codes(*(key[promoted] for key in (item, period, *marks)))
    log_lift = np.log(units / baseline)
    noise_scale = regression.noise.scale_in_promotions(promoted, offers, log_lift, depth)
    errors = regression.errors(at_regular, promoted, noise_scale, replicates)
    # A total's noise weights its rows by expected units, since actual units contain that noise.
    expected = discounted * (np.bincount(offers, units) / np.bincount(offers, discounted))[offers]

    drivers = partial(_drivers, term, at_regular, depth, log_lift, seed)
    columns = {"units": units, "baseline": baseline, "discounted": discounted, "expected": expected}
    amounts = pd.DataFrame(columns)
    keys = {role: name for role in ("time", "group", "item") if (name := getattr(panel, role))}
    return PromotionLift(panel.to_frame().iloc[promoted], keys, amounts, errors, level, drivers)


def _with_a_baseline(
    term: SparseFeatures, panel: Panel, others: np.ndarray, promoted: np.ndarray, flags: list[str]
) -> np.ndarray:
    """Leave out promoted rows whose level of some feature never occurs without promotion."""
    for name, levels in term.encoding.levels.items():
        codes = encode(panel.column(name), levels)
        known = np.isin(codes[promoted], codes[others]) | (name in flags)
        if not known.all():
            always = [levels[code] for code in np.unique(codes[promoted[~known]])]
            warn(
                f"Column {name!r} is always promoted at {listing(always)}, so {(~known).sum()} "
                "row(s) have no baseline and are left out."
            )
        promoted = promoted[known]
    if not len(promoted):
        raise DataError(
            f"No row marked by {listing(flags)} has a baseline. Drop the feature that is always "
            "promoted."
        )
    return promoted


def _regular_prices(
    panel: Panel, term: SparseFeatures, base_price: str | None, on: np.ndarray
) -> np.ndarray:
    """By row, the `base_price`, or else the series' last price without promotion."""
    prices = pd.DataFrame(log_prices(panel, str(term.price)).T)
    carried = prices.mask(panel.spread(on, True).T).ffill().bfill()
    regular = carried.fillna(prices.max()).to_numpy().T
    if base_price is not None:
        stated = log_prices(panel, base_price)
        regular = np.where(np.isnan(stated), regular, stated)
    return np.exp(regular[panel.row_series, panel.row_period])


def _drivers(
    term: SparseFeatures, features: Any, depth: np.ndarray, log_lift: np.ndarray, seed: int
) -> pd.DataFrame:
    """Of the features and the discount's depth, those that a regression of log lift selects."""
    x = scipy.sparse.hstack([features, depth[:, None]], format="csr")
    # Of the demand model's penalty only alpha is kept: its strength, weights and signs suit units.
    original = Settings.of(term.penalty, "auto", None, 0, 0).penalty  # without its bounds
    penalty, rng = AlphaNorm(getattr(original, "alpha", 1.0)), np.random.default_rng(seed)
    problem, chosen = cross_validated(x, log_lift, penalty, None, rng)
    labels = [*term.encoding.labels, "discount depth"]
    return ranked(labels, chosen.coefficients, problem.norm / np.sqrt(problem.count))
