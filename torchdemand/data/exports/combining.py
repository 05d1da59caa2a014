"""Several exports as one long table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchdemand.data.exports.export import Export
from torchdemand.data.exports.lines import GROUP, ITEM, PRICE, REVENUE, SPLIT, UNITS
from torchdemand.data.exports.source import PERIOD, Source
from torchdemand.data.exports.spans import WEEKDAYS, as_date, period_edges, weekday_of
from torchdemand.data.labels import comparable_label
from torchdemand.errors import DataError, listing, one_of, warn

_LEFT_OUT = ["source", "reason", "key", "rows", "column", "amount"]
_DISTORTED = 0.25
_TIME = {"day": "date", "week": "week_start", "month": "month"}


@dataclass(frozen=True)
class Combined:
    """The result of `combine_exports`.

    Attributes:
        table: a row for each period, and for each group and item, ready for `Panel.from_frame`.
        totals: by `source` and `column`, the amount that was `read`, that was `left_out`, and that
            is `in_table`. The last two sum to the first.
        left_out: by `source`, `reason` and `key`: how many `rows`, and each `column`'s `amount`.
        notes: what was assumed, in sentences.
    """

    table: pd.DataFrame
    totals: pd.DataFrame
    left_out: pd.DataFrame
    notes: tuple[str, ...]


def combine_exports(
    exports: Mapping[str, Export | Mapping[str, Any]],
    period: Literal["day", "week", "month"] = "week",
    *,
    time: str | None = None,
    group: str | None = None,
    item: str | None = None,
    week_start: str | None = None,
) -> Combined:
    """One long table from the exports of tills, ad platforms and sheets, with a reconciliation.

    The first export, usually the sales, says which groups and items there are. The table has the
    whole periods that all exports cover. One warning says what was assumed or left out.

    Args:
        exports: by name, an `Export` or a dict of its fields.
        period: of the table's rows, which are labelled by their first day.
        time: the name of that column; by default "date", "week_start" or "month".
        group: the name of the column of stores or regions; by default the first export's.
        item: the same for products.
        week_start: a weekday; by default that of the first weekly export, or else Monday.
    """
    time = time or _TIME[one_of("period", period, _TIME)]
    if not isinstance(exports, Mapping) or not exports:
        raise TypeError("exports must be a dict of one or more exports by name.")
    sources = [_source(name, each, not at) for at, (name, each) in enumerate(exports.items())]
    main = sources[0]
    names = {GROUP: group or main.export.group, ITEM: item or main.export.item}
    if lacking := [role for role, name in names.items() if name and role not in main.keys]:
        raise DataError(f"The first export, {main.name!r}, needs its own {lacking[0]}=.")
    edges, notes = _edges(sources, one_of("period", period, _TIME), week_start)
    table = _Table(main, edges)
    for source in sources:
        table.add(source)
    notes += [
        f"{source.name}: {note}" for source in sources for note in dict.fromkeys(source.notes)
    ]

    keys = {time: pd.to_datetime(as_date(edges[table.rows[PERIOD]]).astype("datetime64[ns]"))}
    keys |= {str(names[x]): _labels(main.lines.labels[x], table.rows[x]) for x in main.keys}
    if both := set(keys) & set(table.columns):
        raise DataError(f"{listing(both)} names both a key and a column of values. Rename one.")
    frame = pd.DataFrame(keys | table.columns).sort_values(list(keys), ignore_index=True)
    left_out = pd.DataFrame([row for x in sources for row in x.left_out], columns=_LEFT_OUT)
    notes += _left_out_notes(left_out, sources)
    if notes:
        warn(" ".join(notes))
    return Combined(frame, _totals(sources, left_out, table.placed), left_out, tuple(notes))


def _source(name: str, given: Any, is_main: bool) -> Source:
    try:
        for key in given if isinstance(given, Mapping) else ():
            one_of("field", key, Export.__dataclass_fields__)
        if not isinstance(
            export := Export(**given) if isinstance(given, Mapping) else given, Export
        ):
            raise TypeError(f"it must be a td.Export or a dict, not a {type(given).__name__}.")
        return Source(name, export, is_main)
    except (ValueError, TypeError) as error:
        raise type(error)(f"Export {name!r}: {error}") from None


def _edges(sources: list[Source], period: str, start: str | None) -> tuple[np.ndarray, list[str]]:
    """The first days of the periods that all sources cover, and the day after them."""
    weekly = [weekday_of(x.spans.first[0]) for x in sources if x.spans.kind == "week"]
    weekday = (
        [*weekly, 0][0]
        if start is None
        else WEEKDAYS.index(one_of("week_start", str(start).casefold(), WEEKDAYS))
    )
    covered = {
        x.name: x.spans.covered(omits_days=not x.is_main and bool(x.lines.sums))
        for x in sources
        if x.is_main or not x.export.complete
    }
    first, end = max(x[0] for x in covered.values()), min(x[1] for x in covered.values())
    if len(edges := period_edges(period, weekday, first, end)) < 2:
        said = "; ".join(f"{k} {as_date(a)} to {as_date(b - 1)}" for k, (a, b) in covered.items())
        raise DataError(f"The exports have no whole {period} in common: {said}.")
    own = period_edges(period, weekday, *covered[sources[0].name])
    notes = [
        f"{name} covers only {as_date(a)} to {as_date(b - 1)}, which shortens the table. If it "
        "had nothing to report outside those dates, give it complete=True."
        for name, (a, b) in covered.items()
        if a > own[0] or b < own[-1]
    ]
    spans = sources[0].spans
    if spans.first.min() < own[0] or spans.end.max() > own[-1]:
        notes.append(
            f"A first or last {period} that is unfinished in {sources[0].name} was dropped."
        )
    return edges, notes


class _Table:
    """`rows` has each row's period and the codes of its keys. The first source added sets them."""

    def __init__(self, main: Source, edges: np.ndarray) -> None:
        self.main, self.edges, self.rows = main, edges, pd.DataFrame()
        self.columns: dict[str, np.ndarray] = {}
        self.placed: dict[tuple[str, str], float] = {}  # by source and amount

    def add(self, source: Source) -> None:
        keys = [role for role in self.main.keys if role in source.keys]
        amounts, levels = source.cells(self.edges, keys)
        if source.is_main:
            self._lay_out(amounts)
        else:
            amounts, levels = self._matched(source, keys, amounts, levels)
        on, sums = [PERIOD, *keys], list(source.lines.sums)
        split = [name for name in sums if name not in source.repeated] * (SPLIT in amounts)
        for name in sums:
            parts = self._parts(source, amounts, name, len(split) * (name in split))
            for label, own in parts.items():
                self._put(source, label, self._amounts(source, own, on, name))
                key = source.name, name
                self.placed[key] = self.placed.get(key, 0) + np.nansum(self.columns[label])
        for name in source.lines.means:
            count = (len(sums) + len(source.lines.means)) * (SPLIT in levels and not sums)
            for label, own in self._parts(source, levels, name, count).items():
                values = self.rows.join(own.groupby(on)[name].mean(), on=on)[name].to_numpy()
                self._put(source, label, values)
                if blanks := np.isnan(values).sum():
                    source.notes.append(f"{label!r} is blank in {blanks:,} row(s) of the table.")
        if source.export.units and REVENUE in sums:
            self._add_price(source, levels, on)
        if source.is_main and len(days := source.missing_days(self.edges)):
            source.notes.append(
                f"It lacks the day(s) {listing(as_date(days), 3)}, which count as zero."
            )

    def _lay_out(self, amounts: pd.DataFrame) -> None:
        self.rows = amounts[[PERIOD, *self.main.keys]].drop_duplicates(ignore_index=True)
        if ITEM not in self.main.keys:  # a period without sales keeps its row, for its spend
            series = self.rows.get(GROUP, 0 * self.rows[PERIOD])
            ends = self.rows[PERIOD].groupby(series).agg(["min", "max"]).itertuples()
            every = [(at, code) for code, low, high in ends for at in range(low, high + 1)]
            self.rows = pd.DataFrame(every, columns=[PERIOD, GROUP])[self.rows.columns]

    def _matched(
        self, source: Source, keys: list[str], amounts: pd.DataFrame, levels: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """With the first source's codes, and without the cells that the table has no row for."""
        for role in keys:
            labels, own = source.lines.labels[role], self.main.lines.labels[role]
            known = {comparable_label(_code(own[at])): at for at in self.rows[role].unique()}
            codes = np.array([known.get(comparable_label(_code(x)), -1) for x in labels])[
                amounts[role]
            ]
            if (unknown := codes < 0).all():
                raise DataError(
                    f"None of the {role}s of {source.name!r}, such as {listing(labels, 3)}, is "
                    f"among {listing(own, 3)} of {self.main.name!r}."
                )
            lost = amounts[unknown]
            source.leave_out(
                f"not in {self.main.name}",
                np.array(labels, object)[lost[role]],
                lost[list(source.lines.sums)],
                lost["_rows"],
            )
            amounts, levels = (x.assign(**{role: codes})[~unknown] for x in (amounts, levels))
            if absent := sorted(set(known.values()) - set(codes)):
                source.notes.append(f"It has no row for {listing(own[at] for at in absent)}.")
        on = [PERIOD, *keys]
        has_row = pd.MultiIndex.from_frame(amounts[on]).isin(
            pd.MultiIndex.from_frame(self.rows[on])
        )
        lost = amounts[~has_row]
        source.leave_out(
            f"no row in {self.main.name}",
            as_date(self.edges[lost[PERIOD]]).astype(str),
            lost[list(source.lines.sums)],
            lost["_rows"],
        )
        if source.lines.sums and (silent := len(set(self.rows[PERIOD]) - set(amounts[PERIOD]))):
            source.notes.append(f"It has no row in {silent:,} period(s), which count as zero.")
        if source.lines.sums and len(keys) < len(self.main.keys):
            source.notes.append("Its amounts are split among the table's series by their size.")
        return amounts[has_row], levels[has_row]

    def _parts(self, source: Source, cells: pd.DataFrame, name: str, count: int) -> dict[str, Any]:
        """The cells for each column of the table, if `count` measures are split into columns."""
        if not count:
            return {name: cells}
        channel = source.columns[cells[SPLIT]]
        order = source.export.channels or sorted(set(channel))
        return {x if count == 1 else f"{x}_{name}": cells[channel == x] for x in order}

    def _amounts(self, source: Source, cells: pd.DataFrame, on: list[str], name: str) -> np.ndarray:
        """An amount by row. Where it is missing it is zero, unless it is the table's own sales."""
        values = self.rows.join(cells.groupby(on)[name].sum(), on=on)[name]
        is_whole = SPLIT not in cells or name in source.repeated
        is_sales = source.is_main and is_whole and (not self.columns or name in source.repeated)
        if (flag := f"_blank {name}") in cells and is_sales and not source.export.units:
            is_blank = self.rows.join(cells.groupby(on)[flag].any(), on=on)[flag].eq(True)
            lost = values[is_blank].to_frame()
            source.leave_out("beside a blank in its period", [""] * len(lost), lost)
            values = values.mask(is_blank)
        elif flag in cells:
            source.notes.append(f"A blank {name!r} counts as zero.")
        values = values if is_sales else values.fillna(0.0)
        if len(on) > len(self.main.keys):
            return values.to_numpy()
        first = self.columns.get(REVENUE, next(iter(self.columns.values())))
        size = pd.Series(np.abs(np.nan_to_num(first)) + 1e-12)
        size = size.groupby([self.rows[x] for x in self.main.keys]).transform("mean")
        return (
            values * size / size.groupby([self.rows[x] for x in on]).transform("sum")
        ).to_numpy()

    def _put(self, source: Source, name: str, values: np.ndarray) -> None:
        if name in self.columns:
            raise DataError(
                f"Export {source.name!r} gives a second column {name!r}. Rename it, as in "
                f"sum={{'other': {name!r}}}."
            )
        self.columns[name] = values

    def _add_price(self, source: Source, levels: pd.DataFrame, on: list[str]) -> None:
        """Net revenue over net units, or the sales' own price if returns or blanks distort it."""
        sold = self.rows.join(levels.groupby(on).sum(), on=on)
        gross, units = (
            (sold[f"_sold {REVENUE}"] / sold[f"_sold {UNITS}"]).to_numpy(),
            self.columns[UNITS],
        )
        net = self.columns[REVENUE] / np.where(units > 0, units, np.nan)
        is_sound = (np.abs(net / gross - 1) < _DISTORTED) & (sold["_partial"] == 0)
        self._put(source, PRICE, np.where(is_sound, net, gross))
        if count := (units < 0).sum():
            source.notes.append(
                f"In {count:,} row(s) returns exceed sales, so the units are blank."
            )
            lost = pd.DataFrame({name: self.columns[name][units < 0] for name in (UNITS, REVENUE)})
            source.leave_out("more returns than sales", [""] * len(lost), lost)
            for name in lost:
                self.columns[name] = np.where(units < 0, np.nan, self.columns[name])
                self.placed[source.name, name] -= lost[name].sum()


def _code(label: Any) -> Any:
    """A number's digits match with or without leading zeros, which spreadsheets drop."""
    return int(label) if isinstance(label, str) and label.isdecimal() else label


def _labels(labels: list[Any], codes: pd.Series) -> pd.Index:
    """As numbers, if all that are used read the same that way."""
    used = np.unique(codes)
    found = [labels[at] for at in used]
    if all(str(x).isdecimal() and str(int(x)) == str(x) and len(str(x)) < 16 for x in found):
        return pd.Index(list(map(int, found)))[used.searchsorted(codes)]
    return pd.Index(list(map(str, found)))[used.searchsorted(codes)]


def _totals(
    sources: list[Source], left_out: pd.DataFrame, placed: dict[Any, float]
) -> pd.DataFrame:
    lost = left_out.groupby(["source", "column"])["amount"].sum()
    rows = [
        (*key, read, lost.get(key, 0.0), placed.get(key, 0.0))
        for source in sources
        for name, read in source.totals.items()
        for key in [(source.name, name)]
    ]
    columns = ["source", "column", "read", "left_out", "in_table"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])


def _left_out_notes(left_out: pd.DataFrame, sources: list[Source]) -> list[str]:
    """The periods outside the table have their own notes."""
    notes, totals = [], {source.name: source.totals for source in sources}
    kept = left_out[~left_out["reason"].str.startswith("outside")]
    for (source, reason), own in kept.groupby(["source", "reason"], sort=False):
        name = own["column"].iloc[0]
        amount = own["amount"][own["column"] == name].sum()
        size = (
            f", {amount:,.6g} of {totals[source][name]:,.6g} in {name!r}"
            if name in totals[source]
            else ""
        )
        keys = listing(filter(None, own["key"].unique()), 3)
        notes.append(f"{source}: Left out as {reason}{f': {keys}' * bool(keys)}{size}.")
    return notes
