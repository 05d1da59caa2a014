"""Reading a table of lift tests."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchdemand.data.frames import as_name
from torchdemand.data.labels import encode
from torchdemand.data.panel import Panel, check_frame
from torchdemand.errors import DataError, choose, listing, suggestion
from torchdemand.modules.media.channels import Channel
from torchdemand.modules.media.money import money

_REQUIRED = ["channel", "start", "end", "lift", "standard_error"]
_OPTIONAL = ["spend_change", "measured_until", "test"]


@dataclass(frozen=True)
class Contrast:
    """A comparison of the actual data with the same data after one channel's media are changed."""

    channel: int
    media: np.ndarray  # [series, period] the channel's changed media
    counted: np.ndarray  # [series, period] +1 or -1 where the outcome was measured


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
    known = [*_REQUIRED, *_OPTIONAL, *panel.keys[1:]]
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
    if not where.all():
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
