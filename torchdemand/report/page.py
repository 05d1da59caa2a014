"""The report: one HTML file that needs nothing else."""

import base64
import io
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from torchdemand import analysis
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.future import NoPlanError
from torchdemand.analysis.pricing import Costs
from torchdemand.core.files import write_atomically
from torchdemand.report.cautions import NOT_AN_EXPERIMENT, about_the_run, cautions, collecting
from torchdemand.report.decision_plots import plot_budget, plot_prices
from torchdemand.report.findings import Tables, budget_advice, findings, names, price_advice
from torchdemand.report.overview import FIGURES, main_figures, main_tables
from torchdemand.report.sparse_plots import plot_lift
from torchdemand.report.tables import csv_bytes, flat, number

_SHOWN_ROWS = 25
_EMBEDDED_ROWS = 20_000
_PERIODS = 13
_AVERAGE_CHANGE = 0.02
_TITLES = {
    "roi": "Advertising",
    "coefficients": "Promotions and other drivers",
    "substitutes": "Prices",
    "price_regimes": "Large and small price changes",
    "effects": "Effects on later periods",
}


@dataclass(frozen=True)
class Section:
    """All that the report says about one fit."""

    title: str
    about: str
    findings: list[str]
    cautions: list[str]
    converged: bool
    tables: Tables
    figures: dict[str, Figure]


def section(fit: Fitted, costs: Costs | None = None) -> Section:
    notes, figures = about_the_run(fit), main_figures(fit)
    with collecting(notes):
        lift = analysis.promotion_lift(fit) if getattr(fit.model, "promotion", None) else None
        tables = main_tables(fit, lift)
    said, notes = findings(fit, tables), notes + cautions(fit, tables)
    if lift is not None:
        figures = {"lift": plot_lift(lift)} | figures
    if "roi" in tables:
        # Some compositions have no budget to optimise, and the rest of the report still holds.
        with collecting(notes), suppress(NoPlanError):
            budget = analysis.optimize_budget(fit, periods=_PERIODS)
            said.append(budget_advice(fit, budget, _PERIODS))
            tables = {"advised_budget": budget.allocation} | tables
            figures = {"budget": plot_budget(budget)} | figures
    if costs is not None and "elasticities" in tables and fit.model.memory == 0:
        with collecting(notes):
            prices = analysis.optimize_prices(fit, costs, max_average_change=_AVERAGE_CHANGE)
        said.append(
            f"{price_advice(prices)} The average price moves by {_AVERAGE_CHANGE:.0%} at most."
        )
        if len(ended := prices.prices["item"][prices.prices["bound"] != ""]):
            notes.append(
                f"The advised prices of {names(ended)} are at the edge of those seen. Going "
                "further would be extrapolation."
            )
        tables, figures = (
            {"advised_prices": prices.prices} | tables,
            {"prices": plot_prices(prices)} | figures,
        )
    figures["fit"] = figures.pop("fit")
    state, panel = fit._result.diagnostics, fit.panel
    about = (
        f"{type(fit.model).__name__} on {panel.shape[0]:,} series, from {panel.timeline.label(0)} "
        f"to {panel.timeline.label(panel.shape[1] - 1)}. Fit: {state.message}."
    )
    title = next((title for name, title in _TITLES.items() if name in tables), "The model")
    return Section(title, about, said, list(dict.fromkeys(notes)), state.converged, tables, figures)


def write_page(path: Path, sections: Mapping[str, Section]) -> None:
    """`sections` are by a label, which is shown where titles alone would not tell them apart."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters |= {"image": _image, "view": _view, "heading": _heading}
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    distinct = len({each.title for each in sections.values()}) == len(sections)
    titled = {s.title if distinct else f"{label}: {s.title}": s for label, s in sections.items()}
    write_atomically(path, template.render(sections=titled, general=NOT_AN_EXPERIMENT).encode())


def remove_results(folder: Path) -> None:
    """Remove the tables, plots and page that were made from a fit which has been replaced."""
    tables = [*analysis.__all__, "summary", "advised_budget", "advised_prices"]
    tables += ["lift", "lift_drivers", "lift_by_group", "lift_by_item"]
    for name in [
        "report.html",
        *(f"{name}.csv" for name in tables),
        *(f"{name}.png" for name in FIGURES),
    ]:
        (folder / name).unlink(missing_ok=True)


def _heading(name: str) -> str:
    return name.replace("_", " ").capitalize().replace("Roi", "ROI").replace(" roi", " ROI")


def _image(figure: Figure) -> dict[str, Any]:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return {
        "data": base64.b64encode(buffer.getvalue()).decode(),
        "width": round(90 * figure.get_figwidth()),
    }


def _view(table: pd.DataFrame) -> dict[str, Any]:
    whole = flat(table).dropna(axis=1, how="all") if len(table) else flat(table)
    shown = whole[:_SHOWN_ROWS].astype(object)
    small = len(table) <= _EMBEDDED_ROWS
    return {
        "columns": list(whole.columns),
        "rows": [
            [("" if pd.isna(x) else number(x) if isinstance(x, float) else x) for x in row]
            for row in shown.itertuples(index=False)
        ],
        "numeric": [dtype.kind in "fiu" for dtype in whole.dtypes],
        "count": len(table),
        "csv": base64.b64encode(csv_bytes(flat(table))).decode() if small else None,
    }
