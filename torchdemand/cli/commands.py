"""The command line. Heavy imports wait inside the commands, so that help is instant."""

import functools
import io
import os
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from torchdemand.cli.imports import Sources, import_modules

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_FOLDER = click.Path(file_okay=False, path_type=Path)
_NEW_FILE = click.Path(dir_okay=False, path_type=Path)
_CHECKPOINT = "checkpoint.safetensors"
_costs = functools.partial(
    click.option, "--costs", type=_FILE, help="A table of cost by item, or by store and item."
)
_spec = click.option(
    "--spec", type=_FILE, help="Take [rules] and [promotions] from here, not from the fit's spec."
)
_force = click.option("--force", is_flag=True, help="Replace an existing result.")
_import = functools.partial(
    click.option,
    "--import",
    "sources",
    multiple=True,
    metavar="FILE_OR_MODULE",
    callback=lambda _context, _option, targets: import_modules(targets),
    help="Run this Python code, which defines classes of your own. Repeat for more.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="torchdemand")
def commands() -> None:
    """Retail demand and marketing response models."""


def _reading(command: Any) -> Any:
    """Add the options of `read_table`. The command gets those that were given as `reading`."""
    options = {
        "sheet": click.option("--sheet", help="The workbook's sheet."),
        "header": click.option("--header", type=int, help="The row with the column names, from 1."),
        "encoding": click.option("--encoding", help="The text's encoding, such as cp1250."),
        "decimal": click.option(
            "--decimal", type=click.Choice([".", ","]), help="The decimal mark."
        ),
        "dayfirst": click.option(
            "--dayfirst/--monthfirst", default=None, help="How to read 01/02/2024."
        ),
    }

    @functools.wraps(command)
    def with_reading(**arguments: Any) -> None:
        from torchdemand.data.options import AS_FLAGS

        reading = _given({name: arguments.pop(name) for name in options})
        before = AS_FLAGS.set(True)
        try:
            command(reading=reading, **arguments)
        finally:
            AS_FLAGS.reset(before)

    for option in reversed(options.values()):
        with_reading = option(with_reading)
    return with_reading


@commands.command()
@click.option("--out", type=_FOLDER, help="The folder to write; by default a new temporary one.")
@_force
def demo(out: Path | None, force: bool) -> None:
    """Simulate a retailer, fit all five models, and write a report."""
    out = out or Path(tempfile.mkdtemp(prefix="torchdemand-demo-"))
    _refuse_to_overwrite(out, force)
    from torchdemand.cli.demo import run
    from torchdemand.report.tables import as_text

    click.echo("Fitting five models to a simulated retailer.")
    roi = run(out, click.echo)
    click.echo(f"\nROI per channel: sales per unit of spend, with 90% intervals\n{as_text(roi)}")
    click.echo(f"\nOpen {out / 'report.html'}. For the logs: tensorboard --logdir {out / 'logs'}")


@commands.command()
@click.argument("data", type=_FILE)
@click.option("--model", required=True, help="Such as MarketingMix or DemandSystem.")
@click.option(
    "--out", type=_NEW_FILE, default="spec.toml", show_default=True, help="The spec to write."
)
@_reading
@_force
def init(data: Path, model: str, out: Path, force: bool, reading: dict[str, Any]) -> None:
    """Write a commented spec from the columns of the table DATA."""
    _refuse_to_overwrite(out, force, data)
    from torchdemand.cli.starter import starter
    from torchdemand.core.files import write_atomically
    from torchdemand.data import read_table

    path = Path(os.path.relpath(data.resolve(), out.resolve().parent))
    text = starter(read_table(data, **reading), path.as_posix(), model, reading)
    write_atomically(out, text.encode())
    click.echo(f"{text}\n# Written to {out}")


@commands.command()
@click.argument("spec", type=_FILE)
@click.option("--out", type=_FOLDER, required=True, help="The folder for the fit, tables and logs.")
@click.option("--data", type=_FILE, help="A table to fit in place of the spec's.")
@click.option("--resume", is_flag=True, help="Continue an interrupted fit.")
@click.option("--by", metavar="COLUMN", help="Fit a model for each value of this column.")
@click.option("--workers", type=click.IntRange(1), help="With --by: local processes; one per core.")
@click.option("--cluster", metavar="ADDRESS", help="With --by: the Dask scheduler to run on.")
@_import()
@_force
def fit(
    spec: Path,
    out: Path,
    data: Path | None,
    resume: bool,
    by: str | None,
    sources: Sources,
    force: bool,
    **where: Any,
) -> None:
    """Fit the model that the TOML file SPEC describes."""
    if by is None and any(where.values()):
        raise click.UsageError("--workers and --cluster need --by.")
    if by is None and not (resume or force) and (out / _CHECKPOINT).exists():
        raise click.ClickException(f"{out} holds an unfinished fit. Add --resume or --force.")
    if by is None and not (out / _CHECKPOINT).exists():
        _refuse_to_overwrite(out, force)
    from torchdemand.cli import runs
    from torchdemand.cli.spec import Spec
    from torchdemand.report.overview import headlines
    from torchdemand.report.tables import as_text

    if by is not None:
        fits = runs.fit_by(Spec.read(spec), by, out, data, sources, overwrite=force, **where)
        counts = fits.status["status"].value_counts()
        tally = ", ".join(f"{count} {name}" for name, count in counts.items())
        click.echo(f"{tally}. See {out / 'status.csv'}")
        if failed := counts.get("failed"):
            raise click.ClickException(f"{failed} fit(s) failed. A rerun tries only those.")
        return
    result = runs.fit_spec(Spec.read(spec), out, data, checkpoint=out / _CHECKPOINT, resume=resume)
    click.echo(runs.describe(result))
    for title, table in headlines(runs.write_results(result, out)).items():
        click.echo(f"\n{title}\n{as_text(table)}")
    click.echo(f"\nSaved to {out}")


@commands.command()
@click.argument("folder", metavar="DIR", type=_FOLDER)
@click.option("--data", type=_FILE, required=True, help="The rows to predict.")
@click.option("--out", type=_NEW_FILE, required=True, help="The CSV file to write.")
@click.option("--level", default=0.9, show_default=True, help="The interval's probability.")
@_reading
@_import(expose_value=False)
@_force
def predict(
    folder: Path, data: Path, out: Path, level: float, force: bool, reading: dict[str, Any]
) -> None:
    """Predict a table's rows from the fit saved in DIR."""
    _check_csv(out, force, data)
    from torchdemand.cli import runs
    from torchdemand.report.tables import write_csv

    table = runs.predictions(folder, data, level, reading)
    write_csv(table, out)
    click.echo(f"Wrote {len(table)} predictions to {out}")


@commands.command()
@click.argument("folder", metavar="DIR", type=_FOLDER)
@click.option(
    "--periods", type=click.IntRange(1), default=13, show_default=True, help="How far ahead."
)
@click.option(
    "--plan", type=_FILE, help="Planned inputs; by default regular prices, no promotions."
)
@click.option(
    "--by",
    multiple=True,
    metavar="COLUMN",
    help="Totals by the group, the item, a level of the tree, or 'chain'. Repeat for more.",
)
@click.option("--sum-periods", is_flag=True, help="Totals over all the periods.")
@click.option("--out", type=_NEW_FILE, required=True, help="The CSV file to write.")
@click.option("--level", default=0.9, show_default=True, help="The interval's probability.")
@_reading
@_import(expose_value=False)
@_force
def forecast(
    folder: Path,
    plan: Path | None,
    by: tuple[str, ...],
    out: Path,
    force: bool,
    reading: dict[str, Any],
    **options: Any,
) -> None:
    """Forecast the periods after the data of the fit saved in DIR."""
    _check_csv(out, force, plan)
    from torchdemand.cli import runs
    from torchdemand.report.tables import write_csv

    table = runs.forecasts(folder, plan, reading, by=by or None, **options)
    write_csv(table, out)
    click.echo(f"Wrote {len(table)} forecasts to {out}")


@commands.command()
@click.argument("folder", metavar="DIR", type=_FOLDER)
@click.option("--out", type=_NEW_FILE, help="The page to write; by default DIR/report.html.")
@click.option(
    "--previous",
    type=click.Path(exists=True, path_type=Path),
    help="The last fit's folder, or its report, to say what has changed.",
)
@_costs()
@_spec
@_reading
@_import(expose_value=False)
@_force
def report(
    folder: Path,
    out: Path | None,
    previous: Path | None,
    costs: Path | None,
    spec: Path | None,
    force: bool,
    reading: dict[str, Any],
) -> None:
    """Write an offline HTML report on the fit in DIR, or on the fits in its subfolders."""
    if out is not None:
        _refuse_to_overwrite(out, force)
    from torchdemand.cli import runs

    out = out or folder / "report.html"
    runs.report(runs.saved_fits(folder), out, costs, reading, spec, previous)
    click.echo(f"Wrote {out}, and its tables as CSV in {folder}")


@commands.command()
@click.argument("folder", metavar="DIR", type=_FOLDER)
@click.option("--total", type=float, help="Budget: the amount; by default last year's rate.")
@click.option("--periods", type=int, help="Budget: the periods to plan; by default 13.")
@click.option("--marginal-roi", type=float, help="Budget: spend until a unit returns this much.")
@click.option("--target", type=float, help="Budget: the least spend that reaches this outcome.")
@click.option(
    "--unit-cost",
    type=(str, float),
    multiple=True,
    metavar="CHANNEL COST",
    help="Budget: the cost of an impression; by default the last quarter's. Repeat for more.",
)
@click.option("--controls", type=_FILE, help="Budget: a table of the other inputs' future values.")
@click.option("--by-period", is_flag=True, default=None, help="Budget: choose between periods too.")
@_costs()
@_spec
@click.option(
    "--objective", type=click.Choice(["profit", "revenue"]), help="Prices: what to raise."
)
@click.option("--max-average-change", type=float, help="Prices: a limit, such as 0.02.")
@click.option("--by-group", is_flag=True, default=None, help="Decide for each store or region.")
@click.option(
    "--bound",
    type=(str, float, float),
    multiple=True,
    metavar="NAME LOW HIGH",
    help="An item's price, or the spend of a channel or of several, as in tv+video. Repeatable.",
)
@click.option("--quantile", type=float, help="Maximise this quantile, such as 0.1, not the mean.")
@click.option(
    "--cross-fit", is_flag=True, default=None, help="Prices: correct the gain by two refits."
)
@click.option(
    "--safeguards/--no-safeguards", default=None, help="Prices: the default limits; see the docs."
)
@click.option("--out", type=_NEW_FILE, help="A CSV file to write the plan to.")
@click.option("--schedule", type=_NEW_FILE, help="Budget: a CSV file by region and period.")
@click.option("--shelf", type=_NEW_FILE, help="Prices: a CSV file for every store's prices.")
@click.option("--frontier", type=_NEW_FILE, help="Prices: a CSV file for profit against units.")
@_reading
@_import(expose_value=False)
@_force
def optimize(
    folder: Path,
    costs: Path | None,
    spec: Path | None,
    bound: Any,
    out: Path | None,
    force: bool,
    reading: dict[str, Any],
    **options: Any,
) -> None:
    """Advise a budget or prices from the fit saved in DIR."""
    files = {"out": out} | {name: options[name] for name in ("schedule", "shelf", "frontier")}
    fit, known = _fit_and_costs(folder, costs, reading, files, force)
    from torchdemand.cli import decisions
    from torchdemand.cli.reading import read_plan

    options["unit_cost"] = dict(options["unit_cost"]) or None
    options["controls"] = read_plan(options["controls"], fit, folder, reading)
    given = _given(options) | {"bounds": {name: (low, high) for name, low, high in bound}}
    _give(decisions.optimize(fit, known, decisions.Policy.of(folder, spec), given), files)


@commands.command()
@click.argument("folder", metavar="DIR", type=_FOLDER)
@_costs(required=True)
@click.option(
    "--by",
    multiple=True,
    metavar="COLUMN",
    help="Totals by item, depth or support. Repeat for more.",
)
@click.option("--by-group", is_flag=True, help="Each store's promotions apart.")
@click.option("--out", type=_NEW_FILE, help="A CSV file for each promotion, or for the totals.")
@_reading
@_import(expose_value=False)
@_force
def promotions(
    folder: Path,
    costs: Path,
    out: Path | None,
    force: bool,
    reading: dict[str, Any],
    **options: Any,
) -> None:
    """Say which past promotions paid, from the fit saved in DIR."""
    fit, known = _fit_and_costs(folder, costs, reading, {"out": out}, force)
    from torchdemand.cli import decisions

    _give(decisions.promotions(fit, known, **options), {"out": out})


@commands.command()
@click.argument("folder", metavar="DIR", type=_FOLDER)
@_costs(required=True)
@_spec
@click.option("--periods", type=click.IntRange(1), help="How many to plan; by default 13.")
@click.option(
    "--offer", type=float, multiple=True, help="A discount, such as 0.2. Repeat for more."
)
@click.option("--budget", type=float, help="The most to spend on discounts and offers' costs.")
@click.option("--slots", type=click.IntRange(0), help="The most products on offer at once.")
@click.option(
    "--min-gap", type=click.IntRange(0), help="Periods between a product's deals; by default 1."
)
@click.option("--out", type=_NEW_FILE, help="A CSV file to write the calendar to.")
@_reading
@_import(expose_value=False)
@_force
def calendar(
    folder: Path,
    costs: Path,
    spec: Path | None,
    offer: tuple[float, ...],
    out: Path | None,
    force: bool,
    reading: dict[str, Any],
    **options: Any,
) -> None:
    """Advise a calendar of promotions from the fit saved in DIR."""
    fit, known = _fit_and_costs(folder, costs, reading, {"out": out}, force)
    from torchdemand.cli import decisions

    given = _given(options | {"offers": offer or None})
    _give(decisions.calendar(fit, known, decisions.Policy.of(folder, spec), given), {"out": out})


@commands.command()
@click.argument("source", metavar="SPEC_OR_DIR", type=click.Path(exists=True, path_type=Path))
@click.option("--data", type=_FILE, help="With a spec: a table in place of its own.")
@click.option(
    "--holdout", is_flag=True, help="Also refit without the last quarter, and forecast it."
)
@click.option("--placebo", is_flag=True, help="Also refit with a made-up channel.")
@click.option("--stability", is_flag=True, help="Also refit without either end of the data.")
@click.option("--strict", is_flag=True, help="Exit with status 1 on a warning too.")
@click.option("--out", type=_NEW_FILE, help="A CSV file for the table of checks.")
@_import(expose_value=False)
@_force
def check(
    source: Path, data: Path | None, strict: bool, out: Path | None, force: bool, **refits: bool
) -> None:
    """Check a spec's data, or the fit saved in DIR. A failure exits with status 1."""
    if data if source.is_dir() else any(refits.values()):
        raise click.UsageError("--data needs a spec, and the checks that refit need a saved fit.")
    if out is not None:
        _check_csv(out, force, data)
    from torchdemand.cli import runs
    from torchdemand.report.tables import write_csv

    table = runs.checks(source, data, **refits)
    problems = table[table["status"] != "pass"]
    for row in problems.itertuples():
        click.echo(f"{row.status} {row.check}: {row.message}")
    click.echo(f"Passed: {', '.join(table['check'][table['status'] == 'pass']) or 'none'}.")
    if out is not None:
        write_csv(table, out)
    if len(counted := problems if strict else problems[problems["status"] == "fail"]):
        raise click.ClickException(f"{counted['check'].nunique()} check(s) did not pass.")


def _fit_and_costs(
    folder: Path, costs: Path | None, reading: dict[str, Any], files: dict[str, Any], force: bool
) -> tuple[Any, Any]:
    """Once it is known that the `files` can be written."""
    wanted = _given(files).values()
    if len({path.resolve() for path in wanted}) < len(wanted):
        raise click.UsageError("Each table needs a file of its own.")
    for path in wanted:
        _check_csv(path, force, costs)
    from torchdemand.cli import runs
    from torchdemand.cli.reading import read_costs

    fit = runs.load(folder)
    return fit, read_costs(costs, fit, folder, reading)


def _give(advice: Any, files: dict[str, Any]) -> None:
    from torchdemand.report.tables import write_csv

    click.echo(advice.text)
    for name, path in _given(files).items():
        write_csv(advice.tables[name], path)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _check_csv(path: Path, force: bool, source: Path | None) -> None:
    if path.suffix.lower() in (".xlsx", ".parquet", ".gz", ".tsv"):
        raise click.ClickException(f"The table is written as CSV, so {path} should end in .csv.")
    _refuse_to_overwrite(path, force, source)


def _refuse_to_overwrite(path: Path, force: bool, source: Path | None = None) -> None:
    if source is not None and path.exists() and path.samefile(source):
        raise click.ClickException(f"{path} is the input. Choose another --out.")
    # Logs alone are what an interrupted or refused fit leaves behind.
    taken = path.is_file() or (
        path.is_dir()
        and any(each.name != "logs" and each.suffix != ".partial" for each in path.iterdir())
    )
    if taken and not force:
        raise click.ClickException(f"{path} already exists. Choose another --out, or add --force.")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"warning: {message}", err=True)


def main(args: Sequence[str] | None = None) -> None:
    """Run a command. A failure prints one line; TORCHDEMAND_DEBUG=1 shows the traceback instead."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a pipe on Windows is not UTF-8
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
