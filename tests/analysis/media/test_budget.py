import functools

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import torch

import torchdemand as td
from tests.helpers import MEDIA, mix, quick, sales
from torchdemand.analysis.draws import Draws
from torchdemand.analysis.prediction import with_history
from torchdemand.analysis.search import Limits, maximize
from torchdemand.report.advice import budget_advice

# These are tests of the search itself. The limits on change have their own.
optimize_budget = functools.partial(td.analysis.optimize_budget, max_change=None)
TOTAL = 150_000


@pytest.fixture(scope="module", params=[False, True], ids=["level", "log"])
def fit(request):
    return quick(*mix(sales(), log_target=request.param))


@pytest.fixture(scope="module")
def plan(fit):
    return optimize_budget(fit, TOTAL)


def test_the_budget_beats_a_grid_of_predictions(fit, plan):
    spend = plan.allocation.set_index("channel")["spend"]

    rows = optimize_budget(fit, TOTAL, bounds={"tv": (TOTAL / 2, TOTAL / 2)}).rows

    def predicted(share):
        return fit.predict(rows.assign(**(rows[MEDIA] * [2 * share, 2 - 2 * share])))["mean"].sum()

    grid = np.linspace(0, 1, 26)
    values = [predicted(share) for share in grid]
    assert spend["tv"] / TOTAL == pytest.approx(grid[np.argmax(values)], abs=0.04)
    assert plan.outcome["mean"]["optimized"] >= max(values) * (1 - 1e-9)
    assert plan.outcome["mean"]["optimized"] > predicted(0.5) + 100


@pytest.mark.parametrize("options", [{}, {"by_group": True}, {"by_group": True, "by_period": True}])
def test_a_plan_sums_to_its_budget_and_predicts_its_outcome(fit, plan, options):
    finer = optimize_budget(fit, TOTAL, **options)
    assert finer.allocation["spend"].sum() == pytest.approx(TOTAL, rel=1e-9)
    assert finer.rows[MEDIA].sum().sum() == pytest.approx(TOTAL, rel=1e-9)
    assert ("group" in finer.allocation) == bool(options)
    optimized = finer.outcome["mean"]["optimized"]
    assert fit.predict(finer.rows)["mean"].sum() == pytest.approx(optimized, rel=1e-9)
    assert optimized >= plan.outcome["mean"]["optimized"] * (1 - 1e-6)


def test_the_unit_of_money_does_not_matter(frame):
    millions = frame.assign(**(frame[["sales", *MEDIA]] / 1e6))
    first, second = (
        optimize_budget(quick(*mix(table), "map"), total).allocation["spend"] / total
        for table, total in ((frame, TOTAL), (millions, TOTAL / 1e6))
    )
    np.testing.assert_allclose(first, second, atol=1e-3)


def test_a_channel_forced_to_zero_keeps_its_carry_over(fit):
    plan = optimize_budget(fit, 50_000, bounds={"tv": (0, 0)})
    assert plan.allocation["spend"].tolist() == pytest.approx([0, 50_000])
    past = fit.panel.to_frame().assign(tv=0.0)
    never = fit.predict(pd.concat([plan.rows, past]))["mean"].iloc[: len(plan.rows)].sum()
    assert plan.outcome["mean"]["optimized"] > never + 1000


def test_a_marginal_target_is_the_slope_of_the_best_outcome(fit):
    total = optimize_budget(fit, marginal_roi=1.5).allocation["spend"].sum()
    less, more = (
        optimize_budget(fit, total * f).outcome["mean"]["optimized"] for f in (0.99, 1.01)
    )
    assert (more - less) / (0.02 * total) == pytest.approx(1.5, abs=0.01)


def test_a_cautious_plan_beats_a_grid_on_its_quantile(fit):
    rows = optimize_budget(fit, 4 * TOTAL, bounds={"tv": (2 * TOTAL, 2 * TOTAL)}).rows
    draws = {name: value.flatten(0, 1) for name, value in fit.result.draws.items()}

    def outcomes(factors):
        panel = with_history(fit.model, fit.panel, rows.assign(**(rows[MEDIA] * factors)))
        with fit.model.using(draws):
            return fit.model.expected(panel).sum((1, 2)).numpy()

    def quantile(share):
        added = outcomes([2 * share, 2 - 2 * share]) - outcomes([0, 0])
        return scipy.stats.mstats.hdquantiles(added, 0.1)[0]

    found = optimize_budget(fit, 4 * TOTAL, quantile=0.1).allocation["spend"][0] / (4 * TOTAL)
    assert quantile(found) >= max(map(quantile, np.linspace(0.3, 0.9, 25))) * (1 - 1e-7)


def test_bounds_that_cannot_hold_are_named_and_defaults_give_way(fit):
    with pytest.raises(ValueError, match=r"lower bounds \(tv 100,000, search 60,000\)"):
        optimize_budget(fit, TOTAL, bounds={"tv": (1e5, None), "search": (6e4, None)})
    with pytest.raises(ValueError, match=r"upper bounds \(tv 10, search 20\)"):
        optimize_budget(fit, TOTAL, bounds={"tv": (0, 10), "search": (0, 20)})
    with pytest.raises(ValueError, match="bounds of 'tv'"):
        optimize_budget(fit, TOTAL, bounds={"tv": (5, 1)})
    with pytest.warns(td.DataWarning, match="widened"):
        assert optimize_budget(fit, 1e7).allocation["spend"].sum() == pytest.approx(1e7)


@pytest.mark.filterwarnings("ignore:Equality and inequality")
@pytest.mark.parametrize("seed", range(10))
def test_the_projection_is_the_nearest_point_within_the_limits(seed):
    rng = np.random.default_rng(seed)
    x, metric, upper = rng.normal(0.5, 1, 6), rng.uniform(0.2, 2, 6), rng.uniform(0.5, 1, 6)
    parts = [(np.arange(3), 0.4, 1.0), (np.arange(3, 6), 0.2, 1.4)]
    total = (1.5, 1.5 + seed % 2)
    sums = np.array([[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1], [1] * 6])
    reference = scipy.optimize.minimize(
        lambda v: ((v - x) ** 2 / metric).sum(),
        upper / 2,
        bounds=scipy.optimize.Bounds(0, upper),
        constraints=scipy.optimize.LinearConstraint(sums, [0.4, 0.2, total[0]], [1, 1.4, total[1]]),
        tol=1e-13,
    )
    found = Limits(0 * upper, upper, metric, total, parts).project(x)
    np.testing.assert_allclose(found, reference.x, atol=1e-5)


def test_a_plan_has_no_events_and_no_closed_regions(frame):
    frame = frame.assign(fair=np.where(frame.index % 15 == 3, 1, np.nan))[:-9]
    with pytest.warns(td.DataWarning):
        fit = quick(*mix(frame, events=["fair"]), "map")
    with pytest.warns(td.DataWarning, match="'region 3' have no row"):
        plan = optimize_budget(fit, by_group=True)
    assert plan.rows["fair"].isna().all()
    assert set(plan.allocation.query("spend > 0")["group"]) == {"region 1", "region 2"}


def test_the_advice_says_when_the_budget_itself_changes(fit):
    plan = optimize_budget(fit, marginal_roi=50)
    assert plan.allocation["spend"].sum() < 0.001 * TOTAL
    assert " in place of " in budget_advice(fit, plan, 13)


def test_a_plan_says_which_bounds_hold_it(fit):
    with pytest.warns(td.DataWarning, match="'tv', 'search' stop at the most spend seen"):
        plan = optimize_budget(fit, marginal_roi=1e-9)
    assert "tv and search reaches its upper bound" in budget_advice(fit, plan, 13)
    free = optimize_budget(fit, 5 * TOTAL).allocation
    assert free["bound"].tolist() == ["", ""]
    most = 0.9 * free["spend"][1]
    for options in ({}, {"by_group": True}):
        table = optimize_budget(fit, 5 * TOTAL, bounds={"search": (0, most)}, **options).allocation
        search = table.query("channel == 'search'")
        assert search["spend"].sum() == pytest.approx(most)
        assert set(search["bound"][search["spend"] > 0]) == {"upper"}


def test_a_start_that_cannot_move_gets_one_line_search(mix_fit):
    draws, calls = Draws.of(mix_fit), []

    def outcome(x):  # a peak at the start, where the gradient points away
        calls.append(x)
        slope = (x - x.detach())[0]
        return lambda: (slope - float(x[0] != 0)) * torch.ones(1)

    limits = Limits(np.zeros(1), np.ones(1), np.ones(1), (0.0, 1.0), [])
    one_draw = Draws(draws.model, {name: value[:1] for name, value in draws.values.items()})
    assert maximize(one_draw, outcome, 1, limits, [np.zeros(1)]) == 0
    assert len(calls) < 3 * 70  # three climbs, each of at most 60 halvings
