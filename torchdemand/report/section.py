"""What the report says about one fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from matplotlib.figure import Figure

from torchdemand import analysis
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.future import NoPlanError
from torchdemand.analysis.price.costs import Costs
from torchdemand.report.cautions import about_the_run, cautions, collecting, verdict
from torchdemand.report.decision_plots import plot_budget, plot_prices
from torchdemand.report.findings import Tables, budget_advice, findings, names, price_advice
from torchdemand.report.overview import main_figures, main_lift, main_tables
from torchdemand.report.sparse_plots import plot_lift

_PERIODS = 13
_AVERAGE_CHANGE = 0.02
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


def section(fit: Fitted, costs: Costs | None = None) -> Section:
    notes, figures = about_the_run(fit), main_figures(fit)
    with collecting(notes):
        lift = main_lift(fit)
        tables = main_tables(fit, lift)
    said, notes = findings(fit, tables), notes + cautions(fit, tables)
    if lift is not None:
        figures = {"lift": plot_lift(lift)} | figures
    if "roi" in tables:
        with _planning("budget", notes):
            budget = analysis.optimize_budget(fit, periods=_PERIODS)
            said.append(budget_advice(fit, budget, _PERIODS))
            tables = {"advised_budget": budget.allocation} | tables
            figures = {"budget": plot_budget(budget)} | figures
    if costs is not None:
        with _planning("price", notes):
            prices = analysis.optimize_prices(fit, costs, max_average_change=_AVERAGE_CHANGE)
            limit = f"The average price moves by {_AVERAGE_CHANGE:.0%} at most."
            said.append(f"{price_advice(prices)} {limit}")
            if len(ended := prices.prices["item"][prices.prices["bound"] != ""]):
                notes.append(
                    f"The advised prices of {names(ended)} are at the edge of those seen. Going "
                    "further would be extrapolation."
                )
            tables = {"advised_prices": prices.prices} | tables
            figures = {"prices": plot_prices(prices)} | figures
    figures["fit"] = figures.pop("fit")
    state, panel = fit._result.diagnostics, fit.panel
    about = (
        f"{type(fit.model).__name__} on {panel.shape[0]:,} series, from {panel.timeline.label(0)} "
        f"to {panel.timeline.label(panel.shape[1] - 1)}. Fit: {state.message}."
    )
    title = next((title for name, title in _TITLES.items() if name in tables), "The model")
    return Section(title, about, said, list(dict.fromkeys(notes)), verdict(fit), tables, figures)


@contextmanager
def _planning(kind: str, notes: list[str]) -> Iterator[None]:
    """Some compositions have no plan to optimise, and the rest of the report still holds."""
    with collecting(notes):
        try:
            yield
        except NoPlanError as error:
            notes.append(f"There is no {kind} advice. {error}")
