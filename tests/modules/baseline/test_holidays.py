import datetime

import holidays
import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests.helpers import quick

MONDAYS = pd.date_range("2022-01-03", periods=104, freq="7D")
THANKSGIVING_WEEKS = pd.to_datetime(["2022-11-21", "2023-11-20"])


def table(dates=MONDAYS, time="week_start", seed=0):
    noise = np.random.default_rng(seed).normal(0, 2, len(dates))
    return pd.DataFrame({time: dates, "sales": 100 + noise})


def model_of(frame, country="US", **arguments):
    panel = td.Panel.from_frame(frame, frame.columns[0], "region" if "region" in frame else None)
    terms = {
        "intercept": td.modules.Intercept(),
        "holidays": td.modules.Holidays(country, **arguments),
    }
    return td.Model(panel, td.modules.Gaussian("sales"), terms)


def features(model, dates=None):
    """For each effect, its non-zero values by period."""
    term, panel = model.terms["holidays"], model.panel
    if dates is not None:
        panel = panel.align(pd.DataFrame({panel.time: dates}))
    rows = term.prepare(panel)["features"][:, 0].tolist()
    periods = panel.timeline.labels.strftime("%Y-%m-%d")
    return {
        name: {period: value for period, value in zip(periods, row, strict=True) if value}
        for name, row in zip(term.coefficient.dims["holiday"], rows, strict=True)
    }


@pytest.fixture(scope="module")
def fit():
    frame = table()
    frame["sales"] += 40 * frame["week_start"].isin(THANKSGIVING_WEEKS)
    model = model_of(frame)
    return quick(model, model.panel, "map")


def revise(monkeypatch, change):
    """Stand in for a later release of the package."""
    released = holidays.country_holidays

    def revised(*args, **kwargs):
        calendar = released(*args, **kwargs)
        days = dict(calendar)
        change(days)
        calendar.clear()
        calendar.update(days)
        return calendar

    monkeypatch.setattr(holidays, "country_holidays", revised)


def test_an_effect_is_found_and_recurs_in_a_later_year(fit):
    assert fit.summary()["mean"]["holidays[Thanksgiving Day]"] == pytest.approx(40, abs=4)
    future = pd.DataFrame({"week_start": pd.to_datetime(["2027-11-15", "2027-11-22"])})
    np.testing.assert_allclose(fit.predict(future)["mean"], [100, 140], atol=4)
    assert list(td.analysis.contributions(fit).index) == ["baseline", "holidays"]


def test_holidays_that_do_nothing_shrink_away():
    model = model_of(frame := table())
    fitted = quick(model, model.panel, "map").predict()["mean"]
    weeks = frame["week_start"].isin(
        pd.to_datetime([week for each in features(model).values() for week in each])
    )
    # Unshrunk, an effect seen twice would take up half of the noise's variance.
    assert fitted[weeks].var() < 0.1 * frame["sales"][weeks].var()


def test_an_observed_day_counts_as_its_holiday():
    found = features(model_of(table(pd.date_range("2022-06-01", "2023-01-31"), "date")))
    assert found["Christmas Day"] == {"2022-12-25": 1, "2022-12-26": 1}
    assert "Memorial Day" not in found


@pytest.mark.parametrize("country", ["US", "GB-ENG", "CN", "KR", "TH", "SG", "HU"])
def test_moved_and_estimated_days_have_no_effects_of_their_own(country):
    names = features(model_of(table(pd.date_range("2021-01-01", "2035-01-01"), "date"), country))
    marks = ("observed", "estimated", "substituted", "in lieu", "Alternative")
    assert [name for name in names if any(mark in name for mark in marks)] == []


def test_holidays_follow_the_weeks_labels():
    sundays = MONDAYS + pd.Timedelta(days=6)
    ending = features(model_of(table(sundays, "W/E")))
    assert list(ending["Thanksgiving Day"]) == ["2022-11-27", "2023-11-26"]
    assert features(model_of(table(sundays, "date"), week_labels="last")) == ending
    with pytest.warns(td.DataWarning, match="'date'.*week_labels="):
        guessed = features(model_of(table(sundays, "date")))
    assert list(guessed["Thanksgiving Day"]) == ["2022-11-20", "2023-11-19"]


def test_holidays_that_always_share_a_week_share_an_effect_and_split_it_later():
    model = model_of(table(pd.date_range("2023-01-02", periods=106, freq="7D")), "DE")
    both = "Christmas Day + Second Day of Christmas"
    assert features(model)[both] == {"2023-12-25": 1, "2024-12-23": 1}
    parted = features(model, pd.to_datetime(["2033-12-19", "2033-12-26"]))
    assert parted[both] == {"2033-12-19": 0.5, "2033-12-26": 0.5}


def test_a_holiday_needs_a_period_with_sales_and_one_without_it():
    frame = table()
    frame.loc[frame["week_start"].isin(THANKSGIVING_WEEKS), "sales"] = np.nan
    with pytest.warns(td.DataWarning, match="blank"):
        assert "Thanksgiving Day" not in features(model_of(frame))
    assert "Sunday" not in features(model_of(table(), "SE"))


def test_a_subdivision_adds_its_own_and_names_ignore_the_locale(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "uk")
    assert "Epiphany" in features(model_of(table(), "de-by"))
    assert "Epiphany" not in features(model_of(table(), "DE"))


@pytest.mark.parametrize(
    ("country", "message"),
    [
        ("Germny", "Unknown country 'Germny'.*Did you mean 'DE'"),
        ("US-Californa", "Unknown subdivision 'Californa' of 'US'.*'California'"),
        ("DK-X", "It has none"),
    ],
)
def test_an_unknown_place_gets_a_suggestion(country, message):
    with pytest.raises(ValueError, match=message):
        td.modules.Holidays(country)


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (np.arange(60), "'date' holds numbered periods"),
        (pd.date_range("2023-03-01", periods=40), "No holiday of 'US'"),
        (pd.date_range("1990-01-01", periods=25, freq="YS"), "No holiday of 'US'"),
    ],
)
def test_data_that_can_show_no_holiday_is_refused(dates, message):
    with pytest.raises(td.DataError, match=message):
        model_of(table(dates, "date"))


def test_a_month_holds_the_holidays_of_its_calendar_month():
    found = features(model_of(table(pd.date_range("2022-01-31", periods=24, freq="ME"), "date")))
    assert list(found["Independence Day"]) == ["2022-07-31", "2023-07-31"]


@pytest.mark.parametrize(("arguments", "axes"), [({}, 1), ({"pooling": "partial"}, 2)])
def test_it_passes_the_contract_checks(arguments, axes):
    frame = pd.concat([table(seed=seed).assign(region=seed) for seed in range(2)])
    model = model_of(frame, **arguments)
    assert len(model.terms["holidays"].coefficient.shape) == axes
    td.testing.check_model(model)


def test_a_saved_fit_keeps_its_calendar(fit, tmp_path, monkeypatch):
    def change(days):
        days.update({day: name.replace("Thanksgiving", "Turkey") for day, name in days.items()})
        days[datetime.date(2025, 3, 12)] = "Turkey Day"
        days[datetime.date(2025, 8, 12)] = "New Day"

    fit.save(tmp_path)
    revise(monkeypatch, change)
    assert "Turkey Day" in features(model_of(table()))
    loaded = td.load(tmp_path)
    future = pd.DataFrame({"week_start": pd.date_range("2024-01-01", periods=104, freq="7D")})
    pd.testing.assert_frame_equal(loaded.predict(future), fit.predict(future))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())


def test_a_new_holiday_in_the_training_periods_stops_the_loading(fit, tmp_path, monkeypatch):
    fit.save(tmp_path)
    revise(monkeypatch, lambda days: days.update({datetime.date(2022, 8, 12): "New Day"}))
    with pytest.raises(td.DataError, match=f"'New Day'. Install holidays=={holidays.__version__}"):
        td.load(tmp_path)
