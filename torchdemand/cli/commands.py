"""The command line. Heavy modules are imported inside the commands, so that help is instant."""

import io
import os
import sys
import tempfile
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from torchdemand.cli import experiment_commands, options, plan_commands
from torchdemand.cli.imports import Sources
from torchdemand.cli.options import FILE, FOLDER, NEW_FILE, refuse_to_overwrite, with_saved_fit

_CHECKPOINT = "checkpoint.safetensors"


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="torchdemand")
def commands() -> None:
    """Retail demand and marketing response models."""


for each in (
    plan_commands.optimize,
    plan_commands.promotions,
    plan_commands.calendar,
    plan_commands.range_,
):
    commands.add_command(each)
for each in (experiment_commands.design, experiment_commands.measure):
    commands.add_command(each)


@commands.command()
@click.option("--out", type=FOLDER, help="The folder to write; by default a new temporary one.")
@options.force
def demo(out: Path | None, force: bool) -> None:
    """Simulate a retailer, fit all five models, and write a report."""
    out = out or Path(tempfile.mkdtemp(prefix="torchdemand-demo-"))
    refuse_to_overwrite(out, force)
    from torchdemand.cli.demo import run

    run(out)


@commands.command()
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.option("--model", required=True, help="Such as MarketingMix or DemandSystem.")
@click.option(
    "--out", type=NEW_FILE, default="spec.toml", show_default=True, help="The spec to write."
)
@options.for_reading
@options.force
def init(data: Path, model: str, out: Path, force: bool, reading: dict[str, Any]) -> None:
    """Write a commented spec from the columns of the table DATA, or of a folder of exports."""
    refuse_to_overwrite(out, force, data)
    from torchdemand.cli.guess_exports import guess_folder_spec
    from torchdemand.cli.guess_spec import guess_spec
    from torchdemand.core.files import write_atomically
    from torchdemand.data import read_table

    path = Path(os.path.relpath(data.resolve(), out.resolve().parent))
    if data.is_dir():
        text = guess_folder_spec(data, path, model, reading)
    else:
        text = guess_spec(read_table(data, **reading), path.as_posix(), model, reading)
    write_atomically(out, text.encode())
    click.echo(f"{text}\n# Written to {out}")


@commands.command()
@click.argument("spec", type=FILE)
@click.option("--out", type=NEW_FILE, help="A CSV file for the table.")
@options.force
def combine(spec: Path, out: Path | None, force: bool) -> None:
    """Join the exports that SPEC lists, and print what went in and what was left out."""
    if out is not None:
        options.check_csv(out, force, spec)
    from torchdemand.cli.spec import Spec
    from torchdemand.report.tables import as_text, write_csv

    found = Spec.read(spec).combine()
    shown = [found.table, found.totals, *[found.left_out] * bool(len(found.left_out))]
    click.echo("\n\n".join(as_text(each, 10 if each is found.table else 40) for each in shown))
    if out is not None:
        write_csv(found.table, out)


@commands.command()
@click.argument("spec", type=FILE)
@click.option("--out", type=FOLDER, required=True, help="The folder for the fit, tables and logs.")
@click.option("--data", type=FILE, help="A table to fit in place of the spec's.")
@click.option("--resume", is_flag=True, help="Continue an interrupted fit.")
@click.option("--by", metavar="COLUMN", help="Fit a model for each value of this column.")
@click.option("--workers", type=click.IntRange(1), help="With --by: local processes; one per core.")
@click.option("--cluster", metavar="ADDRESS", help="With --by: the Dask scheduler to run on.")
@options.imports()
@options.force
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
        refuse_to_overwrite(out, force)
    from torchdemand.cli import actions
    from torchdemand.cli.spec import Spec
    from torchdemand.data.devices import check_device

    parsed = Spec.read(spec)
    if where["cluster"] is None:  # a cluster's workers may have devices that this machine lacks
        check_device(parsed.fit.get("device") or "cpu")
    if by is None:
        result = actions.fit_spec(parsed, out, data, checkpoint=out / _CHECKPOINT, resume=resume)
        actions.write_results(result, out)
    else:
        actions.fit_by(parsed, by, out, data, sources, overwrite=force, **where)


@commands.command()
@click.option("--data", type=FILE, required=True, help="The rows to predict.")
@click.option("--out", type=NEW_FILE, required=True, help="The CSV file to write.")
@click.option("--level", default=0.9, show_default=True, help="The interval's probability.")
@with_saved_fit("data")
def predict(saved: Any, data: Path, out: Path, level: float) -> None:
    """Predict a table's rows from the fit saved in DIR."""
    from torchdemand.report.tables import write_csv

    table = saved.fit.predict(saved.read_rows(data), level)
    write_csv(table, out)
    click.echo(f"Wrote {len(table)} predictions to {out}")


@commands.command()
@click.option(
    "--periods", type=click.IntRange(1), default=13, show_default=True, help="How far ahead."
)
@click.option("--plan", type=FILE, help="Planned inputs; by default regular prices, no promotions.")
@options.by(help="Totals by the group, the item, a level of the tree, or 'chain'. Repeat for more.")
@click.option("--sum-periods", is_flag=True, help="Totals over all the periods.")
@click.option("--out", type=NEW_FILE, required=True, help="The CSV file to write.")
@click.option("--level", default=0.9, show_default=True, help="The interval's probability.")
@with_saved_fit("plan")
def forecast(saved: Any, plan: Path | None, by: tuple[str, ...], out: Path, **given: Any) -> None:
    """Forecast the periods after the data of the fit saved in DIR."""
    from torchdemand.report.tables import write_csv

    table = saved.fit.forecast(plan=saved.read_plan(plan), by=by or None, **given)
    write_csv(table, out)
    click.echo(f"Wrote {len(table)} forecasts to {out}")


@commands.command()
@click.argument("folder", metavar="DIR", type=FOLDER)
@click.option("--out", type=NEW_FILE, help="The page to write; by default DIR/report.html.")
@click.option(
    "--previous",
    type=click.Path(exists=True, path_type=Path),
    help="The last fit's folder, or its report, to say what has changed.",
)
@options.costs()
@options.previous_costs
@options.funding
@options.support_cost
@options.spec
@options.for_reading
@options.imports(expose_value=False)
@options.force
def report(folder: Path, out: Path | None, force: bool, **given: Any) -> None:
    """Write an offline HTML report on the fit in DIR, or on the fits in its subfolders."""
    if out is not None:
        refuse_to_overwrite(out, force)
    from torchdemand.cli import actions

    out = out or folder / "report.html"
    actions.report(actions.saved_fits(folder), out, **given)
    click.echo(f"Wrote {out}, and its tables as CSV in {folder}")


@commands.command()
@click.argument("source", metavar="SPEC_OR_DIR", type=click.Path(exists=True, path_type=Path))
@click.option("--data", type=FILE, help="With a spec: a table in place of its own.")
@click.option(
    "--holdout", is_flag=True, help="Also refit without the last quarter, and forecast it."
)
@click.option("--placebo", is_flag=True, help="Also refit with a made-up channel.")
@click.option("--stability", is_flag=True, help="Also refit without either end of the data.")
@click.option("--recovery", is_flag=True, help="Also plant known effects, and refit.")
@click.option("--strict", is_flag=True, help="Exit with status 1 on a warning too.")
@click.option("--out", type=NEW_FILE, help="A CSV file for the table of checks.")
@options.imports(expose_value=False)
@options.force
def check(
    source: Path, data: Path | None, strict: bool, out: Path | None, force: bool, **refits: bool
) -> None:
    """Check a spec's data, or the fit saved in DIR. A failure exits with status 1."""
    if data if source.is_dir() else any(refits.values()):
        raise click.UsageError("--data needs a spec, and the checks that refit need a saved fit.")
    if out is not None:
        options.check_csv(out, force, data)
    from torchdemand.cli import actions
    from torchdemand.report.tables import write_csv

    table = actions.checks(source, data, **refits)
    problems = table[table["status"] != "pass"]
    for row in problems.itertuples():
        click.echo(f"{row.status} {row.check}: {row.message}")
    click.echo(
        f"Passed: {', '.join(table['check'][table['status'] == 'pass'].unique()) or 'none'}."
    )
    if out is not None:
        write_csv(table, out)
    if len(counted := problems if strict else problems[problems["status"] == "fail"]):
        raise click.ClickException(f"{counted['check'].nunique()} check(s) did not pass.")


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Print each warning once, since the checks after a fit repeat those before it."""
    if str(message) not in shown:
        shown.add(str(message))
        click.echo(f"warning: {message}", err=True)


def main(args: Sequence[str] | None = None) -> None:
    """Run a command. A failure prints one line; TORCHDEMAND_DEBUG=1 shows the traceback instead."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a pipe on Windows is not UTF-8
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning, set())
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
