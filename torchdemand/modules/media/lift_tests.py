"""Reading a table of lift tests."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.data.experiments import ExperimentResult, results_in, span_of
from torchdemand.data.frames import as_name, with_pandas
from torchdemand.data.labels import encode
from torchdemand.data.panel import Panel, check_frame
from torchdemand.errors import DataError, choose, listing, suggestion
from torchdemand.modules.media.channels import Channel
from torchdemand.modules.media.money import money

_REQUIRED = ["channel", "start", "end", "lift", "standard_error"]
_OPTIONAL = ["spend_change", "measured_until", "test"]
_OWN_ROWS = "(own rows)"  # marks a test that was measured on the rows that there are
LiftTests = pd.DataFrame | ExperimentResult | list[pd.DataFrame | ExperimentResult] | None


@dataclass(frozen=True)
class Contrast:
    """A comparison of the actual data with the same data after one channel's media are changed."""

    channel: int
    media: np.ndarray  # [series, period] the channel's changed media
    counted: np.ndarray  # [series, period] +1 or -1 where the outcome was measured


def as_table(tests: Any, panel: Panel, channels: dict[str, Channel]) -> pd.DataFrame | None:
    """A table, a measured result, or a list of either, as one table."""
    if tests is None or isinstance(tests, pd.DataFrame):
        return tests
    tables = list[pd.DataFrame]()
    for each in tests if isinstance(tests, list | tuple) else [tests]:
        rows = _rows(each, panel, channels) if results_in(each) else with_pandas(each)
        check_frame(rows, _REQUIRED)
        tables.append(rows.assign(test=[f"{len(tables)}, {x}" for x in _test_ids(rows)]))
    return pd.concat(tables, ignore_index=True) if tables else None


def tests_within(tests: Any, panel: Panel) -> Any:
    """Those of a model's lift tests or price tests whose periods the panel holds, or None."""
    if isinstance(tests, list | tuple):
        kept = (tests_within(each, panel) for each in tests)
        return [each for each in kept if each is not None] or None
    if results_in(tests):
        start, _, last = span_of(tests, panel)
        return tests if start >= 0 and last < panel.shape[1] else None
    begun = panel.timeline.locate((tests := with_pandas(tests))["start"]) >= 0
    rows = tests[begun & (last_measured(tests, panel) < panel.shape[1])]
    return rows if len(rows) else None


def _rows(result: ExperimentResult, panel: Panel, channels: dict[str, Channel]) -> pd.DataFrame:
    """A row for each treated region. A national model gets the test's change as the nation's."""
    if (column := result.columns["spend"]) is None or np.isnan(result.spend_change):
        raise DataError("A result in lift_tests must be measured with spend=, which must change.")
    by_column = {each.cost or each.exposure: name for name, each in channels.items()}
    row = {
        "channel": choose("column of spend in lift_tests", column, by_column),
        "start": result.start,
        "end": result.end,
        "measured_until": result.measured_until,
        "lift": np.sign(result.spend_change) * result.table.loc["total", "mean"],
        "standard_error": result.standard_error,
        "spend_change": -result.spend_change,
        "test": 0,
        _OWN_ROWS: True,
    }
    where = {panel.group: result.treated} if len(panel.groups) > 1 else {}
    where |= {panel.item: result.items} if result.items and len(panel.items) > 1 else {}
    return pd.DataFrame([row | dict(zip(where, x, strict=True)) for x in product(*where.values())])


def last_measured(tests: pd.DataFrame, panel: Panel) -> np.ndarray:
    """For each row, the position of the last period in which its test was measured."""
    ends = tests["end"]
    until = tests.get("measured_until", ends)
    last = pd.Series(panel.timeline.locate(until.where(until.notna(), ends)))
    return last.groupby(_test_ids(tests)).transform("max").to_numpy()


def read_tests(
    tests: pd.DataFrame, panel: Panel, channels: dict[str, Channel]
) -> tuple[list[Contrast], np.ndarray]:
    """Each test's contrast, and their lifts and standard errors, `[2, test]`."""
    check_frame(tests, _REQUIRED)
    known = [*_REQUIRED, *_OPTIONAL, _OWN_ROWS, *panel.keys[1:]]
    for name in tests.columns:
        if name not in known:
            raise DataError(f"lift_tests has an unknown column {name!r}. {suggestion(name, known)}")
    rows = tests.assign(
        channel=tests["channel"].map(as_name),
        start=panel.timeline.locate(tests["start"]),
        end=panel.timeline.locate(tests["end"]),
        measured_until=last_measured(tests, panel),
        spend_change=pd.to_numeric(tests.get("spend_change", np.nan)),
    )
    results = rows[["lift", "standard_error"]].apply(pd.to_numeric, errors="coerce")
    _reject(rows, ~np.isfinite(results).all(axis=1), "need a lift and a standard_error, as numbers")
    _reject(rows, results["standard_error"] <= 0, "need a positive standard_error")
    start, end, until = rows["start"], rows["end"], rows["measured_until"]
    _reject(rows, (start > end) | (end > until), "must have start <= end <= measured_until")
    outside = (start < 0) | (until >= panel.shape[1])
    _reject(rows, outside, "lie outside the data. Add the tests' periods to the table")
    grouped = [each for _, each in rows.groupby(_test_ids(tests), sort=False)]
    measured = [each[["lift", "standard_error"]].iloc[0].astype(float) for each in grouped]
    return [_contrast(each, panel, channels) for each in grouped], np.array(measured).T


def _test_ids(tests: pd.DataFrame) -> np.ndarray:
    """Rows that share a `test` are one test, run in several regions."""
    shared = pd.factorize(tests["test"])[0] if "test" in tests else -1
    return np.where(shared >= 0, shared, -1 - np.arange(len(tests)))


def _reject(rows: pd.DataFrame, bad: pd.Series | np.ndarray, problem: str) -> None:
    if np.any(bad):
        raise DataError(f"Rows {listing(rows.index[np.asarray(bad)])} of lift_tests {problem}.")


def _contrast(rows: pd.DataFrame, panel: Panel, channels: dict[str, Channel]) -> Contrast:
    every, test = np.ones(len(rows), dtype=bool), rows.iloc[0]
    if len(rows.drop(columns=panel.keys[1:], errors="ignore").drop_duplicates()) > 1:
        _reject(rows, every, "are one test, so they may differ only in where it ran")
    channel = choose("channel in lift_tests", test["channel"], channels)
    where = np.ones((len(rows), panel.shape[0]), dtype=bool)
    by_group = (panel.group, panel.groups, panel.series_group)
    by_item = (panel.item, panel.items, panel.series_item)
    for key, levels, member in (by_group, by_item):
        if key in rows:
            codes = encode(rows[key], levels)
            blank = rows[key].isna().to_numpy()
            _reject(rows, (codes < 0) & ~blank, f"name a {key!r} that is not in the data")
            where &= (codes[:, None] == member) | blank[:, None]
    period = np.arange(panel.shape[1])
    begun = where.any(0, keepdims=True).T & (period >= test["start"])
    window = begun & (period <= test["end"])
    counted = begun & (period <= test["measured_until"])
    if not where.all() and pd.isna(test.get(_OWN_ROWS)):
        _reject(rows, every & (counted & ~panel.present).any(), "cover periods that have no row")
    window, counted = window & panel.present, counted & panel.present

    media = np.nan_to_num(panel.array(channel.exposure))
    paid = money(channels.values(), panel).get(channel.name, media)  # organic: in its own units
    spent = paid[window].sum()
    change = -spent if np.isnan(test["spend_change"]) else test["spend_change"]
    _reject(rows, every & (change == 0), "have no spend to measure. Give spend_change")
    _reject(rows, every & (change < -spent * 1.001), f"take away more than the {spent:,.6g} spent")
    if spent > 0:
        other = np.where(window, media * max(1 + change / spent, 0), media)
    else:
        # Nothing ran, so the change is spread as the channel's spend usually is.
        usual = window * paid.mean(1, keepdims=True)
        shares = usual / usual.sum() if usual.any() else window / window.sum()
        other = media + change * shares * media.sum() / paid.sum()
        _reject(rows, every & bool(channel.frequency), "add spend where no frequency was seen")
    return Contrast(list(channels).index(channel.name), other, counted * np.sign(change))
