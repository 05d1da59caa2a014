"""A fit's folder, which also keeps the parts of the spec that later commands need."""

import json
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from torchdemand import fitting
from torchdemand.analysis import PriceRules
from torchdemand.analysis.forecasting.forecast import plan_inputs
from torchdemand.analysis.promotion.trade import AMOUNTS
from torchdemand.cli.imports import USER_CLASS, remedy
from torchdemand.cli.spec import Spec, check_decisions
from torchdemand.core.files import write_atomically
from torchdemand.data import Panel
from torchdemand.data.column_names import find_column, with_matching_names
from torchdemand.data.dates import AmbiguousDatesError
from torchdemand.data.files.column_types import FLAGS, with_types
from torchdemand.data.files.formats import RawTable, read_raw
from torchdemand.data.read_options import ContradictedOptionError, MissingSheetError, ReadOptions
from torchdemand.errors import DataError, listing
from torchdemand.report.money import Money
from torchdemand.report.overview import DECISIONS, READING
from torchdemand.storage.codec import MissingClassError

Options = dict[str, Any]


def save_settings(spec: Spec, folder: Path) -> None:
    """Save the spec's options for reading files, and its `[rules]` and `[promotions]`."""
    reading = {name: value for name, value in spec.reading.items() if name not in ("dates", "text")}
    for name, settings in ((DECISIONS, spec.decisions), (READING, reading)):
        if settings:
            write_atomically(folder / name, json.dumps(settings, indent=1).encode())


@dataclass(frozen=True)
class SavedFit:
    """A loaded fit, which reads new tables as its training table was read."""

    fit: fitting.Fit
    folder: Path
    given: Options  # the command's options for reading files, which override the saved ones

    @classmethod
    def load(cls, folder: Path, given: Options | None = None) -> "SavedFit":
        try:
            return cls(fitting.load(folder), folder, given or {})
        except DataError as error:
            cause = error.__cause__
            if isinstance(cause, MissingClassError) and (own := USER_CLASS.search(str(cause))):
                raise DataError(f"{folder} uses the class {own[0]}. {remedy(own[0])}") from error
            raise

    def decisions(self, spec: Path | None) -> tuple[PriceRules | None, Options | None]:
        """The `[rules]` and `[promotions]` of this spec, or else of the one that was fitted."""
        found = Spec.read(spec).decisions if spec else check_decisions(self._settings(DECISIONS))
        return PriceRules(**found["rules"]) if "rules" in found else None, found.get("promotions")

    def read_rows(self, path: Path) -> pd.DataFrame:
        return self._read(path, [*self.fit.panel.keys, *self.fit.model.columns])

    def read_plan(self, path: Path | None) -> pd.DataFrame | None:
        """A table with any of the keys and inputs."""
        if path is None:
            return None
        fit = self.fit
        return self._read(path, [*fit.panel.keys, *plan_inputs(fit), *fit.model.targets])

    def read_costs(self, path: Path | None) -> pd.DataFrame | None:
        """`cost` by item, and by store and date too if the file has those columns."""
        if path is None:
            return None
        costs = self._read(path, [*self.fit.panel.keys[1:], "cost"])
        if absent := [name for name in (self.fit.panel.item, "cost") if name and name not in costs]:
            raise DataError(f"{path.name!r} needs the column(s) {listing(absent)}.")
        return costs

    def read_money(
        self,
        costs: Path | None,
        previous_costs: Path | None = None,
        funding: Path | None = None,
        support_cost: Iterable[tuple[str, float]] = (),
    ) -> Money:
        wanted = [*self.fit.panel.keys[1:], "start", "end", *AMOUNTS]
        agreed = None if funding is None else self._read(funding, wanted)
        tables = self.read_costs(costs), self.read_costs(previous_costs), agreed
        return Money(*tables, dict(support_cost) or None)

    def read_products(self, path: Path | None) -> pd.DataFrame | None:
        """A table with a row for each product."""
        if path is None:
            return None
        table = self._read(path, [*self.fit.panel.keys[1:], "like", "price", "cost"])
        if self.fit.panel.item not in table:
            raise DataError(f"{path.name!r} needs the column {self.fit.panel.item!r}.")
        return table

    def _settings(self, name: str) -> Options:
        file = self.folder / name
        return json.loads(file.read_bytes()) if file.exists() else {}

    def _read(self, path: Path, wanted: list[str]) -> pd.DataFrame:
        """Read with the given options, and with the saved ones that suit this file."""
        saved, given = self._settings(READING), self.given
        if "encoding" in saved and _is_unicode(path):
            del saved["encoding"]
        raw = _raw_table(path, {k: x for k, x in saved.items() if k not in given}, given, wanted)
        try:
            return _typed_as_in_training(raw, self.fit.panel, wanted, saved | given)
        except ContradictedOptionError:
            # The file follows another country's conventions, so no saved option can be trusted.
            return _typed_as_in_training(raw, self.fit.panel, wanted, given)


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
