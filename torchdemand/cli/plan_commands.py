"""The commands that print a plan. They import heavy modules only when they run."""

from pathlib import Path
from typing import Any

import click

from torchdemand.cli.options import (
    FILE,
    FOLDER,
    NEW_FILE,
    check_csv,
    costs_option,
    force_option,
    import_option,
    reading_options,
    spec_option,
    without_nones,
)


@click.command()
@click.argument("folder", metavar="DIR", type=FOLDER)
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
@click.option("--controls", type=FILE, help="Budget: a table of the other inputs' future values.")
@click.option("--by-period", is_flag=True, default=None, help="Budget: choose between periods too.")
@costs_option()
@spec_option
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
@click.option("--out", type=NEW_FILE, help="A CSV file to write the plan to.")
@click.option("--schedule", type=NEW_FILE, help="Budget: a CSV file by region and period.")
@click.option("--shelf", type=NEW_FILE, help="Prices: a CSV file for every store's prices.")
@click.option("--frontier", type=NEW_FILE, help="Prices: a CSV file for profit against units.")
@reading_options
@import_option(expose_value=False)
@force_option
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
    fit, known = _check_outputs_and_load(folder, costs, reading, files, force)
    from torchdemand.cli import decisions
    from torchdemand.cli.reading import read_plan

    options["unit_cost"] = dict(options["unit_cost"]) or None
    options["controls"] = read_plan(options["controls"], fit, folder, reading)
    given = without_nones(options) | {"bounds": {name: (low, high) for name, low, high in bound}}
    _print_and_write(
        decisions.optimize(fit, known, decisions.Policy.of(folder, spec), given), files
    )


@click.command()
@click.argument("folder", metavar="DIR", type=FOLDER)
@costs_option(required=True)
@click.option(
    "--by",
    multiple=True,
    metavar="COLUMN",
    help="Totals by item, depth or support. Repeat for more.",
)
@click.option("--by-group", is_flag=True, help="Judge each store's promotions separately.")
@click.option("--out", type=NEW_FILE, help="A CSV file for each promotion, or for the totals.")
@reading_options
@import_option(expose_value=False)
@force_option
def promotions(
    folder: Path,
    costs: Path,
    out: Path | None,
    force: bool,
    reading: dict[str, Any],
    **options: Any,
) -> None:
    """Say which past promotions paid, from the fit saved in DIR."""
    fit, known = _check_outputs_and_load(folder, costs, reading, {"out": out}, force)
    from torchdemand.cli import decisions

    _print_and_write(decisions.promotions(fit, known, **options), {"out": out})


@click.command()
@click.argument("folder", metavar="DIR", type=FOLDER)
@costs_option(required=True)
@spec_option
@click.option("--periods", type=click.IntRange(1), help="How many to plan; by default 13.")
@click.option(
    "--offer", type=float, multiple=True, help="A discount, such as 0.2. Repeat for more."
)
@click.option("--budget", type=float, help="The most to spend on discounts and offers' costs.")
@click.option("--slots", type=click.IntRange(0), help="The most products on offer at once.")
@click.option(
    "--min-gap", type=click.IntRange(0), help="Periods between a product's deals; by default 1."
)
@click.option("--out", type=NEW_FILE, help="A CSV file to write the calendar to.")
@reading_options
@import_option(expose_value=False)
@force_option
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
    fit, known = _check_outputs_and_load(folder, costs, reading, {"out": out}, force)
    from torchdemand.cli import decisions

    given = without_nones(options | {"offers": offer or None})
    _print_and_write(
        decisions.calendar(fit, known, decisions.Policy.of(folder, spec), given), {"out": out}
    )


def _check_outputs_and_load(
    folder: Path, costs: Path | None, reading: dict[str, Any], files: dict[str, Any], force: bool
) -> tuple[Any, Any]:
    """Check that the output `files` may be written, then load the fit and the costs."""
    wanted = without_nones(files).values()
    if len({path.resolve() for path in wanted}) < len(wanted):
        raise click.UsageError("Each table needs a file of its own.")
    for path in wanted:
        check_csv(path, force, costs)
    from torchdemand.cli import actions
    from torchdemand.cli.reading import read_costs

    fit = actions.load(folder)
    return fit, read_costs(costs, fit, folder, reading)


def _print_and_write(advice: Any, files: dict[str, Any]) -> None:
    from torchdemand.report.tables import write_csv

    click.echo(advice.text)
    for name, path in without_nones(files).items():
        write_csv(advice.tables[name], path)
