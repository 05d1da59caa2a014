"""Fitting a separate model to each partition of a table, such as each store or category."""

import hashlib
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchdemand import fitting
from torchdemand.analysis.display import card
from torchdemand.core.files import WriteWarning, locked
from torchdemand.data.devices import check_device
from torchdemand.data.frames import as_name
from torchdemand.data.labels import Label, check_filled, encode, levels_of
from torchdemand.data.panel import Panel, check_frame
from torchdemand.errors import ConvergenceWarning, DataError, DataWarning, listing, warn
from torchdemand.modules.model import Model
from torchdemand.parallel import Cluster, run_jobs
from torchdemand.report.overview import replacing
from torchdemand.report.tables import write_csv
from torchdemand.storage.folder import MANIFEST, fingerprint_of, install, read_status, serialize
from torchdemand.tracking import progress_bar
from torchdemand.tracking.holdout import holdout_of_part

Build = Callable[[pd.DataFrame], Model | tuple[Model, Panel]]

_STATUS_COLUMNS = ["status", "converged", "message", "warnings", "folder"]


class Fits(Mapping[Label, fitting.Fit]):
    """The fits that succeeded in `fit_many`, as a mapping by label. Each is loaded when asked for.

    Args:
        folder: where the fits are saved. Get a `Fits` from `fit_many`, not from here.
        status: the table that is described under Attributes.
        scratch: the temporary directory that holds `folder`, if any. It is kept from deletion.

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
            With None they go to a temporary folder, which lasts as long as the result does.
        workers: how many local processes; by default one per core, or per GPU if the fits use any.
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
    status_file = folder / "status.csv"
    if status_file.exists() and ",".join(_STATUS_COLUMNS).encode() not in status_file.read_bytes():
        raise FileExistsError(
            f"{str(status_file)!r} is not from an earlier run. Choose another folder."
        )
    names, jobs = [_folder_name(label) for label in labels], []
    partitions = [rows for _, rows in frame.groupby(encode(frame[by], labels))]
    for name, rows in zip(names, partitions, strict=True):
        logs = {"log_dir": Path(options["log_dir"], name)} if options.get("log_dir") else {}
        logs["holdout"] = holdout_of_part(options.get("holdout"), by, rows)
        saved = _saved_fingerprint(folder / name)
        jobs.append(partial(_fit_one, build, rows, options | logs, saved, overwrite))
    device = options.get("device")
    if device and cluster is None:  # a cluster's workers may have devices that this machine lacks
        check_device(device)
    if not device and workers != 1 and cluster is None and torch.cuda.device_count():
        device = _device_of_built_model(build, partitions[0])
    status: list[tuple[Any, ...]] = [()] * len(jobs)
    outcomes = run_jobs(jobs, workers, cluster, device or "cpu")
    bar = progress_bar(iterable=outcomes, desc="fits", total=len(jobs), disable=not progress)
    for index, outcome in bar:
        try:
            if isinstance(outcome, BaseException):
                raise outcome
            status[index] = _save_partition(folder / names[index], overwrite, *outcome)
        except Exception as error:
            cause = " ".join(str(error).split())
            status[index] = ("failed", False, f"{type(error).__name__}: {cause}", "", "")
    table = pd.DataFrame(status, pd.Index(labels, name=by), _STATUS_COLUMNS)
    write_csv(table, status_file)
    _warn_about(table)
    return Fits(folder, table, scratch)


def _folder_name(label: Label) -> str:
    """The label itself where that is safe on every file system, or else a name with its hash."""
    text = str(label)
    is_reserved = re.fullmatch(r"logs|con|prn|aux|nul|(com|lpt)\d", text)
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}", text) and not is_reserved:
        return text
    plain = re.sub(r"[^A-Za-z0-9]+", "_", text)[:40]
    return f"{plain}~{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def _model_and_panel(build: Build, rows: pd.DataFrame) -> tuple[Model, Panel]:
    built = build(rows)
    return built if isinstance(built, tuple) else (built, built.panel)


def _device_of_built_model(build: Build, rows: pd.DataFrame) -> str:
    """The type of device that `build` puts a model on, which decides how many workers to start."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception):  # its job reports these
        return _model_and_panel(build, rows.copy())[0].device.type
    return "cpu"


def _fit_one(
    build: Build, rows: pd.DataFrame, options: dict[str, Any], saved: str | None, overwrite: bool
) -> tuple[str, dict[str, bytes], str]:
    """Fit one partition, and return its fingerprint, the files to save and its warnings.

    The caller writes the files, since a worker may not share its disk. There are none if the fit
    with the fingerprint `saved` is up to date.
    """
    with warnings.catch_warnings(record=True, action="always") as caught:
        model, panel = _model_and_panel(build, rows)
        settings = {k: v for k, v in options.items() if k not in ("log_dir", "device", "holdout")}
        fingerprint, files = fingerprint_of(model, panel, settings), {}
        _check_replaceable(saved, fingerprint, overwrite)
        if saved != fingerprint:
            fit = fitting.fit(model, panel, progress=False, **options)
            fit.settings["fingerprint"] = fingerprint
            files = serialize(fit.model, fit.panel, fit.result, fit.settings)
    notes = (str(w.message) for w in caught if issubclass(w.category, DataWarning | WriteWarning))
    return fingerprint, files, " ".join(dict.fromkeys(notes))


def _saved_fingerprint(folder: Path) -> str | None:
    """None if the folder has no fit, and "" if its fit is damaged or is not from `fit_many`."""
    try:
        return read_status(folder)[0].get("fingerprint", "")
    except DataError:
        return "" if (folder / MANIFEST).exists() else None


def _check_replaceable(saved: str | None, fingerprint: str, overwrite: bool) -> None:
    if saved not in (None, fingerprint) and not overwrite:
        raise FileExistsError(
            "Its saved fit has other data or arguments, or is damaged. Use overwrite or --force."
        )


def _save_partition(
    folder: Path, overwrite: bool, fingerprint: str, files: dict[str, bytes], notes: str
) -> tuple[Any, ...]:
    """Save any new fit, and return the partition's row of the status table."""
    with locked(folder):
        # Another run may have saved a fit here meanwhile.
        _check_replaceable(_saved_fingerprint(folder), fingerprint, overwrite and bool(files))
        if files:
            with replacing(folder, MANIFEST):
                install(folder, files)
        state = read_status(folder)[1]
    return "fitted" if files else "skipped", state.converged, state.message, notes, folder.name


def _warn_about(status: pd.DataFrame) -> None:
    failed = status["status"] == "failed"
    if failed.any():
        labels, first = listing(status.index[failed]), status["message"][failed].iloc[0]
        warn(f"{failed.sum()} of {len(status)} fits failed: {labels}. The first says: {first}")
    if (unconverged := ~failed & ~status["converged"]).any():
        labels = listing(status.index[unconverged])
        warn(f"The fits of {labels} did not converge.", ConvergenceWarning)
    if (noted := status["warnings"] != "").any():
        warn(f"The fits of {listing(status.index[noted])} gave warnings: see the status table.")
