"""Plans against a brute-force search through `fit.predict`."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import torchdemand as td
from tests.analysis.media.markets import fitted, market, with_video
from torchdemand.analysis import compare_budgets, optimal_frequency
from torchdemand.analysis.search import Limits

pytestmark = pytest.mark.filterwarnings("ignore:The carry-over")
THREE = {"tv": 2.5, "search": 1.5, "radio": 1.0}
PERIODS, TOTAL = 4, 28_000
# These are tests of the search itself. The limits on change have their own.
optimize_budget = functools.partial(td.analysis.optimize_budget, max_change=None)


@pytest.fixture(scope="module")
def fit():
    return fitted(market(THREE), THREE, lags=4, draws=10)


@pytest.fixture(scope="module")
def video():
    frame = with_video(market({"tv": 2.0}))
    return fitted(frame, ["tv", "video"], reach={"video": ("reach", "often")}, lags=6)


def predicted(fit, rows, spend, periods=PERIODS):
    """The total for so much of each channel, spent evenly."""
    running = (rows["date"].rank(method="dense") <= periods) / periods
    return fit.predict(rows.assign(**{k: x * running for k, x in spend.items()}))["mean"].sum()


def spend_of(plan):
    return plan.allocation.groupby("channel", sort=False)["spend"].sum()


def assert_predicts_its_outcome(fit, plan):
    assert fit.predict(plan.rows)["mean"].sum() == pytest.approx(plan.outcome["mean"]["optimized"])


@pytest.mark.parametrize(
    "groups",
    [
        {("tv", "search"): (None, 16_000)},
        {("tv", "search"): (None, 18_000), ("tv", "radio"): (None, 16_000)},
    ],
    ids=["nested", "overlapping"],
)
def test_limits_on_groups_give_the_best_of_a_grid(fit, groups):
    plan = optimize_budget(fit, TOTAL, PERIODS, bounds=groups)
    assert_predicts_its_outcome(fit, plan)
    assert spend_of(plan).sum() == pytest.approx(TOTAL)
    assert all(spend_of(plan)[list(key)].sum() < most + 0.01 for key, (_, most) in groups.items())
    grid = [
        pd.Series([tv, search, TOTAL - tv - search], list(THREE))
        for tv, search in itertools.product(range(0, 18_001, 2_000), repeat=2)
    ]
    allowed = [
        each
        for each in grid
        if 0 <= each["radio"] < 19_000
        and all(each[list(key)].sum() <= most for key, (_, most) in groups.items())
    ]
    best = max(allowed, key=lambda each: predicted(fit, plan.rows, each))
    assert plan.outcome["mean"]["optimized"] > predicted(fit, plan.rows, best) - 0.1
    np.testing.assert_allclose(spend_of(plan), best, atol=2_000)


def test_groups_widen_the_range_seen_or_are_refused(fit):
    with pytest.warns(td.DataWarning, match="bounds on groups lie outside"):
        plan = optimize_budget(fit, 55_000, PERIODS, bounds={("tv", "radio"): (50_000, None)})
    assert spend_of(plan)[["tv", "radio"]].sum() > 50_000 - 0.01
    with pytest.raises(ValueError, match=r"tv \+ radio conflict"):
        optimize_budget(fit, TOTAL, PERIODS, bounds={("tv", "radio"): (0, 10), "search": (0, 10)})


@pytest.mark.parametrize("seed", range(8))
def test_the_projection_onto_overlapping_sums_is_the_nearest_point(seed):
    rng = np.random.default_rng(seed)
    inside, x, metric = rng.uniform(0.2, 0.8, 5), rng.normal(0.5, 1, 5), rng.uniform(0.5, 2, 5)
    sets = [rng.choice(5, rng.integers(2, 5), replace=False) for _ in range(3)]
    parts = [(each, inside[each].sum() - 0.1, inside[each].sum() + 0.1) for each in sets]
    total = inside.sum()
    found = Limits(np.zeros(5), np.ones(5), metric, (total, total), parts).project(x)
    rows = [
        (1.0 * np.isin(range(5), each), *ends) for each, *ends in [*parts, (range(5), total, total)]
    ]
    wanted = scipy.optimize.minimize(
        lambda y: ((y - x) ** 2 / metric).sum(),
        inside,
        method="SLSQP",
        bounds=[(0, 1)] * 5,
        constraints=[scipy.optimize.LinearConstraint(*row) for row in rows],
        tol=1e-12,
    )
    np.testing.assert_allclose(found, wanted.x, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Far outside")
def test_the_least_budget_for_a_target_is_that_of_a_grid(fit):
    plan = optimize_budget(fit, periods=PERIODS, target=115_000, bounds={"radio": (0, 0)})
    assert_predicts_its_outcome(fit, plan)
    assert len(plan.rows) == PERIODS and 0 <= plan.outcome["mean"]["optimized"] - 115_000 < 1

    def total_needed(share):
        def surplus(total):
            spend = {"tv": share * total, "search": (1 - share) * total, "radio": 0}
            return predicted(fit, plan.rows, spend) - 115_000

        return scipy.optimize.brentq(surplus, 0, 40_000, xtol=0.1)

    least = min(map(total_needed, np.linspace(0.5, 0.9, 9)))
    assert 0.995 * least < spend_of(plan).sum() < least + 1

    assert spend_of(optimize_budget(fit, periods=PERIODS, target=0)).sum() == 0
    with pytest.raises(ValueError, match="out of reach"):
        optimize_budget(fit, periods=PERIODS, target=1e6)


def test_a_floor_on_marginal_roi_is_in_revenue_and_the_best_of_a_grid():
    frame = market({"tv": 2.5}).assign(orders=lambda x: x["sales"] / 50)
    fit = fitted(frame, ["tv"], "orders", unit_value=50, lags=4, draws=10)
    plan = optimize_budget(fit, periods=PERIODS, marginal_roi=2.0)
    assert_predicts_its_outcome(fit, plan)
    pd.testing.assert_frame_equal(plan.revenue, 50 * plan.outcome)
    grid = np.arange(0, 19_000, 500)
    net = [50 * predicted(fit, plan.rows, {"tv": spend}) - 2.0 * spend for spend in grid]
    assert 0 < np.argmax(net) < len(grid) - 1
    assert spend_of(plan)["tv"] == pytest.approx(grid[np.argmax(net)], abs=500)


def test_a_schedule_by_region_and_week_is_the_best_of_a_grid():
    parts = [
        market({"tv": 2.0}, seed=seed).assign(region=seed, value=1 + seed / 2) for seed in (0, 1)
    ]
    fit = fitted(pd.concat(parts), ["tv"], unit_value="value", lags=2, draws=5)
    plan = optimize_budget(fit, 9_000, 2, by_group=True, by_period=True)
    assert_predicts_its_outcome(fit, plan)
    pd.testing.assert_frame_equal(plan.schedule, plan.allocation.drop(columns="bound"))

    def revenue(spend):
        tv = np.c_[np.reshape(spend, (2, 2)), [0, 0]].ravel()
        return fit.predict(plan.rows.assign(tv=tv))["mean"] @ np.repeat([1, 1.5], 3)

    grid = [x for x in itertools.product(range(0, 5_000, 1_000), repeat=4) if sum(x) == 9_000]
    best = max(grid, key=revenue)
    assert plan.revenue["mean"]["optimized"] == pytest.approx(revenue(plan.schedule["spend"]))
    assert plan.revenue["mean"]["optimized"] > revenue(best) - 0.1
    np.testing.assert_allclose(plan.schedule["spend"], best, atol=1_000)


def test_the_best_frequency_is_found_and_planned(video):
    best = optimal_frequency(video).loc["video"]
    assert best["mean"] == pytest.approx(2 * 2 ** (1 / 3), rel=0.08) and best["bound"] == ""
    plan = optimize_budget(video, 12_000, PERIODS)
    assert_predicts_its_outcome(video, plan)
    rows = plan.rows
    np.testing.assert_allclose(rows["often"], best["planned"])
    assert 0.01 * rows["reach"] @ rows["often"] == pytest.approx(spend_of(plan)["video"])

    def outcome(spend, often):
        return predicted(
            video, rows.assign(often=often), {"reach": 100 * spend / often, "tv": 12_000 - spend}
        )

    grid = itertools.product(range(0, 12_001, 1_500), [1.5, 2, 2.5, 3, 4])
    found = max(outcome(*each) for each in grid if 100 * each[0] / each[1] / PERIODS < 99_000)
    assert found - 0.1 < plan.outcome["mean"]["optimized"] < found + 0.05 * 12_000


def test_spend_beyond_the_reach_seen_buys_frequency(video):
    rows = optimize_budget(video, 20_000, PERIODS, bounds={"tv": (0, 0), "video": (0, 2e4)}).rows
    assert rows["reach"][0] == pytest.approx(video.panel.numbers("reach").max())
    assert 0.01 * rows["reach"] @ rows["often"] == pytest.approx(20_000)
    given = optimize_budget(video, 12_000, PERIODS, frequency={"video": 4})
    assert (given.rows["often"] == 4).all()


@pytest.mark.parametrize(
    ("costs", "price"), [("recent", 0.02), ("average", None), ({"views": 0.03}, 0.03)]
)
def test_impressions_cost_what_they_do_today(costs, price):
    frame = market({"tv": 2.0, "search": 2.0})
    frame = frame.assign(
        views=100 * frame["tv"], tv=frame["tv"] * np.where(frame.index < 130, 1, 2)
    )
    fit = fitted(frame, ["views", "search"], spend=["tv", "search"], draws=5)
    plan = optimize_budget(fit, 60_000, bounds={"views": (20_000, None)}, costs=costs)
    price = price or frame["tv"].sum() / frame["views"].sum()
    assert spend_of(plan)["views"] / plan.rows["views"].sum() == pytest.approx(price)
    assert plan.rows["tv"].sum() == pytest.approx(spend_of(plan)["views"])
    assert fit.forecast(13, plan.rows[:13])["mean"].equals(fit.predict(plan.rows[:13])["mean"])


def test_plans_side_by_side_are_their_predictions(fit):
    best, even = optimize_budget(fit, TOTAL, PERIODS), dict.fromkeys(THREE, 5_000)
    plans = {"even": even, "best": best, "edited": best.schedule, "as now": None}
    table = compare_budgets(fit, plans)
    outcomes = [predicted(fit, best.rows, even), *[best.outcome["mean"]["optimized"]] * 2]
    np.testing.assert_allclose(table["mean"][:3], outcomes)
    np.testing.assert_allclose(table["change"][:3], np.array(outcomes) - outcomes[0], atol=1e-6)
    added = outcomes[0] - predicted(fit, best.rows, dict.fromkeys(THREE, 0))
    assert table["roi"]["even"] == pytest.approx(added / 15_000)
    assert table["spend"]["as now"] == pytest.approx(4 * market(THREE)[-52:][[*THREE]].mean().sum())
    assert table["chance_better"]["best"] == 1


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"tv": 1, "search": 1}, "no spend for 'radio'"),
        ({"tv": 1, "search": 1, "radoi": 1}, "Did you mean 'radio'"),
        ({"tv": -1, "search": 1, "radio": 1}, "a spend of 0 or more"),
        (pd.DataFrame({"channel": [*THREE], "spend": 1, "date": "2026-01-05"}), "raise periods"),
    ],
)
def test_a_plan_that_is_unclear_is_refused(fit, plan, message):
    with pytest.raises(ValueError, match=message):
        compare_budgets(fit, {"mine": plan})


def test_a_plan_keeps_weekdays_and_closed_days_and_takes_the_users_controls():
    days = pd.date_range("2022-01-03", periods=364)
    frame = market({"tv": 2.0}, days).assign(weekday=days.day_name(), price=lambda x: x.index % 11)
    with pytest.warns(td.DataWarning, match="have no row"):
        fit = fitted(
            frame[days.day_of_week < 6], ["tv"], controls=["weekday", "price"], lags=3, draws=5
        )
    plan = optimize_budget(fit, 24_000, 14, by_period=True, controls={"price": 3})
    assert_predicts_its_outcome(fit, plan)
    assert (plan.rows["weekday"] == plan.rows["date"].dt.day_name()).all()
    assert len(plan.allocation) == 12 and plan.rows["tv"].sum() == pytest.approx(24_000)
    assert "Sunday" not in set(plan.rows["weekday"]) and (plan.rows["price"] == 3).all()
    assert len(optimize_budget(fit, 24_000, 14, calendar=False).schedule) == 14

    one_day = pd.DataFrame({"date": ["2023-01-04"], "price": [9]})
    assert optimize_budget(fit, periods=7, controls=one_day).rows["price"].tolist()[1:4] == [
        5,
        9,
        5,
    ]
    with pytest.raises(td.DataError, match="The budget decides 'tv'"):
        optimize_budget(fit, controls={"tv": 1})
    with pytest.warns(td.DataWarning, match="'weekday' as in the past, by the calendar"):
        days, total = fit.forecast(14), fit.forecast(14, sum_periods=True)
    assert len(days) == 12 and total["mean"].item() == pytest.approx(days["mean"].sum())
