import numpy as np
import pandas as pd
import pytest
import scipy.stats

import torchdemand as td
from tests import helpers
from torchdemand.analysis.checks.scores import scored_forecast

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.ConvergenceWarning")

SHORT = {"warmup": 10, "draws": 10, "chains": 2}
FIXED = dict.fromkeys(["fusion", "sparsity", "precision_fusion", "precision_sparsity"], 0.1)
CASES = {
    "mix": (helpers.sales, helpers.mix, SHORT),
    "system": (helpers.shelf, helpers.system, SHORT),
    "sparse": (helpers.deals, helpers.sparse, {}),
    "threshold": (helpers.brands, helpers.threshold, SHORT),
    "var": (helpers.chain, lambda frame: helpers.var(frame, **FIXED), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_backtest_never_sees_past_its_origin(name):
    simulate, build, options = CASES[name]
    frame = simulate()
    model, panel = build(frame)
    later = frame["week"] >= np.sort(frame["week"].unique())[-4]
    changed = frame.assign(**{t: frame[t].mask(later, 3 * frame[t]) for t in model.targets})
    first, second = (
        td.backtest(*each, 4, 1, **options) for each in ((model, panel), build(changed))
    )
    columns = ["mean", "lower", "upper", "naive"]
    pd.testing.assert_frame_equal(first.predictions[columns], second.predictions[columns])
    assert first.scores["rows"].tolist() == [later.sum()] * 2
    assert first.scores["wape"]["model"] != second.scores["wape"]["model"]


def test_scores_and_the_naive_forecast_follow_their_definitions():
    frame = helpers.sales(2, 80)
    weeks = frame["week"].unique()
    late = pd.DataFrame(
        [{"channel": "tv", "start": weeks[50], "end": weeks[78], "lift": 0, "standard_error": 1}]
    )
    result = td.backtest(*helpers.mix(frame, lift_tests=late), 5, 2, method="map", starts=1)
    table = result.predictions
    assert table.groupby("fold")["week"].min().tolist() == [weeks[70], weeks[75]]
    np.testing.assert_allclose(table["naive"], frame["sales"].shift(52)[table.index])
    error = frame["sales"][table.index] - table["mean"]
    assert result.scores["wape"]["model"] == pytest.approx(
        error.abs().sum() / table["actual"].sum()
    )
    assert result.scores["rmse"]["model"] == pytest.approx((error**2).mean() ** 0.5)
    plain = td.backtest(*helpers.mix(frame), 5, 2, method="map", starts=1)
    pd.testing.assert_frame_equal(plain.scores, result.scores)


def test_crps_matches_the_closed_form_for_a_normal(frame):
    table = scored_forecast(helpers.quick(*helpers.mix(frame), "map"), frame, 0.9)
    sd = (table["upper"] - table["mean"]) / scipy.stats.norm.ppf(0.95)
    z, law = (table["actual"] - table["mean"]) / sd, scipy.stats.norm
    exact = sd * (z * (2 * law.cdf(z) - 1) + 2 * law.pdf(z) - np.pi**-0.5)
    np.testing.assert_allclose(table["crps"], exact, rtol=0.01)


def test_compare_prefers_the_model_that_has_the_real_channels(frame):
    past = frame["week"] < frame["week"][45]
    fits = {
        name: helpers.quick(*helpers.mix(frame[past], media=media), draws=50)
        for name, media in (("idle", ["print"]), ("real", ["tv", "search"]))
    }
    assert td.compare(fits, frame[~past]).index.tolist() == ["real", "idle"]
    table = td.compare(fits)
    assert table["difference"]["idle"] < -3 * table["standard_error"]["idle"] < 0
    with pytest.warns(td.DataWarning, match="flatters"):
        td.compare(fits, frame)


@pytest.mark.filterwarnings("default::torchdemand.errors.DataWarning")
def test_numbered_months_repeat_yearly_and_a_fold_before_a_channel_is_left_out():
    frame = helpers.sales(1, 48).assign(week=range(48))
    frame["tv"] = np.where(frame["week"] >= 41, frame["week"], 0)
    with pytest.warns(td.DataWarning, match="leave out fold 0"):
        table = td.backtest(
            *helpers.mix(frame, period=12), 4, 2, method="map", starts=1
        ).predictions
    assert table["naive"].tolist() == frame["sales"][32:36].tolist()
