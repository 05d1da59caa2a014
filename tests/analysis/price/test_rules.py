import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests.analysis.price.shelves import ITEMS, small_fit, today, units_at
from tests.helpers import quick
from torchdemand.analysis import PriceRules, optimize_prices, price_frontier
from torchdemand.analysis.discrete import MixedIntegerProgram, UnsolvedError
from torchdemand.report.advice import price_advice

DENSE = [0.09, 0.29, 0.49, 0.69, 0.99]


@pytest.fixture(scope="module")
def one():
    fit = small_fit(0)
    return fit, today(fit).to_numpy(), today(fit)[1] * 0.7


@pytest.fixture(scope="module")
def chain():
    return small_fit(1, stores=4, spread=0.02)


def exhaustive(fit, costs, rules, average=None):
    """The gains by draw of every list on a grid that keeps the rules."""
    now, most = today(fit).to_numpy(), rules.max_change
    ended = np.add.outer(np.arange(8), rules.endings).ravel()
    options = [
        [p, *ended[np.abs(ended / p - 1) <= most + 1e-9]]
        if len(ended)
        else p * (1 + most * np.linspace(-1, 1, 13))
        for p in now
    ]
    lists = np.array(list(itertools.product(*options)))
    units, before = units_at(fit, lists), units_at(fit, now[None])[0]
    sold = before.mean(0)
    kept = (~np.isclose(lists, now)).sum(1) <= (rules.max_changes or 4)
    kept &= units.mean(1).sum(1) >= (rules.min_units or 0) * sold.sum()
    kept &= np.abs(lists @ sold / (now @ sold) - 1) <= (average or 1)
    for _, _, ratio in rules.ladders:
        kept &= lists[:, 0] <= ratio * lists[:, 1]
    return ((units * (lists - costs)[:, None]).sum(-1) - before @ (now - costs))[kept]


@pytest.mark.parametrize("seed", range(12))
def test_a_plan_is_within_one_percent_of_exhaustive_search(seed):
    fit, rng = small_fit(seed // 3), np.random.default_rng(seed)
    now = today(fit).to_numpy()
    costs = now * rng.uniform(0.45, 0.8, 4)
    optional = {
        "max_changes": int(rng.integers(2, 4)),
        "min_units": rng.uniform(0.95, 1.02),
        "ladders": [("a", "b", now[0] / now[1] * rng.uniform(0.95, 1.05))],
    }
    optional = {name: value for name, value in optional.items() if rng.random() < 0.5}
    rules = PriceRules(max_change=0.15, endings=[[0.49, 0.99], DENSE, []][seed % 3], **optional)
    average = 0.03 if rng.random() < 0.3 else None
    plan = optimize_prices(
        fit, dict(zip(ITEMS, costs, strict=True)), rules=rules, max_average_change=average
    )
    best = exhaustive(fit, costs, rules, average).mean(1).max()
    assert plan.outcome["mean"]["gain"] >= best - 0.01 * abs(best)
    if rules.endings:
        assert plan.outcome["mean"]["gain"] <= best + 1e-6


def random_rules(rng, now):
    typical = now.groupby("item").mean()
    first, second = typical.index[np.argsort(typical.to_numpy())][
        np.diff(np.sort(typical)).argmin() :
    ][:2]
    rules = {
        "max_change": rng.uniform(0.08, 0.25),
        "endings": [[0.49, 0.99], DENSE][rng.integers(2)],
        "min_margin": rng.uniform(0.1, 0.3),
        "max_changes": int(rng.integers(2, 9)),
        "min_units": rng.uniform(0.9, 1.03),
        "same_price": [[first, second]],
        "ladders": [("c", "d", typical["c"] / typical["d"] * rng.uniform(0.95, 1.1))],
        "zones": {1: "city", 2: "city", 3: "coast"},
    }
    return PriceRules(**{name: value for name, value in rules.items() if rng.random() < 0.45})


def assert_kept(fit, plan, rules, costs):
    now, new = today(fit), plan.rows.set_index(["store", "item"])["price"]
    changed, wide = new != now, new.unstack()
    assert ((new / now - 1).abs() <= (rules.max_change or 0.1) + 1e-9).all()
    assert not rules.endings or (new[changed] % 1).round(6).isin(rules.endings).all()
    assert (1 - costs / new >= (rules.min_margin or -1) - 1e-9).all()
    assert (plan.prices["change"] != 0).sum() <= (rules.max_changes or 99)
    before, after = (fit.predict(plan.rows.assign(price=x.to_numpy()))["mean"] for x in (now, new))
    assert after.sum() >= (rules.min_units or 0) * before.sum() * (1 - 1e-8)
    for first, second in rules.same_price:
        np.testing.assert_allclose(wide[first], wide[second])
    for below, above, ratio in rules.ladders:
        assert (wide[below] <= ratio * wide[above] + 1e-8).all()
    if rules.zones:
        apart = ~np.isclose(wide.loc[1], wide.loc[2])
        assert not changed.unstack().loc[[1, 2], apart].any(axis=None)
        assert not apart.any() or any("zone" in note for note in plan.notes)
    pd.testing.assert_series_equal(plan.shelf.set_index(["store", "item"])["price"], new)


@pytest.mark.parametrize("seed", range(4))
def test_no_plan_breaks_a_rule(chain, seed):
    rng, planned = np.random.default_rng(seed), 0
    for _ in range(5):
        rules, costs = random_rules(rng, today(chain)), today(chain) * rng.uniform(0.5, 0.75, 16)
        try:
            plan = optimize_prices(chain, costs, rules=rules, by_group=rng.random() < 0.3)
        except ValueError as error:
            assert "These rules conflict" in str(error)
        else:
            assert_kept(chain, plan, rules, costs)
            planned += 1
    assert planned >= 2


def test_a_zone_has_one_price(chain):
    rules = PriceRules(max_change=0.2, zones={1: "city", 2: "city", "3": "coast"})
    plan = optimize_prices(chain, today(chain) * 0.7, rules=rules)
    wide = plan.shelf.pivot(index="store", columns="item", values="price")
    np.testing.assert_allclose(wide.loc[1], wide.loc[2])
    assert plan.prices["zone"].unique().tolist() == ["city", "coast", "(other)"]


@pytest.mark.parametrize(
    ("rules", "named", "innocent"),
    [
        (
            {"min_margin": 0.5, "max_change": 0.05, "min_units": 0.1},
            "(?=.*min_margin)(?=.*max_change)",
            "units",
        ),
        ({"min_margin": 0.5}, r"by default 0.1\); min_margin", "seen"),
        (
            {"min_units": 3.0, "max_change": 0.05, "endings": DENSE},
            "min_units; max_change",
            "endings",
        ),
        (
            {"ladders": [("a", "b", 0.9), ("c", "d", 9)], "same_price": [["a", "b"]]},
            "same_price.*a <= 0.9 x b",
            "9 x d",
        ),
        ({"min_margin": 0.32, "max_changes": 3}, "max_changes; min_margin", "default"),
    ],
)
def test_rules_that_conflict_are_named(one, rules, named, innocent):
    fit, _, costs = one
    wide = {"max_change": 0.9} if "ladders" in rules else {}
    with pytest.raises(ValueError, match=named) as error:
        optimize_prices(fit, costs, rules=PriceRules(**rules | wide))
    assert innocent not in str(error.value)


@pytest.mark.parametrize(
    "rules",
    [
        {"max_change": 10},
        {"min_units": 98},
        {"min_margin": "15%"},
        {"endings": 0.99},
        {"same_price": ["a", "b"]},
        {"ladders": ("a", "b", 0.8)},
        {"zones": {"city": [1, 2]}},
        {"max_changes": 1.5},
    ],
)
def test_a_malformed_rule_is_refused(rules):
    with pytest.raises(ValueError, match=next(iter(rules))):
        PriceRules(**rules)


def test_unknown_names_are_refused(one):
    for rules in (
        {"same_price": [["a", "bb"]]},
        {"ladders": [("bb", "a", 1)]},
        {"zones": {"bb": 1}},
    ):
        with pytest.raises(td.DataError, match=f"{next(iter(rules))} names 'bb'"):
            optimize_prices(one[0], 1.0, rules=PriceRules(**rules))


def test_whole_number_endings_suit_a_currency_without_cents():
    fit = small_fit(0, edit=lambda frame: frame.assign(price=frame["price"] * 10_000))
    costs = today(fit) * 0.62
    free, ended = (
        optimize_prices(fit, costs, rules=PriceRules(max_change=0.2, endings=x))
        for x in ([], [80, 98])
    )
    assert (ended.prices["price"] % 100).round(6).isin([80, 98]).all()
    assert ended.outcome["mean"]["gain"] == pytest.approx(free.outcome["mean"]["gain"], rel=0.01)


@pytest.mark.filterwarnings("ignore:Far outside")
def test_by_default_a_price_moves_little_and_stays_among_those_seen():
    def never_dearer(frame):
        return frame.assign(
            price=frame["price"].clip(
                upper=np.where(
                    frame["item"] == "a",
                    1.03 * frame.groupby("item")["price"].transform("last"),
                    99,
                )
            )
        )

    fit = small_fit(0, edit=never_dearer)
    costs = today(fit) * 0.95
    table = optimize_prices(fit, costs).prices
    np.testing.assert_allclose(table["change"], [0.03, 0.1, 0.1, 0.1])
    assert table["rule"].tolist() == ["prices seen", *["max_change"] * 3]
    own = optimize_prices(fit, costs, rules=PriceRules(max_change=0.1))
    np.testing.assert_allclose(own.prices["change"], 0.1)
    assert "'a' lie beyond those in the data" in own.notes[0]
    former = optimize_prices(fit, costs, safeguards=False).prices["price"]
    np.testing.assert_allclose(former, fit.panel.array("price").max(1))
    forced = optimize_prices(fit, costs, rules=PriceRules(min_margin=0.1)).prices["change"][0]
    assert forced == pytest.approx(0.95 / 0.9 - 1)


def test_a_list_price_is_judged_without_deals():
    frame = td.simulate.retailer("clean", stores=1, items=4, weeks=40).frame
    frame["feature"] |= (frame["item"] == "p1") & (frame["week"] > frame["week"].unique()[8])
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    fit = quick(td.DemandSystem(panel, "units", "price", ["feature"]), panel, "gibbs")
    plan = optimize_prices(fit, 1.0)
    assert not plan.rows["feature"].any()
    np.testing.assert_allclose(plan.prices["current"], frame.groupby("item")["price"].max())
    lasting = td.analysis.elasticities(fit, kind="regular", by_group=True).query("item == price_of")
    np.testing.assert_allclose(plan.prices["elasticity"], lasting["mean"], rtol=1e-6)
    assert optimize_prices(fit, 1.0, safeguards=False).rows["feature"].any()


@pytest.mark.filterwarnings("ignore:Column 'price' never varies")
@pytest.mark.filterwarnings("ignore:Far outside")
def test_a_price_without_a_measured_effect_is_kept():
    def spoilt(frame):
        last = frame.groupby("item")["price"].transform("last")
        rising = frame["units"] * np.where(frame["item"] == "a", (frame["price"] / last) ** 6, 1)
        return frame.assign(units=rising, price=frame["price"].where(frame["item"] != "b", last))

    fit = small_fit(0, edit=spoilt)
    costs = today(fit) * 0.9
    plan = optimize_prices(fit, costs, rules=PriceRules(max_change=0.1))
    assert plan.prices["rule"][:2].tolist() == ["positive elasticity", "price never varied"]
    assert (plan.prices["change"] == 0).tolist() == [True, True, False, False]
    assert any("'a' is kept: sales seem to rise" in note for note in plan.notes)
    # A rule of the user's moves it, and by no more than it must.
    forced = optimize_prices(fit, costs, rules=PriceRules(max_change=0.1, min_margin=0.12))
    np.testing.assert_allclose(forced.prices["change"][:2], 0.9 / 0.88 - 1)


def test_what_a_rule_costs_is_what_dropping_it_gains(one):
    fit, _, costs = one
    costs = costs * 1.2
    plan = optimize_prices(fit, costs, rules=PriceRules(max_change=0.1, min_units=1.0))
    gain = plan.outcome["mean"]["gain"]
    for name, rules in (
        ("min_units", {"max_change": 0.1}),
        ("max_change", {"max_change": 0.11, "min_units": 1.0}),
    ):
        looser = optimize_prices(fit, costs, rules=PriceRules(**rules)).outcome["mean"]["gain"]
        assert plan.rules["cost"][name] == pytest.approx(looser - gain, abs=2e-3 * looser)
    row = plan.prices.query("rule == 'min_units'").iloc[0]
    prices = plan.prices["price"].to_numpy() * np.where(
        plan.prices["item"] == row["item"], [[1], [1.01]], 1
    )
    profits = (units_at(fit, prices).mean(1) * (prices - costs.to_numpy())).sum(1)
    assert row["rule_cost"] == pytest.approx(profits[1] - profits[0], rel=0.01)


def test_totals_and_the_chance_of_a_loss_come_from_the_draws():
    fit = small_fit(2, noise=0.6)
    now, costs = today(fit).to_numpy(), today(fit)[1] * 0.6
    bold, wary = (
        optimize_prices(fit, costs, max_average_change=0, quantile=q) for q in (None, 0.05)
    )
    prices = np.stack([now, bold.prices["price"]])
    units = units_at(fit, prices)
    for name, each in (
        ("units", prices**0),
        ("revenue", prices),
        ("profit", prices - costs.to_numpy()),
    ):
        totals = (units * each[:, None]).sum(-1)
        np.testing.assert_allclose(bold.totals.loc[name, ["current", "optimized"]], totals.mean(1))
    assert 0 < bold.chance_of_loss == (totals[1] < totals[0]).mean()
    assert wary.outcome["lower"]["gain"] > bold.outcome["lower"]["gain"]
    assert wary.outcome["mean"]["gain"] < bold.outcome["mean"]["gain"]


@pytest.mark.parametrize("against", ["units", "revenue"])
def test_the_frontier_is_that_of_a_grid(one, against):
    fit, now, costs = one
    frontier = price_frontier(
        fit, costs, against=against, points=4, rules=PriceRules(max_change=0.1)
    )
    lists = now * np.array(list(itertools.product(np.linspace(0.9, 1.1, 11), repeat=4)))
    lists = np.vstack([now, lists])
    units = units_at(fit, lists).mean(1)
    profit, other = (
        (units * (lists - costs.to_numpy())).sum(1),
        (units * lists ** (against == "revenue")).sum(1),
    )
    assert len(frontier) == 4 and frontier["mean"].is_monotonic_decreasing
    for share, gain in frontier[[against, "mean"]].to_numpy():
        best = profit[other >= (share - 1e-9) * other[0]].max() - profit[0]
        assert best - 0.002 * profit[0] <= gain <= best + 0.03 * profit[0]


def test_costs_may_vary_by_store(chain):
    costs = today(chain) * np.repeat([0.3, 0.9, 0.3, 0.9], 4)
    table = costs.rename("cost").reset_index()
    plans = [
        optimize_prices(chain, each, by_group=True)
        for each in (costs, costs.to_dict(), costs.swaplevel(), table[::-1].astype({"store": str}))
    ]
    assert (plans[0].shelf.groupby("store")["change"].mean() > 0).tolist() == [False, True] * 2
    for plan in plans[1:]:
        pd.testing.assert_frame_equal(plan.prices, plans[0].prices)
    with pytest.raises(td.DataError, match="'4, d'"):
        optimize_prices(chain, table[:-1])
    with pytest.raises(td.DataError, match="repeated"):
        optimize_prices(chain, table.drop(columns="store"))


@pytest.mark.filterwarnings("ignore::torchdemand.errors.ConvergenceWarning")
def test_cross_fitting_removes_a_gain_that_is_only_noise():
    """Today's prices are the best, so all that a plan promises comes from noise."""
    promises = []
    for seed in range(4):
        rng, shape = np.random.default_rng(seed), (12, 64)
        change = rng.normal(0, 0.1, shape) * (np.arange(64) < 50)
        keys = pd.MultiIndex.from_product([range(12), range(64)], names=["item", "week"])
        units = 100 * np.exp(-3 * change + rng.normal(0, 0.4, shape))
        frame = keys.to_frame(index=False).assign(
            price=3 * np.exp(change).ravel(), units=units.ravel()
        )
        panel = td.Panel.from_frame(frame, "week", item="item")
        by_item = [["price", "item"]]
        model = td.SparseDemand(
            panel,
            "units",
            "price",
            ["item"],
            categorical=["item"],
            interactions=by_item,
            unpenalized=["price", *by_item],
        )
        fit = td.fit(model, panel, progress=False)
        plans = [optimize_prices(fit, 2.0, cross_fit=flag) for flag in (False, True)]
        promises.append([plan.outcome["mean"]["gain"] for plan in plans])
        assert "overstates its gain" in plans[0].notes[-1]
    plain, corrected = np.mean(promises, 0)
    assert corrected < 0.25 * plain and corrected > -2 * plain


def test_the_advice_follows_all_stores_where_endings_move_them_apart(chain):
    plan = optimize_prices(chain, 1.0, rules=PriceRules(max_change=0.15, endings=[0.49, 0.99]))
    by_item = plan.shelf.groupby(chain.panel.item)["change"]
    assert (by_item.nunique() > 1).any()
    assert plan.prices["average_change"].tolist() == pytest.approx(by_item.mean().tolist())
    misleading = replace(plan, prices=plan.prices.assign(change=-plan.prices["average_change"]))
    assert price_advice(misleading) == price_advice(plan)


@pytest.mark.parametrize(
    "table",
    [
        td.analysis.elasticities,
        lambda fit, **split: optimize_prices(fit, 2.5, **split).prices,
        lambda fit, **split: price_frontier(fit, 2.5, points=2, **split),
    ],
    ids=["elasticities", "plan", "frontier"],
)
def test_by_is_another_spelling_of_by_group(chain, table):
    by_store, overall = table(chain, by_group=True), table(chain)
    assert not by_store.equals(overall)
    assert table(chain, by="group").equals(by_store) and table(chain, by=["store"]).equals(by_store)
    assert table(chain, by="chain").equals(overall)
    with pytest.raises(ValueError, match="Unknown label in by 'week'"):
        table(chain, by="week")


def test_a_solver_that_gives_up_keeps_the_best_valid_plan_so_far(one, monkeypatch):
    fit, _, costs = one
    maximize, calls = MixedIntegerProgram.maximize, itertools.count()

    def giving_up(program, values):
        if next(calls) >= solved:
            raise UnsolvedError("The solver stopped.")
        return maximize(program, values)

    monkeypatch.setattr(MixedIntegerProgram, "maximize", giving_up)
    solved = 2  # the starting point, and one step
    with pytest.warns(td.ConvergenceWarning, match="a better plan may exist"):
        assert optimize_prices(fit, costs).outcome["mean"]["gain"] > 0
    # Today's prices miss this minimum, so there is no valid plan yet, and no conflict either.
    calls, solved = itertools.count(), 1
    with pytest.raises(ValueError, match="solver stopped"):
        optimize_prices(fit, costs, rules=PriceRules(min_units=1.02))
