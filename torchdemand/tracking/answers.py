"""A fit's main answers as a few numbers, whichever terms its model has."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchdemand import analysis
from torchdemand.analysis.checks.answers import CheckedFit, own_elasticities
from torchdemand.analysis.draws import Fitted

_MOST_LABELS = 20
_STATISTICS = {"mean": "", "lower": "_lower", "upper": "_upper"}


def main_answers(fit: Fitted) -> Iterator[tuple[str, float]]:
    """Tags such as `roi/tv`, `roi_lower/tv` and `median/roi`, with their values."""
    for name, table in _tables(fit):
        yield f"median/{name}", table["mean"].median()
        for label, row in table.iloc[:_MOST_LABELS].iterrows():
            yield from ((f"{name}{end}/{label}", row.get(x)) for x, end in _STATISTICS.items())
    if fit.model.terms_with("selection"):
        yield "selection/predictors", len(analysis.coefficients(fit)) - 1
    if fit.model.terms_with("dynamics"):
        yield "dynamics/largest_root", analysis.stability(fit)["radius"].max()
        yield "dynamics/nonzero_share", (analysis.effects(fit)["mean"] != 0).mean()


def _tables(fit: Fitted) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each answer by label. The data sets the order, so that all runs keep the same labels."""
    model, checked = fit.model, CheckedFit(fit)
    if checked.roi is not None:
        yield "roi", checked.roi.sort_values("spend", ascending=False, kind="stable")
    if checked.elasticities is not None:
        yield "elasticity", _best_sellers_first(fit, checked.elasticities)
        if model.terms_with("deals") and not model.lagged_terms:
            lasting = own_elasticities(fit, kind="regular")
            yield "regular_elasticity", _best_sellers_first(fit, lasting)
    if model.terms_with("regimes"):
        for regime, rows in analysis.price_regimes(fit).groupby("regime"):
            yield f"{regime}_elasticity", _by_item(fit, rows)
        for regime, rows in analysis.price_thresholds(fit).groupby("regime"):
            yield f"{regime}_threshold", _by_item(fit, rows)
    if model.terms_with("dynamics"):
        effects = analysis.effects(fit).query("lag == 1")
        own_first = effects.iloc[
            np.argsort(effects["impulse"] != effects["response"], kind="stable")
        ]
        pairs = own_first["impulse"].astype(str) + " on " + own_first["response"].astype(str)
        yield "effect", own_first.groupby(pairs, sort=False)[list(_STATISTICS)].mean()
    elif checked.roi is None and checked.elasticities is None:
        yield "contribution", analysis.contributions(fit)


def _by_item(fit: Fitted, by_series: pd.DataFrame) -> pd.DataFrame:
    items = by_series[fit.panel.item] if fit.panel.item else np.full(len(by_series), "all")
    return _best_sellers_first(fit, by_series.groupby(items)[list(_STATISTICS)].mean())


def _best_sellers_first(fit: Fitted, by_item: pd.DataFrame) -> pd.DataFrame:
    panel = fit.panel
    by_series = np.nansum(panel.array(fit.model.targets[0]), 1)
    sold = pd.Series(np.bincount(panel.series_item, by_series), pd.Index(panel.items, dtype=object))
    return by_item.iloc[np.argsort(-sold.reindex(by_item.index).to_numpy(), kind="stable")]
