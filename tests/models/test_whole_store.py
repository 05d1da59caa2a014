"""The default demand system on slow sellers, days, closures, launches and many products."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import torchdemand as td
from tests import helpers
from torchdemand import analysis
from torchdemand.analysis.price.steady_state import SteadyStateDemand
from torchdemand.data.rivals import item_sizes, rival_shares
from torchdemand.data.zeros import completed
from torchdemand.modules.likelihoods.robust import _count_quantile
from torchdemand.modules.price.rivals import RivalAverage

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
SHELF = helpers.slow_shelf(12, 280, rate=0.6)


def fitted(frame, **options):
    return td.fit(*helpers.whole_store(frame, **options), progress=False)


@pytest.fixture(scope="module")
def fit():
    return fitted(SHELF)


def own(fit, **options):
    return analysis.elasticities(fit, rivals=0, **options).set_index("item")


def test_slow_sellers_keep_their_elasticity_and_their_saturdays(fit):
    assert (SHELF["units"] == 0).mean() > 0.4 and fit.diagnostics.converged
    table = own(fit)
    assert table["mean"].mean() == pytest.approx(-2, abs=0.3)
    assert ((table["lower"] < -2) & (table["upper"] > -2)).mean() > 0.8
    ahead = fit.forecast(14)
    by_day = ahead["mean"].groupby(ahead["date"].dt.day_of_week).mean()
    usual = SHELF["units"][(SHELF["price"] == 2) & (SHELF["date"].dt.day_of_week != 5)].mean()
    assert by_day.drop(5).mean() == pytest.approx(usual, rel=0.15)
    assert by_day[5] / by_day.drop(5).mean() == pytest.approx(np.exp(0.5), rel=0.15)


@pytest.mark.parametrize("till", ["no row", "no price"])
def test_zeros_that_the_till_left_out_are_restored(fit, till):
    sold = SHELF["units"] > 0
    frame = SHELF[sold] if till == "no row" else SHELF.assign(price=SHELF["price"].where(sold))
    with pytest.warns(td.DataWarning, match="absent row.*no sale|blank price.*guessed"):
        td.DemandSystem(td.Panel.from_frame(frame, "date", item="item"), "units", "price")
    other = fitted(frame)
    assert own(other)["mean"].mean() == pytest.approx(own(fit)["mean"].mean(), abs=0.35)
    assert other.forecast(7)["mean"].sum() == pytest.approx(fit.forecast(7)["mean"].sum(), rel=0.1)
    assert other.predict().index.equals(frame.index)


def test_only_plausible_absences_in_an_open_store_are_zeros():
    frame = SHELF.assign(units=SHELF["units"] + 50 * (SHELF["item"] == "p00"))
    day = (frame["date"] - frame["date"].min()).dt.days
    gone = (
        (day == 100)
        | ((frame["item"] == "p00") & (day == 50))
        | ((frame["item"] == "p01") & (day > 200))
    )
    given = td.Panel.from_frame(frame[~gone & (frame["units"] > 0)], "date", item="item")
    panel, _ = completed(given, "units", "price", ["price"])
    assert (
        not panel.present[:, 100].any()
        and not panel.present[0, 50]
        and not panel.present[1, 201:].any()
    )
    assert panel.present[2:].mean() > 0.98
    assert completed(panel, "units", "price", ["price"])[0] is panel
    # A till that writes its zeros has lost these rows for another reason.
    written = td.Panel.from_frame(SHELF.drop(SHELF.index[5::40]), "date", item="item")
    assert completed(written, "units", "price", ["price"])[0] is written


def test_a_missing_price_follows_the_other_stores_deal():
    frame = td.simulate.retailer("clean", stores=6, items=4, weeks=60).frame
    frame["units"] = np.random.default_rng(0).poisson(1.0, len(frame))
    whole, given = (
        td.Panel.from_frame(x, "week", "store", "item") for x in (frame, frame[frame["units"] > 0])
    )
    panel, _ = completed(given, "units", "price", ["price", "feature"])
    added = panel.present & ~given.present
    assert np.isclose(panel.array("price"), whole.array("price"), rtol=0.01)[added].mean() > 0.9
    assert (panel.array("feature") == whole.array("feature"))[added].mean() > 0.97


@pytest.mark.parametrize("controls", [[], ["day"]])
def test_a_day_on_which_the_shop_shuts_stays_shut(controls):
    frame = helpers.slow_shelf(4, 140, rate=30).assign(day=lambda x: x["date"].dt.day_name())
    frame["units"] *= frame["day"] != "Sunday"
    ahead = fitted(frame, controls=controls).forecast(7)
    is_sunday = ahead["date"].dt.day_of_week == 6
    assert ahead.loc[is_sunday, ["mean", "upper"]].max(axis=None) < 1e-3
    assert ahead.loc[~is_sunday, "mean"].between(12, 100).all()


def test_a_level_with_no_row_that_counts_is_named():
    frame = SHELF.assign(
        weather=np.where(SHELF.index % 90 == 0, "storm", np.where(SHELF.index % 2, "sun", "rain"))
    )
    frame["units"] = frame["units"].mask(frame["weather"] == "storm")
    with pytest.warns(td.DataWarning, match="no row that counts has 'weather=storm'"):
        td.DemandSystem(
            td.Panel.from_frame(frame, "date", item="item"), "units", "price", ["weather"]
        )


def test_a_stock_out_does_not_count_and_lowers_the_forecast_while_it_may_last():
    frame = helpers.slow_shelf(6, 210, rate=8)
    day = (frame["date"] - frame["date"].min()).dt.days
    out = ((frame["item"] == "p00") & day.between(60, 90)) | (
        (frame["item"] == "p01") & (day >= 200)
    )
    usual, fit = fitted(frame), fitted(frame.assign(units=frame["units"] * ~out))
    observed = fit.model.prepare(fit.panel).observed
    assert not observed[0, 60:91].any() and not observed[1, 200:].any() and observed[2:].all()
    ahead = fit.forecast(56).set_index(["item", "date"])
    ratio = ahead["mean"] / usual.forecast(56).set_index(["item", "date"])["mean"]
    assert ratio["p00"].between(0.8, 1.2).all()
    assert ratio["p01"].iloc[0] < 0.2 and ratio["p01"].iloc[-1] > 0.6
    assert ahead.loc["p01", "median"].iloc[0] == 0


def test_a_launchs_rise_is_not_credited_to_the_end_of_its_opening_price():
    frame = td.simulate.retailer("clean", stores=3, items=6, weeks=80).frame
    age, new = (frame["week"] - frame["week"].min()).dt.days / 7 - 64, frame["item"] == "p1"
    usual = frame["units"][new & (frame["feature"] == 0)].median()
    noise = np.random.default_rng(0).lognormal(0, 0.15, len(frame))
    frame.loc[new, "price"] = np.where(age < 4, 1.6, 2.0)[new]
    frame.loc[new, "units"] = (
        usual * (frame["price"] / 2) ** -2 * (1 - 0.95 * np.exp(-age / 3)) * noise
    )[new]
    frame = frame[~new | (age >= 0)]
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    fit = td.fit(td.DemandSystem(panel, "units", "price", prior="tree"), panel, progress=False)
    assert own(fit).loc["p1", "upper"] < -1
    assert fit.forecast(4).query("item == 'p1'")["mean"].mean() == pytest.approx(usual, rel=0.25)


def test_a_step_and_an_outlier_are_listed_and_not_repeated():
    frame = td.simulate.retailer("clean", stores=3, items=4, weeks=90).frame
    week = (frame["week"] - frame["week"].min()).dt.days // 7
    factor = np.where((frame["item"] == "p1") & (week >= 70), 0.4, 1) * np.where(
        (frame["item"] == "p2") & (week == 40), 4, 1
    )
    fits = []
    for each in (frame, frame.assign(units=frame["units"] * factor)):
        panel = td.Panel.from_frame(each, "week", "store", "item")
        fits.append(
            td.fit(
                td.DemandSystem(panel, "units", "price", ["feature"], prior="tree"),
                panel,
                progress=False,
            )
        )
    found = analysis.jumps(fits[1])
    assert analysis.jumps(fits[0]).empty
    assert found[["kind", "series"]].to_numpy().tolist() == [["outlier", "p2"], ["step", "p1"]]
    assert found["change"].tolist() == pytest.approx([3, -0.6], rel=0.3)
    before, after = (fit.forecast(6, by="item", sum_periods=True)["mean"] for fit in fits)
    assert (after / before).tolist() == pytest.approx([0.4, 1, 1, 1], rel=0.15)


def test_sales_that_rise_with_price_are_named_and_their_price_is_kept():
    frame = helpers.slow_shelf(5, 280, rate=20)
    frame["price"] = frame["price"].where(frame["item"] != "p03", 4 / frame["price"])
    with pytest.warns(td.DataWarning, match="Sales of 'p03' rise with price"):
        fit = fitted(frame, regular_price=None)
    assert own(fit)["upper"].max() < 0
    plan = analysis.optimize_prices(fit, 1.4).prices.set_index("item").loc["p03"]
    assert (plan["change"], plan["rule"]) == (0, "positive elasticity")
    assert own(fitted(frame, regular_price=None, own_sign="free")).loc["p03", "lower"] > 1


@pytest.mark.parametrize("likelihood", ["student_t", "negative_binomial"])
def test_a_likelihood_changes_only_itself(likelihood):
    frame = td.simulate.retailer("clean", stores=3, items=4, weeks=60).frame
    panel = td.Panel.from_frame(frame.assign(units=frame["units"].round()), "week", "store", "item")
    plain, other = (
        td.DemandSystem(panel, "units", "price", ["feature"], likelihood=x)
        for x in ("auto", likelihood)
    )
    kinds = [{name: type(x) for name, x in each.terms.named_modules()} for each in (plain, other)]
    assert kinds[0] == kinds[1]
    first, second = (
        helpers.quick(each, panel, "gibbs", warmup=30, draws=60) for each in (plain, other)
    )
    assert own(second)["mean"].tolist() == pytest.approx(own(first)["mean"].tolist(), abs=0.15)
    assert (second.summary().filter(regex="^(freedom|concentration)$", axis=0)["sd"] > 0).all()


def test_a_loop_of_your_own_finds_the_elasticity_of_counts():
    model, panel = helpers.whole_store(SHELF, regular_price=None, own_prior=td.priors.Normal(-1, 3))
    optimizer = torch.optim.Adam([model.params[k].raw for k in ("price.own", "intercept")], lr=0.1)
    for _ in range(60):
        optimizer.zero_grad()
        model.loss(panel).backward()
        optimizer.step()
    assert float(model.params["price.own"]().detach().mean()) == pytest.approx(-2, abs=0.3)


def test_stores_with_no_products_and_no_price_are_forecast():
    rng, weeks = np.random.default_rng(0), pd.date_range("2022-01-03", periods=70, freq="7D")
    promo, size = np.tile(np.arange(70) % 2, 12), rng.lognormal(9, 0.4, 12).repeat(70)
    opened = np.where(rng.random(len(size)) < 0.03, 0, 6)
    mean = size * np.exp(rng.uniform(0.1, 0.5, 12).repeat(70) * promo) * (opened > 0)
    columns = {
        "week": np.tile(weeks, 12),
        "store": np.arange(12).repeat(70),
        "promo": promo,
        "open": opened,
    }
    frame = pd.DataFrame(columns).assign(sales=mean * rng.lognormal(0, 0.03, len(size)))
    later = frame["week"] > weeks[-9]
    panel = td.Panel.from_frame(frame[~later], "week", "store")
    fit = td.fit(td.DemandSystem(panel, "sales", controls=["promo", "open"]), panel, progress=False)
    assert (mean[later] == 0).any()
    np.testing.assert_allclose(fit.predict(frame[later])["median"], mean[later], rtol=0.06)


def test_blanks_in_a_column_of_events_are_no_event():
    is_event = SHELF["date"].dt.day == 9
    frame = SHELF.assign(
        event=pd.Series("fair", SHELF.index).where(is_event), units=SHELF["units"] + 3 * is_event
    )
    table = fitted(frame, controls=["event"]).predict()
    assert table["mean"][is_event].mean() == pytest.approx(frame["units"][is_event].mean(), rel=0.2)
    assert table["mean"][~is_event].mean() == pytest.approx(
        frame["units"][~is_event].mean(), rel=0.05
    )


def test_the_trees_elasticities_are_the_slopes_of_the_prediction(fit):
    table = analysis.elasticities(fit, kind="regular").pivot(index="item", columns="price_of")[
        "mean"
    ]
    demand = SteadyStateDemand(fit, regular=True)
    assert demand.is_closed_form
    for at, moved in enumerate(np.eye(12, dtype=bool)[:3]):
        slopes = demand._slopes(demand.now, demand.today.units, moved).mean(0)
        np.testing.assert_allclose(table.iloc[:, at], slopes, atol=1e-4)
    values = np.random.default_rng(0).normal(size=(1, 12))
    cross = table.to_numpy() * (1 - np.eye(12))
    np.testing.assert_allclose(
        demand.today.cross_times(values, True).mean(0), values[0] @ cross, atol=1e-9
    )


def test_a_large_system_lists_each_products_nearest_rivals(fit, monkeypatch):
    every = analysis.elasticities(fit)
    monkeypatch.setattr("torchdemand.analysis.price.demand._MANY_PRODUCTS", 12)
    monkeypatch.setattr("torchdemand.analysis.price.demand._NEAREST", 2)
    nearest = analysis.elasticities(fit)
    assert len(every) == 144 and len(nearest) == len(nearest.merge(every)) == 36
    largest = every.query("item == 'p00' and price_of != 'p00'").nlargest(2, "mean")
    assert set(nearest.query("item == 'p00'")["price_of"]) == {"p00", *largest["price_of"]}
    asked = analysis.elasticities(fit, rivals=["p05"])
    assert len(asked.merge(every)) == len(asked) == 23
    with pytest.raises(ValueError, match="p99"):
        analysis.elasticities(fit, rivals=["p99"])


def test_the_rivals_average_has_the_weights_of_the_priors_shares():
    frame = helpers.slow_shelf(9, 14).assign(part=lambda x: x["item"].str[-1].astype(int) % 3)
    panel, tree = (
        td.Panel.from_frame(frame, "date", item="item"),
        td.ProductTree.from_frame(frame, "item", ["category", "part"]),
    )
    shares = rival_shares(panel.items, item_sizes(panel, "units", "price"), tree)
    np.testing.assert_allclose(
        RivalAverage(panel, "units", "price", tree)(panel["price"]), shares @ panel.array("price")
    )


def test_the_r_squared_of_counts_is_near_that_of_their_logs():
    frame = helpers.slow_shelf(6, 140, rate=30)
    counts, logs = (
        analysis.r_squared(fitted(frame, likelihood=x)) for x in ("negative_binomial", "gaussian")
    )
    np.testing.assert_allclose(counts["mean"], logs["mean"], atol=0.03)


def test_quantiles_are_further_columns(fit):
    for table in (
        fit.predict(SHELF[:20], quantiles=[0.05, 0.95]),
        fit.forecast(3, by="chain", quantiles=[0.05, 0.95]),
    ):
        assert list(table)[-6:] == ["mean", "median", "lower", "upper", "q0.05", "q0.95"]
        np.testing.assert_allclose(table[["q0.05", "q0.95"]], table[["lower", "upper"]])
    for wrong in ([90], ["0.5"], [0], [np.nan]):
        with pytest.raises(ValueError, match="quantiles must lie between"):
            fit.forecast(1, quantiles=wrong)


def test_the_quantiles_of_counts_are_scipys():
    rng = np.random.default_rng(0)
    arguments = rng.random(5000), rng.lognormal(1, 1.5, 5000), rng.beta(1, 1, 5000)
    np.testing.assert_array_equal(_count_quantile(*arguments), scipy.stats.nbinom.ppf(*arguments))


def test_the_quantile_of_a_huge_count_is_found():
    found = _count_quantile(np.array([0.5]), np.array([1.0]), np.array([1e-40]))
    assert found == pytest.approx(np.log(2) * 1e40)


def test_the_earlier_default_is_one_argument_away():
    panel = td.Panel.from_frame(SHELF, "date", item="item")
    model = td.DemandSystem(panel, "units", "price", baseline=None)
    assert type(model.likelihood) is td.modules.Gaussian
    assert list(model.terms) == ["intercept", "price", "deals", "baseline"]


def test_a_completed_table_is_saved_and_refitted(tmp_path):
    frame = SHELF[SHELF["units"] > 0]
    (fit := fitted(frame)).save(tmp_path)
    loaded = td.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    pd.testing.assert_frame_equal(own(loaded.refit(loaded.panel)), own(fit))


@pytest.mark.parametrize(("baseline", "second_order"), [("moving", 0.05), ("auto", 0.1)])
def test_all_promotions_at_once_match_those_taken_one_product_at_a_time(
    monkeypatch, baseline, second_order
):
    frame = td.simulate.retailer("stockpiling", stores=2, items=16, weeks=60).frame
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    tree = td.ProductTree.from_frame(frame, "item", ["category"])
    model = td.DemandSystem(panel, "units", "price", ["feature"], tree, "tree", baseline=baseline)
    fit = td.fit(model, panel, draws=20, progress=False)
    exact = analysis.promotion_effects(fit, 1.0).promotions
    monkeypatch.setattr("torchdemand.analysis.promotion.effects._EXACT_EVALUATIONS", 0)
    fast = analysis.promotion_effects(fit, 1.0).promotions
    own = ["baseline_units", "gross_units", "later_units", "gross_profit", "discount_profit"]
    np.testing.assert_allclose(fast[own], exact[own], rtol=1e-6, atol=1e-6)
    for name in ("other_products_units", "other_products_profit"):
        assert 0 < (fast[name] - exact[name]).abs().sum() < second_order * exact[name].abs().sum()


def test_a_whole_stores_calendar_tries_its_largest_products(fit, monkeypatch):
    monkeypatch.setattr("torchdemand.analysis.promotion.calendar._LARGEST", 3)
    plan = analysis.optimize_promotions(fit, 0.1, 2, [0.2])
    largest = (SHELF["units"] * SHELF["price"]).groupby(SHELF["item"]).sum().nlargest(3).index
    assert set(plan.calendar["item"]) == set(largest) and "most revenue" in plan.notes[0]
