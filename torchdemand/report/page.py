"""The report: one HTML file that needs nothing else."""

import base64
import io
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from torchdemand.core.files import write_atomically
from torchdemand.report.cautions import NOT_AN_EXPERIMENT
from torchdemand.report.section import Section
from torchdemand.report.tables import csv_bytes, flat, number

_SHOWN_ROWS = 25
_EMBEDDED_ROWS = 20_000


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
    table = flat(table)
    whole = table.dropna(axis=1, how="all") if len(table) else table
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
        "csv": base64.b64encode(csv_bytes(table)).decode() if small else None,
    }
