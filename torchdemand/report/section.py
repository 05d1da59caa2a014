"""What the report says about one fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torchdemand.analysis import PriceRules
from torchdemand.analysis.checks.review import check_fit
from torchdemand.analysis.draws import Fitted, price_column
from torchdemand.analysis.price.costs import Costs
from torchdemand.data.arguments import Names
from torchdemand.report.cautions import cautions, collecting, has_converged
from torchdemand.report.changes import Changes, Record, data_of
from torchdemand.report.charts.description import Chart, categories
from torchdemand.report.charts.page import finding_charts
from torchdemand.report.decisions import Decisions
from torchdemand.report.findings import findings
from torchdemand.report.overview import main_lift, main_tables
from torchdemand.report.phrases import Tables
from torchdemand.report.what_if.scenario import Scenario

_TITLES = {
    "roi": "Advertising",
    "coefficients": "Promotions and other drivers",
    "substitutes": "Prices",
    "price_regimes": "Large and small price changes",
    "effects": "Effects on later periods",
    "elasticities": "Prices",
}


@dataclass(frozen=True)
class Section:
    """The sentences, tables, charts and sliders for one fit.

    Attributes:
        advice, findings, changes: sentences on what to do, what the fit found, and what is new.
        notes: cautions that are not among the checks.
        converged: None if the user trained the model, so that nothing check_messages it.
        keys: for "group" and "item", the panel's column, if it has one, and its labels.
        categories: each item's category, for the page's filter.
        record: the estimates that a later report can be compared with.
    """

    title: str
    about: str
    advice: list[str]
    findings: list[str]
    changes: list[str]
    notes: list[str]
    converged: bool | None
    tables: Tables
    charts: list[Chart]
    scenarios: list[Scenario]
    keys: dict[str, tuple[str | None, list]]
    categories: dict
    record: Record


def section(
    fit: Fitted,
    costs: Costs | None = None,
    rules: PriceRules | None = None,
    promotions: Mapping[str, Any] | Names = None,
    last: Record | None = None,
) -> Section:
    """Run the analyses and plans. The arguments are `Fit.report`'s, with `last` as `previous`."""
    checks, notes = check_fit(fit), list[str]()
    with collecting(notes):
        tables = main_tables(fit, main_lift(fit)) | {"checks": checks}
        charts = finding_charts(fit, tables)
    record, changes = Record.of(fit, tables), list[str]()
    # Compare now, so that a wrong `last` raises its error before the slow optimisations.
    comparison = None if last is None else Changes(record, last)

    plans = Decisions(fit)
    if "roi" in tables:
        plans.add_budget()
    if costs is not None or price_column(fit.model) is not None:
        plans.add_prices(costs, rules)
    if costs is not None and price_column(fit.model) is not None:
        plans.add_promotions(costs, promotions)
    record = replace(record, advice=plans.advice)
    sentences, charts = findings(fit, tables) + plans.findings, plans.charts + charts
    title = next((title for name, title in _TITLES.items() if name in tables), "The model")
    tables = plans.tables | tables
    if comparison is not None:
        changes = comparison.sentences(plans.advice)
        tables, charts = {"changes": comparison.table} | tables, [comparison.chart(), *charts]

    panel, check_messages, diagnostics = fit.panel, cautions(checks), fit.result.diagnostics
    return Section(
        title=title,
        about=f"{type(fit.model).__name__} on {data_of(fit)}. Fit: {diagnostics.message}.",
        advice=plans.advice,
        findings=sentences,
        changes=changes,
        notes=[each for each in dict.fromkeys(notes + plans.notes) if each not in check_messages],
        converged=has_converged(fit),
        tables=tables,
        charts=charts,
        scenarios=plans.scenarios,
        keys={"group": (panel.group, panel.groups), "item": (panel.item, panel.items)},
        categories=categories(fit),
        record=record,
    )
