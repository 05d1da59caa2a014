"""Costs by date, trade money, today's prices, and means that are finite."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchdemand as td
from torchdemand.analysis import optimize_prices, optimize_promotions, promotion_effects
from torchdemand.analysis.price.costs import listed_costs

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchdemand.DataWarning", "ignore::torchdemand.ConvergenceWarning"
)

WEEKS = pd.date_range("2023-01-02", periods=80, freq="7D")
DEALS = [10, 30, 50, 70]


def table(elasticity=-2.0):
    """Two products at 2.00 in two stores. The first has four featured deals at 1.50."""
    keys = {"store": [1, 2], "item": ["a", "b"], "week": WEEKS}
    frame = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    first = frame["week"].isin(WEEKS[DEALS]) & (frame["item"] == "a")
    price = np.where(first, 1.5, 2.0)
    return frame.assign(price=price, feature=1 * first, units=100 * (price / 2) ** elasticity)


def known(frame, controls=("feature",), elasticity=-2.0):
    """A fit whose expected units are exactly 100 (price / 2) ** elasticity."""
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    options = {"baseline": "fixed", "regular_price": None}
    model = td.DemandSystem(panel, "units", "price", controls, **options)
    price = model.terms["price"]
    price.own.assign(torch.full((2, 1), elasticity))
    price.cross.assign(torch.zeros(2, 2))
    model.params["controls"].assign(torch.zeros(2, len(controls)))
    model.params["noise"].assign(torch.full((2,), 1e-6))
    model.params["intercept"].assign(np.log(100) + elasticity * (price.centre - np.log(2)))
    return td.Fit.from_model(model)


@pytest.fixture(scope="module")
def fit():
    return known(table())


def dated(*rows):
    return pd.DataFrame(rows, columns=["item", "week", "cost"])


SOLD = 2 * 100 / 0.75**2  # in a deal, over both stores
RISING = dated(("a", "2020-01-01", 0.8), ("a", "2023-10-04", 1.0), ("b", "2023-06-01", 1.0))


def test_a_dated_cost_holds_until_the_next(fit):
    found = listed_costs(RISING[::-1], fit.panel, np.array([-500, 38, 39, 500]))
    assert found.tolist() == [[0.8, 0.8, 1, 1], [1, 1, 1, 1]] * 2
    assert listed_costs(RISING.set_index(["item", "week"])["cost"], fit.panel).tolist() == [1] * 4
    for costs, message in [
        (dated(("a", WEEKS[0], 1), ("a", WEEKS[0], 2), ("b", WEEKS[0], 1)), "repeated"),
        (dated(("a", WEEKS[0], 1), ("a", WEEKS[5], "tbc"), ("b", WEEKS[0], 1)), "needs a number"),
        (dated(("a", 1, 1), ("a", 5, 2), ("b", 1, 1)), "must hold dates"),
    ]:
        with pytest.raises(td.DataError, match=message):
            promotion_effects(fit, costs)


def test_past_deals_are_charged_at_the_costs_of_their_day(fit):
    found = promotion_effects(fit, RISING).promotions["net_profit"]
    cost = np.array([0.8, 0.8, 1, 1])
    np.testing.assert_allclose(found, SOLD * (1.5 - cost) - 200 * (2 - cost), rtol=1e-6)


def test_plans_take_the_costs_of_their_own_periods(fit):
    ahead = WEEKS[-1] + pd.to_timedelta([1, 2, 3], "W")
    costs = dated(
        ("a", WEEKS[0], 1.0), ("a", ahead[1], 0.5), ("a", ahead[2], 1.1), ("b", ahead[0], 1)
    )
    plan = optimize_promotions(fit, costs, 3, [0.2])
    assert plan.calendar[["item", "start"]].to_numpy().tolist() == [["a", ahead[1]]]
    assert plan.outcome.loc["gain", "mean"] == pytest.approx(200 * (1.1 / 0.64 - 1.5))
    found = td.analysis.compare_price_plans(fit, {"x": plan.rows}, costs)
    assert found.loc[("x", "profit"), "mean"] == pytest.approx(plan.outcome["mean"]["optimized"])
    prices = optimize_prices(fit, costs).prices.set_index("item")
    assert prices.loc["a", ["price", "pass_through"]].tolist() == pytest.approx([2.2, 2], rel=1e-3)
    assert np.isnan(prices.loc["b", "pass_through"])


def test_funding_and_support_count_in_past_promotions(fit):
    agreed = pd.DataFrame(
        [
            {"item": "a", "start": WEEKS[0], "end": WEEKS[35], "lump_sum": 60},
            {"item": "a", "store": 1, "start": WEEKS[50], "end": WEEKS[50], "per_unit": 0.2},
            {"item": "a", "start": WEEKS[60], "share": 0.5},
        ]
    )
    plain = promotion_effects(fit, 1.0).promotions
    found = promotion_effects(fit, 1.0, funding=agreed, support_costs={"feature": 7}).promotions
    funding = np.array([30, 30, 0.1 * SOLD, 0.25 * SOLD])
    np.testing.assert_allclose(found["funding"], funding, rtol=1e-6)
    np.testing.assert_allclose(found["net_profit"], plain["net_profit"] + funding - 14, rtol=1e-6)
    even = {"funding": {"a": found["break_even_funding"][0]}, "support_costs": {"feature": 7}}
    np.testing.assert_allclose(promotion_effects(fit, 1.0, **even).by()["net_profit"], 0, atol=1e-6)
    with pytest.warns(td.DataWarning, match="match no promotion"):
        promotion_effects(fit, 1.0, funding={"b": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"funding": -1}, "zero or more"),
        ({"funding": pd.DataFrame({"item": ["a"], "share": [50]})}, "from 0 to 1"),
        ({"funding": pd.DataFrame({"item": ["a"], "money": [5]})}, "one of the columns"),
        ({"funding": pd.DataFrame({"sku": ["a"], "lump_sum": [5]})}, "sku"),
        ({"funding": pd.DataFrame({"start": WEEKS[[9]], "end": WEEKS[[2]], "share": 1})}, "before"),
        ({"support_costs": {"display": 1}}, "display"),
    ],
)
def test_bad_trade_money_is_named(fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        promotion_effects(fit, 1.0, **arguments)


@pytest.mark.parametrize("paid", [{"per_unit": 0.25}, {"share": 0.5}, {"lump_sum": SOLD / 4}])
def test_a_calendar_takes_a_deal_that_pays_only_with_funding(fit, paid):
    offer, options = (
        {"discount": 0.25, "feature": 1, "items": "a"},
        {"support_costs": {"feature": 7}},
    )
    assert optimize_promotions(fit, 1.0, 1, [offer], **options).calendar.empty
    plan = optimize_promotions(fit, 1.0, 1, [offer | paid], **options)
    (deal,), loss = plan.calendar.itertuples(), 200 + 14 - SOLD / 2
    assert plan.outcome.loc["gain", "mean"] == pytest.approx(SOLD / 4 - loss) == deal.gain
    assert (deal.funding, deal.break_even_funding) == pytest.approx((SOLD / 4, loss / SOLD))


@pytest.mark.parametrize(
    ("ending", "current", "said"),
    [
        ([1.4] * 8, 1.4, "has stayed for weeks"),
        ([1.4] * 6 + [1.1], 1.4, "looks like a deal"),
        ([1.4] * 2, 2.0, "looks like a deal"),
        ([1.4] * 6 + [2.0], 2.0, None),
    ],
)
def test_a_price_that_has_stayed_is_todays(ending, current, said):
    frame = table()
    frame.loc[80 - len(ending) : 79, "price"] = ending
    plan = optimize_prices(known(frame), 1.0)
    assert plan.shelf.loc[0, ["current", "latest"]].tolist() == [current, ending[-1]]
    inferred = [note for note in plan.notes if "in some stores" in note]
    assert any(said in note for note in inferred) if said else not inferred


def test_an_input_that_has_changed_for_good_stays_so():
    frame = table()
    late, week = frame["week"] > WEEKS[-10], np.arange(len(frame)) % 80
    frame["facings"] = np.where(late & (frame["store"] == 1), 6, 2 + week % 2)
    frame["heat"] = np.sin(2 * np.pi * (week + 36) / 52)
    rows = optimize_prices(known(frame, ["facings", "heat"]), 1.0).rows
    assert rows.groupby("store")["facings"].max().tolist() == [6, 2]
    assert rows["heat"].abs().max() < 0.2


def test_prices_that_all_run_to_one_limit_are_doubted_and_held_in_the_report(tmp_path):
    frame = table(-0.8)
    frame.loc[frame["week"] == WEEKS[5], ["price", "units"]] = 2.5, 84
    frame.loc[frame["week"] == WEEKS[7], ["price", "units"]] = 1.5, 126
    fit = known(frame, elasticity=-0.8)
    plan = optimize_prices(fit, {"a": 1.0, "b": 1.5})
    assert any("shoppers who leave the store" in note for note in plan.notes)
    dearer = optimize_prices(fit, 1.2, previous_costs=1.0).prices
    np.testing.assert_allclose(dearer["price"], 2 * 1.1 * 1.2)
    fit.report(tmp_path / "page.html", costs={"a": 1.0, "b": 1.5}, funding=0.1)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "The average price is held" in page and "in money from suppliers" in page


@pytest.mark.parametrize("seed", range(4))
def test_no_mean_is_infinite_or_far_outside_its_interval(seed):
    """A product with no sales, or one or two, has a noise that only its prior bounds."""
    frame = td.simulate.retailer("shocks", stores=2, items=4, weeks=40, seed=seed).frame
    last = frame[frame["week"] == frame["week"].max()]
    new = last[last["item"] == "p1"].assign(item="new")
    new.iloc[seed % 3 :, new.columns.get_loc("units")] = np.nan
    panel = td.Panel.from_frame(pd.concat([frame, new]), "week", "store", "item")
    options = [{}, {"prior": "tree"}, {"baseline": "moving"}, {"baseline": "fixed"}][seed]
    fit = td.fit(
        td.DemandSystem(panel, "units", "price", **options), panel, draws=250, progress=False
    )
    plan = pd.concat([last, new])[["store", "item", "price"]]
    rows, totals = (fit.forecast(26, plan=plan, by=by) for by in (None, "store"))
    assert "new" in set(rows["item"])
    for each in (rows, totals):
        assert each["mean"].between(each["lower"], each["upper"]).all()
    assert totals["mean"].sum() == pytest.approx(rows["mean"].sum(), rel=0.05)


def test_a_cost_per_case_is_warned_of():
    with pytest.warns(td.DataWarning, match="'a' are 12 times the price. If they are per case"):
        optimize_prices(known(table(-2.0), elasticity=-2.0), {"a": 24.0, "b": 1.0})
