import numpy as np
import pandas as pd
import pytest
import torch

import torchdemand as td


def build(frame):
    return td.Panel.from_frame(frame, time="week", group="region")


def test_row_order_and_index_do_not_matter(frame):
    shuffled = frame.sample(frac=1, random_state=0).set_axis(["same"] * len(frame))
    assert torch.equal(build(shuffled)["sales"], build(frame)["sales"])
    assert build(frame)["sales"][1, 2] == frame["sales"][62]


def test_gaps_and_late_starts_are_masked_not_closed_up(frame):
    weeks = frame["week"].unique()
    panel = build(frame[frame["week"] != weeks[10]].iloc[3:])
    assert panel.shape == (3, 60)
    assert not panel.mask[:, 10].any()
    assert panel.mask[0, :4].tolist() == [False, False, False, True]
    assert torch.equal(panel["tv"].isnan(), ~panel.mask)


@pytest.mark.parametrize(
    ("frequency", "per_year"),
    [
        ("D", 365.25),
        ("W-WED", 52.18),
        ("W-SUN", 52.18),
        ("28D", 13.04),
        ("MS", 12),
        ("ME", 12),
        ("QS", 4),
    ],
)
@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%Y%m%d"])
def test_calendars(frequency, per_year, form):
    dates = pd.date_range("2020-01-01", periods=40, freq=frequency)
    column = dates.delete(5) if form is None else dates.delete(5).strftime(form)
    timeline = td.Panel.from_frame(pd.DataFrame({"t": column}), time="t").timeline
    assert list(timeline.labels) == list(dates)
    assert timeline.periods_per_year == pytest.approx(per_year, abs=0.01)


def test_integer_time_keeps_its_gaps():
    panel = td.Panel.from_frame(pd.DataFrame({"t": [7, 3, 4, 5], "y": [1, 2, 3, 4]}), time="t")
    np.testing.assert_array_equal(panel["y"], [[2, 3, 4, np.nan, 1]])


def test_local_dates_survive_a_change_of_clock():
    dates = pd.date_range("2024-03-04", periods=8, freq="7D", tz="Europe/Berlin")
    for column in (dates, dates.astype(str)):
        labels = td.Panel.from_frame(pd.DataFrame({"t": column}), time="t").timeline.labels
        assert list(labels) == list(dates.tz_localize(None))


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (
            ["2024-01-01", "2024-01-08", "2024-01-16", "2024-01-22", "2024-01-29", "2024-02-05"],
            "2024-01-16",
        ),
        (["2024-01-01", "soon"], "soon"),
        (["2024-01-01", None], "no time"),
        (["01/02/2024"], "day-first"),
        ([1, 2.5], "whole numbers"),
        ([202312, 202313, 202401], "false gap"),
        ([1, 2, 3, 10**9], "mistyped"),
        ([1, 2, 2], "duplicate"),
    ],
)
def test_bad_time_names_the_column_and_cause(times, cause):
    with pytest.raises(td.DataError, match=f"'when'.*{cause}"):
        td.Panel.from_frame(pd.DataFrame({"when": times}), time="when")


def test_missing_key_suggests_the_nearest_column(frame):
    with pytest.raises(td.DataError, match=r"'Week' is missing.*'week'"):
        td.Panel.from_frame(frame, time="Week")


def test_only_pairs_with_rows_are_series():
    frame = pd.DataFrame(
        {"t": [1, 1, 2], "store": [10, 2, 2], "sku": ["a", "b", "b"], "y": [1, 2, 3]}
    )
    panel = td.Panel.from_frame(frame, time="t", group="store", item="sku")
    assert panel.series == ["2, b", "10, a"]
    np.testing.assert_array_equal(panel["y"], [[2, 3], [1, np.nan]])


def test_later_edits_to_the_frame_do_not_reach_the_panel(frame):
    panel = build(frame)
    frame.loc[0, "sales"] = -1
    assert panel["sales"].min() > 0


def test_to_sets_device_and_dtype(frame):
    moved = build(frame).to("meta").to(torch.float32)
    assert (moved["tv"].device.type, moved["tv"].dtype, moved.mask.dtype) == (
        "meta",
        torch.float32,
        torch.bool,
    )


@pytest.mark.parametrize("labels", [[202450, 202451, 202452], [202451, 202452, 202501]])
def test_a_year_joined_to_a_week_is_that_week(labels):
    panel = td.Panel.from_frame(pd.DataFrame({"t": labels, "y": 1.0}), "t")
    assert panel.timeline.labels.strftime("%G%V").tolist() == list(map(str, labels))


@pytest.mark.parametrize("other", ["Cafe\u0301", "\uff23af\u00e9", "Caf\u00e9\u200b"])
def test_labels_in_another_unicode_form_are_one_product(other):
    frame = pd.DataFrame({"t": [1, 2, 3], "item": ["Caf\u00e9", other, "Caf\u00e9"], "y": 1.0})
    with pytest.warns(td.DataWarning, match="Unicode form"):
        assert list(td.Panel.from_frame(frame, "t", item="item").items) == ["Caf\u00e9"]


def test_a_store_that_is_named_as_the_total_and_is_one_is_left_out():
    sales = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (8, 2)), columns=["a", "b"])
    frame = sales.assign(Total=sales.sum(axis=1)).reset_index().melt("index", var_name="store")
    with pytest.warns(td.DataWarning, match="total of the others"):
        assert list(td.Panel.from_frame(frame, "index", "store").groups) == ["a", "b"]
    unrelated = frame.assign(value=frame["value"] + frame.index)
    assert len(td.Panel.from_frame(unrelated, "index", "store").groups) == 3
