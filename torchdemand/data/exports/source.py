"""One export, from its lines to its cells of the table, with an account of all that is left out."""

import fnmatch
import re
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.data.exports.export import Export
from torchdemand.data.exports.lines import (
    GROUP,
    ITEM,
    REVENUE,
    SPLIT,
    TIME,
    TOTAL,
    UNITS,
    read_lines,
)
from torchdemand.data.exports.spans import Spans, as_date
from torchdemand.data.labels import column_list, comparable_label
from torchdemand.data.totals import mentions_total, summing_labels
from torchdemand.errors import DataError, listing

PERIOD = "period"
_SUBTOTAL = re.compile(r"\W*(grand |sub)?total\s*:.*|.*\bsub-?total\b.*", re.IGNORECASE)
_NEARLY_ALL = 0.9


class Source:
    """`totals` has each amount's sum as read. `left_out` has a row for each reason and key."""

    def __init__(self, name: str, export: Export, is_main: bool) -> None:
        self.name, self.export, self.is_main = name, export, is_main
        self.lines = lines = read_lines(export)
        self.notes, self.left_out = lines.notes, list[dict[str, Any]]()
        self.totals = {name: float(np.nansum(values)) for name, values in lines.sums.items()}
        self.keys = [role for role in (GROUP, ITEM) if role in lines.codes]
        self.repeated: list[str] = []
        self._merge_spellings()
        self._drop_totals()
        if not len(lines):
            raise DataError("it has no row with a date and all its keys.")
        used, lines.codes[TIME] = _compact(lines.codes[TIME])
        dates = [lines.labels[TIME][code] for code in used]
        self.spans = Spans.of(
            dates, lines.time_name, export.week_labels, export.read.get("dayfirst")
        )
        self.notes += filter(None, [self.spans.note])
        self._count_repeats_once()
        self.columns = self._channels()

    def leave_out(self, reason: str, keys: Any, amounts: pd.DataFrame, rows: Any = 1) -> None:
        """Record these rows' amounts by key."""
        sums = amounts.assign(_rows=rows).groupby(np.asarray(keys, object), sort=False).sum()
        for key, row in sums.iterrows():
            about = {"source": self.name, "reason": reason, "key": key, "rows": int(row["_rows"])}
            each = row.drop("_rows").to_dict() or {None: np.nan}
            self.left_out += [about | {"column": k, "amount": x} for k, x in each.items()]

    def cells(self, edges: np.ndarray, keys: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Its amounts and its levels by period and these keys' codes, and by any `SPLIT`."""
        lines, overlaps = self.lines, self.spans.overlaps(edges)
        roles = [role for role in (*keys, SPLIT) if role in lines.codes]
        if len(overlaps) == len(self.spans.first):  # each date lies in one period
            label, row, share = lines.codes[TIME], slice(None), 1.0
            days = overlaps["days"].to_numpy()[label] if lines.means else None
            period = overlaps["period"].to_numpy(np.int32)[label]
        else:
            pairs = pd.DataFrame({"label": lines.codes[TIME]}).reset_index().merge(overlaps)
            row, period, days, share = (
                pairs[x].to_numpy() for x in ("index", "period", "days", "share")
            )
            self.notes.append(
                "Its periods are spread evenly over their days, which blurs their timing."
            )
        sizes = [len(edges) + 1, *(len(lines.labels[role]) for role in roles)]
        cell, found = pd.factorize(
            np.ravel_multi_index([period + 1, *(lines.codes[x][row] for x in roles)], sizes)
        )
        index = pd.DataFrame(
            dict(zip([PERIOD, *roles], np.unravel_index(found, sizes), strict=True))
        )
        index[PERIOD] -= 1
        amounts, levels = index.assign(_rows=np.bincount(cell)), index.copy()
        for name, values in lines.sums.items():
            blank = np.isnan(values := values[row])
            amounts[name] = np.bincount(cell, np.where(blank, 0, values) * share)
            if blank.any() and name not in self.repeated:
                amounts[f"_blank {name}"] = np.bincount(cell, blank) > 0
        if self.export.units and REVENUE in lines.sums:
            is_sale = (lines.sums[UNITS] > 0) & (lines.sums[REVENUE] > 0)
            levels["_partial"] = np.bincount(
                cell, np.isnan(lines.sums[UNITS] + lines.sums[REVENUE])[row]
            )
            for name in (UNITS, REVENUE):
                levels[f"_sold {name}"] = np.bincount(
                    cell, np.where(is_sale, lines.sums[name], 0)[row]
                )
        for name, values in lines.means.items():
            weights = days * ~np.isnan(values[row])
            levels[name] = np.bincount(cell, np.nan_to_num(values[row]) * weights) / np.where(
                (x := np.bincount(cell, weights)) > 0, x, np.nan
            )
        outside = ~amounts[PERIOD].between(0, len(edges) - 2)
        sides = np.where(
            amounts[PERIOD] < 0, f"before {as_date(edges[0])}", f"from {as_date(edges[-1])}"
        )
        self.leave_out(
            "outside the table's periods",
            sides[outside],
            amounts[outside][list(lines.sums)],
            amounts["_rows"][outside],
        )
        return amounts[~outside], levels[~outside]

    def missing_days(self, edges: np.ndarray) -> np.ndarray:
        """The days that a daily export lacks, though it nearly always has that weekday."""
        days = np.arange(edges[0], edges[-1])
        is_there = pd.Series(np.isin(days, self.spans.first))
        usual = is_there.groupby(days % 7).transform("mean") > _NEARLY_ALL
        return days[usual & ~is_there] if self.spans.kind == "day" else days[:0]

    def _drop(self, rows: np.ndarray, reason: str, role: str | None = None) -> None:
        if not rows.any():
            return
        lines, keys = self.lines, np.full(rows.sum(), "")
        if role is not None:
            keys = np.array([*lines.labels[role], ""], object)[lines.codes[role][rows]]
        self.leave_out(
            reason,
            keys,
            pd.DataFrame({k: x[rows] for k, x in lines.sums.items()}, range(len(keys))),
        )
        lines.keep(~rows)

    def _merge_spellings(self) -> None:
        for role in (role for role in (GROUP, ITEM, SPLIT) if role in self.lines.codes):
            labels, first = self.lines.labels[role], dict[str, int]()
            same = [first.setdefault(comparable_label(x), at) for at, x in enumerate(labels)]
            if merged := [labels[at] for at, to in enumerate(same) if at != to]:
                self.lines.codes[role] = np.array([*same, -1], np.int32)[self.lines.codes[role]]
                self.notes.append(f"{listing(merged)} were merged with another spelling of each.")

    def _drop_totals(self) -> None:
        lines, roles = self.lines, [x for x in (GROUP, ITEM, SPLIT) if x in self.lines.codes]

        def has(role: str, test: Any) -> np.ndarray:
            return np.array([*map(bool, map(test, lines.labels[role])), False])[lines.codes[role]]

        def lacks(role: str) -> np.ndarray:
            return lines.codes[role] < 0

        is_stated = has(TOTAL, _SUBTOTAL.fullmatch) | has(TIME, mentions_total)
        is_stated |= ~lacks(TOTAL) & np.any([lacks(x) for x in (TIME, *roles)], 0)
        self._drop(is_stated, "a total", TOTAL)
        is_empty = np.all([np.isnan(x) for x in (*lines.sums.values(), *lines.means.values())], 0)
        if self.export.time is None or (is_empty & lacks(TIME)).any():  # blank cells and blank rows
            lines.keep(~is_empty | (~lacks(TIME) & (self.export.time is not None)))
        for role in (TIME, *roles):
            self._drop(lacks(role), f"no {'date' if role == TIME else getattr(self.export, role)}")
        for values in list(lines.sums)[:1]:
            # A product may be called Total, so such rows must also add up to the others.
            named = ~lacks(TOTAL)
            own, rest = (np.nansum(lines.sums[values][x]) for x in (named, ~named))
            if rest and np.isclose(own / rest, round(own / rest), 0.005, 0) and own:
                self._drop(named, "a total", TOTAL)
            for role in roles:
                if len(lines.labels[role]) > 2:
                    self._drop_sum_of_others(role, lines.sums[values])

    def _drop_sum_of_others(self, role: str, values: np.ndarray) -> None:
        codes = self.lines.codes
        sizes = np.abs(np.bincount(codes[role], np.nan_to_num(values)))
        if 0.49 < sizes.max() / (sizes.sum() or 1) < 0.51:
            others = [x for x in (TIME, GROUP, ITEM, SPLIT) if x in codes and x != role]
            cells = self._cell_of(others)
            found = summing_labels(codes[role], cells, values)
            self._drop(np.isin(codes[role], found), "the sum of the others", role)

    def _cell_of(self, roles: list[str]) -> np.ndarray:
        codes = [self.lines.codes[role] for role in roles]
        return pd.factorize(np.ravel_multi_index(codes, [int(x.max()) + 1 for x in codes]))[0]

    def _count_repeats_once(self) -> None:
        """An amount that was joined on to each campaign's row has one value in all of them."""
        lines = self.lines
        if self.export.units:
            return
        cell = self._cell_of([TIME, *self.keys])
        is_first = ~pd.Index(cell).duplicated()
        for name, values in lines.sums.items():
            by_cell = pd.Series(values).groupby(cell).agg(["min", "max", "count"])
            several = by_cell[(by_cell["count"] > 1) & (by_cell["max"] != 0)]
            is_same = several["min"] == several["max"]
            # Campaigns may share a fixed daily budget, but not one that changes from day to day.
            if is_same.mean() > _NEARLY_ALL and several["max"].nunique() > max(len(several) / 2, 5):
                once = np.where(is_first, by_cell["max"].to_numpy()[cell], 0)
                amount = pd.DataFrame({name: [np.nansum(values) - np.nansum(once)]})
                self.leave_out("repeated on a date's other rows", [""], amount, (~is_first).sum())
                lines.sums[name] = once
                self.repeated.append(name)

    def _channels(self) -> np.ndarray:
        """The column that each label of `SPLIT` goes into. Rows that go into none are left out."""
        labels, given = self.lines.labels.get(SPLIT, []), self.export.channels
        if given is None:
            return np.array(list(map(str, labels)), object)
        found, is_used = (
            np.full(len(labels), None),
            np.isin(np.arange(len(labels)), self.lines.codes[SPLIT]),
        )
        patterns = {k: list(map(comparable_label, column_list(k, x))) for k, x in given.items()}
        for at in np.flatnonzero(is_used):
            label = comparable_label(labels[at])
            exact = [name for name, each in patterns.items() if label in each]
            matches = exact or [
                k for k, x in patterns.items() if any(_matches(label, each) for each in x)
            ]
            matches = [name for name in matches if patterns[name] != ["*"]] or matches
            if len(matches) > 1:
                raise DataError(
                    f"{labels[at]!r} matches the channels {listing(matches)}. Name it in one."
                )
            found[at] = next(iter(matches), None)
        if unmatched := [name for name in given if name not in found]:
            raise DataError(
                f"no {self.export.split!r} matches {listing(unmatched)}. It has "
                f"{listing(labels, 12)}."
            )
        rows = pd.isna(found)[self.lines.codes[SPLIT]]
        amounts = {k: x[rows] for k, x in self.lines.sums.items() if k not in self.repeated}
        keys = np.array(labels, object)[self.lines.codes[SPLIT][rows]]
        self.leave_out("in no channel", keys, pd.DataFrame(amounts, range(len(keys))))
        for name in amounts:
            self.lines.sums[name] = np.where(rows, 0, self.lines.sums[name])
        return found


def _matches(label: str, pattern: str) -> bool:
    """Only * is special, since campaigns' names often hold brackets and question marks."""
    return fnmatch.fnmatchcase(label, re.sub(r"([\[?])", r"[\1]", pattern))


def _compact(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The codes in use, and each row's position among them."""
    is_used = np.bincount(codes) > 0
    return np.flatnonzero(is_used), (is_used.cumsum(dtype=np.int32) - 1)[codes]
