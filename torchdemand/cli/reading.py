"""Reading a further table for a saved fit, as its training table was read."""

import json
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from torchdemand.analysis.forecasting.forecast import plan_inputs
from torchdemand.cli.spec import Spec
from torchdemand.core.files import write_atomically
from torchdemand.data import Panel, read_table
from torchdemand.data.cells import FLAGS
from torchdemand.data.dates import AmbiguousDatesError
from torchdemand.data.files import read_header
from torchdemand.data.header import matched
from torchdemand.errors import DataError, listing
from torchdemand.fitting import Fit
from torchdemand.report.overview import READING

Options = dict[str, Any]
_KEPT = ("sheet", "header", "encoding", "decimal", "dayfirst")


def keep_reading(spec: Spec, folder: Path) -> None:
    if kept := {name: spec.data[name] for name in _KEPT if name in spec.data}:
        write_atomically(folder / READING, json.dumps(kept, indent=1).encode())


def read_rows(path: Path, fit: Fit, folder: Path, given: Options) -> pd.DataFrame:
    """A table to predict."""
    needed = list(dict.fromkeys([*fit.panel.keys, *fit.model.columns]))

    def read(options: Options) -> pd.DataFrame:
        return _typed_as_in_training(path, fit.panel, needed, options)

    return _with_kept_options(read, path, folder, given, needed)


def read_plan(path: Path | None, fit: Fit, folder: Path, given: Options) -> pd.DataFrame | None:
    """A table with any of the keys and inputs."""
    if path is None:
        return None
    known = [*fit.panel.keys, *plan_inputs(fit), *fit.model.targets]

    def read(options: Options) -> pd.DataFrame:
        # `read_table` refuses to be told of a column that is absent.
        header = matched(read_header(path, options), known)
        return _typed_as_in_training(path, fit.panel, [x for x in known if x in header], options)

    return _with_kept_options(read, path, folder, given, known)


def read_costs(path: Path | None, fit: Fit, folder: Path, given: Options) -> pd.DataFrame | None:
    """`cost` by item, and by store too if the file has that column."""
    if path is None:
        return None
    needed, known = [*filter(None, [fit.panel.item]), "cost"], [*fit.panel.keys[1:], "cost"]

    def read(options: Options) -> pd.DataFrame:
        header = matched(read_header(path, options), known)
        if absent := [name for name in needed if name not in header]:
            raise DataError(f"{path.name!r} needs the column(s) {listing(absent)}.")
        keys = [key for key in fit.panel.keys[1:] if key in header]
        return matched(_typed_as_in_training(path, fit.panel, keys, options), known)

    return _with_kept_options(read, path, folder, given, known)


def _with_kept_options(
    read: Callable[[Options], pd.DataFrame],
    path: Path,
    folder: Path,
    given: Options,
    known: list[str],
) -> pd.DataFrame:
    """The spec's options hold wherever they suit this file, and the command's own come first."""
    kept = json.loads((folder / READING).read_bytes()) if (folder / READING).exists() else {}
    if "encoding" in kept and _is_unicode(path):
        del kept["encoding"]
    for name in ("sheet", "header"):
        if name in kept and not _finds(path, kept | given, known, name):
            del kept[name]
    try:
        return read(kept | given)
    except DataError as error:
        contradicted = [name for name in ("decimal", "dayfirst") if "contradict" in str(error)]
        if not set(contradicted) & set(kept) - set(given):
            raise
    return read({name: x for name, x in kept.items() if name not in contradicted} | given)


def _is_unicode(path: Path) -> bool:
    try:
        return zipfile.is_zipfile(path) or bool(path.read_bytes().decode())
    except UnicodeDecodeError:
        return path.read_bytes().startswith((b"\xff\xfe", b"\xfe\xff"))


def _finds(path: Path, options: Options, known: list[str], name: str) -> bool:
    """Whether the sheet is there, or the header row has any of the known columns."""
    trial = options | {"header": None} if name == "sheet" else options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            header = matched(read_header(path, trial), known)
        except DataError as error:
            return name == "sheet" and "sheet" not in str(error)
    return name == "sheet" or any(column in header for column in known)


def _typed_as_in_training(
    data: Path, panel: Panel, needed: list[str], reading: Options
) -> pd.DataFrame:
    """A table whose `needed` columns are named and typed as in the training data."""
    labels = [name for name in needed if panel.column(name).dtype.kind == "O"]
    dates = [panel.time] * (panel.time in needed and panel.timeline.unit != "number")
    try:
        frame = read_table(data, **reading, text=labels, dates=dates)
    except AmbiguousDatesError:
        # A few dates rarely show their own order, but the training calendar does.
        frame = read_table(data, **reading, text=[*labels, *dates])
    frame = matched(frame, needed)
    for name in (name for name in needed if name in frame and name not in labels):
        flags = frame[name].astype(str).str.lower().map(FLAGS)
        if flags.notna().equals(frame[name].notna()):  # a lone N was left as text
            frame[name] = flags
    return frame
