import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests.helpers import quick
from torchdemand.modules.baseline.weeks import labels_named

NAMES = {
    "last": "week_ending|Week End|WeekEnd|WEEKENDING|WE|W/E|w/e|w.e.|we_date|WEDate|period_end"
    "|wk_end_dt|enddate|end of week|FiscalWeekEndDate|last_day|date_to|Woche bis|Enddatum"
    "|date_fin|fecha fin|data_fim|einddatum|Конец недели|終了日",
    "first": "week_start|wk_strt_dt|week_commencing|w/c|WC|beginning|weekstart|StartDate|Week of"
    "|wk_beg_dt|first day of week|Wochenbeginn|Wochenanfang|début_semaine|data_início|开始日期",
    None: "date|week|weekend|WEEKEND|weekend_date|Wochenende|fin de semana|calendar_week|spend_date"
    "|trend|vendor_week|agenda|week_of_year|fin_week|restart|start_to_end|wed|semaine",
}


def model_of(first, dates, time="date", freq="7D", **arguments):
    labels = pd.date_range(first, periods=30, freq=freq)
    sales = 100 + np.random.default_rng(0).normal(size=30)
    panel = td.Panel.from_frame(pd.DataFrame({time: labels, "sales": sales}), time)
    events = td.modules.Events({"fair": dates}, **arguments)
    terms = {"intercept": td.modules.Intercept(), "events": events}
    return td.Model(panel, td.modules.Gaussian("sales"), terms)


def flagged(model):
    flags = model.terms["events"].prepare(model.panel)["features"][0, 0].numpy()
    return list(model.panel.timeline.labels[flags > 0].strftime("%Y-%m-%d"))


@pytest.mark.parametrize("side", NAMES)
def test_a_column_name_says_which_day_labels_the_week(side):
    assert [name for name in NAMES[side].split("|") if labels_named(name) != side] == []


@pytest.mark.parametrize("days", [7, 14])
@pytest.mark.parametrize("first", pd.date_range("2023-01-02", periods=7))
def test_both_ends_of_a_period_belong_to_it(first, days):
    label, reach = first + pd.Timedelta(days=5 * days), pd.Timedelta(days=days - 1)
    for time, other_end in (("period_start", label + reach), ("period_end", label - reach)):
        model = model_of(first, [label, other_end], time, f"{days}D")
        assert flagged(model) == [str(label.date())]


def test_the_argument_overrules_the_name_and_the_weekday():
    model = model_of("2023-01-07", ["2023-02-03"], "week_ending", week_labels="first")
    assert flagged(model) == ["2023-01-28"]
    assert flagged(model_of("2023-01-02", ["2023-02-03"], week_labels="last")) == ["2023-02-06"]
    with pytest.raises(ValueError, match=r"week_labels 'lats'\. Did you mean 'last'"):
        td.modules.Events({"fair": ["2023-02-03"]}, week_labels="lats")


@pytest.mark.parametrize(
    ("first", "assumed", "week"),
    [("2023-01-01", "first", "2023-01-29"), ("2023-01-07", "last", "2023-02-04")],
)
def test_a_guess_is_stated_and_asks(first, assumed, week):
    with pytest.warns(td.DataWarning, match=f"'date'.*taken as the {assumed} day.*week_labels="):
        assert flagged(model_of(first, ["2023-02-03"])) == [week]


@pytest.mark.filterwarnings("error::torchdemand.errors.DataWarning")
@pytest.mark.parametrize("week_labels", [None, "last"])
@pytest.mark.parametrize(
    ("freq", "period"), [("D", "2023-01-15"), ("7D", "2023-01-15"), ("MS", "2023-01-01")]
)
def test_nothing_is_asked_where_the_choice_moves_nothing(freq, period, week_labels):
    model = model_of("2023-01-01", ["2023-01-15"], freq=freq, week_labels=week_labels)
    assert flagged(model) == [period]


def test_an_inferred_reading_does_not_refuse_an_event_just_after_the_last_label():
    with pytest.warns(td.DataWarning, match="'fair' never falls.*week_labels='first'"):
        model_of("2023-01-01", ["2023-07-25"], "week_ending")
    with pytest.raises(td.DataError, match="'fair' never falls"):
        model_of("2023-01-01", ["2023-07-25"], week_labels="last")
    with pytest.raises(td.DataError, match="'fair' never falls"):
        model_of("2023-01-01", ["2024-07-25"], "week_ending")


def test_a_saved_fit_places_future_events_as_it_did_past_ones(tmp_path):
    model = model_of("2023-01-01", ["2023-02-03", "2024-02-02"], week_labels="last")
    quick(model, model.panel, "map").save(tmp_path)
    future = pd.DataFrame({"date": pd.to_datetime(["2024-01-21", "2024-01-28", "2024-02-04"])})
    means = td.load(tmp_path).predict(future)["mean"].to_numpy()
    assert means[0] == means[1] != means[2]
