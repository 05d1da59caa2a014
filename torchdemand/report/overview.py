"""The main tables and figures of a fit, whichever terms its model has."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from torchdemand import analysis
from torchdemand.analysis.draws import Fitted, price_column
from torchdemand.analysis.price.demand import holds_elasticities, is_own_price, price_system
from torchdemand.analysis.promotion.lift import NoLiftError
from torchdemand.analysis.var.differences import why_untestable
from torchdemand.core.files import remove
from torchdemand.core.param import undeclared_weights
from torchdemand.core.penalty import AbsentPenaltyError
from torchdemand.errors import warn
from torchdemand.report.charts import demand, general, media, sparse, threshold, var
from torchdemand.report.phrases import Tables

_MOST_COMPARED = 30  # stores, since the time grows with the number of pairs

#: Analyses that each make a table, with the main one first, and the plots that go with each.
Topic = dict[Callable[[Fitted], pd.DataFrame], list[Callable[[Fitted], Figure]]]

_NEAREST = 5


def _own_price_rows(table: pd.DataFrame) -> pd.DataFrame:
    return table[is_own_price(table)].drop(columns="price_of")


def regular_price_elasticities(fit: Fitted) -> pd.DataFrame:
    """Each product's response to a lasting change of its own price."""
    return _own_price_rows(analysis.elasticities(fit, kind="regular", rivals=0))


def elasticities(fit: Fitted) -> pd.DataFrame:
    """With each product's nearest rivals alone, since a large system has too many pairs."""
    return analysis.elasticities(fit, rivals=_NEAREST)


def store_pairs(fit: Fitted) -> pd.DataFrame:
    """The test of each pair of stores, with the clearest differences first."""
    pairs = analysis.store_differences(fit).pairs
    return pairs.sort_values(["adjusted_p_value", "p_value"], ignore_index=True)


_TOPICS: dict[str, Topic] = {
    "media": {
        analysis.roi: [media.plot_roi, media.plot_response_curves],
        analysis.marginal_roi: [],
        analysis.optimal_frequency: [media.plot_frequency],
        analysis.effectiveness: [media.plot_effectiveness],
        analysis.half_lives: [],
        analysis.contributions: [general.plot_contributions],
        analysis.prior_shift: [],
    },
    "price_matrix": {
        analysis.elasticities: [demand.plot_elasticities, demand.plot_elasticity_distributions],
        analysis.substitutes: [],
        analysis.complements: [],
        analysis.group_effects: [],
    },
    "price_index": {
        elasticities: [demand.plot_elasticity_distributions],
        analysis.substitutes: [],
        analysis.group_effects: [],
    },
    "deals": {regular_price_elasticities: []},
    "instruments": {analysis.first_stage: []},
    "selection": {
        analysis.coefficients: [],
        analysis.elasticities: [],
        analysis.selection_path: [sparse.plot_path, sparse.plot_selection],
    },
    "regimes": {
        analysis.price_regimes: [threshold.plot_price_response],
        analysis.price_thresholds: [],
        analysis.price_asymmetry: [],
        analysis.trait_effects: [],
    },
    "long_run": {analysis.long_run_elasticities: []},
    "cycle": {
        analysis.seasonal_evidence: [
            threshold.plot_seasonal_profiles,
            threshold.plot_variance_ratios,
        ],
    },
    "dynamics": {
        analysis.effects: [
            var.plot_store_clusters,
            var.plot_networks,
            var.plot_similarity,
            var.plot_impulse_responses,
        ],
        store_pairs: [],
        analysis.stability: [],
        analysis.portmanteau: [],
        analysis.selection_path: [],
    },
}
_GENERAL: Topic = {analysis.elasticities: [], analysis.contributions: [general.plot_contributions]}
# Every name under which a table of results may be written to a fit's folder.
_TABLES = [*analysis.__all__, "summary", "checks", "changes", "store_pairs"]
_TABLES += ["lift", "lift_drivers", "lift_by_group", "lift_by_item", "regular_price_elasticities"]
_TABLES += ["advised_budget", "budget_schedule", "advised_prices", "price_changes", "price_totals"]
_TABLES += ["cost_of_rules", "promotion_calendar"]
_TABLES += [f"promotions_by_{key}" for key in ("item", "depth", "support")]
DECISIONS, READING = "decisions.json", "reading.json"


@contextmanager
def replacing(folder: Path, manifest: str) -> Iterator[None]:
    """If the block saves a fit over an earlier one, delete the earlier fit's tables and plots."""
    earlier = (folder / manifest).exists()
    yield
    tables = (f"{name}.csv" for name in _TABLES)
    plots = (f"{name}.png" for name in _named_plots(_TOPICS.values()))
    for name in ["report.html", DECISIONS, READING, *tables, *plots] if earlier else []:
        remove(folder / name)


def _topics(fit: Fitted) -> list[Topic]:
    """A topic for each of the model's capabilities, and a general one if some term has none."""
    model, supports = fit.model, _supports(fit)
    found = [topic for name, topic in _TOPICS.items() if model.terms_with(name)]
    priced = model.terms_reading([price_column(model) or ""]).values()
    has_other_terms = undeclared_weights(model) or any(not term.capabilities for term in priced)
    if has_other_terms or not found:
        found.append(_GENERAL)
    return [{each: topic[each] for each in topic if supports.get(each, True)} for topic in found]


def main_lift(fit: Fitted) -> analysis.PromotionLift | None:
    """Promotion lift, if the model names its promotions."""
    try:
        return analysis.promotion_lift(fit) if getattr(fit.model, "promotion", None) else None
    except (AbsentPenaltyError, NoLiftError) as error:
        warn(f"Promotion lift is left out, since it needs a refit. {error}")
        return None


def main_tables(fit: Fitted, lift: analysis.PromotionLift | None = None) -> Tables:
    """The tables that suit the model, by the name of the analysis that makes each."""
    analyses = dict.fromkeys(each for topic in _topics(fit) for each in topic)
    if store_pairs in analyses and (len(fit.panel.groups) > _MOST_COMPARED or why_untestable(fit)):
        del analyses[store_pairs]
    tables = {each.__name__: each(fit) for each in analyses}
    if lift is not None:
        tables |= {"lift": lift.by(), "lift_drivers": lift.drivers()}
        keys = {role: getattr(fit.panel, role) for role in ("group", "item")}
        tables |= {f"lift_by_{role}": lift.by(key) for role, key in keys.items() if key}
    return tables


def _supports(fit: Fitted) -> dict[Callable, bool]:
    """For each analysis that needs more than its topic's capability: whether the fit has that."""
    model, system = fit.model, price_system(fit.model)
    is_plain = system and holds_elasticities(model, system)
    matrices = (system.own, getattr(system, "cross", system.own)) if is_plain else ()
    slopes = (getattr(term, "coefficient", None) for term in model.terms_with("regimes").values())
    terms = model.terms_with("media").values()
    return {
        analysis.selection_path: bool({"path", "selection"} & set(fit.result.details)),
        analysis.roi: any(term.spend for term in terms),
        analysis.marginal_roi: any(term.spend for term in terms),
        analysis.optimal_frequency: any(hasattr(term, "frequency") for term in terms),
        analysis.effectiveness: any(hasattr(term, "effectiveness") for term in terms),
        analysis.prior_shift: all(param.prior is not None for param in model.params.values()),
        analysis.half_lives: bool(model.terms_with("carry_over")),
        analysis.elasticities: price_column(model) is not None,
        regular_price_elasticities: not model.lagged_terms,
        analysis.group_effects: any(hasattr(param.prior, "level_names") for param in matrices),
        analysis.trait_effects: any(param and hasattr(param.prior, "effects") for param in slopes),
    }


def _named_plots(topics: Iterable[Topic]) -> dict[str, Callable[[Fitted], Figure]]:
    own = (plot for topic in topics for plots in topic.values() for plot in plots)
    return {plot.__name__.removeprefix("plot_"): plot for plot in [general.plot_fit, *own]}


def main_figures(fit: Fitted) -> dict[str, Figure]:
    """The plots that suit the model, by name."""
    return {name: plot(fit) for name, plot in _named_plots(_topics(fit)).items()}


def headlines(tables: Tables) -> Tables:
    """The few tables that the command line prints after a fit, by their titles."""
    name, table = next(iter(tables.items()))
    title = name.replace("_", " ").replace("roi", "ROI")
    if name == "elasticities":
        title, own = "own-price elasticities", _own_price_rows(table)
        table = own.set_index(list(own.filter(["group", "item"])))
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
    has_intervals = "lower" in table and table["lower"].notna().any()
    shown = {f"{title}, with 90% intervals" if has_intervals else title: table}
    if name == "elasticities" and "regular_price_elasticities" in tables:
        lasting = tables["regular_price_elasticities"]
        keys = list(lasting.filter(["group", "item"]))
        shown["the same, for a lasting change of price"] = lasting.set_index(keys)
    if "lift" in tables:
        shown["promotion lift, with 90% intervals"] = tables["lift"].T
    return shown
