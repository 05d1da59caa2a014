"""An export's rows as compact arrays, read in parts so that a large file is never held whole."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.data.column_names import find_column
from torchdemand.data.dates import day_text, header_dates
from torchdemand.data.exports.export import Export, is_file, named
from torchdemand.data.files.column_types import typed_columns
from torchdemand.data.files.formats import RawTable
from torchdemand.data.files.parts import read_parts
from torchdemand.data.frames import as_floats, as_frame
from torchdemand.data.labels import plain
from torchdemand.data.read_options import ReadOptions
from torchdemand.data.totals import WORDS, may_be_total, mentions_total
from torchdemand.errors import DataError, listing, one_of, suggestion

TIME, GROUP, ITEM, SPLIT, TOTAL = "time", "group", "item", "split", "total"
UNITS, REVENUE, PRICE = "units", "revenue", "price"
_DASHES = ["-", "--", "–", "—"]  # how ad platforms write nothing
_MOST_COMPARED = 2_000_000  # rows, for copies


@dataclass
class Lines:
    """Each role's label is a code, and -1 is a blank. `TOTAL` is any label that speaks of one."""

    codes: dict[str, np.ndarray]
    labels: dict[str, list[Any]]
    sums: dict[str, np.ndarray]
    means: dict[str, np.ndarray]
    time_name: str
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.codes[TIME])

    def keep(self, rows: np.ndarray) -> None:
        for arrays in (self.codes, self.sums, self.means):
            for name in arrays:
                arrays[name] = arrays[name][rows]


def read_lines(export: Export) -> Lines:
    lookups: dict[str, dict[Any, int]] = {}
    parts: dict[tuple[str, str], list[np.ndarray]] = {}
    hashes: list[np.ndarray] = []
    notes: dict[str, None] = {}
    for raw in _raw_parts(export):
        if not export.units and sum(map(len, hashes)) < _MOST_COMPARED:
            hashes.append(pd.util.hash_pandas_object(raw.cells.astype(str), index=False).to_numpy())
        labels, sums, means = _read_part(raw, export, notes)
        for role, column in labels.items():
            codes, distinct = pd.factorize(column)
            known = lookups.setdefault(role, {})
            places = [
                -1 if x in ("", *_DASHES) else known.setdefault(x, len(known))
                for x in _tidy(distinct)
            ]
            parts.setdefault(("codes", role), []).append(np.array([*places, -1], np.int32)[codes])
        for kind, columns in (("sums", sums), ("means", means)):
            for name, values in columns.items():
                parts.setdefault((kind, name), []).append(values)
    joined: dict[str, dict[str, np.ndarray]] = {"codes": {}, "sums": {}, "means": {}}
    for kind, name in list(parts):
        joined[kind][name] = np.concatenate(parts.pop((kind, name)))
    if hashes and (copies := pd.Index(np.concatenate(hashes)).duplicated().sum()):
        notes[f"{copies:,} row(s) are exact copies. If the exports overlap, drop them."] = None
    labels_by_role = {role: list(known) for role, known in lookups.items()}
    return Lines(
        **joined, labels=labels_by_role, time_name=export.time or "date", notes=list(notes)
    )


def _tidy(labels: Any) -> Iterator[Any]:
    for label in labels:
        if isinstance(label, str):
            yield label.strip()
        else:
            yield label if isinstance(label, pd.Timestamp | pd.Period) else plain(label)


def _raw_parts(export: Export) -> Iterator[RawTable]:
    for each in export.data if isinstance(export.data, list | tuple) else [export.data]:
        if is_file(each):
            yield from read_parts(Path(each), ReadOptions(**export.read), export.time is None)
        else:
            yield RawTable(Path("the table"), as_frame(each).reset_index(drop=True), ",")


def _read_part(
    raw: RawTable, export: Export, notes: dict[str, None]
) -> tuple[dict[str, pd.Series], dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Its labels by role, and its amounts and levels by their names in the table."""
    cells, sums, means, time = raw.cells, named(export.sum), named(export.mean), export.time
    if time is None:
        cells, time = _made_long(cells, export, notes), "date"
        means = dict.fromkeys(means, "value")
        sums = {} if means else dict.fromkeys(sums or ["value"], "value")

    def column(name: str) -> Any:
        if (found := find_column(cells, name)) is None:
            raise DataError(f"it has no column {name!r}. {suggestion(name, cells.columns)}")
        return found

    roles = {TIME: time, GROUP: export.group, ITEM: export.item, SPLIT: export.split}
    labels = {role: cells[column(name)] for role, name in roles.items() if name is not None}
    labels[TIME] = day_text(labels[TIME])
    till = {UNITS: export.units, REVENUE: export.revenue or export.price}
    sums = {name: x for name, x in till.items() if x} | sums
    wanted = {name: column(name) for name in {*sums.values(), *means.values()}}
    labels[TOTAL] = _total_labels(cells.drop(columns=list(wanted.values())))
    numbers = _numbers(raw._replace(cells=cells[list({*wanted.values()})]), export)
    scales = {wanted[one_of("column in scale", k, wanted)]: x for k, x in export.scale.items()}
    for name in (x for x in numbers if x not in scales and re.search("micros", str(x), re.I)):
        scales[name], notes[f"{name!r} is in millionths, and was divided by a million."] = (
            1e-6,
            None,
        )
    amounts, levels = (
        {name: numbers[wanted[x]] * scales.get(wanted[x], 1) for name, x in each.items()}
        for each in (sums, means)
    )
    if export.price:
        amounts[REVENUE] = np.abs(amounts[REVENUE]) * amounts[UNITS]
    elif export.revenue:
        units, revenue = amounts[UNITS], amounts[REVENUE]
        amounts[REVENUE] = np.where(units < 0, -np.abs(revenue), revenue)
        if ((units > 0) & (revenue < 0)).any():
            notes[
                "Lines with negative revenue count as sales. For returns, negate their units."
            ] = None
    return labels, amounts, levels


def _numbers(raw: RawTable, export: Export) -> dict[Any, np.ndarray]:
    cells = raw.cells.apply(
        lambda x: (
            x.mask(x.str.strip().isin(_DASHES))
            if pd.api.types.is_string_dtype(x) and x.dtype != object
            else x.mask(x.isin(_DASHES))
        )
    )
    options = ReadOptions(decimal=export.read.get("decimal"))
    found = {}
    for name, column in typed_columns(raw._replace(cells=cells), options).items():
        found[name] = values = (
            as_floats(column) if column.dtype.kind != "M" else np.full(len(column), np.inf)
        )
        if (odd := np.isinf(values) | (np.isnan(values) & column.notna().to_numpy())).any():
            words = column[odd].astype(str).drop_duplicates()
            words = words[words.str.contains(r"[^\d.,\s]")].tolist() or words
            raise DataError(f"{name!r} holds {listing(words, 3)}, where numbers are needed.")
    return found


def _total_labels(cells: pd.DataFrame) -> pd.Series:
    """For each row, any of its text that speaks of a total."""
    found = pd.Series(None, cells.index, object)
    for _, column in cells.items():
        if column.dtype.kind == "O":
            text = column.astype("string[pyarrow]")
            rows = text.str.contains(f"(?i){WORDS}").fillna(False).to_numpy(bool)
            hits = [label for label in text[rows].unique() if mentions_total(label)]
            found = (
                found.mask(rows & text.isin(hits).to_numpy(bool), text.astype(object))
                if hits
                else found
            )
    return found


def _made_long(cells: pd.DataFrame, export: Export, notes: dict[str, None]) -> pd.DataFrame:
    """A wide sheet with a row for each of its cells, in the columns "date" and "value"."""
    dated = header_dates(cells.columns)
    if len(dated) < 2:
        raise DataError("it needs time=, since its column names are not dates.")
    keys = [find_column(cells, x) for x in (export.group, export.item, export.split) if x]
    others = [name for name in cells if name not in (*dated, *keys)]
    if unread := [x for x in others if may_be_total(x) or any(map(str.isdigit, str(x)))]:
        notes[f"Columns {listing(unread)} are not dates, and were left out."] = None
    rows = np.tile(np.arange(len(cells)), len(dated))
    labels = cells[[name for name in cells if name not in (*dated, *unread)]].iloc[rows]
    values = pd.concat([cells[name] for name in dated], ignore_index=True)
    return labels.reset_index(drop=True).assign(date=np.repeat(dated, len(cells)), value=values)
