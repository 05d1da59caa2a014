"""Budgets that stay near the current mix."""

import numpy as np
import pytest

import torchdemand as td
from tests import helpers
from torchdemand.analysis import optimize_budget
from torchdemand.analysis.media.caution import part_of_the_way
from torchdemand.report.advice import budget_advice

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
CHANNELS = ["tv", "search", "social", "print"]
FRAME = td.simulate.business("clean", seed=30).frame


def fitted(frame=FRAME, method="map", **options):
    panel = td.Panel.from_frame(frame, "week")
    model = td.MarketingMix(panel, "sales", CHANNELS, **helpers.PAPER)
    return helpers.quick(model, panel, method, **options)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def changes(plan):
    table = plan.allocation.groupby("channel")[["spend", "current"]].sum()
    return table["spend"] / table["current"] - 1


@pytest.mark.parametrize(
    "arguments", [{}, {"total": 1e5}, {"by": "time", "periods": 3}, {"marginal_roi": 2}]
)
def test_no_channel_moves_by_more_than_the_limit(fit, arguments):
    assert changes(optimize_budget(fit, **arguments)).abs().max() == pytest.approx(0.3, abs=1e-6)


def test_the_limit_is_an_argument(fit):
    assert changes(optimize_budget(fit, max_change=0.1)).abs().max() == pytest.approx(0.1)
    assert changes(optimize_budget(fit, max_change=0)).abs().max() < 1e-9
    assert changes(optimize_budget(fit, max_change=None)).abs().max() > 0.4
    for wrong in (-0.1, "30%", True, np.nan):
        with pytest.raises(ValueError, match="max_change must be a share"):
            optimize_budget(fit, max_change=wrong)


def test_bounds_override_it_and_the_others_widen_only_as_they_must(fit):
    current = optimize_budget(fit).allocation.set_index("channel")["current"]
    forced = 0.6 * current.sum()
    with pytest.warns(td.DataWarning, match="other channels may move by"):
        plan = optimize_budget(fit, bounds={"tv": (forced, forced)})
    needed = 1 - 0.4 * current.sum() / current.drop("tv").sum()
    assert plan.allocation["spend"].sum() == pytest.approx(current.sum())
    assert needed <= changes(plan).drop("tv").abs().max() <= 1.1 * needed + 0.05


@pytest.mark.parametrize("silence", [30, 100])
def test_a_stopped_channel_restarts_only_if_bounds_name_it(silence):
    stopped = fitted(FRAME.assign(social=FRAME["social"] * (FRAME.index < 156 - silence)))
    plan, again = (optimize_budget(stopped, bounds=x) for x in (None, {"social": (500, None)}))
    assert plan.allocation.set_index("channel")["spend"]["social"] == 0
    assert "'social' have stopped" in " ".join(plan.notes)
    assert again.allocation.set_index("channel")["spend"]["social"] >= 500 - 1e-6


def test_a_seasonal_channel_has_not_stopped_but_is_warned_of_out_of_season():
    seasonal = fitted(FRAME.assign(social=FRAME["social"] * FRAME["week"].dt.month.isin([6, 7])))
    with pytest.warns(td.DataWarning, match=r"this season has ever seen on social \(which never"):
        plan = optimize_budget(seasonal)
    assert changes(plan)["social"] >= -0.3 - 1e-6


def test_a_doubtful_gain_moves_the_plan_less():
    gains = np.linspace(-1, 1, 1001)
    ways = [part_of_the_way(gains + shift)[0] for shift in (-0.1, 0.2, 0.5, 0.9)]
    assert ways[0] == 0 < ways[1] < ways[2] < ways[3] == 1


@pytest.mark.slow
def test_draws_from_the_prior_hardly_move_the_plan_and_it_says_why():
    even = FRAME.assign(**dict.fromkeys(CHANNELS, FRAME["search"]))
    prior = fitted(even, "prior", draws=400)
    plan = optimize_budget(prior)
    assert changes(plan).abs().max() < 0.1
    assert "has a chance of only" in plan.notes[0]
    assert "close to the best" not in budget_advice(prior, plan, 13)
