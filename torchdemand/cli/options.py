"""The options that commands share, and their guards against losing a file."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from torchdemand.cli.imports import import_modules

_OUTPUTS = ("out", "schedule", "shelf", "frontier")
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)
costs = functools.partial(
    click.option, "--costs", type=FILE, help="A table of cost by item, and by any store and date."
)
previous_costs = click.option("--previous-costs", type=FILE, help="The costs before a change.")
funding = click.option(
    "--funding", type=FILE, help="A table of what suppliers paid toward past promotions."
)
support_cost = click.option(
    "--support-cost",
    type=(str, float),
    multiple=True,
    metavar="COLUMN COST",
    help="What support costs for one product, store and period. Repeat for more.",
)
spec = click.option(
    "--spec", type=FILE, help="Take [rules] and [promotions] from here, not from the fit's spec."
)
by = functools.partial(click.option, "--by", multiple=True, metavar="COLUMN")
# False would count as an option that was given.
flag = functools.partial(click.option, is_flag=True, default=None)
force = click.option("--force", is_flag=True, help="Replace an existing result.")
imports = functools.partial(
    click.option,
    "--import",
    "sources",
    multiple=True,
    metavar="FILE_OR_MODULE",
    callback=lambda _context, _option, targets: import_modules(targets),
    help="Run this Python code, which defines classes of your own. Repeat for more.",
)


def for_reading(command: Any) -> Any:
    """Add the options of `read_table`. The command gets those that were given as `reading`."""
    marks = click.Choice([".", ","])
    options = {
        "sheet": click.option("--sheet", help="The workbook's sheet."),
        "header": click.option("--header", type=int, help="The row with the column names, from 1."),
        "encoding": click.option("--encoding", help="The text's encoding, such as cp1250."),
        "decimal": click.option("--decimal", type=marks, help="The decimal mark."),
        "dayfirst": flag("--dayfirst/--monthfirst", help="How to read 01/02/2024."),
    }

    @functools.wraps(command)
    def with_reading(**arguments: Any) -> None:
        from torchdemand.data.read_options import AS_FLAGS

        reading = without_nones({name: arguments.pop(name) for name in options})
        before = AS_FLAGS.set(True)
        try:
            command(reading=reading, **arguments)
        finally:
            AS_FLAGS.reset(before)

    for option in reversed(options.values()):
        with_reading = option(with_reading)
    return with_reading


def with_saved_fit(source: str) -> Callable[[Any], Any]:
    """Add DIR and the options for reading, and call the command with the `SavedFit` in DIR.

    The output files are checked first. None may be the input that the option `source` names.
    """

    def decorate(command: Any) -> Any:
        @click.argument("folder", metavar="DIR", type=FOLDER)
        @for_reading
        @imports(expose_value=False)
        @force
        @functools.wraps(command)
        def with_fit(folder: Path, reading: dict[str, Any], force: bool, **options: Any) -> None:
            outputs = [options[name] for name in _OUTPUTS if options.get(name)]
            if len({path.resolve() for path in outputs}) < len(outputs):
                raise click.UsageError("Each table needs a file of its own.")
            for path in outputs:
                inputs = [
                    x for k, x in options.items() if isinstance(x, Path) and k not in _OUTPUTS
                ]
                for each in (*inputs, options[source]):
                    check_csv(path, force, each)
            from torchdemand.cli.saved_fit import SavedFit

            command(SavedFit.load(folder, reading), **options)

        return with_fit

    return decorate


def without_nones(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def check_csv(path: Path, force: bool, source: Path | None) -> None:
    if path.suffix.lower() in (".xlsx", ".parquet", ".gz", ".tsv"):
        raise click.ClickException(f"The table is written as CSV, so {path} should end in .csv.")
    refuse_to_overwrite(path, force, source)


def refuse_to_overwrite(path: Path, force: bool, source: Path | None = None) -> None:
    if source is not None and path.exists() and path.samefile(source):
        raise click.ClickException(f"{path} is the input. Choose another --out.")
    # Logs alone are what an interrupted or refused fit leaves behind.
    contents = path.iterdir() if path.is_dir() else ()
    taken = path.is_file() or any(x.name != "logs" and x.suffix != ".partial" for x in contents)
    if taken and not force:
        raise click.ClickException(f"{path} already exists. Choose another --out, or add --force.")
