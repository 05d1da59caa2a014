"""One model per store or category."""

import hashlib
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from torchdemand import fitting, storage
from torchdemand.analysis.display import card
from torchdemand.data.frames import as_name
from torchdemand.data.labels import Label, check_filled, encode, levels_of
from torchdemand.data.panel import Panel, check_frame
from torchdemand.errors import ConvergenceWarning, DataError, listing, warn
from torchdemand.modules.model import Model
from torchdemand.parallel import Cluster, run_jobs
from torchdemand.report.cautions import collecting
from torchdemand.report.overview import replacing
from torchdemand.report.tables import write_csv
from torchdemand.tracking import progress_bar

Build = Callable[[pd.DataFrame], Model | tuple[Model, Panel]]

_STATUS = ["status", "converged", "message", "warnings", "folder"]


class Fits(Mapping[Label, fitting.Fit]):
    """The fits that succeeded in `fit_many`, as a mapping by label. Each is loaded when asked for.

    Args:
        folder: where the fits are saved. Get a `Fits` from `fit_many`, not from here.
        status: becomes the attribute.
        scratch: any temporary directory, which must last as long as this does.

    Attributes:
        status: a row for every partition: its `status` ("fitted", "skipped" or "failed"), whether
            it `converged`, the `message` that says why, its `warnings` and its `folder`.
    """

    def __init__(self, folder: Path, status: pd.DataFrame, scratch: Any) -> None:
        self.status, self._folder, self._scratch = status, folder, scratch
        self._names = status["folder"][status["status"] != "failed"].to_dict()

    def __getitem__(self, label: Label) -> fitting.Fit:
        return fitting.load(self._folder / self._names[label])

    def __contains__(self, label: object) -> bool:
        return label in self._names

    def __iter__(self) -> Iterator[Label]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def _repr_html_(self) -> str:
        return card(f"{len(self):,} fits", [], {"status": self.status})


def fit_many(
    build: Build,
    frame: pd.DataFrame,
    by: str,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    cluster: Cluster = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> Fits:
    """Fit a model to the rows of each value of column `by`. One that fails does not stop the rest.

    Args:
        build: makes the model from a partition's rows. It may also return `(model, panel)`.
        frame: the rows of all partitions.
        by: the column whose values are the partitions, such as a category. It may have no blanks.
        out: a folder for the fits. A rerun skips those that are there with the same data and model.
            With None they last as long as the result does.
        workers: the number of local processes; by default one per GPU, or else per core.
        cluster: a Dask client, or a scheduler's address, to run on instead.
        overwrite: replace a saved fit whose data or model has changed, which otherwise fails.
        progress: false hides the progress bar.
        **options: those of `fit`. Every partition has the same seed.
    """
    frame = check_frame(frame, [by := as_name(by)])
    check_filled(frame[by])
    if "checkpoint" in options:
        raise TypeError("fit_many takes no checkpoint: with out=, a rerun skips the finished fits.")
    scratch = tempfile.TemporaryDirectory() if out is None else None
    folder = Path(scratch.name if scratch else str(out))
    labels = levels_of(frame[by])
    listed = folder / "status.csv"
    if listed.exists() and ",".join(_STATUS).encode() not in listed.read_bytes():
        raise FileExistsError(f"{str(listed)!r} is not from an earlier run. Choose another folder.")
    names, jobs = [_folder_name(label) for label in labels], []
    for name, (_, rows) in zip(names, frame.groupby(encode(frame[by], labels)), strict=True):
        logs = {"log_dir": Path(options["log_dir"], name)} if options.get("log_dir") else {}
        saved = _saved_fingerprint(folder / name)
        jobs.append(partial(_fit_one, build, rows, options | logs, saved, overwrite))
    status: dict[int, tuple[Any, ...]] = {}
    outcomes = run_jobs(jobs, workers, cluster)
    for index, outcome in progress_bar(
        iterable=outcomes, desc="fits", total=len(jobs), disable=not progress
    ):
        try:
            if isinstance(outcome, BaseException):
                raise outcome
            status[index] = _install(folder / names[index], *outcome)
        except Exception as error:
            cause = " ".join(str(error).split())
            status[index] = ("failed", False, f"{type(error).__name__}: {cause}", "", "")
    table = pd.DataFrame([status[i] for i in range(len(jobs))], pd.Index(labels, name=by), _STATUS)
    write_csv(table, listed)
    _warn_about(table)
    return Fits(folder, table, scratch)


def _folder_name(label: Label) -> str:
    """The label if every file system can keep it apart, and otherwise with a hash."""
    text = str(label)
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}", text) and not re.fullmatch(
        r"logs|con|prn|aux|nul|(com|lpt)\d", text
    ):
        return text
    plain = re.sub(r"[^A-Za-z0-9]+", "_", text)[:40]
    return f"{plain}~{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def _fit_one(
    build: Build, rows: pd.DataFrame, options: dict[str, Any], saved: str | None, overwrite: bool
) -> tuple[dict[str, bytes], str]:
    """A saved fit's files, since a worker may not share the caller's disk, and its warnings."""
    notes: list[str] = []
    with collecting(notes):
        built = build(rows)
        model, panel = built if isinstance(built, tuple) else (built, built.panel)
        settings = {
            key: value for key, value in options.items() if key not in ("log_dir", "device")
        }
        fingerprint = storage.fingerprint(model, panel, settings)
        if saved not in (None, fingerprint) and not overwrite:
            raise FileExistsError(
                "Its saved fit has other data or arguments, or is damaged. Use overwrite or "
                "--force."
            )
        files = {}
        if saved != fingerprint:
            with warnings.catch_warnings(), tempfile.TemporaryDirectory() as scratch:
                warnings.simplefilter("ignore", ConvergenceWarning)  # the status says so
                fit = fitting.fit(model, panel, progress=False, **options)
                fit.settings["fingerprint"] = fingerprint
                fit.save(scratch)
                files = {path.name: path.read_bytes() for path in Path(scratch).iterdir()}
    return files, " ".join(notes)


def _saved_fingerprint(place: Path) -> str | None:
    """None where there is no fit, and empty for one that is damaged or was not saved from here."""
    try:
        return storage.outline(place)[0].get("fingerprint", "")
    except DataError:
        return "" if (place / storage.MANIFEST).exists() else None


def _install(place: Path, files: dict[str, bytes], notes: str) -> tuple[Any, ...]:
    """Save any new fit, and give the partition's status."""
    if files:
        with replacing(place, storage.MANIFEST):
            storage.commit(place, files)
    state = storage.outline(place)[1]
    return "fitted" if files else "skipped", state.converged, state.message, notes, place.name


def _warn_about(status: pd.DataFrame) -> None:
    failed = status["status"] == "failed"
    if failed.any():
        warn(
            f"{failed.sum()} of {len(status)} fits failed: {listing(status.index[failed])}. The "
            f"first says: {status['message'][failed].iloc[0]}"
        )
    if (short := ~failed & ~status["converged"]).any():
        warn(f"The fits of {listing(status.index[short])} did not converge.", ConvergenceWarning)
    if (noted := status["warnings"] != "").any():
        warn(f"The data of {listing(status.index[noted])} gave warnings: see the status table.")
