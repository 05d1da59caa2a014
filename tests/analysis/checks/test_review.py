"""Each check finds its planted fault, names it, and passes sound data."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import torchdemand as td
from tests.analysis.media.markets import WEEKS, fitted, market
from tests.helpers import PAPER, PAPER_SYSTEM, quick
from torchdemand.analysis import Finding
from torchdemand.analysis.checks.triage import triaged

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
TWO = {"tv": 2.0, "search": 1.5}
LATER = np.arange(156) >= 90


def mix(frame, **arguments):
    panel = td.Panel.from_frame(frame, "date", "region" if "region" in frame else None)
    return td.MarketingMix(panel, "sales", list(TWO), **arguments)


def shelf(seed=0, reaction=0.0, persistence=0.7):
    rng, shape = np.random.default_rng(seed), (3, 2, 156)
    demand = scipy.signal.lfilter([1], [1, -persistence], rng.normal(0, 0.1, shape[1:])) * bool(
        reaction
    )
    change = rng.normal(0, 0.1, shape) + reaction * demand
    keys = pd.MultiIndex.from_product(
        [[1, 2, 3], ["a", "b"], WEEKS], names=["store", "item", "date"]
    )
    units = 200 * np.exp(-2.5 * change + demand + rng.normal(0, 0.1, shape))
    return keys.to_frame(index=False).assign(price=3 * np.exp(change).ravel(), units=units.ravel())


def system(frame, **arguments):
    panel = td.Panel.from_frame(frame, "date", "store", "item")
    return td.DemandSystem(panel, "units", "price", **PAPER_SYSTEM | arguments)


def times(frame, name, rows, factor):
    return frame.assign(**{name: frame[name] * np.where(rows, factor, 1)})


def problems(table):
    found = table[table["status"] != "pass"]
    assert (found["message"].str.len() > 20).all()
    return set(zip(found["check"], found["status"], found["subject"], strict=True))


@pytest.mark.parametrize("seed", range(5))
def test_sound_data_pass(seed):
    for model in (mix(market(TWO, seed=seed)), system(shelf(seed))):
        table = td.check_data(model)
        assert list(table) == ["check", "status", "subject", "figure", "message"]
        assert problems(table) == set() and table["check"].is_unique


def regions(**factors):
    parts = [market(TWO, seed=seed).assign(region=seed) for seed in range(3)]
    parts[2] = parts[2].assign(**{name: parts[2][name] * x for name, x in factors.items()})
    return pd.concat(parts)


def with_sum(frame, stores):
    parts = frame[frame["store"].isin(stores)].groupby(["item", "date"], as_index=False)
    return pd.concat([frame, parts.agg({"price": "mean", "units": "sum"}).assign(store=9)])


M, S = market(TWO), shelf()
CHAIN_WIDE = S.groupby(["item", "date"])["units"].transform("mean")
BUNDLED = (S["item"] == "a") & S["date"].isin(WEEKS[20::30])
FAULTS = [
    (lambda: mix(M[:26]), ("enough_data", "warn", "date")),
    (lambda: mix(M.assign(tv=3000 + M.index % 7)), ("variation", "warn", "tv")),
    (lambda: mix(M.assign(tv=30_000.0 * (M.index == 9))), ("variation", "warn", "tv")),
    (lambda: mix(M.assign(x=1.0), controls=["x"]), ("variation", "warn", "x")),
    (lambda: mix(M.assign(search=M["tv"] + M.index)), ("collinearity", "warn", "search")),
    (lambda: mix(M.assign(x=M["tv"] + M.index), controls=["x"]), ("collinearity", "warn", "tv")),
    (
        lambda: mix(M.assign(cost=M["tv"] * ~LATER), spend=["cost", "search"]),
        ("spend_and_impressions", "fail", "tv"),
    ),
    (
        lambda: mix(M.assign(cost=M["tv"] + 200), spend=["cost", "search"]),
        ("spend_and_impressions", "warn", "tv"),
    ),
    (lambda: mix(times(M, "sales", M.index == 40, 10)), ("outliers", "fail", "sales")),
    (lambda: mix(times(M, "tv", M.index == M["tv"].idxmax(), 100)), ("outliers", "fail", "tv")),
    (lambda: mix(times(M, "tv", LATER, 0.001)), ("units", "fail", "tv")),
    (lambda: mix(times(M, "search", M.index > 150, 0.001)), ("units", "warn", "search")),
    (lambda: mix(times(M, "search", M.index > 140, 0.001)), ("units", "fail", "search")),
    (lambda: mix(regions(sales=10)), ("units", "warn", "tv")),
    (lambda: mix(times(M, "sales", LATER, 1.8)), ("level_shift", "warn", "sales")),
    (lambda: mix(M.assign(sales=M["sales"].clip(upper=28_000))), ("stock_caps", "warn", "sales")),
    (lambda: system(S.assign(units=S["units"].clip(upper=220))), ("stock_caps", "fail", "units")),
    (
        lambda: mix(M.assign(x=np.resize(["on", "off", "On "], 156)), controls=["x"]),
        ("labels", "warn", "x"),
    ),
    (lambda: system(times(S, "price", S.index == 40, 100)), ("outliers", "fail", "price")),
    (lambda: system(times(S, "price", S.index == 40, 0.005)), ("outliers", "fail", "price")),
    (lambda: system(times(S, "price", S["store"] == 2, 7.5)), ("units", "warn", "price")),
    (
        lambda: system(S.assign(units=CHAIN_WIDE * (1 + S["store"] / 10))),
        ("price_noise", "warn", "price"),
    ),
    (lambda: system(S.assign(units=CHAIN_WIDE)), ("repeats", "fail", "units")),
    (lambda: system(with_sum(S, [1, 2, 3])), ("totals", "fail", 9)),
    (lambda: system(with_sum(S, [1, 3])), ("totals", "fail", 9)),
    (lambda: mix(times(M, "tv", True, 1e6)), ("units", "fail", "tv")),
    (
        lambda: system(times(times(S, "price", BUNDLED, 1.7), "units", BUNDLED, 2.5)),
        ("bundle_prices", "fail", "a"),
    ),
    (lambda: system(S.assign(price=3.0)), ("variation", "fail", "price")),
    (
        lambda: system(S.assign(price=S.groupby(["store", "date"])["price"].transform("first"))),
        ("collinearity", "warn", "a and b"),
    ),
]


@pytest.mark.parametrize(
    ("build", "wanted"), FAULTS, ids=[" ".join(map(str, x)) for _, x in FAULTS]
)
def test_a_fault_in_the_data_is_named(build, wanted):
    assert wanted in problems(td.check_data(build()))


def test_a_fault_is_placed_and_a_season_is_none():
    table = td.check_data(mix(times(M, "sales", LATER, 1.8))).set_index("check")
    assert str(WEEKS[90].date()) in table["message"]["level_shift"]
    summer = times(M, "sales", M["date"].dt.month.between(5, 9), 1.8)
    assert problems(td.check_data(mix(summer))) == set()


def test_a_fit_warns_of_a_price_in_cents_unasked():
    model = system(times(S, "price", S.index == 40, 100))
    with pytest.warns(td.DataWarning, match="'price' is .* in 2022-10-10 for 1, a, .* cents"):
        quick(model, model.panel, "gibbs")


@pytest.fixture(scope="module")
def sound():
    model = mix(M)
    return td.fit(model, model.panel, progress=False)


def test_a_sound_fit_passes_every_check_and_the_refits(sound):
    table = sound.check(holdout=True, placebo=True, stability=True)
    assert problems(table) == set()
    wanted = {"convergence", "prior_share", "baseline", "holdout", "placebo", "stability", "units"}
    assert wanted < set(table["check"])
    assert table.set_index("check")["figure"]["placebo"] < 0.2


def test_the_refits_find_a_channel_that_changed():
    frame = market(TWO, gain=np.where(np.arange(156) < 133, 1, 4))
    model = mix(frame, **PAPER)
    found = problems(td.fit(model, model.panel, progress=False).check(holdout=True, stability=True))
    assert ("stability", "warn", "tv") in found and "holdout" in {each[0] for each in found}


def test_growth_under_a_fixed_baseline_is_caught():
    frame = M.assign(**M[["sales", *TWO]].mul(np.geomspace(1, 4, 156), axis=0))
    found = problems(fitted(frame, TWO, **PAPER).check())
    assert ("residual_drift", "warn", "sales") in found


def test_a_channel_that_rests_on_its_prior_is_no_caution_if_it_spent_little():
    frame = M.assign(tiny=np.random.default_rng(5).uniform(0, 20, 156))
    table = fitted(frame, [*TWO, "tiny"], draws=100).check()
    row = table.set_index("check").loc["prior_share"]
    assert (row["subject"], row["status"]) == ("tiny", "pass") and "prior" in row["message"]


def test_findings_come_by_the_money_at_stake_and_a_cause_hides_its_symptoms():
    def doubts(found):
        ranked = triaged(found, {"small": 0.001, "some": 0.2, "most": 0.8})
        return [each.subject for each in ranked if each.status != "pass"]

    found = [Finding("plausible_roi", "warn", name) for name in ("small", "some", "most")]
    assert doubts(found) == ["most", "some"]
    assert doubts([*found, Finding("units", "fail", "small")]) == ["small"]


def test_a_channel_in_millionths_is_the_only_one_blamed():
    assert problems(td.check_data(mix(times(M, "tv", True, 1e6)))) == {("units", "fail", "tv")}


def test_a_channel_that_all_but_stops_has_not_changed_its_unit():
    frame = times(M, "tv", LATER, 0.001 * (M.index % 6 == 0))
    assert "units" not in {each[0] for each in problems(td.check_data(mix(frame)))}


def test_a_fit_ends_with_a_verdict_and_warns_of_a_failure_unasked(capsys):
    model = mix(M.assign(cost=M["tv"] * ~LATER), spend=["cost", "search"])
    with pytest.warns(td.errors.CheckWarning, match="tv"):
        td.fit(model, model.panel, "proximal", progress=True)
    assert "Do not use this fit yet: it fails 'spend_and" in "".join(capsys.readouterr())


def test_a_tight_prior_that_the_data_fight_is_found():
    prior = {"decay[tv]": td.priors.Beta(160, 40)}
    found = problems(fitted(M, TWO, draws=125, priors=prior).check())
    assert ("prior_conflict", "warn", "media.adstock.decay[tv]") in found


def test_a_negative_baseline_fails():
    frame = M.assign(tv=M["tv"] + 3_000)
    frame["sales"] = 6 * frame["tv"] - 15_000 + np.random.default_rng(1).normal(0, 200, 156)
    fit = fitted(frame, TWO, saturation="none", adstock="none", **PAPER)
    assert ("baseline", "fail", "sales") in problems(fit.check())


def test_spend_that_follows_last_weeks_sales_is_found():
    rng = np.random.default_rng(3)
    demand = scipy.signal.lfilter([1], [1, -0.6], rng.normal(0, 1_000, 156))
    frame = M.assign(sales=M["sales"] - M["from_search"] + demand)
    frame["search"] = 2_000 * np.exp(np.roll(demand, 1) / 3_000 + rng.normal(0, 0.2, 156))
    found = problems(fitted(frame, TWO).check())
    assert ("follows_demand", "warn", "search") in found
    assert ("follows_demand", "warn", "tv") not in found


def test_prices_that_follow_demand_and_a_wrong_sign_are_found():
    def found(frame):
        model = system(frame)
        return problems(quick(model, model.panel, "gibbs", warmup=50, draws=50).check())

    assert {each[0] for each in found(S)} <= {"convergence"}
    reactive = found(shelf(reaction=0.5))
    assert {("follows_demand", "warn", "price"), ("shared_shocks", "warn", "units")} <= reactive
    upward = S.assign(units=S["units"] * np.where(S["item"] == "b", S["price"] ** 4, 1))
    assert ("price_signs", "fail", "b") in found(upward)


def test_a_user_adds_checks_and_the_report_gives_the_same_cautions(sound, tmp_path):
    def affordable(fit):
        worst = td.analysis.roi(fit)["mean"].sort_values()
        return Finding("affordable", "fail", worst.index[0], worst.iloc[0], "Below our hurdle.")

    assert sound.check(extra=[affordable]).iloc[0][:3].tolist() == ["affordable", "fail", "search"]
    assert len(td.check_data(mix(M), extra=[lambda model: None])) == len(td.check_data(mix(M)))
    with pytest.raises(TypeError, match=r"must give td\.analysis\.Finding"):
        sound.check(extra=[lambda fit: [True]])
    with pytest.raises(ValueError, match="Unknown status"):
        Finding("mine", "bad")

    fit = fitted(times(M, "sales", M.index == 40, 10), TWO, draws=5)
    fit.report(tmp_path / "report.html")
    assert "times above its usual size" in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("error::torchdemand.errors.DataWarning")
def test_an_answer_that_rests_on_an_unseen_value_is_said_to(sound):
    frame = S.assign(price=S["price"].clip(2.62, 3.35), noise=S.index % 5)
    model = system(frame, controls=["noise"])
    fit, row = quick(model, model.panel, "gibbs", warmup=30), frame.tail(1)
    fit.predict(row.assign(price=2.61, noise=4.5))
    beyond = r"'price' \(2 against 2.62 to 3.35"
    with pytest.warns(td.DataWarning, match=beyond):
        fit.predict(row.assign(price=2.0))
    with pytest.warns(td.DataWarning, match=beyond):
        fit.forecast(2, pd.DataFrame({"price": [2.0], "noise": 2}), by="chain")
    with pytest.warns(td.DataWarning, match=beyond):
        td.analysis.optimize_prices(fit, 0.5, bounds={"a": (2.0, 3.0)})
    with pytest.warns(td.DataWarning, match="training range: 'tv'"):
        td.analysis.optimize_budget(sound, 130_000, bounds={"tv": (110_000, 120_000)})
