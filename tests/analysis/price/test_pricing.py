import copy
import itertools

import numpy as np
import pytest

import torchdemand as td
from tests.helpers import brands, deals, quick, shelf, sparse, system, threshold
from torchdemand.analysis import compare_price_plans, optimize_prices
from torchdemand.analysis.future import typical_rows


@pytest.fixture(scope="module")
def pair():
    frame = shelf(4, 80)
    fit = quick(*system(frame[frame["product"].isin(frame["product"].unique()[:2])]), "gibbs")
    return fit, frame.groupby("product")["price"].median() * 0.55


def test_a_lone_price_is_the_monopoly_price():
    fit = quick(*sparse(deals()), "auto")
    elasticity = td.analysis.elasticities(fit).set_index("item")["mean"]
    costs = {"b1": 1.0, "b2": 1.5, "b3": 2.0}
    plan = optimize_prices(fit, costs, bounds=dict.fromkeys(costs, (0.5, 20)), by_group=True)
    expected = plan.prices["item"].map(lambda b: costs[b] * elasticity[b] / (1 + elasticity[b]))
    np.testing.assert_allclose(plan.prices["price"], expected, rtol=1e-3)
    assert (plan.prices["bound"] == "").all()
    assert (optimize_prices(fit, objective="revenue").prices["bound"] == "lower").all()


@pytest.mark.parametrize("limit", [None, 0.01])
@pytest.mark.filterwarnings("ignore:Far outside")
def test_prices_beat_a_grid_of_predictions(pair, limit):
    fit, costs = pair
    now = optimize_prices(fit, costs, by_group=True).prices.groupby("item")["current"]
    bounds = {item: (0.85 * each.min(), 1.15 * each.max()) for item, each in now}
    plan = optimize_prices(fit, costs, bounds=bounds, max_average_change=limit)
    change = plan.prices.set_index("item")["change"]
    base = plan.rows.assign(price=plan.rows["price"] / (1 + plan.rows["product"].map(change)))
    share = (fit.predict(base)["mean"] * base["price"]).groupby(base["product"]).sum()
    share /= share.sum()

    def profit(changes):
        rows = base.assign(
            price=base["price"]
            * (1 + base["product"].map(dict(zip(change.index, changes, strict=True))))
        )
        return fit.predict(rows)["mean"] @ (rows["price"] - rows["product"].map(costs))

    grid = itertools.product(np.linspace(-0.15, 0.15, 9), repeat=2)
    best = max(profit(each) for each in grid if abs(share @ each) <= (limit or 1))
    assert profit(change) == pytest.approx(plan.outcome["mean"]["optimized"], rel=1e-9)
    assert profit(change) >= best * (1 - 1e-9)
    assert abs(share @ change) <= (limit or 1) + 1e-9


def test_bad_costs_and_bounds_are_named(pair):
    fit, costs = pair
    first, second = fit.panel.items
    with pytest.raises(td.DataError, match=second):
        optimize_prices(fit, {first: 1.0})
    with pytest.raises(ValueError, match=f"bounds of '{first}' force"):
        optimize_prices(fit, costs, bounds={first: (500, 900)}, max_average_change=0.01)
    with pytest.raises(ValueError, match="needs costs"):
        optimize_prices(fit)


def test_plans_for_a_threshold_model_total_its_predictions():
    fit = quick(*threshold(brands()), "gibbs")
    flat = typical_rows(fit, 4)
    deep = flat.assign(price=flat["price"] * np.tile([1, 0.8, 1, 1], 3))
    table = compare_price_plans(fit, {"flat": flat, "deep": deep}, 0.5)
    profits = [fit.predict(plan)["mean"] @ (plan["price"] - 0.5) for plan in (flat, deep)]
    assert table["mean"][:, "profit"].tolist() == pytest.approx(profits)
    assert table["change"]["deep", "profit"] == pytest.approx(profits[1] - profits[0])
    assert table["probability"]["deep", "units"] > 0.9
    with pytest.raises(td.DataError, match="same periods"):
        compare_price_plans(fit, {"flat": flat, "short": flat[:-1]})
    with pytest.raises(ValueError, match="compare_price_plans"):
        optimize_prices(fit, 0.5)


@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
def test_bounds_hold_in_every_store_and_a_discontinued_rival_keeps_its_price():
    frame = shelf(4, 40)
    frame = frame[(frame["product"] != "p1") | (frame["week"] < frame["week"].unique()[20])]
    frame = frame.assign(
        price=frame["price"] * np.where(frame["store"] == frame["store"].iloc[0], 1.3, 1)
    )
    fit, most = quick(*system(frame), "gibbs"), frame["price"][frame["product"] == "p2"].median()
    plan = optimize_prices(fit, 100.0, bounds={"p2": (None, most)})
    assert plan.rows["price"][plan.rows["product"] == "p2"].max() == pytest.approx(most)
    predicted = fit.predict(plan.rows)["mean"] @ (plan.rows["price"] - 100)
    assert predicted == pytest.approx(plan.outcome["mean"]["optimized"], rel=1e-9)


@pytest.mark.filterwarnings("ignore:Far outside")
def test_a_plan_over_past_weeks_follows_its_own_sales():
    frame = brands()
    fit, late = quick(*threshold(frame), "gibbs"), frame["week"] >= frame["week"].unique()[-6]
    plans = {"was": frame[late], "cut": frame[late].assign(price=0.9 * frame["price"])}
    earlier = copy.copy(fit)
    earlier.panel = fit.panel.align(frame[~late])
    np.testing.assert_allclose(compare_price_plans(fit, plans), compare_price_plans(earlier, plans))


@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
def test_prices_are_optimised_beside_media_that_carry_over():
    frame = shelf(4, 60)
    frame["tv"] = np.random.default_rng(0).exponential(100, len(frame))
    panel = td.Panel.from_frame(frame, time="week", group="store", item="product")
    parts = td.modules
    terms = {"a": parts.Intercept(), "tv": parts.Media(["tv"]), "b": parts.PriceSystem("price")}
    fit = quick(td.Model(panel, parts.Gaussian("units", log=True), terms), panel, "map")
    plan = optimize_prices(fit, 0.5)
    profit = fit.predict(plan.rows)["mean"] @ (plan.rows["price"] - 0.5)
    assert plan.outcome["mean"]["optimized"] == pytest.approx(profit, rel=1e-9)
    assert plan.outcome["mean"]["gain"] > 0


def test_a_report_says_why_its_costs_gave_no_advice(tmp_path):
    quick(*threshold(brands()), "gibbs").report(tmp_path / "report.html", costs=0.5)
    assert "There is no price advice" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("since", [0, 25])
@pytest.mark.filterwarnings("ignore:Far outside")
def test_plans_leave_out_a_series_that_does_not_sell(since):
    frame = shelf(4, 40, 2)
    idle = (frame["store"] == frame["store"].iloc[0]) & (frame["product"] == "p2")
    frame.loc[idle & (frame["week"].rank(method="dense") > since), "units"] = 0
    with pytest.warns(td.DataWarning, match="are zero" if since else "p2' have no row left"):
        fit = quick(*system(frame, "ridge"), "gibbs")
    with pytest.warns(td.DataWarning, match="p2' have no sale in the last quarter"):
        plan = optimize_prices(fit, objective="revenue")
    assert len(plan.rows) == 7 and plan.rows.merge(frame[idle][["store", "product"]]).empty
    if not since:
        with pytest.warns(td.DataWarning, match="predictions come from the priors"):
            predicted = fit.predict(frame)["mean"]
        base = td.analysis.price_scenario(fit, {"p2": -0.1})["base"]["units", "(all)"]
        assert base == pytest.approx(predicted[~idle].sum() / 40)
