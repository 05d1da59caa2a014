"""Promotion lift: actual units against a baseline learned from the rows without promotion."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from torchdemand.analysis.draws import LEVEL, Fitted, tails
from torchdemand.analysis.promotion.lift_totals import PromotionLift
from torchdemand.analysis.promotion.selection import ranked, required_term
from torchdemand.data.labels import column_list, encode
from torchdemand.data.panel import Panel
from torchdemand.data.series import STILL, log_prices, moves
from torchdemand.errors import DataError, check_count, listing, warn
from torchdemand.inference.anatomy import lone_obstacles
from torchdemand.inference.penalized.engine import BYPASSED, observed_rows, sparse_term
from torchdemand.inference.penalized.paths import Folds, polish
from torchdemand.inference.penalized.problem import Design
from torchdemand.inference.penalized.selection import PATH_TOLERANCE, select, unpenalized
from torchdemand.inference.penalized.solver import Settings
from torchdemand.inference.progress import Progress
from torchdemand.modules.sparse import SparseFeatures
from torchdemand.penalties import AlphaNorm

_FOLDS = 5
_MAX_STEPS = 20_000


class NoLiftError(ValueError):
    """The model cannot be refitted without its promotions."""


def promotion_lift(
    fit: Fitted,
    promotion: str | Iterable[str] | None = None,
    *,
    replicates: int = 200,
    level: float = LEVEL,
    seed: int = 0,
) -> PromotionLift:
    """Refit without the promoted rows, and predict their sales at the regular price.

    The regular price is the model's `base_price`, or else the series' last price without promotion.
    Intervals are from a Bayesian bootstrap that reweights whole periods.

    Args:
        promotion: columns that are non-zero in promoted rows; by default the model's own.
    """
    model = fit.model
    panel = fit.panel
    term = required_term(fit)
    if sparse_term(model) is None:
        causes = " and ".join(lone_obstacles(model, *BYPASSED))
        raise NoLiftError(f"Promotion lift refits a plain sparse regression, but {causes}.")
    rng = np.random.default_rng(seed)
    tails(level)
    flags = column_list("promotion", promotion) or getattr(model, "promotion", [])
    if not flags or not set(flags) <= set(panel.columns):
        raise DataError(
            "Lift needs promotion columns that the model "
            f"keeps{f', not {listing(flags)}' if flags else ''}. Give SparseDemand promotion=."
        )
    on = np.any([np.nan_to_num(panel.numbers(name)) != 0 for name in flags], axis=0)
    rows, target = observed_rows(model, panel)
    plain, promoted = rows[~on[rows]], rows[on[rows]]
    if not len(promoted) or len(np.unique(panel.row_period[plain])) < _FOLDS:
        raise DataError(
            f"Columns {listing(flags)} mark {len(promoted)} of {len(rows)} rows as promoted. Lift "
            "needs both kinds, over several periods."
        )
    promoted = _with_a_baseline(term, panel, plain, promoted, flags)

    unpromoted = panel.assign({name: np.zeros(len(panel)) for name in flags})
    regular = _regular_prices(panel, term, getattr(model, "base_price", None), on)
    depth = np.log(regular / panel.numbers(str(term.price)))[promoted]
    unflagged = np.where(panel.spread(on, True), np.nan, log_prices(panel, str(term.price)))
    if (np.abs(depth) > STILL).any() and not moves(unflagged).any():
        warn(
            f"Column {term.price!r} changes only in promotions, so the lift cannot be split "
            "between the discount and the promotion. Use its total alone."
        )
    at_regular, at_actual = (
        term.matrix(each, promoted)
        for each in (unpromoted.assign({str(term.price): regular}), unpromoted)
    )
    settings = Settings.of(term.penalty, "auto", model.device, PATH_TOLERANCE, _MAX_STEPS)
    design = Design(term.matrix(panel, plain), target[~on[rows]], needs_gram=settings.needs_gram)
    chosen = select(
        Folds(design, rng.permutation(len(plain)) % _FOLDS),
        settings,
        None,
        PATH_TOLERANCE,
        Progress(),
    )

    def baseline(weights: np.ndarray, *matrices: Any) -> tuple[np.ndarray, ...]:
        problem = design.problem(weights=weights)
        point = polish(problem, chosen.settings, chosen.coefficients, chosen.strength)
        intercept, values = point.intercepts[0], point.coefficients[0]
        if fit._result.details.get("refit"):
            intercept, values = unpenalized(problem, settings, values)
        residuals = design.residuals(None, np.array([intercept]), values[None])[:, 0]
        smearing = np.average(np.exp(residuals), weights=weights)
        return residuals, *(np.exp(intercept + matrix @ values) * smearing for matrix in matrices)

    residuals, expected, discounted = baseline(np.ones(len(plain)), at_regular, at_actual)
    weights = rng.exponential(size=(check_count("replicates", replicates, 2), panel.shape[1]))
    baselines = np.array(
        [
            baseline(each[panel.row_period[plain]], at_regular)[1].astype(np.float32)
            for each in weights
        ]
    )
    units = panel.numbers(model.likelihood.target)[promoted]

    def drivers() -> pd.DataFrame:
        x = scipy.sparse.hstack([at_regular, depth[:, None]], format="csr")
        return _drivers(
            x, [*term.encoding.labels, "discount depth"], np.log(units / expected), term, seed
        )

    amounts = pd.DataFrame({"units": units, "baseline": expected, "discounted": discounted})
    variances = _variances(residuals, panel.row_period[plain])
    return PromotionLift(
        panel.to_frame().iloc[promoted],
        panel.keys,
        amounts,
        panel.row_period[promoted],
        baselines,
        weights,
        variances,
        level,
        drivers,
    )


def _with_a_baseline(
    term: SparseFeatures, panel: Panel, plain: np.ndarray, promoted: np.ndarray, flags: list[str]
) -> np.ndarray:
    """Leave out promoted rows whose level of some feature never occurs without promotion."""
    for name, levels in term.encoding.levels.items():
        codes = encode(panel.column(name), levels)
        known = np.isin(codes[promoted], codes[plain]) | (name in flags)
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
    prices = pd.DataFrame(log_prices(panel, str(term.price)).T)
    regular = (
        prices.mask(panel.spread(on, True).T).ffill().bfill().fillna(prices.max()).to_numpy().T
    )
    if base_price is not None:
        stated = log_prices(panel, base_price)
        regular = np.where(np.isnan(stated), regular, stated)
    return np.exp(regular[panel.row_series, panel.row_period])


def _variances(residuals: np.ndarray, period: np.ndarray) -> tuple[float, float]:
    counts, sums = np.bincount(period), np.bincount(period, residuals)
    pairs = (counts * (counts - 1)).sum()
    shared = float(
        np.clip((sums @ sums - residuals @ residuals) / max(pairs, 1), 0, residuals.var())
    )
    return shared, float(residuals.var()) - shared


def _drivers(
    x: Any, labels: list[str], log_lift: np.ndarray, term: SparseFeatures, seed: int
) -> pd.DataFrame:
    # The demand model's strength, weights and signs are about units, not about lift.
    inner = Settings.of(term.penalty, "auto", None, PATH_TOLERANCE, _MAX_STEPS).penalty
    settings = Settings.of(
        AlphaNorm(getattr(inner, "alpha", 1.0)), "auto", None, PATH_TOLERANCE, _MAX_STEPS
    )
    folds = Folds(
        Design(x, log_lift), np.random.default_rng(seed).permutation(len(log_lift)) % _FOLDS
    )
    chosen = select(folds, settings, None, PATH_TOLERANCE, Progress())
    whole = folds.problems[0]
    return ranked(labels, chosen.coefficients, whole.norm / np.sqrt(whole.count))
