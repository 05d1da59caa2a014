"""What the commands do: specs and saved fits in, folders of results out."""

import io
import sys
import warnings
from pathlib import Path
from typing import Any

import click
import pandas as pd

from torchdemand import fitting
from torchdemand.analysis.checks.review import check_data
from torchdemand.analysis.draws import price_column
from torchdemand.cli.imports import Sources, import_on_worker
from torchdemand.cli.saved_fit import SavedFit, save_settings
from torchdemand.cli.spec import Spec
from torchdemand.core.files import remove, write_atomically
from torchdemand.data import Combined
from torchdemand.data.column_names import find_column
from torchdemand.errors import DataWarning, warn
from torchdemand.many import fit_many
from torchdemand.modules import Model
from torchdemand.report.cautions import cautions
from torchdemand.report.changes import Record
from torchdemand.report.money import Money
from torchdemand.report.overview import headlines, main_figures, main_lift, main_tables, replacing
from torchdemand.report.page import write_page
from torchdemand.report.phrases import Tables
from torchdemand.report.section import Section
from torchdemand.report.tables import as_text, write_csv
from torchdemand.storage.folder import MANIFEST

_MOST_SECTIONS = 12
_ALREADY_WARNED_OF = ["convergence", "terms", "uncertainty", "model_notes"]


def fit_spec(spec: Spec, out: Path, data: Path | None = None, **options: Any) -> fitting.Fit:
    """Fit, save, and say whether the fit converged. The logs replace those of any earlier fit."""
    model = spec.build(spec.table(data))
    options = {"log_dir": out / "logs", "progress": sys.stderr.isatty()} | spec.fit | options
    if "checkpoint" in options and not options["resume"]:
        options["checkpoint"].unlink(missing_ok=True)
    earlier = list(Path(options["log_dir"]).glob("events.out.tfevents.*"))
    result = fitting.fit(model, model.panel, **options)
    with replacing(out, MANIFEST):
        result.save(out)
    save_settings(spec, out)
    if spec.combined is not None:
        write_reconciliation(spec.combined, out)
    for log in [] if options.get("resume") or "log_dir" in spec.fit else earlier:
        remove(log)
    state = "converged" if result.diagnostics.converged else "did NOT converge"
    click.echo(f"{type(result.model).__name__} on {result.panel}")
    click.echo(f"{result.method} {state}: {result.diagnostics.message}")
    return result


def write_reconciliation(combined: Combined, out: Path) -> None:
    write_tables({"export_totals": combined.totals, "left_out": combined.left_out}, out)


def write_results(fit: fitting.Fit, out: Path) -> None:
    """Write the main tables and figures, and print the headline tables."""
    tables = main_tables(fit, main_lift(fit))
    checks = fit.check()
    write_tables(tables | {"summary": fit.summary(), "checks": checks}, out)
    for name, figure in main_figures(fit).items():
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=110)
        write_atomically(out / f"{name}.png", image.getvalue())
    for note in cautions(checks[~checks["check"].isin(_ALREADY_WARNED_OF)]):
        warn(note)
    for title, table in headlines(tables).items():
        click.echo(f"\n{title}\n{as_text(table)}")
    click.echo(f"\nSaved to {out}")


def fit_by(
    spec: Spec, by: str, out: Path, data: Path | None, sources: Sources, **running: Any
) -> None:
    def build(rows: pd.DataFrame) -> Model:
        import_on_worker(sources)
        return spec.build(rows)

    frame = spec.table(data)
    options = {"progress": sys.stderr.isatty()} | spec.fit
    fits = fit_many(build, frame, find_column(frame, by) or by, out, **running, **options)
    for manifest in out.glob(f"*/{MANIFEST}"):
        save_settings(spec, manifest.parent)
    counts = fits.status["status"].value_counts()
    tally = ", ".join(f"{count} {name}" for name, count in counts.items())
    click.echo(f"{tally}. See {out / 'status.csv'}")
    if failed := counts.get("failed"):
        raise click.ClickException(f"{failed} fit(s) failed. A rerun tries only those.")


def checks(source: Path, data: Path | None, **refits: Any) -> pd.DataFrame:
    """The table of checks, for a spec's data or for a saved fit."""
    if source.is_dir():
        return SavedFit.load(source).fit.check(**refits)
    spec = Spec.read(source)
    frame = spec.table(data)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the table reports them
        return check_data(spec.build(frame))


def saved_fits(folder: Path) -> list[Path]:
    """The folder if it holds a fit, and otherwise its subfolders that do."""
    places = [each.parent for each in sorted(folder.glob(f"*/{MANIFEST}"))]
    places = [folder] if (folder / MANIFEST).exists() or not places else places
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
    **more: Any,
) -> dict[str, Section]:
    """Write one page on these saved fits, and each one's tables beside it.

    `more` are the further arguments of `SavedFit.read_money`.
    """
    sections = {}
    for place in places:
        saved = SavedFit.load(place, reading)
        known = saved.read_money(costs, **more) if price_column(saved.fit.model) else Money()
        rules, promotions = saved.decisions(spec)
        last = None if previous is None else _previous_record(previous, place.name)
        sections[place.name] = Section(saved.fit, known, rules, promotions, last)
        write_tables(sections[place.name].tables, place)
    write_page(out, sections)
    return sections


def _previous_record(previous: Path, name: str) -> Record:
    """An earlier fit's results, from its report, its folder, or the subfolder `name`."""
    if previous.is_file():
        return fitting.record_of(previous, name)
    folder = previous if (previous / MANIFEST).exists() else previous / name
    return Record.of(SavedFit.load(folder).fit)


def write_tables(tables: Tables, out: Path) -> None:
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv")
