"""Demand that adds up: switching, diversion ratios, and changes of range."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from click.testing import CliRunner

import torchdemand as td
from torchdemand.analysis import PriceRules, change_range, diversion_ratios, optimize_prices
from torchdemand.analysis.price.steady_state import SteadyStateDemand
from torchdemand.cli.commands import commands

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchdemand.DataWarning", "ignore::torchdemand.ConvergenceWarning"
)

APPEAL, LISTED, THRIFT = np.array([-0.6, -1.1, -1.6, -2.3]), np.array([2.0, 2.2, 2.4, 2.6]), 2.0
NAMES, MARKET = ["a", "b", "c", "d"], 20_000


def logit(prices, appeal=APPEAL, listed=LISTED):
    odds = np.exp(appeal - THRIFT * (prices - listed))
    return MARKET * odds / (1 + odds.sum(-1, keepdims=True))


def constant(prices):
    return 1000 * (prices / LISTED) ** np.array([-2.5, -3.0, -3.5, -4.0])


def fitted(demand, stores=2):
    """Every price is regular, and the last weeks are at the list prices."""
    rng = np.random.default_rng(0)
    prices = LISTED * rng.lognormal(0, 0.12, (stores, 120, 4))
    prices[:, -10:] = LISTED
    keys = {"store": range(stores), "week": range(120), "item": NAMES}
    frame = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    units = demand(prices) * rng.lognormal(0, 0.01, prices.shape)
    frame = frame.assign(price=prices.ravel(), units=units.ravel())
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    model = td.DemandSystem(panel, "units", "price", regular_price=None)
    return td.fit(model, panel, draws=100, progress=False)


@pytest.fixture(scope="module")
def fit():
    return fitted(logit)


@pytest.fixture(scope="module")
def shoppers():
    return td.simulate.shoppers("strong", stores=3, items=8, seed=2)


def shoppers_model(shoppers, **options):
    panel = td.Panel.from_frame(shoppers.frame, "week", "store", "item")
    tree = td.ProductTree.from_frame(shoppers.frame, "item", ["category", "subcategory"])
    return td.DemandSystem(panel, "units", "price", ["feature"], tree, **options), panel


@pytest.fixture(scope="module")
def store(shoppers):
    return td.fit(*shoppers_model(shoppers), draws=100, progress=False)


def test_diversion_ratios_are_a_logits(fit):
    table, sold = diversion_ratios(fit).set_index(["item", "to"]), logit(LISTED)
    np.testing.assert_allclose(table["mean"].groupby("item").sum(), 1)
    wanted = np.r_[sold[1:], MARKET - sold.sum()] / (MARKET - sold[0])
    np.testing.assert_allclose(table.loc["a", "mean"], wanted, atol=0.03)
    assert table.loc["a"].index.tolist() == ["b", "c", "d", "(elsewhere)"]


@pytest.mark.parametrize("removed", [["a"], ["d"], ["a", "b"]])
def test_delisting_is_as_in_a_logit(fit, removed):
    change = change_range(fit, removed, costs=1.0)
    wanted = 2 * (logit(np.where(np.isin(NAMES, removed), np.inf, LISTED)) - logit(LISTED))
    np.testing.assert_allclose(change.items["mean"], wanted, rtol=0.15)
    assert change.totals.loc["profit", "mean"] == pytest.approx(change.items["profit"].sum())
    assert change.items["profit"].tolist() == pytest.approx(change.items["mean"] * (LISTED - 1))
    assert change.totals.loc["units", "lower"] < wanted.sum() < change.totals.loc["units", "upper"]


def test_a_ranking_agrees_with_each_delisting(fit):
    ranked = change_range(fit, costs={"a": 1.9, "b": 1, "c": 1, "d": 1}).items
    assert ranked.index.tolist() == ["a", "d", "c", "b"] and ranked["profit"].iloc[0] > 0
    alone = change_range(fit, "c", costs={"a": 1.9, "b": 1, "c": 1, "d": 1}).totals
    assert alone.loc["profit", "mean"] == pytest.approx(ranked.loc["c", "profit"], rel=1e-4)
    assert change_range(fit).items.index.tolist() == NAMES[::-1]


def test_a_newcomer_takes_from_each_product_as_in_a_logit(fit):
    items = change_range(fit, add={"e": {"like": "b"}}).items
    new, share = items.loc["e"], items["mean"][:4] / items["current"][:4]
    twin = 2 * logit(np.r_[LISTED, 2.2], np.r_[APPEAL, APPEAL[1]], np.r_[LISTED, 2.2])[-1]
    assert new["lower"] < twin < new["upper"] and new["current"] == 0
    np.testing.assert_allclose(share, -new["mean"] / (2 * MARKET), rtol=0.15)
    dearer = change_range(fit, add={"e": {"like": "b", "price": 2.4}}).items
    assert dearer.loc["e", "mean"] < 0.9 * new["mean"]


def test_a_change_stays_in_its_stores(fit):
    change = change_range(fit, {"a": [0]}, {"e": {"like": "b", "stores": [0], "cost": 0.5}}, 1.0)
    assert not change.shelf.query("store == 1")["mean"].any()
    assert change.items.loc["e", "profit"] == pytest.approx(change.items.loc["e", "mean"] * 1.7)
    one, both = (change_range(fit, "a", stores=x).totals["mean"] for x in (1, None))
    np.testing.assert_allclose(2 * one, both, rtol=0.05)


def test_a_newcomer_takes_most_from_its_neighbours(store):
    makers = pd.DataFrame({"item": store.panel.items, "maker": [*"xy"] * 4, "size": range(1, 9)})
    given = {"subcategory": "s2", "maker": "x", "size": 3, "price": 2.5}
    items = change_range(store, add={"new": given}, attributes=makers).items
    lost = -(items["mean"] / items["current"]).drop("new")
    assert set(lost.nlargest(2).index) == {"p3", "p4"} and lost["p5":].abs().max() < 0.03
    assert 0.5 < -items["mean"].drop("new").sum() / items.loc["new", "mean"] < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"remove": "p9"}, "not an item"),
        ({"remove": "p1", "stores": [7]}, "not a store"),
        ({"add": ["x"]}, "must be a dict"),
        ({"add": {"x": {}}}, "Say what 'x' is like"),
        ({"add": {"x": {"like": "p9"}}}, "not an item"),
        ({"add": {"x": {"like": "p1", "price": -1}}}, "positive number"),
        ({"add": {"x": {"size": 2}}}, "give attributes="),
        ({"add": {"x": {"category": "c9"}}}, "c9"),
        ({"add": {"p1": {}}}, "on sale there already"),
        ({"add": {"x": {"like": "p1"}}, "attributes": pd.DataFrame({"a": [1]})}, "'item'"),
    ],
)
def test_a_bad_change_is_named(store, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        change_range(store, **arguments)


def test_close_substitutes_get_a_plan_that_pays_and_a_true_share_that_stays(shoppers, store):
    now, costs = shoppers._prices, shoppers._costs
    plan = optimize_prices(store, dict(zip(store.panel.items, costs, strict=True)))
    prices = plan.shelf["price"].to_numpy().reshape(now.shape)
    gain = np.subtract(*((shoppers._expected(x) * (x - costs)).sum() for x in (prices, now)))
    assert 0.5 < gain / plan.outcome.loc["gain", "mean"] < 1.5
    sold = shoppers._expected(now).sum(0)
    left = [shoppers._expected(np.where(x, np.inf, now)).sum() for x in np.eye(8)]
    stays = change_range(store).items["stays"].sort_index()
    assert np.abs(stays - (1 + (left - sold.sum()) / sold)).mean() < 0.1


def test_no_rise_in_a_price_raises_all_units(store):
    demand = SteadyStateDemand(store, True)
    for item in range(8):
        totals = [demand.units(demand.now * x ** (demand.item == item)) for x in (0.9, 1, 1.1)]
        assert (np.diff([x.sum(1).mean() for x in totals]) < 0).all()


@pytest.mark.parametrize("options", [{}, {"prior": "tree"}, {"regular_price": None}])
def test_the_closed_form_of_demand_is_the_models(shoppers, options):
    model, _ = shoppers_model(shoppers, **options)
    model.terms["switching"].coefficient.assign(torch.linspace(0.2, 1, 40).reshape(8, 5))
    demand, rng = SteadyStateDemand(td.Fit.from_model(model), True), np.random.default_rng(0)
    prices, step = demand.now * rng.uniform(0.8, 1.2, 24), rng.normal(0, 1e-6, 24)
    local = demand.near(prices)
    assert demand.is_closed_form and local.bend is not None
    np.testing.assert_allclose(local.units, demand._predicted(prices), rtol=1e-6)
    moved = np.log(demand._predicted(prices * np.exp(step)) / demand._predicted(prices))
    np.testing.assert_allclose(local.own * step + local.cross_times(step[None]), moved, atol=1e-9)
    weights = rng.random((1, 24))
    there, back = weights @ local.cross_times(step[None]).T, local.cross_times(weights, True) @ step
    assert there.item() == pytest.approx(back.item())


def test_lasting_elasticities_are_those_of_a_plan(store):
    demand = SteadyStateDemand(store, True)
    table = td.analysis.elasticities(store, kind="regular").set_index(["price_of", "item"])
    raised = demand.units(demand.now * 1.0001 ** (demand.item == 0)) / demand.today.units
    slopes = np.log(raised).mean(0).reshape(3, 8).mean(0) / 1e-4
    np.testing.assert_allclose(table.loc["p1", "mean"], slopes, rtol=0.05, atol=0.03)


@pytest.mark.parametrize("demand", [constant, logit])
def test_pass_through_matches_the_closed_form(fit, demand):
    slopes = np.array([-2.5, -3.0, -3.5, -4.0])
    if demand is constant:
        fit, old = fitted(constant), LISTED * (1 + 1 / slopes)
        wanted = slopes / (1 + slopes)
    else:
        # All products have one markup, m = 1 / (thrift × the share who buy nothing).
        def markup(costs):
            def gap(m):
                return m * THRIFT * (1 - logit(costs + m).sum() / MARKET) - 1

            return scipy.optimize.brentq(gap, 0.1, 5)

        old = LISTED - 1 / (THRIFT * (1 - logit(LISTED).sum() / MARKET))
        wanted = 1 + (markup(1.08 * old) - markup(old)) / (0.08 * old)
    costs = pd.Series(old, NAMES)
    plan = optimize_prices(
        fit, 1.08 * costs, previous_costs=costs, rules=PriceRules(max_change=0.3)
    )
    np.testing.assert_allclose(plan.prices["pass_through"], wanted, atol=0.08)
    np.testing.assert_allclose(plan.prices["price"], LISTED + wanted * 0.08 * old, rtol=0.02)
    today, nothing = (2 * demand(LISTED) @ (LISTED - x * old) for x in (1, 1.08))
    outcome = plan.outcome["mean"]
    assert outcome[["previous", "current"]].tolist() == pytest.approx([today, nothing], rel=0.02)
    assert outcome["gain_over_previous"] == pytest.approx(
        outcome["optimized"] - outcome["previous"]
    )


def test_a_saved_fit_gives_the_same_review_here_and_from_the_command_line(store, tmp_path):
    store.save(tmp_path / "fit")
    (tmp_path / "new.csv").write_text("item,like,price\n=big,p1,4\n")
    flags = ["--remove", "p2", "--add", tmp_path / "new.csv", "--out", tmp_path / "out.csv"]
    result = CliRunner().invoke(commands, ["range", *map(str, [tmp_path / "fit", *flags])])
    assert result.exit_code == 0 and "this range changes revenue" in result.output
    found = pd.read_csv(tmp_path / "out.csv")
    wanted = change_range(store, "p2", {"=big": {"like": "p1", "price": 4}}).items
    np.testing.assert_allclose(found["mean"], wanted["mean"], rtol=1e-5)
    assert found["item"].iloc[-1] == "'=big"
