"""The command line. Heavy imports wait inside the commands, so that help is instant."""

import os
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    import pandas as pd

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_FOLDER = click.Path(file_okay=False, path_type=Path)
_force = click.option("--force", is_flag=True, help="Replace an existing result.")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="torchdemand")
def commands() -> None:
    """Retail demand and marketing response models."""


@commands.command()
@click.option("--out", type=_FOLDER, help="Keep the data, spec, fit and logs in this folder.")
@_force
def demo(out: Path | None, force: bool) -> None:
    """Fit a simulated retailer, and print ROI per channel beside the truth."""
    if out is not None:
        _refuse_to_overwrite(out, force)
    from torchdemand.demo import write_inputs
    from torchdemand.report.tables import as_text

    with tempfile.TemporaryDirectory() as scratch:
        folder = out or Path(scratch)
        spec, truth = write_inputs(folder)
        (table,) = _fit_and_save(spec, folder, None).values()
    click.echo("\nROI per channel: sales per unit of spend, with 90% intervals")
    click.echo(as_text(table.assign(truth=truth)))
    if out is not None:
        click.echo(f"\nSaved to {out}. For the logs: tensorboard --logdir {out / 'logs'}")


@commands.command()
@click.argument("spec", type=_FILE)
@click.option("--out", type=_FOLDER, required=True, help="The folder for the fit, tables and logs.")
@click.option("--data", type=_FILE, help="A table to fit in place of the spec's.")
@_force
def fit(spec: Path, out: Path, data: Path | None, force: bool) -> None:
    """Fit the model that the TOML file SPEC describes."""
    _refuse_to_overwrite(out, force)
    from torchdemand.report.tables import as_text

    for title, table in _fit_and_save(spec, out, data).items():
        click.echo(f"\n{title}\n{as_text(table)}")
    click.echo(f"\nSaved to {out}")


@commands.command()
@click.argument("folder", metavar="DIR", type=_FOLDER)
@click.option("--data", type=_FILE, required=True, help="The rows to predict.")
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help="The CSV file to write.",
)
@click.option("--level", default=0.9, show_default=True, help="The interval's probability.")
@_force
def predict(folder: Path, data: Path, out: Path, level: float, force: bool) -> None:
    """Predict a table's rows from the fit saved in DIR."""
    if out.suffix.lower() in (".xlsx", ".parquet", ".gz", ".tsv"):
        raise click.ClickException(f"Predictions are written as CSV, so {out} should end in .csv.")
    _refuse_to_overwrite(out, force)
    from torchdemand.data import read_table
    from torchdemand.fitting import load
    from torchdemand.report.tables import write_csv

    table = load(folder).predict(read_table(data), level)
    write_csv(table, out, index=False)
    click.echo(f"Wrote {len(table)} predictions to {out}")


def _fit_and_save(path: Path, out: Path, data: Path | None) -> dict[str, "pd.DataFrame"]:
    """Returns the tables to print, by title."""
    from torchdemand import fitting
    from torchdemand.report.overview import cautions, headlines, main_figures, main_tables
    from torchdemand.report.tables import write_csv
    from torchdemand.spec import Spec

    spec = Spec.read(path)
    model, panel = spec.build(data)
    earlier_logs = list((out / "logs").glob("events.out.tfevents.*"))
    options: dict[str, Any] = {"log_dir": out / "logs", "progress": sys.stderr.isatty()}
    result = fitting.fit(model, panel, **(options | spec.fit))
    result.save(out)
    for log in earlier_logs:
        log.unlink()
    tables = main_tables(result)
    for name, table in (tables | {"summary": result.summary()}).items():
        write_csv(table, out / f"{name}.csv", index=any(table.index.names))
    for name, figure in main_figures(result).items():
        figure.savefig(out / f"{name}.png", dpi=110)
    for note in cautions(result, tables):
        _show_warning(note)
    state = "converged" if result.diagnostics.converged else "did NOT converge"
    click.echo(
        f"{type(model).__name__} on {panel}\n{result.method} {state}: {result.diagnostics.message}"
    )
    return headlines(tables)


def _refuse_to_overwrite(path: Path, force: bool) -> None:
    # Logs alone are what an interrupted or refused fit leaves behind.
    taken = path.is_file() or (
        path.is_dir() and any(each.name != "logs" for each in path.iterdir())
    )
    if taken and not force:
        raise click.ClickException(f"{path} already exists. Choose another --out, or add --force.")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"warning: {message}", err=True)


def main(args: Sequence[str] | None = None) -> None:
    """Run a command. A failure prints one line; TORCHDEMAND_DEBUG=1 shows the traceback instead."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            commands.main(args, prog_name="torchdemand", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.Abort:
        sys.exit(130)
    except Exception as error:
        if os.environ.get("TORCHDEMAND_DEBUG"):
            raise
        message = error.format_message() if isinstance(error, click.ClickException) else str(error)
        click.echo(f"error: {' '.join(message.split()) or type(error).__name__}", err=True)
        sys.exit(getattr(error, "exit_code", 1))
