"""The report: one HTML file that needs nothing else."""

from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from torchdemand.analysis.display import number
from torchdemand.core.files import write_atomically
from torchdemand.report.cautions import NOT_AN_EXPERIMENT, summary
from torchdemand.report.packing import Json, as_script_text, json_value, packed_table
from torchdemand.report.section import Section
from torchdemand.report.tables import index_as_columns

_SHOWN_ROWS = 25
_EMBEDDED_CELLS = 100_000  # of one table
_SCRIPTS = ["data", "filters", "tables", "charts", "bend", "surfaces", "totals", "sliders", "page"]


def write_page(path: Path, fitted: Mapping[str, Any]) -> None:
    """Write the report. A section's key is shown before its title if two titles are the same."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters |= {"preview": _preview, "heading": _heading, "summary": summary}
    sections = dict(fitted)
    for label, each in fitted.items():
        tests = enumerate(getattr(each, "experiments", ()), 1)
        sections |= {f"{label} {number}".strip(): test for number, test in tests}
    records = {label: each.record.packed() for label, each in fitted.items() if each.record}
    distinct = len({each.title for each in sections.values()}) == len(sections)
    titled = {s.title if distinct else f"{label}: {s.title}": s for label, s in sections.items()}
    page = environment.from_string(_asset("page.html")).render(
        sections=titled,
        not_an_experiment=NOT_AN_EXPERIMENT,
        models=len(records),
        style=_asset("page.css"),
        records=as_script_text(records),
        data=as_script_text([_packed(each) for each in sections.values()]),
        plotly=files("plotly").joinpath("package_data", "plotly.min.js").read_text("utf-8"),
        script="\n".join(_asset(f"{name}.js") for name in _SCRIPTS),
    )
    write_atomically(path, page.encode())


def _asset(name: str) -> str:
    return files(__package__).joinpath("assets", name).read_text("utf-8")


def _heading(name: str) -> str:
    return name.replace("_", " ").capitalize().replace("Roi", "ROI").replace(" roi", " ROI")


def _packed(part: Section) -> Json:
    keys: dict[str, Any] = dict.fromkeys(["group", "item"], (None, [None]))
    if (panel := part.panel) is not None:
        keys = {"group": (panel.group, panel.groups), "item": (panel.item, panel.items)}
    return {
        "keys": {
            role: {"column": column, "labels": [json_value(each) for each in labels]}
            for role, (column, labels) in keys.items()
        },
        "categories": [json_value(part.categories.get(each)) for each in keys["item"][1]],
        "tables": [packed_table(_embedded(each)) for each in part.tables.values()],
        "charts": [each.packed(part.categories) for each in part.charts],
        "scenarios": [each.packed() for each in part.scenarios],
    }


def _embedded(table: pd.DataFrame) -> pd.DataFrame:
    """The part of a table that the page holds: no empty columns, and a limited number of cells."""
    table = index_as_columns(table)
    table = table.dropna(axis=1, how="all") if len(table) else table
    return table[: _EMBEDDED_CELLS // max(table.shape[1], 1)]


def _preview(table: pd.DataFrame) -> dict[str, Any]:
    """A table's first rows as text, which a reader sees even where scripts are blocked."""
    embedded = _embedded(table)

    def text(cell: Any) -> Any:
        shown = number if isinstance(cell, float) else json_value
        return "" if pd.isna(cell) else shown(cell)

    return {
        "columns": list(embedded.columns),
        "rows": [list(map(text, row)) for row in embedded[:_SHOWN_ROWS].to_numpy(object)],
        "numeric": [dtype.kind in "fiu" for dtype in embedded.dtypes],
        "count": len(table),
        "embedded": len(embedded),
    }
