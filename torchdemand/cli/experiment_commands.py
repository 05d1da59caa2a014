"""The commands that design and measure a test. They import heavy modules only when they run."""

from pathlib import Path
from typing import Any

import click

from torchdemand.cli import options
from torchdemand.cli.options import FILE, FOLDER, NEW_FILE

_SOURCE = click.Path(exists=True, path_type=Path)


def _table_options(command: Any) -> Any:
    for name, meaning in reversed(
        {
            "time": "dates",
            "group": "regions or stores",
            "item": "products, if there are any",
            "target": "sales",
        }.items()
    ):
        command = click.option(f"--{name}", metavar="COLUMN", help=f"The column of {meaning}.")(
            command
        )
    return command


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value not in (None, ())}


def _labels(name: str, help: str) -> Any:
    return click.option(name, multiple=True, metavar="LABEL", help=f"{help} Repeat for more.")


@click.command()
@click.argument("source", metavar="DATA_OR_DIR", type=_SOURCE)
@_table_options
@click.option("--periods", type=int, required=True, help="How long the test runs.")
@click.option("--treated", type=int, help="How many groups to treat.")
@click.option("--lift", type=float, help="The effect to detect, such as 0.05.")
@click.option("--power", type=float, help="The wanted chance of detecting it; by default 0.8.")
@click.option("--level", type=float, help="The interval's probability; by default 0.9.")
@_labels("--must-treat", "A group that must be treated.")
@_labels("--never-treat", "A group that must not be.")
@click.option(
    "--neighbours",
    type=(str, str),
    multiple=True,
    metavar="A B",
    help="Two groups to keep apart. Repeat for more.",
)
@click.option("--max-share", type=float, help="The most of all sales to treat, such as 0.2.")
@_labels("--items", "A product to test; by default all.")
@click.option("--channel", help="With a fit: the channel to test.")
@options.costs()
@click.option("--seed", type=int, help="To repeat an earlier draw.")
@click.option("--out", type=NEW_FILE, help="A CSV file of each group's arm, for measure --design.")
@options.for_reading
@options.imports(expose_value=False)
@options.force
def design(source: Path, out: Path | None, force: bool, **given: Any) -> None:
    """Choose the regions or stores for a test, from a table or the fit saved in DIR."""
    if out is not None:
        options.check_csv(out, force, source)
    from torchdemand.cli import experiments

    experiments.design(source, out, _given(given))


@click.command()
@click.argument("data", type=FILE)
@_table_options
@_labels("--treated", "A group that was treated.")
@click.option("--design", type=FILE, help="The file that design wrote, in place of --treated.")
@click.option("--start", required=True, help="The test's first period, such as 2025-03-03.")
@click.option("--end", required=True, help="Its last period.")
@click.option("--after", type=int, help="Further periods to count, for carry-over.")
@click.option("--spend", metavar="COLUMN", help="The tested channel's spend, for its ROI.")
@click.option("--price", metavar="COLUMN", help="The prices, for the elasticity.")
@_labels("--items", "A product that was tested; by default those whose price changed, or all.")
@click.option("--level", type=float, help="The interval's probability; by default 0.9.")
@click.option("--out", type=FOLDER, help="A folder for the tables and the page.")
@options.for_reading
@options.force
def measure(data: Path, out: Path | None, force: bool, **given: Any) -> None:
    """Measure a test that ran in some of the regions or stores of the table DATA."""
    if bool(given["treated"]) == bool(given["design"]):
        raise click.UsageError("Give either --treated or --design.")
    if out is not None:
        options.refuse_to_overwrite(out, force)
    from torchdemand.cli import experiments

    experiments.measure(data, out, _given(given))
