"""Reading new rows, plans and costs for a saved fit, as its training table was read."""

import json
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from torchdemand.analysis.forecasting.forecast import plan_inputs
from torchdemand.cli.spec import Spec
from torchdemand.core.files import write_atomically
from torchdemand.data import Panel
from torchdemand.data.column_names import find_column, with_matching_names
from torchdemand.data.dates import AmbiguousDatesError
from torchdemand.data.files.column_types import FLAGS, with_types
from torchdemand.data.files.formats import RawTable, read_raw
from torchdemand.data.read_options import ContradictedOptionError, MissingSheetError, ReadOptions
from torchdemand.errors import DataError, listing
from torchdemand.fitting import Fit
from torchdemand.report.overview import READING

Options = dict[str, Any]
_SAVED_OPTIONS = ("sheet", "header", "encoding", "decimal", "dayfirst")


def save_read_options(spec: Spec, folder: Path) -> None:
    """Save the spec's options for reading files beside the fit, for later commands."""
    if saved := {name: spec.data[name] for name in _SAVED_OPTIONS if name in spec.data}:
        write_atomically(folder / READING, json.dumps(saved, indent=1).encode())


def read_rows(path: Path, fit: Fit, folder: Path, given: Options) -> pd.DataFrame:
    """A table to predict."""
    return _read(path, fit.panel, folder, given, [*fit.panel.keys, *fit.model.columns])


def read_plan(path: Path | None, fit: Fit, folder: Path, given: Options) -> pd.DataFrame | None:
    """A table with any of the keys and inputs."""
    if path is None:
        return None
    return _read(
        path, fit.panel, folder, given, [*fit.panel.keys, *plan_inputs(fit), *fit.model.targets]
    )


def read_costs(path: Path | None, fit: Fit, folder: Path, given: Options) -> pd.DataFrame | None:
    """`cost` by item, and by store too if the file has that column."""
    if path is None:
        return None
    costs = _read(path, fit.panel, folder, given, [*fit.panel.keys[1:], "cost"])
    if absent := [name for name in (fit.panel.item, "cost") if name and name not in costs]:
        raise DataError(f"{path.name!r} needs the column(s) {listing(absent)}.")
    return costs


def _read(
    path: Path, panel: Panel, folder: Path, given: Options, wanted: list[str]
) -> pd.DataFrame:
    """Read with the `given` options, and with those saved in `folder` that suit this file."""
    saved = json.loads((folder / READING).read_bytes()) if (folder / READING).exists() else {}
    if "encoding" in saved and _is_unicode(path):
        del saved["encoding"]
    raw = _raw_table(path, {k: x for k, x in saved.items() if k not in given}, given, wanted)
    try:
        return _typed_as_in_training(raw, panel, wanted, saved | given)
    except ContradictedOptionError:
        # The file follows another country's conventions, so neither saved option can be trusted.
        return _typed_as_in_training(raw, panel, wanted, given)


def _raw_table(path: Path, saved: Options, given: Options, wanted: list[str]) -> RawTable:
    """A saved sheet that is absent, or header row that has no wanted column, is ignored."""
    unsuitable = "header"
    try:
        raw = read_raw(path, ReadOptions(**saved | given))
        if "header" not in saved or any(find_column(raw.cells, name) for name in wanted):
            return raw
    except DataError as error:
        unsuitable = "sheet" if isinstance(error, MissingSheetError) else "header"
        if unsuitable not in saved:
            raise
    return _raw_table(path, {k: x for k, x in saved.items() if k != unsuitable}, given, wanted)


def _is_unicode(path: Path) -> bool:
    try:
        return zipfile.is_zipfile(path) or bool(path.read_bytes().decode())
    except UnicodeDecodeError:
        return path.read_bytes().startswith((b"\xff\xfe", b"\xfe\xff"))


def _typed_as_in_training(
    raw: RawTable, panel: Panel, wanted: list[str], options: Options
) -> pd.DataFrame:
    """The table, with any `wanted` columns named and typed as in the training data."""
    present = with_matching_names(raw.cells[:0], wanted).columns
    known = [name for name in panel.columns if name in wanted and name in present]
    labels = [name for name in known if panel.column(name).dtype.kind == "O"]
    dates = [panel.time] if panel.time in known and panel.timeline.unit != "number" else []
    try:
        frame = with_types(raw, ReadOptions(**options, text=labels, dates=dates))
    except AmbiguousDatesError:
        # A few dates rarely show whether the day comes first, but the training calendar does.
        frame = with_types(raw, ReadOptions(**options, text=[*labels, *dates]))
    frame = with_matching_names(frame, wanted)
    for name in (name for name in known if name not in labels):
        flags = frame[name].astype(str).str.lower().map(FLAGS)
        if flags.notna().equals(frame[name].notna()):  # a column with only "N" was left as text
            frame[name] = flags
    return frame
