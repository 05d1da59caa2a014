"""What the commands do: specs and saved fits in, folders of results out."""

import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from torchdemand import fitting, storage
from torchdemand.analysis.checks.review import check_data
from torchdemand.analysis.draws import price_column
from torchdemand.cli.decisions import Policy, save_policy
from torchdemand.cli.imports import USER_CLASS, Sources, import_on_worker, remedy
from torchdemand.cli.reading import read_costs, read_plan, read_rows, save_read_options
from torchdemand.cli.spec import Spec
from torchdemand.core.files import remove
from torchdemand.data.column_names import find_column
from torchdemand.errors import DataError, DataWarning, warn
from torchdemand.many import Fits, fit_many
from torchdemand.modules import Model
from torchdemand.report.cautions import cautions
from torchdemand.report.changes import Record
from torchdemand.report.overview import main_figures, main_lift, main_tables, replacing
from torchdemand.report.page import write_page
from torchdemand.report.phrases import Tables
from torchdemand.report.section import Section, section
from torchdemand.report.tables import write_csv
from torchdemand.storage.codec import MissingClassError

_MOST_SECTIONS = 12
_ALREADY_WARNED_OF = ["convergence", "terms", "uncertainty", "model_notes"]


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
    save_policy(spec, out)
    save_read_options(spec, out)
    for log in [] if options.get("resume") or "log_dir" in spec.fit else earlier:
        remove(log)
    return result


def describe(fit: fitting.Fit) -> str:
    state = "converged" if fit.diagnostics.converged else "did NOT converge"
    model = f"{type(fit.model).__name__} on {fit.panel}"
    return f"{model}\n{fit.method} {state}: {fit.diagnostics.message}"


def write_results(fit: fitting.Fit, out: Path) -> Tables:
    tables = main_tables(fit, main_lift(fit))
    checks = fit.check()
    _write_tables(tables | {"summary": fit.summary(), "checks": checks}, out)
    for name, figure in main_figures(fit).items():
        figure.savefig(out / f"{name}.png", dpi=110)
    for note in cautions(checks[~checks["check"].isin(_ALREADY_WARNED_OF)]):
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
    fits = fit_many(build, frame, find_column(frame, by) or by, out, **running, **options)
    for manifest in out.glob(f"*/{storage.MANIFEST}"):
        save_policy(spec, manifest.parent)
        save_read_options(spec, manifest.parent)
    return fits


def load(folder: Path) -> fitting.Fit:
    try:
        return fitting.load(folder)
    except DataError as error:
        cause = error.__cause__
        if isinstance(cause, MissingClassError) and (own := USER_CLASS.search(str(cause))):
            raise DataError(f"{folder} uses the class {own[0]}. {remedy(own[0])}") from error
        raise


def checks(source: Path, data: Path | None, **refits: Any) -> pd.DataFrame:
    """The table of checks, for a spec's data or for a saved fit."""
    if source.is_dir():
        return load(source).check(**refits)
    spec = Spec.read(source)
    frame = spec.table(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the table of checks reports them
        return check_data(spec.build(frame))


def predictions(folder: Path, data: Path, level: float, reading: dict[str, Any]) -> pd.DataFrame:
    fit = load(folder)
    return fit.predict(read_rows(data, fit, folder, reading), level)


def forecasts(
    folder: Path, plan: Path | None, reading: dict[str, Any], **options: Any
) -> pd.DataFrame:
    fit = load(folder)
    return fit.forecast(plan=read_plan(plan, fit, folder, reading), **options)


def saved_fits(folder: Path) -> list[Path]:
    """The folder if it holds a fit, and otherwise its subfolders that do."""
    places = [each.parent for each in sorted(folder.glob(f"*/{storage.MANIFEST}"))]
    places = [folder] if (folder / storage.MANIFEST).exists() or not places else places
    if len(places) > _MOST_SECTIONS:
        raise ValueError(
            f"{folder} holds {len(places)} fits, too many for a page. Name one fit's folder."
        )
    return places


def report(
    places: list[Path],
    out: Path,
    costs: Path | None,
    reading: dict[str, Any] | None = None,
    spec: Path | None = None,
    previous: Path | None = None,
) -> dict[str, Section]:
    """Write one page on these saved fits, and each one's tables beside it."""
    sections = {}
    for place in places:
        fit = load(place)
        known = read_costs(costs, fit, place, reading or {}) if price_column(fit.model) else None
        policy = Policy.of(place, spec)
        last = None if previous is None else _previous_record(previous, place.name)
        sections[place.name] = section(fit, known, policy.rules, policy.promotions, last)
        _write_tables(sections[place.name].tables, place)
    write_page(out, sections)
    return sections


def _previous_record(previous: Path, name: str) -> Record:
    """An earlier fit's results, from its report, its folder, or the subfolder `name`."""
    if previous.is_file():
        return fitting.record_of(previous, name)
    return Record.of(load(previous if (previous / storage.MANIFEST).exists() else previous / name))


def _write_tables(tables: Tables, out: Path) -> None:
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv")
