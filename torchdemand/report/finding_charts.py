"""The page's charts of what a fit found, by the table that each goes with."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

from torchdemand import analysis
from torchdemand.analysis.draws import LEVEL, Draws, Fitted
from torchdemand.analysis.media.frequency import frequency_curves
from torchdemand.analysis.price.demand import is_own_price
from torchdemand.analysis.threshold.regimes import observed_changes
from torchdemand.report.chart import Chart, Mark, by_role, categories
from torchdemand.report.phrases import Tables, earned

Charts = Iterator[Chart]

_FITTED_DRAWS = 50
_MOST_PAIRS = 200_000  # of a store's product and a price
_MOST_CROSSED, _MOST_NAMED, _MOST_PATHS = 150, 20, 6
_REGIMES = {"small": "Small changes", "increase": "Large rises", "decrease": "Large cuts"}


def finding_charts(fit: Fitted, tables: Tables) -> list[Chart]:
    found = (each for name, draw in _CHARTS.items() if name in tables for each in draw(fit, tables))
    return [*found, _fitted(fit)]


def _fitted(fit: Fitted) -> Chart:
    model, panel, target = fit.model, fit.panel, fit.model.targets[0]
    batch = model.prepare(panel)

    def expected(_: slice) -> torch.Tensor:
        mean = model.outlook(batch, batch.target.new_full((1, 1, 1), 0.5))[0]
        return mean.select(-3, 0) if batch.target.dim() > 2 else mean

    fitted = Draws.of(fit).first(_FITTED_DRAWS).map(expected, batch.target.numel()).mean(0)
    actual, usable = panel.array(target), batch.usable.cpu().numpy()
    series, period = (usable & np.isfinite(actual + fitted)).nonzero()
    keys = by_role(fit, panel.key_frame(series, period), x=panel.time).sort_values("x")
    lines = [
        keys.assign(split=name, mean=values[series, period][keys.index])
        for name, values in {"Actual": actual, "Fitted": fitted}.items()
    ]
    return Chart("lines", "Actual and fitted", pd.concat(lines), target, combine="sum")


def _with_groups(fit: Fitted, whole: pd.DataFrame, parts: pd.DataFrame, x: str) -> pd.DataFrame:
    """The rows for all groups together, whose group is blank, and those of each."""
    parts = by_role(fit, parts, x=x)
    return pd.concat([by_role(fit, whole, x=x), parts.astype({"group": object})])


def _returns(fit: Fitted, tables: Tables) -> Charts:
    table = by_role(fit, tables["roi"].sort_values("mean", ascending=False), x="channel")
    if len(fit.panel.groups) > 1:
        table = _with_groups(fit, table, analysis.roi(fit, by_group=True), "channel")
    up = f"{earned(fit)} per unit of spend"
    yield Chart("intervals", "Return on investment", table, up, reference=0)
    for channel, curve in analysis.response_curves(fit).groupby("channel", sort=False):
        spend, added = curve.query("multiplier == 1")[["spend", "mean"]].iloc[0]
        yield Chart(
            "lines",
            f"Response to {channel}",
            curve.assign(x=curve["spend"]),
            f"Added {earned(fit)}",
            "Total spend in the data",
            marks=[Mark("Actual spend", spend, added)],
            is_small=True,
        )


def _frequencies(fit: Fitted, tables: Tables) -> Charts:
    for channel, curve in frequency_curves(fit, LEVEL).items():
        so_far = Mark("So far", tables["optimal_frequency"]["current"][channel], 1)
        table, up = curve.assign(x=curve["frequency"]), "Effect per impression, relative"
        yield Chart("lines", f"Frequency of {channel}", table, up, "Frequency", marks=[so_far])


def _wear(fit: Fitted, tables: Tables) -> Charts:
    table = by_role(fit, tables["effectiveness"], x=fit.panel.time, split="channel")
    yield Chart("lines", "Effects over time", table, "Effect over its typical size", reference=1)


def _contributions(fit: Fitted, tables: Tables) -> Charts:
    table = by_role(fit, tables["contributions"], x="component")
    if "roi" in tables and len(fit.panel.groups) > 1:
        parts = analysis.contributions(fit, by=fit.panel.group)
        table = _with_groups(fit, table, parts, "component")
    yield Chart("intervals", "Contributions", table, f"Total {fit.model.targets[0]}", reference=0)


def _elasticities(fit: Fitted, tables: Tables) -> Charts:
    table, panel = tables["elasticities"], fit.panel
    is_own = is_own_price(table)
    own = table[is_own].sort_values("mean")
    has_slopes = fit.model.terms_with("store_slopes") and "group" not in own
    if has_slopes and len(panel.groups) > 1 and panel.shape[0] * len(panel.items) < _MOST_PAIRS:
        by_store = analysis.elasticities(fit, by_group=True).query("item == price_of")
        own = _with_groups(fit, own, by_store, "item")
    up = "% change in units for a 1% higher price"
    own = own.assign(x=own["item"].fillna("The product"))
    yield Chart("intervals", "Own-price elasticities", own, up, reference=0)
    if (lasting := tables.get("regular_price_elasticities")) is not None:
        lasting = by_role(fit, lasting.sort_values("mean"), x="item")
        yield Chart("intervals", "The same, for a lasting change", lasting, up, reference=0)
    if len(cross := table[~is_own]):
        largest = cross["mean"].abs().groupby(cross["item"]).sum().nlargest(_MOST_CROSSED).index
        cross = cross[cross["item"].isin(largest) & cross["price_of"].isin(largest)]
        cross = by_role(fit, cross, x="price_of", split="item")
        if category_of := categories(fit):
            cross = cross.sort_values("item", key=lambda x: x.map(category_of), kind="stable")
        title = "Cross-price elasticities: what each row sells when a column's price rises"
        yield Chart("heatmap", title, cross, "Elasticity", "Price of")


def _lift(fit: Fitted, tables: Tables) -> Charts:
    for role in ("item", "group"):
        if len(table := tables.get(f"lift_by_{role}", ())) > 1:
            key, amounts = getattr(fit.panel, role), {"lower": "lift_lower", "upper": "lift_upper"}
            table = by_role(fit, table, x=key, mean="lift", **amounts).sort_values("mean")[::-1]
            up = "Units, as a multiple of those without the promotion"
            yield Chart("intervals", f"Promotion lift by {key}", table, up, reference=1)


def _selection(fit: Fitted, tables: Tables) -> Charts:
    if len(strongest := tables["coefficients"][:-1][:_MOST_NAMED]):
        change = np.sign(strongest["mean"]) * strongest["importance"]
        table = pd.DataFrame({"x": strongest.index, "mean": change.to_numpy()})
        up = "Change in log units for one standard deviation"
        yield Chart("bars", "The strongest predictors", table, up)


def _regimes(fit: Fitted, tables: Tables) -> Charts:
    table = by_role(fit, tables["price_regimes"], x="regime").replace({"x": _REGIMES})
    yield Chart("intervals", "Elasticity by size of change", table, "Elasticity", reference=0)
    seen = np.nanquantile(np.abs(observed_changes(fit)), 0.99).clip(0.05, 0.5)
    curves = analysis.price_response(fit, np.linspace(-seen, seen, 31))
    curves = by_role(fit, curves.query("curve == 'response'"), x="change")
    yield Chart("lines", "Response to price", curves, "Change in log units", "Change in log price")


def _seasons(fit: Fitted, tables: Tables) -> Charts:
    table = by_role(fit, analysis.seasonal_profiles(fit), x="season")
    yield Chart("lines", "Seasons", table, "Effect on log units", "Season of the year", reference=0)


def _dynamics(fit: Fitted, tables: Tables) -> Charts:
    effects = tables["effects"]
    first = by_role(fit, effects.query("lag == 1"), x="impulse", split="response")
    yield Chart("heatmap", "Each row's response, a period later", first, "Effect", "Impulse")

    def named(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(split=table["impulse"] + " → " + table["response"])

    effects = named(effects)
    sizes = effects["mean"].abs().groupby(effects["split"]).sum()
    if not len(strongest := sizes[sizes > 0].nlargest(_MOST_NAMED).index):
        return
    by_store = effects[effects["split"].isin(strongest) & (effects["lag"] == 1)]
    by_store = by_store.assign(x=by_store["group"]).drop(columns="group")
    yield Chart("heatmap", "The strongest effects, store by store", by_store, "Effect")
    paths = named(analysis.impulse_responses(fit, 8)).query("step > 0")
    paths = by_role(fit, paths[paths["split"].isin(strongest[:_MOST_PATHS])], x="step")
    yield Chart("lines", "After a shock of one unit", paths, "Response", "Periods", reference=0)


_CHARTS = {
    "roi": _returns,
    "optimal_frequency": _frequencies,
    "effectiveness": _wear,
    "contributions": _contributions,
    "lift": _lift,
    "elasticities": _elasticities,
    "coefficients": _selection,
    "price_regimes": _regimes,
    "seasonal_evidence": _seasons,
    "effects": _dynamics,
}
