"""Tables as other libraries and systems give them."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import torchdemand as td
from tests.analysis.price.shelves import small_fit
from tests.helpers import MEDIA, mix, quick, sales
from torchdemand.analysis import optimize_budget, roi

KINDS = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "arrow types": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "nullable": lambda frame: frame.convert_dtypes(),
    "decimals": lambda frame: frame.assign(
        **{k: frame[k].map(lambda x: decimal.Decimal(repr(x))) for k in frame.select_dtypes(float)}
    ),
    "time zone": lambda frame: frame.assign(
        **{k: frame[k].dt.tz_localize("Asia/Tokyo") for k in frame.select_dtypes("datetime")}
    ),
    "London in UTC": lambda frame: frame.assign(
        **{
            k: frame[k].dt.tz_localize("Europe/London").dt.tz_convert("UTC")
            for k in frame.select_dtypes("datetime")
            if len(frame) > 20
        }
    ),
}


def answers(frame, convert, folder):
    test = {"channel": "tv", "start": frame["week"][5], "end": frame["week"][30], "lift": 3e4}
    tests = convert(pd.DataFrame([test | {"standard_error": 5e3}]))
    panel = td.Panel.from_frame(convert(frame), "week", "region")
    model = td.MarketingMix(panel, "sales", MEDIA, ["price", "display"], lift_tests=tests)
    quick(model, panel, "prior", draws=5).save(folder)
    fit = td.load(folder)
    plan = pd.DataFrame({"tv": [900.0], "search": 50.0, "price": frame["price"][0], "display": "a"})
    return roi(fit), fit.predict(convert(frame)), fit.forecast(2, convert(plan))


@pytest.mark.filterwarnings("ignore:Far outside|.*carry-over")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_gives_the_same_answers(kind, tmp_path):
    frame = sales(2, 40).assign(display=lambda x: np.resize(["a", "b", "c"], len(x)))
    wanted = answers(frame, lambda x: x, tmp_path / "plain")
    for found, expected in zip(
        answers(frame, KINDS[kind], tmp_path / "other"), wanted, strict=True
    ):
        pd.testing.assert_frame_equal(found, expected)


def test_costs_trees_and_partitions_may_be_polars():
    fit, costs = (
        small_fit(0),
        pd.DataFrame({"item": list("abcd"), "cost": 2.0, "kind": list("xxyy")}),
    )
    plans = [td.analysis.optimize_prices(fit, each) for each in (costs, pl.from_pandas(costs))]
    pd.testing.assert_frame_equal(plans[0].prices, plans[1].prices)
    assert td.ProductTree.from_frame(pl.from_pandas(costs), "item", ["kind"]).covers(list("abcd"))
    table = pl.from_pandas(sales(2, 30))
    fits = td.fit_many(lambda x: mix(x)[0], table, "region", workers=1, method="prior", draws=2)
    assert list(fits) == ["region 1", "region 2"]


def test_columns_may_be_numbered(tmp_path):
    frame = sales(2, 40)[["region", "week", "sales", "tv", "search", "price"]]
    numbered = frame.set_axis(range(6), axis=1)
    panel = td.Panel.from_frame(numbered, 1, 0)
    model = td.MarketingMix(panel, 2, [3, 4], [5], signs={5: "-"}, spend={3: 3, 4: 4})
    quick(model, panel, "prior", draws=5).save(tmp_path)
    fit, panel = td.load(tmp_path), td.Panel.from_frame(frame, "week", "region")
    named = td.MarketingMix(panel, "sales", MEDIA, ["price"], signs={"price": "-"})
    named = quick(named, panel, "prior", draws=5)
    np.testing.assert_allclose(fit.predict(numbered)["mean"], named.predict(frame)["mean"])
    plan = optimize_budget(fit, 9e4, bounds={3: (3e4, 3e4)}, max_change=None)
    assert plan.allocation.set_index("channel")["spend"]["3"] == pytest.approx(3e4)


@pytest.mark.parametrize("other", ["cola ", "Cola", "\xa0COLA"])
def test_labels_that_differ_by_spaces_or_case_are_one_unless_they_overlap(other):
    frame = pd.DataFrame({"week": [1, 2, 3, 1], "item": ["cola", "cola", other, "tea"]})
    with pytest.warns(td.DataWarning, match="taken as one"):
        panel = td.Panel.from_frame(frame, "week", item="item")
    assert panel.items == ["cola", "tea"] and panel.align(frame).row_series.tolist() == [0, 0, 0, 1]
    with pytest.warns(td.DataWarning, match="kept apart"):
        assert (
            len(td.Panel.from_frame(frame.assign(week=[1, 2, 2, 1]), "week", item="item").items)
            == 3
        )


def retail_calendar(pattern, years=range(2016, 2031)):
    """A year ends on the Saturday nearest 31 January, and its last period takes any 53rd week."""
    ends = [pd.Timestamp(year, 1, 28) + pd.offsets.Week(0, weekday=5) for year in years]
    weeks = np.resize(pattern, 52 * len(pattern) // sum(pattern)).cumsum()[:-1]
    return pd.DatetimeIndex(
        [day for end in ends for day in (end, *(end + pd.to_timedelta(weeks, "W")))]
    )


@pytest.mark.parametrize("pattern", [(4, 4, 5), (4, 5, 4), (5, 4, 4), (4,), (13,)])
@pytest.mark.parametrize("first", [0, 1, 2])
def test_a_fiscal_calendar_keeps_its_own_dates(pattern, first):
    days, year = retail_calendar(pattern)[first:], 52 * len(pattern) // sum(pattern)
    frame = pd.DataFrame({"end": days[: 4 * year].delete(5)})
    panel = td.Panel.from_frame(frame, "end")
    assert round(panel.timeline.periods_per_year) == year
    assert panel.to_frame()["end"].equals(frame["end"].astype("datetime64[ns]"))
    assert list(panel.timeline.spanning(0, 7 * year).labels) == list(days[: 7 * year + 1])
    assert panel.timeline.locate(pd.Series(days)).tolist() == list(range(len(days)))
    with pytest.raises(td.DataError, match="every fiscal period"):
        panel.timeline.locate(pd.Series(days[:3] + pd.Timedelta(days=7)))


def test_plans_events_and_saved_fits_keep_to_a_fiscal_calendar(tmp_path):
    days = retail_calendar((4, 4, 5))
    frame = sales(1, 48).assign(period_end=days[:48]).drop(columns="week")
    panel = td.Panel.from_frame(frame, "period_end")
    model = td.MarketingMix(
        panel, "sales", MEDIA, events={"fair": [days[6] + pd.Timedelta(days=2)]}
    )
    assert model.prepare(panel).terms["events"]["features"].argmax() == 7
    quick(model, panel, "prior", draws=5).save(tmp_path)
    rows = optimize_budget(td.load(tmp_path), periods=3).rows
    assert list(rows["period_end"]) == list(days[48 : 48 + len(rows)])
