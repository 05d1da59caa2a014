"""What the report says about one fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torchdemand.analysis import PriceRules
from torchdemand.analysis.checks.review import check_fit
from torchdemand.analysis.draws import Fitted, price_column
from torchdemand.analysis.price.costs import Costs
from torchdemand.report.cautions import cautions, collecting, verdict
from torchdemand.report.changes import Changes, Record, data_of
from torchdemand.report.chart import Chart, categories
from torchdemand.report.decisions import Decisions
from torchdemand.report.finding_charts import finding_charts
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
    """All that the report says about one fit.

    Attributes:
        advice, findings, changes: sentences on what to do, what the fit found, and what is new.
        notes: cautions that are not among the checks.
        keys: the group's and the item's column, where there is one, with its labels.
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
    promotions: Mapping[str, Any] | None = None,
    last: Record | None = None,
) -> Section:
    checks, notes = check_fit(fit), list[str]()
    with collecting(notes):
        tables = main_tables(fit, main_lift(fit)) | {"checks": checks}
        charts = finding_charts(fit, tables)
    record, changes = Record.of(fit, tables), list[str]()
    comparison = None if last is None else Changes(record, last)  # so that it fails early

    plans = Decisions(fit)
    if "roi" in tables:
        plans.add_budget()
    if costs is not None or price_column(fit.model) is not None:
        plans.add_prices(costs, rules)
    if costs is not None and price_column(fit.model) is not None:
        plans.add_promotions(costs, promotions)
    record = replace(record, advice=plans.advice)
    said, charts = findings(fit, tables) + plans.found, plans.charts + charts
    title = next((title for name, title in _TITLES.items() if name in tables), "The model")
    tables = plans.tables | tables
    if comparison is not None:
        changes = comparison.sentences(plans.advice)
        tables, charts = {"changes": comparison.table} | tables, [comparison.chart(), *charts]

    panel, checked, state = fit.panel, cautions(checks), fit.result.diagnostics
    return Section(
        title=title,
        about=f"{type(fit.model).__name__} on {data_of(fit)}. Fit: {state.message}.",
        advice=plans.advice,
        findings=said,
        changes=changes,
        notes=[each for each in dict.fromkeys(notes + plans.notes) if each not in checked],
        converged=verdict(fit),
        tables=tables,
        charts=charts,
        scenarios=plans.scenarios,
        keys={"group": (panel.group, panel.groups), "item": (panel.item, panel.items)},
        categories=categories(fit),
        record=record,
    )
