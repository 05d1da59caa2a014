"""The main tables and figures of a fit, whichever terms its model has."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from torchdemand import analysis
from torchdemand.analysis.draws import Fitted, price_column
from torchdemand.analysis.price.demand import holds_elasticities, price_system
from torchdemand.core.penalty import AbsentPenaltyError
from torchdemand.errors import warn
from torchdemand.inference.penalized.engine import sparse_term
from torchdemand.modules import (
    Autoregression,
    CyclicSeason,
    ErrorCorrection,
    Media,
    PriceSystem,
    SmoothTransition,
    SparseFeatures,
)
from torchdemand.priors.regression import TraitRegression
from torchdemand.priors.shrinkage import TreePrior
from torchdemand.report import (
    demand_plots,
    fit_plots,
    media_plots,
    sparse_plots,
    threshold_plots,
    var_plots,
)
from torchdemand.report.findings import Tables


@dataclass(frozen=True)
class Topic:
    """What to show for one kind of term. The first table is its headline."""

    tables: Callable[[Any], list[Callable[[Fitted], pd.DataFrame]]]
    plots: list[Callable[[Fitted], Figure]]


def _demand_tables(term: PriceSystem) -> list[Callable[[Fitted], pd.DataFrame]]:
    grouped = isinstance(term.own.prior, TreePrior) or isinstance(term.cross.prior, TreePrior)
    return [
        analysis.elasticities,
        analysis.substitutes,
        analysis.complements,
        *[analysis.group_effects] * grouped,
    ]


def _regime_tables(term: SmoothTransition) -> list[Callable[[Fitted], pd.DataFrame]]:
    traits = isinstance(term.coefficient.prior, TraitRegression)
    return [
        analysis.price_regimes,
        analysis.price_thresholds,
        analysis.price_asymmetry,
        *[analysis.trait_effects] * traits,
    ]


_TOPICS = {
    Media: Topic(
        lambda _: [
            analysis.roi,
            analysis.marginal_roi,
            analysis.half_lives,
            analysis.contributions,
            analysis.prior_shift,
        ],
        [media_plots.plot_roi, media_plots.plot_response_curves, fit_plots.plot_contributions],
    ),
    PriceSystem: Topic(
        _demand_tables, [demand_plots.plot_elasticities, demand_plots.plot_elasticity_distributions]
    ),
    SparseFeatures: Topic(
        lambda _: [analysis.coefficients, analysis.elasticities, analysis.selection_path],
        [sparse_plots.plot_path, sparse_plots.plot_selection],
    ),
    SmoothTransition: Topic(_regime_tables, [threshold_plots.plot_price_response]),
    ErrorCorrection: Topic(lambda _: [analysis.long_run_elasticities], []),
    CyclicSeason: Topic(
        lambda _: [analysis.seasonal_evidence],
        [threshold_plots.plot_seasonal_profiles, threshold_plots.plot_variance_ratios],
    ),
    Autoregression: Topic(
        lambda _: [
            analysis.effects,
            analysis.stability,
            analysis.portmanteau,
            analysis.selection_path,
        ],
        [
            var_plots.plot_store_clusters,
            var_plots.plot_networks,
            var_plots.plot_similarity,
            var_plots.plot_impulse_responses,
        ],
    ),
}
_OTHER = Topic(lambda _: [analysis.contributions], [fit_plots.plot_contributions])
# Every name under which a fit's results may be written beside it.
_TABLES = [*analysis.__all__, "summary", "advised_budget", "advised_prices"]
_TABLES += ["lift", "lift_drivers", "lift_by_group", "lift_by_item"]
_PLOTS = [fit_plots.plot_fit, *(plot for topic in _TOPICS.values() for plot in topic.plots)]


@contextmanager
def replacing(folder: Path, manifest: str) -> Iterator[None]:
    """If the block saves a fit over an earlier one, remove the results made from that."""
    earlier = (folder / manifest).exists()
    yield
    tables = (f"{name}.csv" for name in _TABLES)
    plots = (f"{plot.__name__.removeprefix('plot_')}.png" for plot in _PLOTS)
    for name in ["report.html", *tables, *plots] if earlier else []:
        (folder / name).unlink(missing_ok=True)


def _topics(fit: Fitted) -> list[tuple[Topic, Any]]:
    terms = fit.model.terms.values()
    topics = dict(_TOPICS)
    if sparse_term(fit.model) is None:  # among other terms it has no path, nor a scale of its own
        topics[SparseFeatures] = Topic(
            lambda _: [analysis.elasticities, analysis.contributions], []
        )
    found = [
        (topic, term) for kind, topic in topics.items() for term in terms if isinstance(term, kind)
    ]
    return found or [(_OTHER, None)]


def main_lift(fit: Fitted) -> analysis.PromotionLift | None:
    """Promotion lift, if the model names its promotions."""
    try:
        return analysis.promotion_lift(fit) if getattr(fit.model, "promotion", None) else None
    except AbsentPenaltyError as error:
        warn(f"Promotion lift is left out, since it needs a refit. {error}")
        return None


def main_tables(fit: Fitted, lift: analysis.PromotionLift | None = None) -> Tables:
    """The tables that answer the model's question, by the analysis' name."""
    analyses = _possible(fit, (each for topic, term in _topics(fit) for each in topic.tables(term)))
    tables = {each.__name__: each(fit) for each in analyses}
    if lift is not None:
        tables |= {"lift": lift.by(), "lift_drivers": lift.drivers()}
        keys = {role: getattr(fit.panel, role) for role in ("group", "item")}
        tables |= {f"lift_by_{role}": lift.by(key) for role, key in keys.items() if key}
    return tables


def _possible(fit: Fitted, functions: Iterable[Any]) -> list[Any]:
    """Each of these once, without those that need what this fit lacks."""
    lacking: list[Any] = []
    if any(param.prior is None for param in fit.model.params.values()):
        lacking += [analysis.prior_shift]
    if (system := price_system(fit.model)) and not holds_elasticities(fit.model, system):
        lacking += [analysis.group_effects]
    if price_column(fit.model) is None:
        lacking += [analysis.elasticities]
    if not fit._result.details:
        lacking += [analysis.selection_path, sparse_plots.plot_path, sparse_plots.plot_selection]
    return [each for each in dict.fromkeys(functions) if each not in lacking]


def main_figures(fit: Fitted) -> dict[str, Figure]:
    own = (each for topic, _ in _topics(fit) for each in topic.plots)
    plots = _possible(fit, [fit_plots.plot_fit, *own])
    return {plot.__name__.removeprefix("plot_"): plot(fit) for plot in plots}


def headlines(tables: Tables) -> Tables:
    """What is worth printing, by title."""
    name, table = next(iter(tables.items()))
    title = name.replace("_", " ").replace("roi", "ROI")
    if name == "elasticities":
        own = table[table["item"] == table["price_of"]].drop(columns="price_of")
        title = "own-price elasticities"
        table = own.set_index([key for key in ("group", "item") if key in own])
    if name == "price_regimes":
        table = table.set_index(list(table.columns[: table.columns.get_loc("mean")]))
    if name == "effects":
        across = table.groupby(["lag", "response", "impulse"]).agg(
            average=("mean", "mean"),
            least=("mean", "min"),
            most=("mean", "max"),
            clusters=("cluster", "max"),
        )
        title = "strongest effects across stores"
        table = across.sort_values("average", key=abs, ascending=False)[:15]
    shown = {f"{title}, with 90% intervals" if "lower" in table else title: table}
    return shown | (
        {"promotion lift, with 90% intervals": tables["lift"].T} if "lift" in tables else {}
    )
