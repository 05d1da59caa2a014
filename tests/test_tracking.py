"""Held-out scores and main answers in TensorBoard, from `td.fit` and from `Fit.log`."""

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from torch.utils.tensorboard import SummaryWriter

import torchdemand as td
from tests import helpers
from torchdemand.core.files import WriteWarning
from torchdemand.inference import engines

pytestmark = pytest.mark.filterwarnings("ignore:.*outside.*:torchdemand.errors.DataWarning")
SCORES = ["wape", "rmse", "crps", "coverage"]


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("torchdemand.tracking.tracker.main_figures", lambda fit: {})


@pytest.fixture
def split():
    frame = helpers.sales(2, 40)
    later = frame["week"].isin(np.unique(frame["week"])[-5:])
    return *helpers.mix(frame[~later]), frame[later]


def read(folder):
    """Each scalar's values by step, and the hyperparameters that TensorBoard shows."""
    events = EventAccumulator(str(folder)).Reload()
    scalars = {x: [(y.step, y.value) for y in events.Scalars(x)] for x in events.Tags()["scalars"]}
    start = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    values = parse_session_start_info_plugin_data(start).hparams
    return scalars, {name: getattr(x, x.WhichOneof("kind")) for name, x in values.items()}


def last(folder, tag):
    return pytest.approx(read(folder)[0][tag][-1][1], rel=1e-6)


def test_a_fit_and_an_own_loop_log_the_same_scores_and_answers(split, tmp_path):
    model, panel, test = split
    fit = helpers.quick(model, panel, "map", log_dir=tmp_path / "fit", holdout=test)
    predicted, actual = fit.predict(test), test["sales"]
    error = predicted["mean"] - actual
    expected = {
        "Holdout/wape": error.abs().sum() / actual.sum(),
        "Holdout/rmse": (error**2).mean() ** 0.5,
        "Holdout/coverage": actual.between(predicted["lower"], predicted["upper"]).mean(),
        "Holdout/crps": td.compare([fit], test)["crps"][0],
        "roi/tv": td.analysis.roi(fit)["mean"]["tv"],
    }
    logged = td.Fit.from_model(model).log(tmp_path / "own", holdout=panel.align(test))
    for tag, value in expected.items():
        assert value == last(tmp_path / "fit", tag)
        assert value == last(tmp_path / "own", tag)
        assert logged[tag] == pytest.approx(value)
    assert "holdout" not in fit.settings


def test_last_periods_are_scored_as_a_backtest_scores_them(split, tmp_path):
    model, panel, _ = split
    fit = helpers.quick(model, panel, "map", log_dir=tmp_path / "fit", holdout=4)
    test = td.backtest(model, panel, 4, 1, method="map", starts=1, log_dir=tmp_path / "folds")
    (fold,) = (tmp_path / "folds").iterdir()
    for name in SCORES:
        assert test.scores[name]["model"] == last(tmp_path / "fit", f"Holdout/{name}")
        assert test.scores[name]["model"] == last(fold, f"Holdout/{name}")
    pd.testing.assert_frame_equal(fit.draws(), helpers.quick(model, panel, "map").draws())


BAD = {
    "overlap": (lambda test, panel: panel.to_frame()[-3:], "3 row.s. of holdout are also in"),
    "no target": (lambda test, _: test.drop(columns="sales"), "needs column 'sales'"),
    "blank target": (lambda test, _: test.assign(sales=np.nan), "no row with a value"),
    "no input": (lambda test, _: test.drop(columns="tv"), "'tv'"),
    "blank input": (lambda test, _: test.assign(price=np.nan), "No row of holdout has both"),
    "new region": (lambda test, _: test[:1].assign(region="moon"), "moon"),
    "too many": (lambda *_: 34, "nothing to train on"),
    "too few left": (lambda *_: 33, "With the last 33"),
    "zero": (lambda *_: 0, "at least 1"),
    "flag": (lambda *_: True, "whole number"),
    "share": (lambda *_: 0.2, "not a float"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_holdout_is_refused_before_the_fit(name, split, tmp_path, monkeypatch):
    (model, panel, test), (make, message) = split, BAD[name]
    monkeypatch.delattr(engines, "run")
    with pytest.raises((ValueError, TypeError), match=message):
        td.fit(model, panel, log_dir=tmp_path, holdout=make(test, panel))
    assert list(tmp_path.iterdir()) == []


def test_other_mistakes_are_refused(split, tmp_path):
    model, panel, test = split
    with pytest.raises(ValueError, match="needs log_dir"):
        td.fit(model, panel, holdout=test)
    with pytest.raises(ValueError, match="needs a refit"):
        td.Fit.from_model(model).log(tmp_path, holdout=4)
    with pytest.raises(TypeError, match="a folder or a SummaryWriter"):
        td.Fit.from_model(model).log(None)


def test_rows_whose_target_was_blanked_may_be_held_out(tmp_path):
    frame = helpers.sales(2, 40)
    with pytest.warns(td.DataWarning, match="blank in 'sales'"):
        model, _ = helpers.mix(frame.assign(sales=frame["sales"].mask(frame.index < 2)))
    assert td.Fit.from_model(model).log(tmp_path, holdout=frame[:2])["Holdout/rows"] == 2


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_a_failure_in_scoring_loses_nothing_else(error, split, tmp_path, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr("torchdemand.tracking.holdout.scored_forecast", fail)
    with pytest.warns(WriteWarning, match="lacks the held-out scores"):
        fit = helpers.quick(*split[:2], "map", log_dir=tmp_path, holdout=split[2])
    assert td.analysis.roi(fit)["mean"]["tv"] == last(tmp_path, "roi/tv")


def test_a_checkpoint_resumes_under_another_holdout(split, tmp_path):
    model, panel, test = split
    options = {"checkpoint": tmp_path / "state", "checkpoint_seconds": 0}
    first = helpers.quick(model, panel, "map", **options)
    assert options["checkpoint"].exists()
    options |= {"resume": True, "log_dir": tmp_path / "logs", "holdout": test}
    pd.testing.assert_frame_equal(
        helpers.quick(model, panel, "map", **options).draws(), first.draws()
    )


@pytest.mark.parametrize("is_open", [True, False])
def test_repeated_calls_leave_one_row_with_the_latest_values(is_open, split, tmp_path):
    model, _, test = split
    to, state = SummaryWriter(tmp_path) if is_open else tmp_path, torch.get_rng_state()
    for epoch in (0, 10, 20):
        model.params["media"].assign(1.1 * model.params["media"]())
        named = {"spec": "007", "epochs": np.int64(epoch), "clip": float("inf")}
        td.Fit.from_model(model).log(to, holdout=test, step=epoch, hparams=named)
    model.params["media"].assign(1.1 * model.params["media"]())
    logged = td.Fit.from_model(model).log(to, hparams={"note": "<b>é</b>"})
    scalars, hparams = read(tmp_path)
    assert [step for step, _ in scalars["roi/tv"]] == [0, 10, 20, 20]
    assert logged["roi/tv"] == last(tmp_path, "roi/tv")
    wanted = {"spec": "007", "epochs": 20, "clip": "inf", "note": "<b>é</b>", "lags": 8}
    assert {name: hparams[name] for name in wanted} == wanted
    assert [path for path in tmp_path.iterdir() if path.is_dir()] == []
    assert torch.equal(torch.get_rng_state(), state)
    if is_open:
        to.close()


def test_a_second_fit_in_a_folder_shows_its_own_settings(split, tmp_path):
    for seed in (1, 2):
        helpers.quick(*split[:2], "map", log_dir=tmp_path, seed=seed)
    assert read(tmp_path)[1]["seed"] == 2


def test_many_products_give_the_best_sellers_and_a_median(tmp_path):
    frame = helpers.shelf(24, 30, 1)
    fit = helpers.quick(*helpers.system(frame), "gibbs")
    logged, table = fit.log(tmp_path), td.analysis.elasticities(fit)
    own = table[table["item"] == table["price_of"]].set_index("item")
    best = frame.groupby("product")["units"].sum().nlargest(20).index
    for tag, column in {"": "mean", "_lower": "lower", "_upper": "upper"}.items():
        shown = {k.split("/")[1]: x for k, x in logged.items() if k.startswith(f"elasticity{tag}/")}
        assert shown == pytest.approx(own[column][best].to_dict())
    assert logged["median/elasticity"] == pytest.approx(own["mean"].median())


@pytest.mark.slow
def test_the_other_ready_models_log_their_answers(tmp_path):
    fit = helpers.quick(*helpers.threshold(helpers.brands()), "gibbs")
    row = td.analysis.price_thresholds(fit).iloc[0]
    tag = f"{row['regime']}_threshold/{row['brand']}"
    assert fit.log(tmp_path / "threshold")[tag] == pytest.approx(row["mean"])
    fit = helpers.quick(*helpers.var(helpers.chain(), sparsity=0.1, fusion=0.1), "proximal")
    effect = td.analysis.effects(fit).query("impulse == 'y1' and response == 'y0'")["mean"].mean()
    assert fit.log(tmp_path / "var")["effect/y1 on y0"] == pytest.approx(effect)
    fit = helpers.quick(*helpers.sparse(helpers.deals()), "coordinate")
    logged = fit.log(tmp_path / "sparse")
    assert logged["median/elasticity"] < 0 < logged["selection/predictors"]


@pytest.mark.slow
def test_each_of_many_fits_is_scored_on_its_own_rows(split, tmp_path):
    _, panel, test = split

    def build(rows):
        return helpers.mix(rows.drop(columns="region"))

    options = {"method": "map", "starts": 1, "progress": False, "log_dir": tmp_path, "workers": 1}
    fits = td.fit_many(build, panel.to_frame(), "region", holdout=test, **options)
    for (region, rows), folder in zip(
        test.groupby("region"), sorted(tmp_path.iterdir()), strict=True
    ):
        assert td.compare([fits[region]], rows)["wape"][0] == last(folder, "Holdout/wape")
