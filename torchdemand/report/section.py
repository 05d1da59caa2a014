"""What the report says about one fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from torchdemand.analysis import PriceRules
from torchdemand.analysis.checks.review import check_fit
from torchdemand.analysis.draws import Fitted, price_column
from torchdemand.analysis.price.costs import Costs
from torchdemand.report.cautions import cautions, collecting, verdict
from torchdemand.report.decisions import Decisions
from torchdemand.report.findings import findings
from torchdemand.report.overview import main_figures, main_lift, main_tables
from torchdemand.report.phrases import Tables
from torchdemand.report.sparse_plots import plot_lift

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
    """All that the report says about one fit."""

    title: str
    about: str
    findings: list[str]
    cautions: list[str]
    converged: bool | None
    tables: Tables
    figures: dict[str, Figure]


def section(
    fit: Fitted,
    costs: Costs | None = None,
    rules: PriceRules | None = None,
    promotions: Mapping[str, Any] | None = None,
) -> Section:
    checks, figures = check_fit(fit), main_figures(fit)
    notes = cautions(checks)
    with collecting(notes):
        lift = main_lift(fit)
        tables = main_tables(fit, lift)
    said, tables = findings(fit, tables), tables | {"checks": checks}
    if lift is not None:
        figures = {"lift": plot_lift(lift)} | figures
    plans = Decisions(fit)
    if "roi" in tables:
        plans.add_budget()
    if costs is not None:
        plans.add_prices(costs, rules)
        if price_column(fit.model) is not None:
            plans.add_promotions(costs, promotions)
    said, notes = said + plans.said, notes + plans.notes
    tables, figures = plans.tables | tables, plans.figures | figures
    figures["fit"] = figures.pop("fit")
    state, panel = fit._result.diagnostics, fit.panel
    about = (
        f"{type(fit.model).__name__} on {panel.shape[0]:,} series, from {panel.timeline.label(0)} "
        f"to {panel.timeline.label(panel.shape[1] - 1)}. Fit: {state.message}."
    )
    title = next((title for name, title in _TITLES.items() if name in tables), "The model")
    return Section(title, about, said, list(dict.fromkeys(notes)), verdict(fit), tables, figures)
