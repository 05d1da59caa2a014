"""The work of the commands `design` and `measure`."""

import json
from pathlib import Path
from typing import Any

import click
import pandas as pd

from torchdemand.analysis.experiments.design import design_experiment
from torchdemand.analysis.experiments.measurement import measure_experiment
from torchdemand.cli.saved_fit import SavedFit
from torchdemand.data import Panel, read_table
from torchdemand.data.column_names import with_matching_names
from torchdemand.data.experiments import ExperimentResult
from torchdemand.errors import DataError
from torchdemand.report.experiment import ExperimentSection, write_experiment
from torchdemand.report.tables import as_text, write_csv

_COLUMNS = ("time", "group", "item", "target")


def design(source: Path, out: Path | None, given: dict[str, Any]) -> None:
    if source.is_dir():
        if named := [name for name in _COLUMNS if name in given]:
            raise click.UsageError(f"--{named[0]} is for a table. A fit knows its columns.")
        saved = SavedFit.load(source, given.pop("reading"))
        panel, target = saved.fit.panel, saved.fit.model.targets[0]
        given |= {"fit": saved.fit, "costs": saved.read_costs(given.get("costs"))}
    else:
        panel, target = _panel(source, given)
    found = design_experiment(panel, target, **given)
    click.echo(repr(found))
    if out is not None:
        arms = dict.fromkeys(panel.groups, "left out") | dict.fromkeys(found.controls, "control")
        arms |= dict.fromkeys(found.treated, "treated")
        write_csv(pd.DataFrame({"group": list(arms), "arm": list(arms.values())}), out)
        click.echo(f"Wrote {out}")


def measure(data: Path, out: Path | None, given: dict[str, Any]) -> None:
    panel, target = _panel(data, given)
    if "design" in given:
        given |= _arms(given.pop("design"), panel)
    result = measure_experiment(panel, target, **given)
    click.echo(repr(result))
    if len(result.shelf):
        click.echo(as_text(result.shelf.filter(["price_change", "lift", "total", "elasticity"])))
    if "spend" in given or "price" in given:
        click.echo(
            f"\nTo give this test to a model, add to its spec:\n\n{_for_spec(result, given)}"
        )
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        for name, table in ExperimentSection(result).tables.items():
            write_csv(table, out / f"{name}.csv")
        write_experiment(result, out / "report.html")
        click.echo(f"\nWrote {out / 'report.html'}, and its tables as CSV")


def _panel(data: Path, given: dict[str, Any]) -> tuple[Panel, str]:
    """Takes the options that describe the table out of `given`."""
    names = {name: given.pop(name, None) for name in _COLUMNS}
    if absent := [name for name in _COLUMNS if name != "item" and names[name] is None]:
        raise click.UsageError(f"A table needs --{absent[0]}, the name of that column.")
    wanted = filter(None, [*names.values(), given.get("spend"), given.get("price")])
    frame = with_matching_names(read_table(data, **given.pop("reading")), list(wanted))
    return Panel.from_frame(frame, names["time"], names["group"], names["item"]), names["target"]


def _arms(path: Path, panel: Panel) -> dict[str, list[Any]]:
    table = with_matching_names(read_table(path), ["group", "arm"])
    if not {"group", "arm"} <= set(table):
        raise DataError(f"{path} needs the columns 'group' and 'arm', as design writes them.")
    # A label that a spreadsheet would take for a formula was written after a quote.
    groups = table["group"].replace({f"'{label}": label for label in panel.groups})
    arms = table["arm"].astype(str).str.strip().str.lower()
    return {"treated": list(groups[arms == "treated"]), "controls": list(groups[arms == "control"])}


def _for_spec(result: ExperimentResult, given: dict[str, Any]) -> str:
    entry = given | {"treated": result.treated} | ({"items": result.items} if result.items else {})
    if "controls" in entry:
        entry["controls"] = result.controls
    lines = (
        f"{key} = {json.dumps(x, ensure_ascii=False, default=str)}" for key, x in entry.items()
    )
    return "\n".join([f"[[model.{'lift' if 'spend' in given else 'price'}_tests]]", *lines])
