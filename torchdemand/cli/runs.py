"""What the commands do: specs and saved fits in, folders of results out."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

from torchdemand import fitting, storage
from torchdemand.analysis.draws import price_column
from torchdemand.analysis.forecasting.forecast import plan_inputs
from torchdemand.cli.decisions import Policy, keep_policy, read_costs
from torchdemand.cli.imports import OWN_CLASS, Sources, import_on_worker, remedy
from torchdemand.cli.spec import Spec
from torchdemand.data import Panel, read_table
from torchdemand.data.cells import FLAGS
from torchdemand.data.dates import AmbiguousDatesError
from torchdemand.data.files import read_header
from torchdemand.data.header import matched, spelling
from torchdemand.errors import DataError, warn
from torchdemand.many import Fits, fit_many
from torchdemand.modules import Model
from torchdemand.report.cautions import cautions
from torchdemand.report.overview import main_figures, main_lift, main_tables, replacing
from torchdemand.report.page import write_page
from torchdemand.report.phrases import Tables
from torchdemand.report.section import Section, section
from torchdemand.report.tables import write_csv
from torchdemand.storage.codec import MissingClassError

_MOST_SECTIONS = 12


def fit_spec(spec: Spec, out: Path, data: Path | None = None, **options: Any) -> fitting.Fit:
    """Fit and save. The logs replace those of any earlier fit."""
    model = spec.build(spec.table(data))
    options = {"log_dir": out / "logs", "progress": sys.stderr.isatty()} | spec.fit | options
    if "checkpoint" in options and not options["resume"]:
        options["checkpoint"].unlink(missing_ok=True)
    earlier = list(Path(options["log_dir"]).glob("events.out.tfevents.*"))
    result = fitting.fit(model, model.panel, **options)
    with replacing(out, storage.MANIFEST):
        result.save(out)
    keep_policy(spec, out)
    for log in [] if options.get("resume") or "log_dir" in spec.fit else earlier:
        log.unlink()
    return result


def describe(fit: fitting.Fit) -> str:
    state = "converged" if fit.diagnostics.converged else "did NOT converge"
    model = f"{type(fit.model).__name__} on {fit.panel}"
    return f"{model}\n{fit.method} {state}: {fit.diagnostics.message}"


def write_results(fit: fitting.Fit, out: Path) -> Tables:
    tables = main_tables(fit, main_lift(fit))
    _write_tables(tables | {"summary": fit.summary()}, out)
    for name, figure in main_figures(fit).items():
        figure.savefig(out / f"{name}.png", dpi=110)
    for note in cautions(fit, tables):
        warn(note)
    return tables


def fit_by(
    spec: Spec, by: str, out: Path, data: Path | None, sources: Sources, **running: Any
) -> Fits:
    def build(rows: pd.DataFrame) -> Model:
        import_on_worker(sources)
        return spec.build(rows)

    frame = spec.table(data)
    options = {"progress": sys.stderr.isatty()} | spec.fit
    fits = fit_many(build, frame, spelling(frame, by) or by, out, **running, **options)
    for manifest in out.glob(f"*/{storage.MANIFEST}"):
        keep_policy(spec, manifest.parent)
    return fits


def load(folder: Path) -> fitting.Fit:
    try:
        return fitting.load(folder)
    except DataError as error:
        cause = error.__cause__
        if isinstance(cause, MissingClassError) and (own := OWN_CLASS.search(str(cause))):
            raise DataError(f"{folder} uses the class {own[0]}. {remedy(own[0])}") from error
        raise


def predictions(folder: Path, data: Path, level: float, reading: dict[str, Any]) -> pd.DataFrame:
    fit = load(folder)
    needed = list(dict.fromkeys([*fit.panel.keys, *fit.model.columns]))
    return fit.predict(_read_rows(data, fit.panel, needed, reading), level)


def forecasts(
    folder: Path, plan: Path | None, reading: dict[str, Any], **options: Any
) -> pd.DataFrame:
    fit = load(folder)
    return fit.forecast(plan=read_plan(plan, fit, reading), **options)


def read_plan(path: Path | None, fit: fitting.Fit, reading: dict[str, Any]) -> pd.DataFrame | None:
    if path is None:
        return None
    # A plan may lack any column, and `read_table` refuses to be told of one that is absent.
    known = [*fit.panel.keys, *plan_inputs(fit), *fit.model.targets]
    header = matched(read_header(path, reading), known)
    given = [name for name in known if name in header]
    return _read_rows(path, fit.panel, given, reading)


def _read_rows(
    data: Path, panel: Panel, needed: list[str], reading: dict[str, Any]
) -> pd.DataFrame:
    """A table whose `needed` columns are named and typed as in the training data."""
    labels = [name for name in needed if panel.column(name).dtype.kind == "O"]
    dates = [panel.time] * (panel.time in needed and panel.timeline.unit != "number")
    try:
        frame = read_table(data, **reading, text=labels, dates=dates)
    except AmbiguousDatesError:
        # A few dates rarely show their own order, but the training calendar does.
        frame = read_table(data, **reading, text=[*labels, *dates])
    frame = matched(frame, needed)
    for name in (name for name in needed if name in frame and name not in labels):
        flags = frame[name].astype(str).str.lower().map(FLAGS)
        if flags.notna().equals(frame[name].notna()):  # a lone N was left as text
            frame[name] = flags
    return frame


def saved_fits(folder: Path) -> list[Path]:
    """The folder if it holds a fit, and otherwise its subfolders that do."""
    places = [each.parent for each in sorted(folder.glob(f"*/{storage.MANIFEST}"))]
    places = [folder] if (folder / storage.MANIFEST).exists() or not places else places
    if len(places) > _MOST_SECTIONS:
        raise ValueError(
            f"{folder} holds {len(places)} fits, too many for a page. Name one's folder."
        )
    return places


def report(
    places: list[Path],
    out: Path,
    costs: Path | None,
    reading: dict[str, Any] | None = None,
    spec: Path | None = None,
) -> dict[str, Section]:
    """Write one page on these saved fits, and each one's tables beside it."""
    sections = {}
    for place in places:
        fit = load(place)
        known = read_costs(costs, fit, reading or {}) if price_column(fit.model) else None
        policy = Policy.of(place, spec)
        sections[place.name] = section(fit, known, policy.rules, policy.promotions)
        _write_tables(sections[place.name].tables, place)
    write_page(out, sections)
    return sections


def _write_tables(tables: Tables, out: Path) -> None:
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv")
