"""What the report says about one fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchdemand.analysis import PriceRules
from torchdemand.analysis.checks.review import check_fit
from torchdemand.analysis.draws import Fitted, price_column
from torchdemand.analysis.fitted import is_judged
from torchdemand.analysis.price.demand import price_system
from torchdemand.data.arguments import Names
from torchdemand.report.cautions import cautions, collecting
from torchdemand.report.changes import Changes, Record
from torchdemand.report.charts.description import categories
from torchdemand.report.charts.page import finding_charts
from torchdemand.report.decisions import Decisions
from torchdemand.report.experiment import sections_of
from torchdemand.report.findings import findings
from torchdemand.report.money import Money
from torchdemand.report.overview import main_lift, main_tables

_TITLES = {
    "roi": "Advertising",
    "coefficients": "Promotions and other drivers",
    "substitutes": "Prices",
    "price_regimes": "Large and small price changes",
    "effects": "Effects on later periods",
    "elasticities": "Prices",
}


class Section:
    """The sentences, tables, charts and sliders for one fit.

    The arguments are `Fit.report`'s, with `last` as `previous`.

    Attributes:
        advice, findings, changes: sentences on what to do, what the fit found, and what is new.
        notes: cautions that are not among the checks.
        converged: None if the user trained the model, so that nothing checked it.
        categories: each item's category, for the page's filter.
        experiments: a further section for each measured test that the model was given.
        record: the estimates that a later report can be compared with.
    """

    def __init__(
        self,
        fit: Fitted,
        money: Money,
        rules: PriceRules | None = None,
        promotions: Mapping[str, Any] | Names = None,
        last: Record | None = None,
    ) -> None:
        checks, notes = check_fit(fit), list[str]()
        with collecting(notes):
            tables = main_tables(fit, main_lift(fit)) | {"checks": checks}
            charts = finding_charts(fit, tables)
        record = Record.of(fit, tables)
        # Compare now, so that a wrong `last` raises its error before the slow optimisations.
        comparison = None if last is None else Changes(record, last)

        plans = Decisions(fit, money)
        if "roi" in tables:
            plans.add_budget()
        plans.add_prices(rules)
        if money.costs is not None and price_column(fit.model) is not None:
            plans.add_promotions(promotions)
        if price_system(fit.model) is not None:
            plans.add_range()

        diagnostics, check_messages = fit.result.diagnostics, cautions(checks)
        self.title = next((title for name, title in _TITLES.items() if name in tables), "The model")
        self.about = f"{type(fit.model).__name__} on {record.data}. Fit: {diagnostics.message}."
        self.converged = diagnostics.converged if is_judged(fit) else None
        self.panel, self.categories = fit.panel, categories(fit)
        self.advice, self.scenarios = plans.advice, plans.scenarios
        handled = checks.query("check == 'terms' and status == 'pass'")["message"]
        self.findings = findings(fit, tables) + plans.findings + list(handled)
        self.notes = [x for x in dict.fromkeys(notes + plans.notes) if x not in check_messages]
        self.tables, self.charts = plans.tables | tables, plans.charts + charts
        self.record = replace(record, advice=plans.advice)
        self.changes: list[str] = []
        self.experiments = sections_of(fit.model)
        if comparison is not None:
            self.changes = comparison.sentences(plans.advice)
            self.tables = {"changes": comparison.table} | self.tables
            self.charts.insert(0, comparison.chart())
