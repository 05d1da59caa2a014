"""Recovery, and the faults that users of other marketing-mix libraries have reported."""

import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests.helpers import MEDIA, mix, quick, sales

INTERVAL = ["mean", "median", "lower", "upper"]


@pytest.fixture
def future():
    """Five weeks that follow the training data of `mix_fit`."""
    frame = sales()
    return frame.groupby("region").head(5).assign(week=lambda f: f["week"] + pd.Timedelta(weeks=60))


def test_roi_is_recovered_with_default_settings():
    simulation = td.simulate.marketing_mix(seed=100)
    panel = td.Panel.from_frame(simulation.frame, time="week", group="region")
    truth = simulation.truth["roi"]
    fit = td.fit(
        td.MarketingMix(panel, "sales", list(truth.index), ["price"]), panel, progress=False
    )
    assert fit.diagnostics.converged
    assert (td.analysis.roi(fit)["mean"] - truth).abs().mean() < 0.1 * truth.mean()


def test_future_rows_alone_keep_the_carry_over(mix_fit, frame, future):
    future = future.drop(columns="sales").assign(tv=0.0)
    alone = mix_fit.predict(future)
    pd.testing.assert_frame_equal(
        alone, mix_fit.predict(pd.concat([frame, future])).tail(len(future))
    )
    forgotten = mix_fit.predict(pd.concat([frame.assign(tv=0.0), future])).tail(len(future))
    assert (alone["mean"] >= forgotten["mean"]).all()
    assert (alone["mean"] / forgotten["mean"]).max() > 1.02


@pytest.mark.filterwarnings("ignore:Far outside")
def test_scaling_is_not_recomputed_from_prediction_data(mix_fit, future):
    changed = future.copy()
    changed.loc[changed["region"] != "region 1", ["tv", "price"]] *= 1.05
    changed.loc[4, ["tv", "price", "sales"]] *= 1.1
    pd.testing.assert_frame_equal(mix_fit.predict(changed)[:4], mix_fit.predict(future[:4]))


def test_reordered_columns_and_rows_change_nothing(mix_fit, frame):
    shuffled = frame.sample(frac=1, random_state=0)[frame.columns[::-1]]
    pd.testing.assert_frame_equal(
        mix_fit.predict(shuffled), mix_fit.predict(frame).loc[shuffled.index]
    )
    pd.testing.assert_frame_equal(quick(*mix(shuffled)).summary(), quick(*mix(frame)).summary())


@pytest.mark.parametrize(("columns", "factor"), [(["sales"], 1e6), (MEDIA, 1e-6), (["price"], 1)])
@pytest.mark.parametrize("log_target", [False, True])
def test_multiplying_by_a_million_only_changes_units(frame, columns, factor, log_target):
    scaled = frame.assign(**{name: frame[name] * 1e6 for name in columns})
    before, after = (
        td.analysis.roi(quick(*mix(each, log_target=log_target), "map")) for each in (frame, scaled)
    )
    np.testing.assert_allclose(after["mean"], factor * before["mean"], rtol=1e-3)


def test_a_channel_that_is_zero_in_one_region_fits(frame):
    frame.loc[frame["region"] == "region 2", "tv"] = 0.0
    fit = td.fit(*mix(frame), progress=False)
    assert fit.diagnostics.converged
    assert td.analysis.roi(fit, by_group=True).loc[("region 2", "tv"), "contribution"] == 0


@pytest.mark.parametrize("frequency", ["MS", "ME"])
def test_monthly_data_fits_saves_and_loads(tmp_path, frequency):
    frame = sales(1, 50).assign(week=pd.date_range("2020-01-01", periods=50, freq=frequency))
    fit = quick(*mix(frame[:48], seasonality=2))
    fit.save(tmp_path)
    predicted = td.load(tmp_path).predict(frame[48:].astype({"week": str}))
    pd.testing.assert_frame_equal(predicted, fit.predict(frame[48:]), check_exact=True)
    assert list(predicted["week"]) == list(frame["week"][48:])


def test_predictive_intervals_cover_and_are_ordered(mix_fit, frame):
    predicted = mix_fit.predict(frame, level=0.8)
    assert list(predicted.columns) == ["week", "region", *INTERVAL]
    assert predicted["median"].between(predicted["lower"], predicted["upper"]).all()
    covered = frame["sales"].between(predicted["lower"], predicted["upper"]).mean()
    assert covered == pytest.approx(0.8, abs=3 * np.sqrt(0.16 / len(frame)))
    prior = mix_fit.prior_predictive(frame, level=0.8)
    assert (prior["upper"] - prior["lower"] > 3 * (predicted["upper"] - predicted["lower"])).all()


def test_a_log_target_predicts_the_mean_not_the_median(frame):
    fit = quick(*mix(frame, log_target=True, shared_noise=True), "map")
    predicted, noise = fit.predict(frame), fit.summary()["mean"]["noise"]
    np.testing.assert_allclose(predicted["mean"], predicted["median"] * np.exp(noise**2 / 2))


def setting(column, value, rows=5):
    def change(frame):
        frame[column] = frame[column].astype(object) if isinstance(value, str) else frame[column]
        frame.loc[rows, column] = value
        return frame

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.drop(columns="tv"), "'tv' is missing"),
        (lambda frame: pd.concat([frame, frame[3:4]]), "'week', 'region' have duplicate"),
        (setting("price", np.inf), "'price' is infinite.*index 5"),
        (setting("sales", -np.inf), "'sales' is infinite"),
        (setting("tv", -1.0), "'tv' is negative.*index 5"),
        (setting("tv", np.nan), "'tv' is missing.*index 5"),
        (setting("price", "1,200"), "'price' holds text"),
        (setting("region", None), "'region' is blank"),
        (setting("tv", 0.0, slice(None)), "'tv' is always zero"),
        (setting("sales", 0.0, slice(59)), "'sales' is always zero.*region 1"),
        (lambda frame: frame.groupby("region").head(10), "'week' has too few periods"),
    ],
)
def test_bad_training_data_names_the_column(frame, change, message):
    with pytest.raises(td.DataError, match=message):
        mix(change(frame))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.drop(columns="price"), "'price' is missing"),
        (setting("region", "Atlantis", 2), "'region' holds 'Atlantis'"),
        (setting("tv", np.nan, 2), "'tv' is missing"),
        (setting("tv", -1.0, 2), "'tv' is negative"),
        (setting("price", np.inf, 2), "'price' is infinite"),
        (lambda frame: frame.assign(week=frame["week"] + pd.Timedelta(days=1)), "'week'.*calendar"),
        (lambda frame: pd.concat([frame, frame]), "duplicate"),
    ],
)
def test_bad_prediction_data_names_the_column(mix_fit, future, change, message):
    with pytest.raises(td.DataError, match=message):
        mix_fit.predict(change(future))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda frame: frame.assign(search=2 * frame["tv"] + frame["social"] / 100),
            "'tv', 'search' are collinear",
        ),
        (lambda frame: frame.assign(tv=frame["tv"] + 5e4), "'tv' are never near zero"),
        (lambda frame: frame.assign(price=3.0), "'price' never vary"),
    ],
)
def test_weak_data_gets_a_warning_that_names_it(frame, change, message):
    with pytest.warns(td.DataWarning, match=message):
        mix(change(frame))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.assign(tv=frame["tv"] * 100), "outside the training range: 'tv'"),
        (
            lambda frame: frame.assign(price=frame["price"] / 100),
            "outside the training range: 'price'",
        ),
        (lambda frame: frame[2:], "add their rows"),
        (setting("price", np.nan, 2), "1 row.*blank in 'price'"),
    ],
)
def test_doubtful_prediction_data_gets_a_warning(mix_fit, future, change, message):
    with pytest.warns(td.DataWarning, match=message):
        mix_fit.predict(change(future))


def test_missing_cells_are_masked_and_counted_in_one_warning(frame):
    frame.loc[[3, 4], "sales"], frame.loc[9, "price"] = np.nan, np.nan
    with pytest.warns(td.DataWarning, match="1 period.*no row.*3 row.*'sales', 'price'") as caught:
        model, panel = mix(frame.drop(30))
        quick(model, panel)
    assert len(caught) == 1
    assert model.prepare(panel).observed.sum() == 176
