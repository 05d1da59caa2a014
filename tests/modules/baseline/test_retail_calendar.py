"""Events count by their days, and the calendars hold the days that shoppers keep."""

import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from torchdemand.modules.baseline.countries import retail_dates

WEEKS = pd.date_range("2022-01-03", periods=156, freq="7D")
FEAST = pd.date_range("2022-04-02", periods=30).union(pd.date_range("2023-03-23", periods=30))


def days_in_each_week(days):
    return np.array([days.isin(pd.date_range(week, periods=7)).sum() for week in WEEKS])


def model_of(term, sales=None):
    noise = np.random.default_rng(0).normal(0, 0.1, len(WEEKS))
    frame = pd.DataFrame({"week_start": WEEKS, "sales": noise + (100 if sales is None else sales)})
    return td.modules.Model(
        td.Panel.from_frame(frame, "week_start"),
        td.modules.Gaussian("sales"),
        {"days": term, "level": td.modules.Intercept()},
    )


def largest_error(term, sales):
    model = model_of(term, sales)
    return np.abs(
        td.fit(model, model.panel, "proximal", progress=False).predict()["mean"] - sales
    ).max()


def test_an_event_counts_by_its_days_and_may_have_days_before():
    eve = pd.date_range(end="2022-04-01", periods=5).union(
        pd.date_range(end="2023-03-22", periods=5)
    )
    sales = 100 + 3 * days_in_each_week(FEAST)
    assert largest_error(td.modules.Events({"feast": FEAST}), sales) < 0.5
    assert largest_error(td.modules.Events({"feast": FEAST}, by_days=False), sales) > 5
    both = td.modules.Events({"feast": {"dates": FEAST, "before": 5}})
    assert largest_error(both, sales + 4 * days_in_each_week(eve)) < 0.5


@pytest.mark.parametrize(
    ("name", "inside", "outside"),
    [
        ("Black Friday", "2024-11-29", "2024-11-28"),
        ("Easter", "2025-04-20", "2025-04-21"),
        ("Ramadan", "2024-03-12", "2024-04-10"),
        ("Lunar New Year", "2025-01-29", "2025-02-05"),
    ],
)
def test_the_retail_calendar_has_the_published_dates(name, inside, outside):
    days = td.modules.Events({name: name}).times[name]
    assert np.datetime64(inside) in days and np.datetime64(outside) not in days


@pytest.mark.parametrize(
    ("country", "day"),
    [("GB", "2024-04-01"), ("CA", "2024-10-14"), ("CH", "2024-03-29"), ("US+retail", "2024-11-29")],
)
def test_a_bare_country_has_the_holidays_of_most_of_its_parts(country, day):
    effects = model_of(td.modules.Holidays(country)).terms["days"].effects
    assert any(np.datetime64(day) in days for each in effects for days in each.values())


def test_retail_alone_needs_no_country():
    effects = model_of(td.modules.Holidays("retail")).terms["days"].effects
    assert {name for each in effects for name in each} == set(retail_dates())
