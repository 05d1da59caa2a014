"""The default demand system, on data that the paper's model gets wrong."""

import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests import helpers
from torchdemand.analysis.price.derivatives import predicted_elasticities

WEEKS = pd.date_range("2021-01-04", periods=104, freq="7D")


def fitted(frame, controls=(), **arguments):
    panel = td.Panel.from_frame(frame, time="week_start", group="store", item="item")
    tree = td.ProductTree.from_frame(frame, "item", ["category"])
    model = td.DemandSystem(panel, "units", "price", controls, tree, **arguments)
    return helpers.quick(model, panel, "gibbs", warmup=20, draws=60)


def own(table, column="mean"):
    return table[table["item"] == table["price_of"]].set_index("item")[column]


def world(name):
    retailer = td.simulate.retailer(name, stores=4, items=6, weeks=104, seed=200)
    return retailer.frame.rename(columns={"week": "week_start"}), retailer.truth


def error(frame, truth, **arguments):
    table = td.analysis.elasticities(fitted(frame, ["feature"], **arguments))
    return (own(table) - own(truth, "elasticity")).abs().mean()


def shelf(lasting=-2.5, stores=3):
    """Four items with chain-wide deals of elasticity -2.5, and list prices that change in steps."""
    rng = np.random.default_rng(0)
    regular = np.repeat(rng.normal(0, 0.12, (4, 4)), 26, 1)
    cut = rng.uniform(0.1, 0.4, (4, 104)) * (rng.random((4, 104)) < 0.25)
    units = 5 + lasting * regular + 2.5 * cut + rng.normal(0, 0.08, (stores, 4, 104))
    keys = [range(stores), list("abcd"), WEEKS]
    frame = pd.MultiIndex.from_product(keys, names=["store", "item", "week_start"]).to_frame(False)
    logs = {"units": units, "price": regular - cut, "regular": regular}
    columns = {k: np.exp(np.broadcast_to(x, units.shape)).ravel() for k, x in logs.items()}
    return frame.assign(category=np.where(frame["item"] < "c", "x", "y"), **columns)


@pytest.mark.parametrize("name", ["seasonal", "inflation"])
def test_a_moving_business_is_not_credited_to_price(name):
    assert error(*world(name)) < 0.12 < 0.2 < error(*world(name), **helpers.PAPER_SYSTEM)


def test_an_instrument_repairs_prices_that_react_to_demand():
    retailer = world("chain_reactive")
    assert error(*retailer, instruments=["cost"]) < 0.3 < error(*retailer)


def test_prices_that_react_to_each_stores_own_demand_need_no_instrument():
    retailer = world("reactive")
    # Deals still show the elasticity. Regular prices follow demand, which the fit must say.
    with pytest.warns(td.DataWarning, match="rise with price"):
        default = error(*retailer)
    assert default < 0.3 < 0.6 < error(*retailer, **helpers.PAPER_SYSTEM)


def test_a_weak_instrument_is_named_and_widens_the_intervals():
    frame, _ = world("reactive")
    frame["weather"] = np.random.default_rng(0).normal(size=len(frame))
    strong = fitted(frame, ["feature"], instruments=["cost"])
    with pytest.warns(td.DataWarning, match="'weather' are weak"):
        weak = fitted(frame, ["feature"], instruments=["weather"])
    assert td.analysis.first_stage(weak)["weak"].tolist() == [True] * 6
    assert td.analysis.first_stage(strong)["weak"].tolist() == [False] * 6
    tables = map(td.analysis.elasticities, (weak, strong))
    wide, narrow = ((own(each, "upper") - own(each, "lower")).mean() for each in tables)
    assert wide > 2 * narrow


def test_a_complement_in_another_category_is_found():
    frame, truth = world("complement")
    pairs = truth[(truth["item"] != truth["price_of"]) & (truth["elasticity"] < 0)]
    top = td.analysis.complements(fitted(frame, ["feature"]), top=1)
    found = pairs.merge(top, on=["item", "price_of"])
    assert len(found) == 2
    assert found["mean"].to_numpy() == pytest.approx(-0.6, abs=0.2)


@pytest.mark.parametrize("regular_price", ["regular", "infer"])
@pytest.mark.filterwarnings("ignore:Far outside")
def test_a_deal_and_a_lasting_change_have_their_own_elasticities(regular_price):
    fit = fitted(shelf(lasting=-1.2), regular_price=regular_price)
    temporary, regular = (td.analysis.elasticities(fit, kind=k) for k in ("temporary", "regular"))
    assert own(temporary).mean() == pytest.approx(-2.5, abs=0.2)
    assert own(regular).mean() == pytest.approx(-1.2, abs=0.3)
    change = td.analysis.price_scenario(fit, {"a": 0.05}).loc["units", "a"]
    lasting = np.log1p(change["mean"] / change["base"]) / np.log(1.05)
    assert lasting == pytest.approx(own(regular)["a"], abs=0.02)
    # The monopoly price is 1.2 at the deal's elasticity, and beyond any bound at the lasting one.
    plan = td.analysis.optimize_prices(fit, 0.72, bounds=dict.fromkeys("abcd", (0.5, 1.5)))
    assert (plan.prices["bound"] == "upper").all()
    # The table is what the model predicts for a lasting change in all stores.
    constant = fitted(shelf(lasting=-1.2), regular_price=regular_price, baseline=None)
    for each in (fit, constant):
        predicted = predicted_elasticities(each, "price", 0.9, lasting=True, by_group=True)
        by_store = td.analysis.elasticities(each, kind="regular", by_group=True)
        both = by_store.merge(predicted, on=["group", "item", "price_of"])
        assert len(both) == 3 * 4 * 4
        # One that bends is given at the latest price, as checked above, and not over all periods.
        both = both if each is constant else both.query("item != price_of")
        assert both["mean_x"].to_numpy() == pytest.approx(both["mean_y"].to_numpy(), abs=0.01)


def test_sold_out_weeks_say_that_demand_was_at_least_the_units():
    frame = shelf()
    stock = np.random.default_rng(1).uniform(190, 300, len(frame))
    frame = frame.assign(empty=frame["units"] > stock, units=np.minimum(frame["units"], stock))
    ignored, known = (
        own(td.analysis.elasticities(fitted(frame, sold_out=name))).mean()
        for name in (None, "empty")
    )
    assert known == pytest.approx(-2.5, abs=0.2)
    assert ignored > -2


def test_a_launch_at_a_discount_is_not_a_cross_elasticity():
    frame = shelf()
    launched, rival = frame["week_start"] >= WEEKS[52], frame["item"] == "b"
    frame.loc[launched & frame["item"].eq("a"), "units"] *= 0.7
    frame.loc[rival & frame["week_start"].eq(WEEKS[52]), "price"] *= 0.7
    with pytest.warns(td.DataWarning, match="before a series starts"):
        fit = fitted(frame[launched | ~rival])
    cross = td.analysis.elasticities(fit).set_index(["item", "price_of"])["mean"]
    assert abs(cross["a", "b"]) < 0.1
    assert fit.summary()["mean"]["absent_rivals[a]"] == pytest.approx(-np.log(0.7), abs=0.1)


@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
@pytest.mark.parametrize(("key", "label"), [("item", "d"), ("store", 2)])
def test_a_new_product_or_store_starts_from_its_relatives(key, label):
    frame = shelf()
    new, future = frame[key] == label, frame["week_start"] >= WEEKS[91]
    fit = fitted(frame[~future & (~new | frame["week_start"].ge(WEEKS[89]))])
    predicted = fit.predict(frame[future])["median"]
    assert np.log(predicted / frame["units"])[new].abs().mean() < 0.15
    assert own(td.analysis.elasticities(fit))["d"] == pytest.approx(-2.5, abs=0.4)


def test_a_holiday_is_forecast():
    frame = shelf()
    thanksgiving = frame["week_start"].isin(pd.to_datetime(["2021-11-22", "2022-11-21"]))
    frame.loc[thanksgiving, "units"] *= 1.6
    future = frame["week_start"] >= WEEKS[91]
    predicted = fitted(frame[~future], holidays="US").predict(frame[future])["median"]
    assert np.log(predicted / frame["units"])[thanksgiving].mean() == pytest.approx(0, abs=0.15)


def test_a_forecast_without_a_plan_has_no_deal_and_honest_totals():
    frame = shelf()
    shocks = np.random.default_rng(2).normal(0, 0.2, (4, 104))
    frame["units"] *= np.exp(np.tile(shocks.ravel(), 3))
    fit = fitted(frame, regular_price="regular")
    with pytest.warns(td.DataWarning, match="regular"):
        totals = fit.forecast(4, by="item")
    level = np.log(frame.groupby("item")["regular"].last())[totals["item"]].to_numpy()
    assert np.log(totals["median"] / 3).to_numpy() == pytest.approx(5 - 2.5 * level, abs=0.3)
    # Shocks that the stores share do not average out of their total.
    spread = np.log(totals["upper"] / totals["lower"]) / (2 * 1.645)
    assert spread.mean() == pytest.approx(0.22, abs=0.04)


def test_the_data_can_widen_the_effects_across_categories():
    def widening(frame):
        fit = helpers.quick(*helpers.moving_system(frame), "gibbs", warmup=40, draws=80)
        return fit.summary()["mean"]["price.cross.across"]

    # The first has elasticities of about 0.07 across categories, and the second none.
    assert widening(helpers.shelf(8, 104, 8, seed=200)) > 3
    apart = td.simulate.retailer("clean", seed=200).frame.rename(columns={"item": "product"})
    assert widening(apart.assign(subcategory="all")) < 2
