"""The default marketing mix, on data that the paper's model gets wrong."""

import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore:Channel.* never near zero")


def roi(world, **arguments):
    business = td.simulate.business(world, seed=200)
    panel = td.Panel.from_frame(business.frame, time="week")
    model = td.MarketingMix(panel, "sales", list(business.truth.index), **arguments)
    fit = helpers.quick(model, panel, warmup=100, draws=100)
    return td.analysis.roi(fit).assign(truth=business.truth["roi"])


def error(table):
    return (table["mean"] - table["truth"]).abs().sum() / table["truth"].sum()


@pytest.mark.filterwarnings("ignore:The carry-over")
@pytest.mark.parametrize("world", ["drift", "growth"])
def test_a_moving_business_is_not_credited_to_media(world):
    assert error(roi(world)) < 0.4 < error(roi(world, **helpers.PAPER))


def test_a_tiny_channel_gets_a_sane_roi_with_a_wide_interval():
    tiny = roi("tiny").loc["print"]
    assert tiny["lower"] < tiny["truth"] < tiny["upper"] < 10 * tiny["truth"]
    assert tiny["upper"] > 4 * tiny["lower"]


def market(dates, decay=0.3, time="date"):
    rng = np.random.default_rng(0)
    spend = rng.exponential(100, len(dates)) * (rng.random(len(dates)) < 0.4)
    adstock = pd.Series(spend).ewm(alpha=1 - decay, adjust=False).mean()
    sales = 1000 + 2 * adstock + rng.normal(0, 3, len(dates))
    return pd.DataFrame({time: dates, "tv": spend, "sales": sales})


def model_of(frame, **arguments):
    panel = td.Panel.from_frame(frame, time=frame.columns[0])
    return td.MarketingMix(panel, "sales", ["tv"], **arguments), panel


@pytest.mark.parametrize(
    ("frequency", "periods", "lags"), [("D", 400, 56), ("W", 104, 13), ("MS", 36, 4), ("W", 24, 6)]
)
def test_automatic_lags_follow_the_frequency(frequency, periods, lags):
    model, _ = model_of(market(pd.date_range("2021-01-01", periods=periods, freq=frequency)))
    assert model.terms["media"].lags == lags


def test_carry_over_that_runs_into_the_limit_warns_until_the_limit_is_raised():
    frame = market(pd.date_range("2021-01-01", periods=156, freq="W"), decay=0.9)
    with pytest.warns(td.DataWarning, match="cut short by lags=13"):
        helpers.quick(*model_of(frame), warmup=80, draws=40)
    fit = helpers.quick(*model_of(frame, lags=52), warmup=80, draws=40)
    assert td.analysis.roi(fit).loc["tv", "mean"] == pytest.approx(2, rel=0.2)


def test_holidays_and_events_land_in_weeks_labelled_by_their_last_day():
    frame = market(pd.date_range("2021-01-03", periods=156, freq="W"), time="week_ending")
    thanksgiving = frame["week_ending"].isin(
        pd.to_datetime(["2021-11-28", "2022-11-27", "2023-11-26"])
    )
    frame.loc[thanksgiving, "sales"] += 300
    frame.loc[[10, 40, 75], "sales"] += 200
    fridays = list(frame["week_ending"][[10, 40, 75]] - pd.Timedelta(days=2))
    model, panel = model_of(frame, holidays="US", events={"fair": fridays})
    effects = helpers.quick(model, panel, warmup=80, draws=40).summary()["mean"]
    assert effects["events[fair]"] == pytest.approx(200, rel=0.1)
    assert effects.filter(like="Thanksgiving").item() == pytest.approx(300, rel=0.1)
    with pytest.warns(td.DataWarning, match="Which is it"):
        model_of(frame.rename(columns={"week_ending": "date"}), holidays="US")
