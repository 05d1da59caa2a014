import functools
import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import torchdemand as td
from tests.helpers import brands, deals, quick, sparse, threshold
from torchdemand.analysis import optimize_promotions, promotion_effects
from torchdemand.analysis.draws import Draws
from torchdemand.analysis.prediction import with_history
from torchdemand.analysis.promotion import surrogate
from torchdemand.analysis.promotion.horizon import PromotionHorizon
from torchdemand.analysis.promotion.offers import read_offers
from torchdemand.analysis.promotion.scheduling import Scheduler
from torchdemand.analysis.rows import Rows

PRICE, COST, WEEKS = 4.0, 1.2, 120
MATRIX = np.array([[-3.0, 0.5], [0.6, -2.6]])


def demand(cut, feature, dip):
    """`[item, week]` expected units of a store, for log cuts that are negative."""
    own = np.diag(MATRIX)[:, None] * cut
    later = scipy.signal.lfilter([0, dip, dip / 2], [1], own)
    return 200 * np.exp(MATRIX @ cut + 0.3 * feature - later)


def retailer(dip, seed=0):
    rng = np.random.default_rng(seed)
    on = (rng.random((2, WEEKS)) < 0.22) & (np.arange(WEEKS) > 0) & (np.arange(WEEKS) < WEEKS - 3)
    cut, feature = (
        np.log1p(-rng.uniform(0.1, 0.3, on.shape)) * on,
        on & (rng.random(on.shape) < 0.5),
    )
    units = demand(cut, feature, dip) * rng.lognormal(0, 0.05, (2, *on.shape))
    keys = pd.MultiIndex.from_product(
        [[1, 2], ["a", "b"], range(WEEKS)], names=["store", "item", "week"]
    )
    columns = {
        "units": units,
        "price": PRICE * np.exp(cut),
        "feature": feature,
        "easter": np.arange(WEEKS) % 52 == 14,
    }
    frame = keys.to_frame(index=False).assign(
        **{name: np.broadcast_to(x, units.shape).ravel() for name, x in columns.items()}
    )
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    model = td.DemandSystem(panel, "units", "price", ["feature", "easter"])
    return quick(model, panel, "gibbs", warmup=60, draws=60), cut, feature


@pytest.fixture(scope="module")
def stockpiling():
    return retailer(0.25)


def test_net_effects_recover_the_truth_under_stockpiling(stockpiling):
    fit, cut, feature = stockpiling
    found = promotion_effects(fit, COST).by("item")
    for index, item in enumerate("ab"):
        others = (np.arange(2) != index)[:, None]
        actual, without = (
            2 * demand(cut, feature, 0.25),
            2 * demand(cut * others, feature * others, 0.25),
        )
        added, on, row = actual - without, cut[index] < 0, found.loc[item]
        profit = (
            actual * (PRICE * np.exp(cut) - COST) - without * (PRICE * np.exp(cut * others) - COST)
        ).sum()
        gross = added[index, on].sum()
        for name, truth in {
            "gross_units": gross,
            "later_units": added[index, ~on].sum(),
            "other_products_units": added[1 - index].sum(),
            "net_units": added.sum(),
        }.items():
            assert row[name] == pytest.approx(truth, abs=0.04 * gross), name
        assert row["later_units"] < -0.12 * gross
        # Three posterior deviations, where the 90% interval spans 3.3.
        assert abs(row["net_profit"] - profit) < row["net_profit_upper"] - row["net_profit_lower"]


def test_effects_add_up_to_the_difference_of_two_predictions(stockpiling):
    fit, cut, _ = stockpiling
    effects, frame = promotion_effects(fit, COST), fit.panel.to_frame()
    own = frame["item"] == "a"
    without = frame.assign(price=frame["price"].mask(own, PRICE), feature=frame["feature"] & ~own)
    profits = [fit.predict(each)["mean"] @ (each["price"] - COST) for each in (frame, without)]
    assert effects.by("item")["net_profit"]["a"] == pytest.approx(profits[0] - profits[1])

    table = effects.promotions
    assert len(table) == (np.diff(1 * (cut < 0)) == 1).sum() and (table["stores"] == 2).all()
    assert set(table["support"]) == {"feature", "price only"}  # a holiday is no promotion
    parts = ["gross_profit", "discount_profit", "other_products_profit", "later_profit"]
    np.testing.assert_allclose(table[parts].sum(axis=1), table["net_profit"])
    total = effects.by()["net_profit"].item()
    assert effects.by(["depth", "support"])["net_profit"].sum() == pytest.approx(total)
    by_store = promotion_effects(fit, COST, by_group=True)
    assert by_store.by("group")["net_profit"].sum() == pytest.approx(total)


def test_a_deal_keeps_its_own_luck():
    """Deals of one depth sell very differently, and the baseline does not."""
    rng, on = np.random.default_rng(0), np.arange(WEEKS) % 5 == [[2], [4]]
    luck = rng.normal(0, 0.3, on.shape) * on
    units = 200 * np.exp(0.7 * on + luck + rng.normal(0, 0.05, (3, *on.shape)))
    keys = pd.MultiIndex.from_product(
        [range(3), ["a", "b"], range(WEEKS)], names=["store", "item", "week"]
    )
    frame = keys.to_frame(index=False).assign(units=units.ravel(), price=np.tile(4 - on.ravel(), 3))
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    fit = quick(td.DemandSystem(panel, "units", "price"), panel, "gibbs", warmup=40, draws=40)
    table = promotion_effects(fit, 1.0).promotions
    np.testing.assert_allclose(table["baseline_units"], 600, rtol=0.08)
    assert np.corrcoef(table["gross_units"], np.exp(luck[on]))[0, 1] > 0.97


def calendars(periods, offers, slots, gap):
    """Every `[item, period]` table of offers' numbers that keeps the slots and the gap."""

    def spaced(row):
        return (np.diff(np.flatnonzero(row)) > gap).all()

    rows = [row for row in itertools.product(range(offers + 1), repeat=periods) if spaced(row)]
    tables = np.array(list(itertools.product(rows, repeat=2)))
    return tables[((tables > 0).sum(1) <= slots).all(1)]


OFFERS = [0.15, {"discount": 0.2, "feature": True, "cost": 250}]


@pytest.fixture(scope="module")
def outcome_of(stockpiling):
    """Gives the prices and the mean units under a table of offers' numbers, for four periods."""
    fit = stockpiling[0]
    planned = optimize_promotions(fit, COST, 4, OFFERS).rows
    rows = Rows(fit.model, with_history(fit.model, fit.panel, planned).tail(20), len(planned))
    draws = Draws.of(fit)

    @functools.cache
    def outcome(*numbers):
        table = np.pad(np.reshape(numbers, (2, 4)), ((0, 0), (0, len(planned) // 4 - 4)))
        offer = np.tile(table.ravel(), 2)
        price = PRICE * (1 - np.array([0, 0.15, 0.2])[offer])
        batch = rows.batch({"price": price, "feature": 1.0 * (offer == 2)})
        return price, draws.map(lambda _: rows.expected(batch), 1).mean(0)

    return lambda table: outcome(*table.ravel())


@pytest.mark.parametrize("shared", [False, True], ids=["each start", "one start"])
@pytest.mark.parametrize(("slots", "gap", "budget"), [(2, 1, None), (1, 0, 2000), (2, 2, 1500)])
def test_a_calendar_is_within_one_percent_of_exhaustive_search(
    stockpiling, outcome_of, monkeypatch, shared, slots, gap, budget
):
    if shared:
        monkeypatch.setattr(surrogate, "_MOST_EVALUATED", 0)
    fit, best = stockpiling[0], -np.inf
    plan = optimize_promotions(fit, COST, 4, OFFERS, budget=budget, slots=slots, min_gap=gap)
    for table in calendars(4, 2, slots, gap):
        price, units = outcome_of(table)
        fees = 250 * (table == 2).sum()
        if units @ (PRICE - price) + fees <= (budget or np.inf):
            best = max(best, units @ (price - COST) - fees)
    gain = best - plan.outcome["mean"]["current"]
    assert gain > 0 and 0.99 * gain <= plan.outcome["mean"]["gain"] <= gain + 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_no_calendar_breaks_a_limit(stockpiling, seed):
    fit, rng = stockpiling[0], np.random.default_rng(seed)
    slots, gap, budget = int(rng.integers(1, 3)), int(rng.integers(4)), rng.uniform(1500, 5000)
    offers = [
        0.1,
        {"discount": 0.2, "feature": 1, "periods": 2, "cost": 40, "items": ["b"], "name": "flyer"},
    ]
    plan = optimize_promotions(fit, 0.5, 10, offers, budget=budget, slots=slots, min_gap=gap)
    rows, calendar = plan.rows, plan.calendar
    units, flyers = fit.predict(rows)["mean"], calendar[calendar["offer"] == "flyer"]
    assert units @ (PRICE - rows["price"]) + 40 * len(flyers) == pytest.approx(plan.spend)
    assert 0 < plan.spend <= budget
    profit = units @ (rows["price"] - 0.5) - 40 * len(flyers)
    assert profit == pytest.approx(plan.outcome["mean"]["optimized"])
    on = rows[rows["price"] < PRICE - 1e-9]
    assert on.groupby("week")["item"].nunique().max() <= slots and on["week"].max() < WEEKS + 10
    assert calendar["item"].duplicated().any()  # or there is no gap to check
    for _, own in calendar.groupby("item"):
        assert (own["start"].to_numpy()[1:] - own["end"].to_numpy()[:-1] > gap).all()
    assert set(flyers["item"]) == {"b"} and set(flyers["end"] - flyers["start"]) == {1}


def test_stockpiling_spaces_the_deals(stockpiling):
    offers = [{"discount": 0.25, "items": "a"}]
    spaced = optimize_promotions(stockpiling[0], 0.4, 13, offers, min_gap=0, budget=4 * 1000)
    assert len(spaced.calendar) == 4 and spaced.calendar["start"].diff().min() >= 3


@pytest.mark.parametrize("dip", [0, 0.25])
def test_a_deal_every_week_is_best_only_where_shoppers_do_not_stock_up(stockpiling, dip):
    fit = stockpiling[0] if dip else retailer(0)[0]
    plan = optimize_promotions(fit, 0.8, 6, [{"discount": 0.25, "items": "a"}], min_gap=0)

    def true_profit(weeks):
        cut = np.zeros((2, 8))
        cut[0, list(weeks)] = np.log(0.75)
        return (demand(cut, 0, dip) * (PRICE * np.exp(cut) - 0.8)).sum()

    best = max(map(true_profit, map(np.flatnonzero, itertools.product([0, 1], repeat=6))))
    assert (len(plan.calendar) == 6) == (not dip)
    assert best - true_profit(plan.calendar["start"] - WEEKS) <= 0.1 * (best - true_profit([]))


@pytest.mark.filterwarnings("ignore:Far outside")
def test_a_calendar_says_when_nothing_pays_and_when_it_guesses(stockpiling):
    empty = optimize_promotions(stockpiling[0], 3.5, 4)
    assert (
        empty.calendar.empty
        and empty.outcome["mean"]["gain"] == 0
        and "No offer pays" in empty.notes[0]
    )
    assert "deeper than any" in optimize_promotions(stockpiling[0], 0.1, 2, [0.45]).notes[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"offers": [20]}, "must be a share"),
        ({"offers": [{"discount": 0.2, "featur": 1}]}, "Did you mean 'feature'"),
        ({"offers": [{"discount": 0.2, "items": ["z"]}]}, "'z'"),
        ({"offers": [{"cost": 5}]}, "neither"),
        ({"offers": []}, "must be a list"),
        ({"offers": [{"discount": 0.1, "periods": 20}]}, "No offer fits"),
        ({"budget": -1}, "budget"),
        ({"slots": 1.5}, "slots"),
    ],
)
def test_bad_offers_and_limits_are_refused(stockpiling, arguments, message):
    with pytest.raises(ValueError, match=message):
        optimize_promotions(stockpiling[0], COST, **arguments)


@pytest.mark.parametrize(
    "build", [lambda: sparse(deals()), lambda: threshold(brands())], ids=["sparse", "threshold"]
)
def test_other_models_have_effects_and_calendars(build):
    model, panel = build()
    fit = quick(model, panel, "gibbs" if isinstance(model, td.ThresholdPricing) else "auto")
    assert promotion_effects(fit, 0.1).by()["gross_units"].item() > 0
    plan = optimize_promotions(fit, 0.1, 4, [0.1], slots=1)
    profit = fit.predict(plan.rows)["mean"] @ (plan.rows["price"] - 0.1)
    assert len(plan.calendar) and plan.outcome["mean"]["optimized"] == pytest.approx(profit)


@pytest.mark.filterwarnings("ignore:Masked or filled")
def test_only_what_is_no_longer_sold_may_lack_a_cost(stockpiling):
    frame = stockpiling[0].panel.to_frame().query("store == 1 or item == 'a' or week < 80")
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    fit = quick(td.DemandSystem(panel, "units", "price"), panel, "gibbs", warmup=20, draws=10)
    costs = {(1, "a"): 1.0, (1, "b"): 2.0, (2, "a"): 1.0}
    with pytest.warns(td.DataWarning, match="no longer sold"):
        guessed = promotion_effects(fit, costs).by()
    pd.testing.assert_frame_equal(guessed, promotion_effects(fit, {"a": 1.0, "b": 2.0}).by())
    with pytest.raises(td.DataError, match="costs needs a number"):
        promotion_effects(fit, {(1, "a"): 1.0, (1, "b"): 2.0})


def test_the_search_ends_under_a_limit_that_no_calendar_meets(stockpiling):
    """Negative predicted sales can make the corrected limit on spend negative."""
    fit = stockpiling[0]
    horizon = PromotionHorizon.of(fit, COST, read_offers([0.1], fit.panel, []), 2)
    assert Scheduler(surrogate.Surrogate(horizon), None, 1).calendars(-1.0) == [[]]


def test_effects_take_the_common_spellings_of_by(stockpiling):
    fit = stockpiling[0]
    older = promotion_effects(fit, COST, by_group=True)
    for by in ("group", ["store", "item"]):
        pd.testing.assert_frame_equal(
            promotion_effects(fit, COST, by=by).promotions, older.promotions
        )
    pd.testing.assert_frame_equal(older.by(["store", "group"]), older.by("group"))
    pd.testing.assert_frame_equal(older.by("chain"), older.by())
    with pytest.raises(ValueError, match="by='group'"):
        promotion_effects(fit, COST).by("store")
    with pytest.raises(ValueError, match="Unknown label in by 'week'"):
        promotion_effects(fit, COST, by="week")
