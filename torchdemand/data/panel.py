"""A long table as labelled tensors with a mask."""

import copy
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.data.aggregation import aggregated
from torchdemand.data.devices import check_device
from torchdemand.data.frames import accepts_column_numbers, as_floats, as_frame, as_name
from torchdemand.data.labels import Label, check_filled, encode, levels_of, with_one_spelling
from torchdemand.data.memory import require_memory
from torchdemand.data.timeline import Timeline
from torchdemand.data.totals import without_total_labels
from torchdemand.errors import DataError, listing, suggestion

MAX_CELLS = 500_000_000
_BYTES_PER_CELL = 64  # a model keeps several float64 arrays of the panel's shape
_MAX_EMPTY_SHARE = 0.98
_LONG_GAP_YEARS = 5


class Panel:
    """Rows keyed by time, and optionally by group and item. Build one with `from_frame`.

    A series is a (group, item) pair that has rows. `panel[column]` is a `[series, period]` tensor
    with NaN in missing cells, and `panel.mask` says which cells have a row. Panels never change:
    methods return new ones.

    Attributes:
        time: the name of the time column.
        group: the name of the column of stores or regions, or None.
        item: the name of the column of products, or None.
        groups: the groups' labels, or `[None]`.
        items: the items' labels, or `[None]`.
        series_group: each series' position in `groups`.
        series_item: each series' position in `items`.
        row_series: each row's series, as a position.
        row_period: each row's period, from 0.
    """

    time: str
    group: str | None
    item: str | None
    timeline: Timeline
    groups: list[Label]
    items: list[Label]
    series_group: np.ndarray
    series_item: np.ndarray
    row_series: np.ndarray
    row_period: np.ndarray
    device = torch.device("cpu")
    dtype = torch.float64
    _frame: pd.DataFrame
    _tensors: Mapping[str, Tensor] = MappingProxyType({})  # columns given as tensors

    @classmethod
    @accepts_column_numbers("time", "group", "item", "aggregate")
    def from_frame(
        cls,
        frame: Any,
        time: str,
        group: str | None = None,
        item: str | None = None,
        *,
        aggregate: Mapping[str, Any] | None = None,
    ) -> "Panel":
        """Index a long table, of pandas, Polars or Arrow. Absent rows are gaps.

        Args:
            frame: a row per period and series. It is copied.
            time: the column of dates or of numbered periods, from which the time step is inferred.
            group: the column of stores or regions, if there are several.
            item: the column of products, if there are several.
            aggregate: how to merge rows with the same keys, which are otherwise an error. It names
                the `units` to sum, the `price` to weight by them, and any other columns to `sum` or
                to take the `mean` of, as in `{"units": "quantity", "price": "price"}`.
        """
        panel = cls()
        panel.time, panel.group, panel.item = time, group, item
        if len(set(panel.keys)) < len(panel.keys):
            raise DataError(f"time, group and item must be different columns, not {panel.keys}.")
        frame = check_frame(frame, panel.keys)
        panel.timeline, periods = Timeline.infer(frame[time])
        frame = with_one_spelling(frame, panel.keys[1:], periods, overlap=aggregate is not None)
        if not (kept := without_total_labels(frame, panel.keys[1:], periods)).all():
            frame, periods = frame[kept], periods[kept]
        if aggregate is not None:
            frame = frame.assign(**{time: panel.timeline.labels[periods]}).reset_index(drop=True)
            frame = aggregated(frame, panel.keys, aggregate)
            periods = panel.timeline.locate(frame[time])
        return panel._with_series_from(frame.copy(), periods)

    @property
    def keys(self) -> list[str]:
        """The key columns: time, then group and item where the panel has them."""
        return [key for key in (self.time, self.group, self.item) if key is not None]

    @property
    def columns(self) -> list[str]:
        """The names of all columns, the keys among them."""
        return list(self._frame.columns)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of series and of periods."""
        return len(self.series_group), self.timeline.length

    @property
    def series(self) -> list[Label]:
        """A label for each series: its group, its item, or both joined."""
        groups = [self.groups[index] for index in self.series_group]
        items = [self.items[index] for index in self.series_item]
        if self.group is None or self.item is None:
            return groups if self.item is None else items
        return [f"{group}, {item}" for group, item in zip(groups, items, strict=True)]

    @property
    def present(self) -> np.ndarray:
        """`[series, period]`: true where the table has a row."""
        return self.spread(np.ones(len(self), dtype=bool), False)

    @property
    def mask(self) -> Tensor:
        """`present`, as a tensor on the panel's device."""
        return self.tensor(self.present)

    def __len__(self) -> int:
        return len(self.row_series)

    def __getitem__(self, name: str) -> Tensor:
        if name in self._tensors:
            return self._tensors[name].to(self.device, self.dtype)
        return self.tensor(self.array(name))

    def __repr__(self) -> str:
        (series, periods), label = self.shape, self.timeline.label
        span = f"{label(0)} to {label(periods - 1)}"
        return f"Panel({series} series x {periods} periods, {span}, {len(self)} rows)"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Panel":
        return self

    def to(
        self, device: torch.device | str | torch.dtype | None = None, dtype: Any = None
    ) -> "Panel":
        """The same panel, giving its tensors on another device or in another dtype.

        Args:
            device: None keeps the present one. A dtype may stand here too, as in `Tensor.to`.
            dtype: of floating-point tensors. None keeps the present one, which is float64 at first.
        """
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        moved = copy.copy(self)
        moved.device = self.device if device is None else check_device(device)
        moved.dtype = dtype or self.dtype
        return moved

    def tensor(self, values: np.ndarray) -> Tensor:
        """An array as a tensor on the panel's device; floats take the panel's dtype.

        Args:
            values: of any shape. They are copied.
        """
        dtype = self.dtype if values.dtype.kind == "f" else None
        return torch.from_numpy(np.array(values, order="C")).to(self.device, dtype)

    def column(self, name: str) -> pd.Series:
        """A column in row order, as it was given, except that time is parsed.

        Args:
            name: a column of the panel.
        """
        _check_columns(self._frame, [name := as_name(name)])
        if name == self.time:
            return pd.Series(self.timeline.labels[self.row_period], self._frame.index, name=name)
        return self._frame[name]

    def numbers(self, name: str) -> np.ndarray:
        """A numeric column in row order, with NaN where it is blank.

        Args:
            name: a column of numbers. Text, dates or infinities in it are a `DataError`.
        """
        column = self.column(name)
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
            values = column.to_numpy().astype(np.float64)
        elif column.dtype.kind in "mM":
            raise DataError(f"Column {name!r} holds dates, but numbers are needed.")
        else:
            values = as_floats(column)
            text = np.isnan(values) & column.notna().to_numpy()
            if text.any():
                problem = f"holds text such as {listing(column[text].unique(), 2)}"
                self.reject(name, text, problem, "Convert it to plain numbers.")
        self.reject(name, np.isinf(values), "is infinite", "Correct or blank those values.")
        return values

    def array(self, name: str) -> np.ndarray:
        """A numeric column as a float64 `[series, period]` array, with NaN in missing cells.

        Args:
            name: a column of numbers.
        """
        return self.spread(self.numbers(name), np.nan)

    def spread(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """Values in row order, laid out as `[series, period]`.

        Args:
            values: one for each row.
            fill: what cells without a row get.
        """
        cells = np.full(self.shape, fill, dtype=values.dtype)
        cells[self.row_series, self.row_period] = values
        return cells

    def reject(self, name: str, rows: np.ndarray, problem: str, remedy: str) -> None:
        """Raise a `DataError` that names the first flagged rows, if any are flagged.

        Args:
            name: the column at fault.
            rows: a flag for each row, true where it is at fault.
            problem: the words that follow the column's name, such as "is negative".
            remedy: a sentence that says what to do.
        """
        if rows.any():
            first = np.flatnonzero(rows)
            keys = listing(map(self._describe_row, first[:3]))
            raise DataError(
                f"Column {name!r} {problem} in {len(first)} row(s), first at index "
                f"{listing(self._frame.index[first[:3]])} ({keys}). {remedy}"
            )

    def key_frame(self, series: np.ndarray, periods: np.ndarray | None = None) -> pd.DataFrame:
        """The key columns of the given cells, or of the given series alone.

        Args:
            series: positions in `Panel.series`, one for each row of the result.
            periods: as many positions in time, or None to leave out the time column.
        """
        keys: dict[str, Any] = {} if periods is None else {self.time: self.timeline.labels[periods]}
        if self.group is not None:
            keys[self.group] = pd.Index(self.groups)[self.series_group[series]]
        if self.item is not None:
            keys[self.item] = pd.Index(self.items)[self.series_item[series]]
        return pd.DataFrame(keys, index=pd.RangeIndex(len(series)))

    def to_frame(self) -> pd.DataFrame:
        """The rows in their original order, with time parsed."""
        frame = self._frame.copy()
        frame[self.time] = self.column(self.time).to_numpy()
        return frame

    def select(self, columns: Iterable[str]) -> "Panel":
        """The panel with only the keys and these columns.

        Args:
            columns: the names to keep.
        """
        names = list(dict.fromkeys([*self.keys, *map(as_name, columns)]))
        _check_columns(self._frame, names)
        selected = copy.copy(self)
        selected._frame = self._frame[names]
        return selected

    def assign(self, columns: Mapping[str, np.ndarray | Tensor]) -> "Panel":
        """The panel with these columns, given in row order, added or replaced.

        A `[series, period]` tensor will do too, and `panel[name]` then passes gradients on to it.

        Args:
            columns: the new values by name.
        """
        changed = copy.copy(self)
        changed._frame = self._frame.copy(deep=False)
        changed._tensors = tensors = {k: x for k, x in self._tensors.items() if k not in columns}
        for name, values in columns.items():
            if isinstance(values, Tensor) and values.dim() == 2:
                tensors[name] = values
                values = values.detach().cpu().numpy()[self.row_series, self.row_period]
            changed._frame[name] = values
        return changed

    def align(self, frame: pd.DataFrame, *, new_series: bool = False) -> "Panel":
        """Other rows on this panel's calendar and, unless `new_series`, on its series.

        Args:
            frame: a table with this panel's key columns.
            new_series: true takes the series from `frame`. Otherwise a new one is a `DataError`.
        """
        frame = check_frame(frame, self.keys)
        if new_series:
            return self._with_series_from(frame, self.timeline.locate(frame[self.time]))
        known = pd.Index(self.series_group * len(self.items) + self.series_item)
        series = known.get_indexer(self._pair_codes(frame))
        if (series < 0).any():
            unknown = frame.loc[series < 0, self.keys[1:]].drop_duplicates()
            raise DataError(
                f"Columns {self.group!r} and {self.item!r} hold pairs that were not in the "
                f"training data: {listing(map(tuple, unknown.to_numpy()))}. Drop them, or refit."
            )
        return self._with_rows(frame, series, self.timeline.locate(frame[self.time]))

    def after(self, history: "Panel") -> "Panel":
        """These rows, first and in order, then the rows of `history` that they do not replace.

        Args:
            history: a panel with the same series and calendar, usually the training data.
        """
        periods = self.row_period + self.timeline.offset_from(history.timeline)
        cells = pd.MultiIndex.from_arrays([history.row_series, history.row_period])
        kept = ~cells.isin(pd.MultiIndex.from_arrays([self.row_series, periods]))
        joined = history._with_rows(
            pd.concat([self.to_frame(), history.to_frame()[kept]]),
            np.concatenate([self.row_series, history.row_series[kept]]),
            np.concatenate([periods, history.row_period[kept]]),
        )
        return joined.to(self.device, self.dtype)

    def tail(self, periods: int) -> "Panel":
        """The rows of the last periods, in order, on a timeline of exactly that length.

        Args:
            periods: how many to keep.
        """
        first, last = self.shape[1] - periods, self.shape[1] - 1
        kept, panel = self.row_period >= first, copy.copy(self)
        panel.timeline = self.timeline.spanning(first, last)
        panel._frame, panel._tensors = self._frame[kept], {}
        panel.row_series = self.row_series[kept]
        panel.row_period = self.row_period[kept] - first
        return panel

    def values_at(self, other: "Panel", name: str) -> np.ndarray:
        """A column at the rows of `other`, which has the same series; NaN where absent.

        Args:
            other: a panel on the same calendar, whose row order the result has.
            name: a numeric column of this panel.
        """
        periods = other.row_period + other.timeline.offset_from(self.timeline)
        inside = (periods >= 0) & (periods < self.shape[1])
        return np.where(inside, self.array(name)[other.row_series, periods * inside], np.nan)

    def shares_axes(self, other: "Panel") -> bool:
        """Whether both panels have the same series and lie on the same calendar.

        Args:
            other: the panel to compare with. It may cover other periods.
        """
        mine, theirs = self.timeline, other.timeline
        return (
            (self.keys, self.series) == (other.keys, other.series)
            and (mine.unit, mine.step) == (theirs.unit, theirs.step)
            and (mine.fiscal, mine.fiscal_start) == (theirs.fiscal, theirs.fiscal_start)
            and (mine.start - theirs.start) % mine.step == 0
        )

    def _with_series_from(self, frame: pd.DataFrame, periods: np.ndarray) -> "Panel":
        panel = copy.copy(self)
        panel.groups = [None] if self.group is None else levels_of(frame[self.group])
        panel.items = [None] if self.item is None else levels_of(frame[self.item])
        pairs, series = np.unique(panel._pair_codes(frame), return_inverse=True)
        panel.series_group, panel.series_item = np.divmod(pairs, len(panel.items))
        return panel._with_rows(frame, series, periods)

    def _with_rows(self, frame: pd.DataFrame, series: np.ndarray, periods: np.ndarray) -> "Panel":
        panel = copy.copy(self)
        panel.timeline = self.timeline.spanning(int(periods.min()), int(periods.max()))
        panel._frame, panel.row_series, panel.row_period = frame, series, periods - periods.min()
        panel._tensors = {}
        panel._check_span()
        repeated = pd.Index(series * panel.shape[1] + panel.row_period).duplicated(keep=False)
        if repeated.any():
            rows = np.flatnonzero(repeated)
            raise DataError(
                f"Columns {listing(self.keys)} have duplicate keys in {len(rows)} rows, first at "
                f"index {listing(frame.index[rows[:4]])} ({panel._describe_row(rows[0])}). Merge "
                "them with aggregate=, or name the column that tells them apart as group= or item=."
            )
        return panel

    def _check_span(self) -> None:
        """Refuse a timeline that is mostly empty, as after a mistyped year, or too large."""
        (series, periods), label = self.shape, self.timeline.label
        seen = np.unique(self.row_period)
        gap = np.diff(seen, append=periods).max()
        has_long_gap = gap > max(_LONG_GAP_YEARS * self.timeline.periods_per_year, 2 * len(seen))
        empty = 1 - len(seen) / periods
        extent = f"Column {self.time!r} runs from {label(0)} to {label(periods - 1)}"
        cells = f"{periods:,} periods for {series:,} series"
        remedy = "Look for a mistyped time, or split the data."
        if has_long_gap or (periods > 2000 and empty > _MAX_EMPTY_SHARE):
            raise DataError(f"{extent}: {cells}, {empty:.0%} of them empty. {remedy}")
        size = series * periods * _BYTES_PER_CELL
        if series * periods > MAX_CELLS:
            raise DataError(
                f"{extent}: {cells} are over the limit of {MAX_CELLS:,} cells, and would need "
                f"about {size / 1e9:,.0f} GB. {remedy}"
            )
        require_memory(size, f"{extent}, and its {cells}", remedy)

    def _pair_codes(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's group and item as one number."""
        pairs = np.zeros(len(frame), dtype=np.int64)
        for key, levels in ((self.group, self.groups), (self.item, self.items)):
            if key is None:
                continue
            check_filled(frame[key])
            codes = encode(frame[key], levels)
            if (codes < 0).any():
                raise DataError(
                    f"Column {key!r} holds {listing(frame[key][codes < 0].unique())} (rows "
                    f"{listing(frame.index[codes < 0])}), unknown in the training data. Drop those "
                    "rows, or refit with them."
                )
            pairs = pairs * len(levels) + codes
        return pairs

    def _describe_row(self, row: int) -> str:
        parts = [self.timeline.label(self.row_period[row]), self.series[self.row_series[row]]]
        return " ".join(str(part) for part in parts if part is not None)


def check_frame(table: Any, keys: list[str]) -> pd.DataFrame:
    """The table as a pandas frame, if it has rows and these columns."""
    frame = as_frame(table)
    _check_columns(frame, keys)
    if frame.empty:
        raise DataError("The table has no rows.")
    return frame


def _check_columns(frame: pd.DataFrame, names: Iterable[str]) -> None:
    columns = frame.columns.tolist()
    for name in names:
        count = columns.count(name)
        if count > 1:
            raise DataError(f"The table has {count} columns named {name!r}. Rename them.")
        if not count:
            hint = suggestion(name, frame.columns)
            if name in frame.index.names:
                hint = "It is in the index: call reset_index() first."
            raise DataError(f"Column {name!r} is missing from the table. {hint}")
