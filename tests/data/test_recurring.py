import holidays
import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter

import torchdemand as td
from torchdemand.data.calendar_rules import CalendarRules, closed_periods

DAYS = pd.date_range("2021-03-01", periods=1100 + 365)
WEEKS = pd.date_range("2021-03-01", periods=157 + 52, freq="7D")
YEARS = range(2021, 2026)
FEASTS = {
    "christmas": [f"{year}-12-25" for year in YEARS],
    "easter": [easter(year) for year in YEARS],
    "black friday": [
        day + pd.Timedelta(days=1) for day in holidays.US(years=YEARS).get_named("Thanksgiving")
    ],
}


def calendar(times, ahead):
    return CalendarRules(
        td.Panel.from_frame(pd.DataFrame({"t": times[:-ahead]}), "t").timeline, ahead
    )


def assert_continued(times, values, ahead):
    codes = pd.factorize(np.asarray(values))[0]
    found = calendar(times, ahead).levels(codes[:-ahead])
    np.testing.assert_array_equal(found, codes[-ahead:])


@pytest.mark.parametrize(
    "values",
    [
        DAYS.day_of_week,
        DAYS.day_of_week >= 5,
        DAYS.month,
        DAYS.quarter,
        DAYS.day == 15,
        DAYS.is_month_end,
        *(DAYS.isin(pd.to_datetime(days)) for days in FEASTS.values()),
        np.where(DAYS.strftime("%m-%d") == "12-25", 2, DAYS.day_of_week >= 5),
        DAYS.isin(pd.to_datetime(["2021-05-24", "2022-06-06", "2023-05-29", "2024-05-20"])),
    ],
)
def test_daily_patterns_go_on(values):
    assert_continued(DAYS, values, 365)


@pytest.mark.parametrize("label", [0, 6], ids=["first day", "last day"])
def test_weekly_patterns_go_on(label):
    weeks, names = WEEKS + pd.Timedelta(days=label), np.zeros(len(WEEKS), object)
    for name, days in FEASTS.items():
        position = (pd.to_datetime(days) - WEEKS[0]).days // 7
        names[position[position < len(WEEKS)]] = name
    for values in (names, weeks.month, WEEKS.quarter, weeks.isocalendar().week.clip(upper=52)):
        assert_continued(weeks, values, 52)


def test_numbered_periods_and_months_in_a_single_year_go_on():
    numbers = np.arange(200)
    assert_continued(numbers, numbers % 7, 20)
    assert_continued(numbers, numbers % 52 == 50, 40)
    assert_continued(WEEKS[:62], WEEKS[:62].month, 10)


@pytest.mark.parametrize("seed", range(20))
def test_chance_and_lasting_changes_are_no_pattern(seed):
    rng, weeks = np.random.default_rng(seed), calendar(WEEKS, 52)
    assert weeks.levels(1 * (rng.random(157) < rng.uniform(0.05, 0.5))) is None
    assert weeks.levels(1 * (np.arange(157) > rng.integers(5, 150))) is None
    assert weeks.levels(1 * (np.arange(157) == rng.integers(157))) is None
    assert weeks.amounts(rng.normal(size=157)) is None


def test_a_season_and_a_counter_go_on():
    weeks, time = calendar(WEEKS, 52), np.arange(len(WEEKS))
    warmth = 10 + 8 * np.sin(2 * np.pi * time / 52.18)
    found = weeks.amounts(warmth[:157] + np.random.default_rng(0).normal(0, 2, 157))
    np.testing.assert_allclose(found, warmth[157:], atol=1.2)
    np.testing.assert_allclose(weeks.amounts(2.0 * time[:157]), 2 * time[157:])


def test_each_store_keeps_its_own_closed_days():
    shut = {
        "a": (DAYS.day_of_week == 6) | (DAYS.strftime("%m-%d") == "12-25"),
        "b": DAYS.day_of_week > 9,
    }
    frame = pd.concat(
        pd.DataFrame({"day": DAYS[:1100][~closed[:1100]], "store": store})
        for store, closed in shut.items()
    )
    found = closed_periods(td.Panel.from_frame(frame, "day", "store"), 365)
    np.testing.assert_array_equal(found, [closed[1100:] for closed in shut.values()])
