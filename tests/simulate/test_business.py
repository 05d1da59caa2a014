import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from torchdemand.simulate import WORLDS, business, lift_test

CHANNELS = ["tv", "search", "social", "print"]


def media_share(simulation):
    frame = simulation.frame
    return frame[CHANNELS].sum() @ simulation.truth["roi"] / frame["sales"].sum()


@pytest.mark.parametrize("world", WORLDS)
def test_a_world_has_its_rows_its_share_of_media_and_unequal_returns(world):
    simulation = business(world, seed=1)
    frame, roi = simulation.frame, simulation.truth["roi"]
    keys = ["week", "region"] if world == "shocks" else ["week"]
    assert list(frame) == [*keys, "sales", *CHANNELS]
    assert len(frame) == 156 * (8 if world == "shocks" else 1)
    assert media_share(simulation) == pytest.approx(0.05 if world == "weak" else 0.2, rel=0.01)
    assert 3 <= roi.max() / roi.min() <= 6


def test_a_seed_fixes_the_business_and_another_changes_it():
    first, again, other = (business("clean", seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first.frame, again.frame)
    assert (first.truth != other.truth).all(axis=None)


def test_two_channels_are_always_on_and_two_come_in_flights():
    on = (business("clean").frame[CHANNELS] > 0).mean()
    assert (on[["search", "social"]] == 1).all()
    assert on[["tv", "print"]].between(0.25, 0.55).all()


def test_drift_moves_yearly_sales_as_a_random_walk_would():
    def yearly_change(world):
        sales = np.array([business(world, seed=seed).frame["sales"] for seed in range(30)])
        return np.log(sales[:, 104:].sum(1) / sales[:, 52:104].sum(1)).std()

    # Means of successive years differ by 1.5% √(2 · 52 / 3), on four fifths of sales.
    assert yearly_change("drift") == pytest.approx(0.07, rel=0.3)
    assert yearly_change("clean") < 0.035


def test_sales_and_budgets_grow_together():
    frame = business("growth").frame[["sales", "search", "social"]]
    ratio = frame.tail(52).sum() / frame.head(52).sum()
    assert ratio.tolist() == pytest.approx([3 ** (2 / 3)] * 3, rel=0.2)


def test_sales_and_spend_peak_at_the_holiday():
    frame = business("holiday").frame
    late = frame["week"].dt.month >= 11
    assert late[frame["sales"].nlargest(6).index].all()
    assert frame["sales"].max() > 1.4 * frame["sales"].median()
    spend = frame[CHANNELS].sum(axis=1)
    assert spend[late].mean() > 1.3 * spend[~late].mean()


def test_the_tiny_channel_has_a_hundredth_of_a_budget():
    spend = business("tiny").frame[CHANNELS].sum()
    assert spend["print"] / spend.drop("print").mean() == pytest.approx(0.01)


def test_only_search_follows_the_national_shocks():
    national = business("shocks").frame.groupby("week")[["sales", *CHANNELS]].sum()
    correlation = np.log1p(national).diff().corr()["sales"]
    assert correlation["search"] > 0.55 > 0.4 > correlation["social"]


def test_lift_tests_err_by_their_standard_error():
    def score(seed):
        # Stopped from the first week, a channel loses what its true ROI says, but for the last
        # four weeks' spend, so take the seeds in which there is none.
        simulation = business("chasing", weeks=40, seed=seed)
        spend = simulation.frame["tv"]
        test = lift_test("chasing", "tv", length=36, weeks=40, seed=seed).iloc[0]
        error = test["lift"] - simulation.truth.loc["tv", "roi"] * spend.sum()
        return np.nan if spend.tail(4).any() else error / test["standard_error"]

    scores = pd.Series(map(score, range(300))).dropna()
    assert abs(scores.mean()) < 0.3
    assert scores.std() == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore:Channel.* never near zero")
def test_a_model_reads_the_lift_test():
    panel = td.Panel.from_frame(business("chasing").frame, time="week")
    tests = lift_test("chasing")
    tested, plain = (td.MarketingMix(panel, "sales", CHANNELS, lift_tests=x) for x in (tests, None))
    assert tested.loss(panel) != plain.loss(panel)
    assert tests.loc[0, "end"] - tests.loc[0, "start"] == pd.Timedelta(weeks=25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: business("drfit"), "Unknown world.*drift"),
        (lambda: business("clean", weeks=5), "weeks must be"),
        (lambda: lift_test("clean", "radio"), "Unknown channel"),
        (lambda: lift_test("clean", length=153), "at most 152"),
        (lambda: [lift_test("clean", "tv", length=1, seed=s) for s in range(9)], "did not run"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
