"""Channels that follow demand, drive other columns, or work slowly."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch

import torchdemand as td
from torchdemand.analysis.media.suspects import suspects
from torchdemand.cli.guess_spec import guess_spec
from torchdemand.inference.best_target import best_target
from torchdemand.modules.media.first_stage import estimate_lifts
from torchdemand.modules.media.followers import _implied_demand

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.DataWarning")

MEDIA = ["tv", "search", "social", "print"]
QUERIES = {"follows_demand": {"search": "queries"}}
EVERYTHING = QUERIES | {"drives": {"tv": ["search"]}, "long_term": ["tv"]}


def built(frame, media=MEDIA, **arguments):
    time = "date" if "date" in frame else "week"
    panel = td.Panel.from_frame(frame, time, "region" if "region" in frame else None)
    return td.MarketingMix(panel, "sales", media, **arguments), panel


def fitted(frame, media=MEDIA, method="auto", **arguments):
    return td.fit(*built(frame, media, **arguments), method=method, progress=False)


@pytest.fixture(scope="module")
def business():
    return td.simulate.business(["funnel", "brand"], seed=1)


@pytest.fixture(scope="module")
def fit(business):
    return fitted(business.frame, **EVERYTHING)


def auction(seed=0, weeks=156):
    """Search returns 1.5, and buys a fixed share of queries but for a pause each quarter."""
    rng, week = np.random.default_rng(seed), np.arange(weeks)
    demand = np.exp(rng.normal(0, 0.08, weeks) + 0.3 * np.sin(2 * np.pi * week / 52))
    search, tv = 600 * demand * (week % 13 > 1), 3e3 * rng.random(weeks) * (rng.random(weeks) < 0.4)
    sales = 1e5 * demand + 1.5 * search + 3 * tv + rng.normal(0, 200, weeks)
    dates = pd.date_range("2022-01-03", periods=weeks, freq="7D")
    return pd.DataFrame({"week": dates, "sales": sales, "a": tv, "b": search, "q": 50 * demand})


def test_the_whole_roi_is_near_the_truth_and_is_the_sum_of_its_parts(business, fit):
    table, truth = td.analysis.roi(fit), business.truth["roi"]
    tv = table.loc["tv"]
    assert tv["lower"] < truth["tv"] < tv["upper"] < 2 * truth["tv"]
    assert min(tv["indirect"], tv["long_term"], tv["induced_spend"]) > 0
    for parts in (["direct", "indirect"], ["short_term", "long_term"]):
        np.testing.assert_allclose(table[parts].sum(axis=1), table["mean"], rtol=1e-4)
    assert not table.drop("tv")[["indirect", "long_term", "induced_spend"]].any(axis=None)
    assert table["horizon"].tolist() == [104, 13, 26, 26]


def test_without_a_long_term_the_table_says_that_it_is_short_term(mix_fit):
    table = td.analysis.roi(mix_fit)
    assert table["short_term"].equals(table["mean"]) and "long_term" not in table
    assert (table["horizon"] == 8).all()


def test_contributions_count_each_path_once(fit):
    parts, table = td.analysis.contributions(fit), td.analysis.roi(fit)
    assert parts["mean"].sum() == pytest.approx(fit.predict()["mean"].sum(), rel=1e-6)
    assert parts.loc["tv", "mean"] == pytest.approx(table.loc["tv", "contribution"], rel=1e-6)
    direct = table.loc["tv", "direct"] * table.loc["tv", "spend"]
    assert parts.loc["tv", "direct"] == pytest.approx(direct, rel=1e-6)
    assert parts.loc["search", "mean"] < 0.97 * table.loc["search", "contribution"]
    assert not parts.index.str.contains(":|funnel|long_term").any()


def test_a_plan_pays_for_the_search_that_tv_sets_off(fit):
    plan = td.analysis.optimize_budget(fit)
    spend = plan.allocation.set_index("channel")
    assert spend["spend"].sum() == pytest.approx(spend["current"].sum())
    np.testing.assert_allclose(plan.rows[MEDIA].sum(), spend["spend"])
    assert 0 < spend.loc["search", "induced"] < 0.5 * spend.loc["search", "spend"]
    assert not spend["induced"].drop("search").any()
    outcome = plan.outcome.loc["optimized", "mean"]
    assert fit.predict(plan.rows)["mean"].sum() == pytest.approx(outcome, rel=1e-6)
    change = td.analysis.compare_budgets(fit, {"now": None, "best": plan}).loc["best", "change"]
    assert change == pytest.approx(plan.outcome.loc["gain", "mean"], rel=1e-4)


def test_a_plan_for_the_short_term_spends_less_on_the_brand(fit):
    point = td.Fit.from_model(fit.model)
    floor = td.analysis.marginal_roi(point).loc["tv", "mean"]
    whole, short = (
        td.analysis.optimize_budget(point, marginal_roi=floor, max_change=None, horizon=x)
        for x in ("all", "short")
    )
    assert short.allocation["spend"][0] < 0.95 * whole.allocation["spend"][0]
    with pytest.raises(ValueError, match="horizon"):
        td.analysis.optimize_budget(fit, horizon="long")


def test_a_forecast_moves_queries_and_search_with_tv(business, fit):
    usual = business.frame["tv"].mean()
    off, on = (fit.forecast(8, pd.DataFrame({"tv": [x]}))["mean"].sum() for x in (0, 2 * usual))
    held = {name: [business.frame[name].mean()] for name in ("queries", "search")}
    low, high = (
        fit.forecast(8, pd.DataFrame({"tv": [x], **held}))["mean"].sum() for x in (0, 2 * usual)
    )
    assert on - off > 1.05 * (high - low) > 0


def test_a_plan_cannot_buy_more_than_demand_allows(business, fit):
    frame, point = business.frame, td.Fit.from_model(fit.model)
    lavish = {"marginal_roi": 0.01, "bounds": {"search": (None, 1e6)}, "max_change": None}
    half, full = (
        td.analysis.optimize_budget(point, controls={"queries": x}, **lavish).rows
        for x in frame["queries"].mean() * np.array([0.5, 1])
    )
    most = (frame["search"] / frame["queries"]).max()
    assert 0.8 * most < (full["search"] / full["queries"]).max() <= most
    assert half["search"].sum() == pytest.approx(full["search"].sum() / 2)
    with pytest.warns(td.DataWarning, match="more of their demand"):
        td.analysis.optimize_budget(point, marginal_roi=1.0, bounds={"search": (1e5, None)})


def test_a_saved_fit_keeps_its_paths_and_reports_them(fit, tmp_path):
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(td.analysis.roi(td.load(tmp_path / "fit")), td.analysis.roi(fit))
    fit.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "comes through what it drives" in page and "comes in the long term" in page


def test_a_funnel_that_the_model_was_not_told_of_is_named(business, fit):
    assert (fit.check().query("check == 'drives_demand'")["status"] == "pass").all()
    found = fitted(business.frame, method="map", **QUERIES).check()
    assert found.query("check == 'drives_demand' and status == 'warn'")["subject"].tolist() == [
        "tv"
    ]


def test_search_is_suspected_whatever_its_name_and_a_budget_does_not_raise_it():
    naive = fitted(auction(), ["a", "b"])
    row = td.analysis.roi(naive).loc["b"]
    found = naive.check().query("check == 'follows_demand' and status == 'warn'")
    share = (row["contribution"] - row["spend"]) / auction()["sales"].sum()
    assert row["lower"] > 5 and set(found["subject"]) == {"b"}
    assert found["message"].str.contains(f"If just {share:.1%} of its spend").any()
    default, free = (td.analysis.optimize_budget(naive, max_change=x) for x in (0.3, None))
    current = default.allocation["current"][1]
    assert default.allocation["spend"][1] <= current * (1 + 1e-6) < free.allocation["spend"][1]
    assert any("seem to follow demand" in note for note in default.notes)


def test_a_strong_channel_that_runs_in_flights_is_not_suspected():
    frame = auction().assign(sales=lambda x: x["sales"] + 17 * x["a"])
    found = fitted(frame, ["a", "b"], method="map", follows_demand={"b": "q"})
    assert td.analysis.roi(found).loc["a", "mean"] > 15 and suspects(found).empty


def test_a_name_alone_earns_a_note():
    found = fitted(td.simulate.business("clean", seed=0).frame, method="map").check()
    rows = found.query("check == 'follows_demand' and message != ''")
    assert rows[["status", "subject"]].to_numpy().tolist() == [["pass", "search"]]


@pytest.mark.parametrize(("follows", "widest"), [({"b": "q"}, 3), (["b"], 30)])
def test_a_follower_is_covered_with_or_without_its_demand(follows, widest):
    table = td.analysis.roi(fitted(auction(), ["a", "b"], follows_demand=follows))
    assert (table["lower"] < [3, 1.5]).all() and (table["upper"] > [3, 1.5]).all()
    assert table.loc["b", "upper"] < widest


def test_a_noisy_column_of_demand_does_not_bring_the_bias_back():
    frame = auction()
    frame["q"] *= np.random.default_rng(1).lognormal(0, 0.04, len(frame))
    row = td.analysis.roi(fitted(frame, ["a", "b"], follows_demand={"b": "q"})).loc["b"]
    assert row["lower"] < 1.5 < row["upper"] < 12


def test_implied_demand_leaves_out_pauses_and_changes_of_budget():
    rng, week = np.random.default_rng(0), np.arange(120)
    demand = rng.lognormal(0, 0.03, 120) * np.where(week < 80, 1, 1.6)
    budget = np.where(week < 40, 1, 2) * (week % 20 != 7)
    found = _implied_demand(demand * budget, demand, budget > 0, 52)
    assert np.abs(found / demand * demand.mean() - 1)[budget > 0].max() < 0.08


@pytest.mark.parametrize("ceiling", [0.0, 0.3])
def test_the_first_stage_covers_a_known_lift_under_wandering_noise(ceiling):
    scores, chances = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        media = (rng.random((1, 2, 50)) < 0.4).repeat(3, -1) * rng.uniform(0.5, 1.5, (1, 2, 150))
        stock = scipy.signal.lfilter([0.5], [1, -0.5], media[0])
        noise = rng.normal(0, 0.02, 150).cumsum() + rng.normal(0, 0.04, (2, 150))
        values = np.where(rng.random((2, 150)) < 0.05, np.nan, noise - ceiling * np.expm1(-stock))
        settings, errors, chance = estimate_lifts(values, media, np.zeros((1, 2, 150)), 52.18)
        scores.append((settings[0, 0] - ceiling) / np.linalg.norm(errors[:, 0, 0]))
        chances.append(chance[0])
    assert (np.abs(scores) < 1.65).sum() >= 15
    assert np.mean(chances) > 0.99 if ceiling else np.mean(chances) < 0.2


def test_a_long_term_effect_is_a_geometric_stock_of_saturated_spend(business):
    model, panel = built(business.frame, long_term=["tv"])
    term, tv = model.terms["long_term"], business.frame["tv"].to_numpy()
    term.half_life.assign(torch.tensor([13.0]))
    term.straightness.assign(torch.tensor([1 - 1e-9]))
    found = term.parts(term.prepare(panel))["tv"][0].detach().numpy() / term.share().item()
    curved, decay = -np.expm1(-tv / tv[tv > 0].mean() / 3), 0.5 ** (1 / 13)
    wanted = scipy.signal.lfilter([1 - decay], [1, -decay], curved / curved.mean())
    assert np.abs(found - wanted).max() < 0.1 * wanted.max()


CASES = {
    "regions": (["funnel", "shocks"], EVERYTHING | {"varying": ["social"], "national": []}),
    "days": (["funnel", "daily"], EVERYTHING),
    "growth": (["funnel", "growth", "lockdown"], EVERYTHING),
    "logs": (["funnel"], EVERYTHING | {"log_target": True}),
    "outliers": (["funnel"], EVERYTHING | {"likelihood": "student_t"}),
    "no column": (["funnel"], {"follows_demand": ["search"], "drives": {"tv": "search"}}),
    "chain": (["funnel"], {"drives": {"search": ["queries"], "tv": ["search", "queries"]}}),
    "organic": (["funnel"], EVERYTHING | {"organic": ["tv"], "controls": ["queries"]}),
    "fixed": (["funnel"], EVERYTHING | {"baseline": "fixed", "pool_roi": False}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_paths_combine_with_other_arguments(case):
    worlds, arguments = CASES[case]
    frame = td.simulate.business(worlds, weeks=30 if case == "days" else 70).frame
    frame = frame[frame["region"] < "region 4"] if "region" in frame else frame
    model, panel = built(frame, **arguments)
    if case != "fixed":
        target = best_target(model, panel)
        x = target.start() + 0.1 * torch.arange(target.dimension).sin()
        pairs = zip(target.program.value_and_grad(x), target.torch_value_and_grad(x), strict=True)
        for compiled, exact in pairs:
            torch.testing.assert_close(compiled, exact, rtol=1e-6, atol=1e-6)
    point = td.Fit.from_model(model)
    # Predictions are floored at zero, which an untrained model's wide noise reaches.
    total = point.predict()["mean"].sum()
    assert td.analysis.contributions(point)["mean"].sum() == pytest.approx(total, rel=5e-3)
    plan = td.analysis.optimize_budget(point, periods=4)
    outcome = plan.outcome.loc["optimized", "mean"]
    assert point.predict(plan.rows)["mean"].sum() == pytest.approx(outcome, rel=5e-3)
    assert np.isfinite([*td.analysis.roi(point)["mean"], *point.forecast(3)["mean"]]).all()


def test_the_paths_run_on_an_accelerator_in_single_precision(accelerator):
    model, _ = built(td.simulate.business("funnel", weeks=60).frame, **EVERYTHING)
    wanted = td.analysis.roi(td.Fit.from_model(model))["mean"]
    point = td.Fit.from_model(model.to(accelerator, torch.float32))
    np.testing.assert_allclose(td.analysis.roi(point)["mean"], wanted, rtol=1e-2)
    assert np.isfinite(td.analysis.optimize_budget(point, periods=3).allocation["induced"]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"follows_demand": ["radio"]}, "channel in follows_demand"),
        ({"follows_demand": {"search": "social"}}, "belongs to a channel"),
        ({"follows_demand": {"search": ["queries"]}}, "one column or None"),
        ({"follows_demand": {"search": "nothing"}}, "nothing"),
        ({"follows_demand": {"search": "minus"}}, "is negative"),
        (QUERIES | {"levers": ["queries"]}, "measure demand"),
        (QUERIES | {"drives": {"search": ["queries"]}}, "circle"),
        ({"drives": {"tv": "social", "social": "tv"}}, "circle"),
        ({"drives": ["tv"]}, "must be a dict"),
        ({"drives": {"radio": ["search"]}}, "channel in drives"),
        ({"drives": {"tv": ["sales"]}}, "both a target and an input"),
        ({"long_term": "radio"}, "channel in long_term"),
    ],
)
def test_bad_arguments_are_named(business, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        built(business.frame.assign(minus=-1.0), **arguments)


def test_a_first_spec_takes_queries_as_the_demand_of_search(business):
    spec = guess_spec(business.frame, "x.csv", "MarketingMix", {})
    assert 'follows_demand = { "search" = "queries" }' in spec
    assert 'controls = ["queries"]' in guess_spec(
        business.frame.drop(columns="search"), "x.csv", "MarketingMix", {}
    )


@pytest.mark.needs("amss/long_memory.csv")
@pytest.mark.parametrize("table", ["short_memory", "long_memory"])
def test_googles_simulated_consumers_give_their_true_rois(shared_data, table):
    frame = pd.read_csv(shared_data / "amss" / f"{table}.csv", parse_dates=["week"])
    found = td.analysis.roi(fitted(frame, MEDIA[:2], **QUERIES))
    truth = [frame[f"true_{name}"].sum() / frame[name].sum() for name in MEDIA[:2]]
    np.testing.assert_allclose(found["mean"], truth, rtol=0.4)
    assert (found["lower"] < truth).all() and (found["upper"] > truth).all()
