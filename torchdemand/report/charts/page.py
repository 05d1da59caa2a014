"""Which charts the page shows for each of a fit's tables, and those that only the page has."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from torchdemand import analysis
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.price.demand import is_own_price
from torchdemand.analysis.threshold.regimes import observed_changes
from torchdemand.report.charts import demand, general, media, threshold, var
from torchdemand.report.charts.description import Chart, by_role, tree_levels
from torchdemand.report.phrases import Tables

Charts = Iterable[Chart]

_MOST_ELASTICITIES = 200_000  # for a table of each store's
_MOST_IN_MATRIX, _MOST_ROWS, _MOST_IMPULSES = 150, 20, 6
_REGIMES = {"small": "Small changes", "increase": "Large rises", "decrease": "Large cuts"}


def finding_charts(fit: Fitted, tables: Tables) -> list[Chart]:
    found = (each for name, make in _CHARTS.items() if name in tables for each in make(fit, tables))
    return [*found, general.fitted_chart(fit)]


def _with_groups(whole: Chart, by_group: Chart) -> Chart:
    """The chart of all groups together, with each group's own rows added for the page's filter."""
    return replace(whole, table=pd.concat([whole.table, by_group.table.astype({"group": object})]))


def _returns(fit: Fitted, tables: Tables) -> Charts:
    chart = media.roi_chart(fit, tables["roi"])
    if len(fit.panel.groups) > 1:
        chart = _with_groups(chart, media.roi_chart(fit, analysis.roi(fit, by_group=True)))
    return [chart, *media.response_charts(fit)]


def _contributions(fit: Fitted, tables: Tables) -> Charts:
    chart = general.contributions_chart(fit, tables["contributions"])
    if "roi" in tables and len(fit.panel.groups) > 1:
        by_group = analysis.contributions(fit, by=fit.panel.group)
        chart = _with_groups(chart, general.contributions_chart(fit, by_group))
    return [chart]


def _own_price_chart(table: pd.DataFrame, title: str = "Own-price elasticities") -> Chart:
    table = table.assign(x=table["item"].fillna("The product")).sort_values("mean")
    return Chart("intervals", title, table, "% change in units for a 1% higher price", reference=0)


def _elasticities(fit: Fitted, tables: Tables) -> Charts:
    table, panel = tables["elasticities"], fit.panel
    chart = _own_price_chart(table[is_own_price(table)])
    has_slopes = fit.model.terms_with("store_slopes") and "group" not in table
    is_small = panel.shape[0] * len(panel.items) < _MOST_ELASTICITIES
    if has_slopes and len(panel.groups) > 1 and is_small:
        by_store = analysis.elasticities(fit, by_group=True, rivals=0)
        chart = _with_groups(chart, _own_price_chart(by_store))
    yield chart
    if (lasting := tables.get("regular_price_elasticities")) is not None:
        yield _own_price_chart(lasting, "Own-price elasticities for a lasting change")
    if len(cross := table[~is_own_price(table)]):
        largest = cross["mean"].abs().groupby(cross["item"]).sum().nlargest(_MOST_IN_MATRIX).index
        table = table[table["item"].isin(largest) & table["price_of"].isin(largest)]
        yield demand.cross_elasticity_chart(fit, table, tree_levels(fit, fit.model))


def _lift(fit: Fitted, tables: Tables) -> Charts:
    for role in ("item", "group"):
        if len(table := tables.get(f"lift_by_{role}", ())) > 1:
            key, ends = getattr(fit.panel, role), {"lower": "lift_lower", "upper": "lift_upper"}
            table = by_role(fit, table, x=key, mean="lift", **ends).sort_values("mean")[::-1]
            label = "Units, as a multiple of those without the promotion"
            yield Chart("intervals", f"Promotion lift by {key}", table, label, reference=1)


def _predictors(fit: Fitted, tables: Tables) -> Charts:
    if len(strongest := tables["coefficients"][:-1][:_MOST_ROWS]):  # the last is the intercept
        change = np.sign(strongest["mean"]) * strongest["importance"]
        table = pd.DataFrame({"x": strongest.index, "mean": change.to_numpy()})
        label = "Change in log units for one standard deviation"
        yield Chart("bars", "The strongest predictors", table, label)


def _regimes(fit: Fitted, tables: Tables) -> Charts:
    table = by_role(fit, tables["price_regimes"], x="regime").replace({"x": _REGIMES})
    yield Chart("intervals", "Elasticity by size of change", table, "Elasticity", reference=0)
    largest = np.nanquantile(np.abs(observed_changes(fit)), 0.99).clip(0.05, 0.5)
    curves = analysis.price_response(fit, np.linspace(-largest, largest, 31))
    yield threshold.price_response_chart(fit, curves)


def _dynamics(fit: Fitted, tables: Tables) -> Charts:
    effects = tables["effects"]
    first = by_role(fit, effects.query("lag == 1"), x="impulse", split="response")
    title = "The effect of each column on each row, one period later"
    yield Chart("heatmap", title, first, "Effect", "Impulse", reference=0)
    sizes = effects["mean"].abs().groupby([effects["response"], effects["impulse"]]).sum()
    if len(strongest := sizes[sizes > 0].nlargest(_MOST_ROWS).index):
        rows = first[pd.MultiIndex.from_frame(first[["split", "x"]]).isin(strongest)]
        rows = rows.assign(x=rows["group"], split=rows["x"] + " → " + rows["split"])
        title = "The strongest effects, store by store"
        yield Chart("heatmap", title, rows.drop(columns="group"), "Effect", reference=0)
        yield from var.impulse_charts(fit, list(strongest[:_MOST_IMPULSES]), 8)


_CHARTS: dict[str, Callable[[Fitted, Tables], Charts]] = {
    "roi": _returns,
    "optimal_frequency": lambda fit, x: media.frequency_charts(fit, x["optimal_frequency"]),
    "effectiveness": lambda fit, x: media.effectiveness_charts(fit, x["effectiveness"]),
    "contributions": _contributions,
    "lift": _lift,
    "elasticities": _elasticities,
    "coefficients": _predictors,
    "price_regimes": _regimes,
    "seasonal_evidence": lambda fit, _: [threshold.season_chart(fit)],
    "effects": _dynamics,
}
