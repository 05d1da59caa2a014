"""Steps, outliers, closures, peaks and days of the week in the default marketing mix."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchdemand as td
from tests import helpers
from torchdemand.modules.baseline.jumps.search import Jump, Process, Search

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
CHANNELS = ["tv", "search", "social", "print"]
CLEAN = td.simulate.business("clean", seed=1).frame
WEEKS = CLEAN["week"]


def mix(frame, **arguments):
    time, group = frame.columns[0], "region" if "region" in frame else None
    panel = td.Panel.from_frame(frame, time, group)
    return td.MarketingMix(panel, "sales", CHANNELS, **arguments)


def found(frame, **arguments):
    return td.analysis.jumps(td.Fit.from_model(mix(frame, **arguments)))


def changed(factors, frame=CLEAN):
    return frame.assign(sales=frame["sales"] * factors)


def between(first, end, factor):
    return np.where((first <= CLEAN.index) & (CLEAN.index < end), factor, 1)


def test_the_search_scores_a_ramp_as_generalised_least_squares_does():
    values = np.random.default_rng(0).normal(0, 0.02, 80) + 0.5 * Jump(30, 4).shape(np.arange(80))
    values[[5, 50]] = np.nan
    process = Process(np.arange(80) % 52, 52, 52.18)
    search = Search(process, values, np.zeros((80, 1)), np.ones(80, bool), 4.0, [])
    search.run()
    assert search.found == [Jump(30, 4)]
    seen, shape = search.seen, Jump(30, 4).shape(np.arange(80))
    covariance = search.fixed + np.tensordot(search.variances, process.parts, 1)
    solved = np.linalg.solve(covariance[np.ix_(seen, seen)], shape[seen])
    weight = solved @ shape[seen] + 1 / 4
    expected = solved @ search.centred[seen] / weight, weight**-0.5
    np.testing.assert_allclose(np.ravel(search.estimates(search.found)), expected, rtol=1e-3)


@pytest.mark.parametrize("world", ["clean", "drift", "growth", "holiday"])
def test_an_ordinary_business_has_no_jumps(world):
    assert [len(found(td.simulate.business(world, seed=seed).frame)) for seed in (0, 1)] == [0, 0]


def test_each_kind_is_listed_by_date():
    factors = between(60, 72, 0.55) * between(100, 101, 1.5) * between(20, 23, 0)
    table = found(changed(factors * between(155, 156, 0.6)))
    assert table["kind"].tolist() == ["closure", "step", "step", "outlier", "unfinished"]
    assert table["start"].tolist() == WEEKS[[20, 60, 72, 100, 155]].tolist()
    np.testing.assert_allclose(table["change"], [-1, -0.45, 0.82, 0.5, -0.4], atol=0.12)


@pytest.mark.parametrize(("weeks", "reopens"), [(1, True), (6, False)])
def test_only_a_long_closure_at_the_end_goes_on(weeks, reopens):
    fit = td.Fit.from_model(mix(changed(between(156 - weeks, 156, 0))))
    assert (fit.forecast(2)["mean"].min() > 0.01 * CLEAN["sales"].mean()) == reopens


def test_one_regions_jumps_are_its_own():
    frame = td.simulate.business("shocks", weeks=80).frame
    week = frame["week"].rank(method="dense") - 1
    factors = np.where((frame["region"] == "region 3") & (week >= 40), 1.6, 1)
    factors = factors * np.where((frame["region"] == "region 5") & (week == 10), 0.5, 1)
    table = found(changed(factors, frame))
    assert table[["kind", "series"]].to_numpy().tolist() == [
        ["outlier", "region 5"],
        ["step", "region 3"],
    ]


def test_the_user_names_and_forbids_them():
    frame = changed(between(60, 156, 0.6) * between(155, 156, 0.5))
    given = {
        WEEKS[60]: "none",
        str(WEEKS[155].date()): "none",
        WEEKS[30]: "step",
        WEEKS[9]: "outlier",
    }
    table = found(frame, jumps=given)
    assert {(WEEKS[9], "outlier"), (WEEKS[30], "step")} <= set(
        zip(table["start"], table["kind"], strict=True)
    )
    assert not table["start"].isin(WEEKS[[*range(58, 63), 155]]).any()
    assert "steps" not in mix(frame, jumps=False).terms
    with pytest.raises(ValueError, match="kind of jump"):
        mix(frame, jumps={WEEKS[3]: "lockdown"})
    with pytest.raises(ValueError, match="baseline that moves"):
        mix(frame, jumps=True, baseline="fixed")
    with pytest.warns(td.DataWarning, match="1999-01-04 in jumps= is not inside"):
        mix(frame, jumps={"1999-01-04": "step"})


def test_a_saved_fit_keeps_its_jumps_and_a_refit_looks_again(tmp_path, monkeypatch):
    fit = td.Fit.from_model(mix(changed(between(60, 72, 0.55))))
    fit.save(tmp_path)
    earlier = td.Panel.from_frame(changed(between(60, 72, 0.55))[:55], "week")
    assert "steps" not in fit.model.rebuilt_on(earlier).terms
    monkeypatch.delattr("torchdemand.modules.baseline.moving.find_jumps")
    loaded = td.load(tmp_path)
    pd.testing.assert_frame_equal(td.analysis.jumps(loaded), td.analysis.jumps(fit))
    assert len(td.analysis.jumps(loaded)) == 2


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["gaussian", "student_t"])
def test_a_lockdown_gives_media_no_credit_and_is_not_next_years_season(likelihood):
    simulation = td.simulate.business("lockdown", seed=0)
    model = mix(simulation.frame, likelihood=likelihood)
    with pytest.warns(td.DataWarning, match="a step of -4.% on 2024-06-03"):
        fit = td.fit(model, model.panel, chains=4, draws=100, progress=False, max_rhat=2, min_ess=9)
    roi, truth = td.analysis.roi(fit), simulation.truth["roi"]
    assert (roi["mean"] - truth).abs().sum() < 0.25 * truth.sum()
    future = fit.forecast(52)["mean"]
    assert future.min() > 0.75 * future.median()


@pytest.mark.slow
def test_daily_rows_get_weekdays_and_a_closed_day_stays_closed():
    simulation = td.simulate.business("daily", weeks=52, seed=0)
    frame = simulation.frame
    is_sunday = frame["date"].dt.day_of_week == 6
    model = mix(changed(~is_sunday, frame), lags=28)
    fit = helpers.quick(model, model.panel, warmup=80, draws=50)
    assert td.analysis.jumps(fit).empty
    assert (td.analysis.roi(fit)["mean"] < 2 * simulation.truth["roi"] + 1).all()
    future = fit.forecast(14).set_index("date")
    by_day = future["mean"].groupby(future.index.day_of_week).mean() / frame["sales"].mean()
    assert by_day[6] < 1e-4
    assert by_day[5] / by_day[0] == pytest.approx(1.3 / 0.85, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 1], ids=["Monday", "Tuesday"])
def test_weekdays_are_differences_from_the_first_that_has_rows(first):
    frame = td.simulate.business("daily", weeks=30, seed=0).frame
    frame = frame[frame["date"].dt.day_of_week >= first]
    model = mix(frame, lags=14)
    table = helpers.quick(model, model.panel, warmup=80, draws=50).summary()
    days = table[table.index.str.startswith("weekdays[")]
    by_day = frame["sales"].groupby(frame["date"].dt.day_of_week).mean()
    assert len(days) == 6 and not days.index.str.contains(["Monday", "Tuesday"][first]).any()
    saturday = days.loc["weekdays[Saturday]"]
    assert saturday["mean"] == pytest.approx(by_day[5] - by_day[first], rel=0.25)
    assert saturday["sd"] < 0.1 * saturday["mean"]


def test_a_control_for_the_weekday_takes_the_place_of_the_term():
    frame = td.simulate.business("daily", weeks=30).frame
    frame = frame.assign(day=frame["date"].dt.day_name(), weekend=frame["date"].dt.day_of_week // 5)
    assert "weekdays" not in mix(frame, controls=["day"]).terms
    assert {"weekdays", "month_days"} <= set(mix(frame, controls=["weekend"]).terms)
    assert "weekdays" not in mix(frame, baseline="moving").terms
    with pytest.raises(td.DataError, match="needs a row a day"):
        mix(CLEAN, terms={"days": td.modules.Weekdays()})


def test_the_last_days_of_months_of_any_length_share_an_effect():
    model = mix(td.simulate.business("daily", weeks=30).frame)
    last = model.prepare(model.panel).terms["month_days"]["features"][-1, 0] > 0
    assert last.tolist() == model.panel.timeline.labels.is_month_end.tolist()


def test_a_yearly_peak_gets_a_term_unless_a_control_has_it():
    is_peak = WEEKS.index.isin([47, 99, 151])
    frame = changed(1 + 1.0 * is_peak).assign(sale=1 * is_peak)
    assert mix(frame).params["peaks"].shape == (1,)
    assert "peaks" not in mix(frame, controls=["sale"]).terms
    assert found(frame).empty


def test_pay_days_in_weekly_rows_get_a_term():
    assert "month_waves" in mix(changed(1 + 0.08 * (WEEKS.dt.day <= 7))).terms
    assert "month_waves" not in mix(CLEAN).terms


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [{}, {"likelihood": "student_t"}, {"log_target": True}])
def test_a_troubled_table_keeps_the_contracts_and_the_compiled_sampler(arguments):
    frame = helpers.troubled(2)
    frame = frame[frame["sales"] > 0] if "log_target" in arguments else frame
    model, panel = helpers.moving_mix(frame, **arguments)
    assert "steps" in model.terms
    assert model.terms["media"].market.changes
    td.testing.check_model(model, transforms=not arguments)
    # The compiled gradient is used only if it agrees with torch's.
    assert "compiled" not in helpers.quick(model, panel).diagnostics.message


def test_twice_the_spend_in_twice_the_market_has_twice_the_effect():
    size = 20 ** (np.arange(156) / 156)
    frame = CLEAN.assign(sales=1e4 * size, **dict.fromkeys(CHANNELS, 100 * size))
    model = mix(frame.assign(sales=frame["sales"] * np.random.default_rng(0).normal(1, 0.01, 156)))
    with torch.no_grad():
        effect = model.terms["media"](model.prepare(model.panel).terms["media"])[0].numpy()
    assert (effect / size)[20:].std() < 0.05 * (effect / size)[20:].mean()


@pytest.mark.slow
def test_a_positive_target_has_no_negative_limit():
    frame = changed(np.random.default_rng(0).lognormal(0, 0.8, 156))
    fit = helpers.quick(model := mix(frame), model.panel, draws=50)
    assert fit.forecast(13)["lower"].min() == 0
    assert fit.predict()["lower"].min() == 0
