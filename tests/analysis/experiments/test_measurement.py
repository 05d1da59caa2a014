import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests.analysis.experiments import geo
from tests.analysis.experiments.geo import DURING, END, START, WEEKS, holds, measured, regions
from torchdemand.analysis.experiments.counterfactual import Counterfactual

quiet = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")


def lifted(sales, lift=0.1):
    sales = sales.copy()
    sales[DURING] *= 1 + lift
    return sales


def test_a_planted_lift_comes_back_exactly_on_top_of_the_noise():
    sales = regions()
    null, found = measured(sales), measured(lifted(sales))
    np.testing.assert_allclose(1 + found.table.loc["lift"], 1.1 * (1 + null.table.loc["lift"]))
    assert holds(found, "lift", 0.1) and not holds(found, "lift", 0) and not found.notes
    assert holds(found, "total", 0.1 * sales[DURING].sum())
    during = found.paths[START:]
    np.testing.assert_allclose(during["actual"], 1.1 * sales[DURING].sum(0))
    np.testing.assert_allclose(
        during["total"], (during["actual"] - during["counterfactual"]).cumsum()
    )
    assert found.verdict.startswith("The test raised sales by") and "cannot tell" in null.verdict


@quiet
@pytest.mark.parametrize("kind", ["drifting", "counts"])
def test_intervals_hold_their_share_and_the_lift_has_no_bias(kind):
    runs, found = 120, []
    for seed in range(runs):
        sales = lifted(regions(seed, 10, drift=0.02 if kind == "drifting" else 0), 0.3)
        counts = np.random.default_rng(seed).poisson(sales / 600).astype(float)
        found.append(measured(sales if kind == "drifting" else counts, level=0.8))
    assert np.mean([holds(x, "lift", 0.3) for x in found]) == pytest.approx(
        0.8, abs=3 * (0.16 / runs) ** 0.5
    )
    logs = np.log1p([x.table.loc["lift", "mean"] for x in found])
    assert logs.mean() == pytest.approx(np.log(1.3), abs=3 * logs.std() / runs**0.5)


def test_the_counterfactual_is_the_normal_conditional_of_the_blended_covariance():
    rng, sales = np.random.default_rng(0), regions(count=30)
    sales *= np.exp(rng.normal(0, 0.05, (30, 1)) * rng.normal(size=80))
    model = Counterfactual(sales[1:], 70, geo.panel_of(sales).timeline, np.arange(80))
    assert model.blend > 0
    controls = model.deviations(sales[1:])[1] / model.noise[:, None]
    whole = (1 - model.blend) * model._root @ model._root.T + model._share * controls.T @ controls
    (size,), (own,) = model.deviations(sales[:1])
    ahead = whole[70:, :70] @ np.linalg.solve(whole[:70, :70], own[:70])
    expected = size * (model.common[70:] + model.scale[70:] * ahead)
    np.testing.assert_allclose(model.effect(sales[:1]).expected, expected, rtol=1e-4)


def test_a_region_follows_the_controls_that_moved_with_it():
    sales, weather = regions(count=30, drift=0), np.random.default_rng(1).normal(0, 0.1, 80)
    weather[70:76] = 0.2
    sales[:12] *= np.exp(weather)
    assert abs(measured(sales).table.loc["lift", "mean"]) < 0.03


@pytest.mark.parametrize(("usual", "change"), [(50.0, 40.0), (50.0, -50.0), (0.0, 40.0)])
def test_roi_is_the_total_over_the_spend_beyond_the_controls(usual, change):
    sales = regions(noise=0.005, drift=0)
    spend = np.full(sales.shape, usual) * np.linspace(1, 2, 80)
    extra = change * np.linspace(1, 2, 80)[70:76]
    spend[DURING] += extra
    sales[DURING] += 3 * extra
    found = measured(sales, {"tv": spend}, spend="tv")
    assert found.spend_change == pytest.approx(3 * extra.sum())
    assert found.table.loc["roi", "mean"] == pytest.approx(3, abs=0.15)
    assert found.table.loc["roi", "lower"] < found.table.loc["roi", "upper"]


def test_carry_over_is_noticed_and_counted():
    sales = regions(noise=0.01, drift=0)
    sales[:3, 70:79] += 200
    with pytest.warns(td.DataWarning, match="still up.*after=3"):
        assert measured(sales).table.loc["total", "mean"] == pytest.approx(3600, rel=0.1)
    assert measured(sales, after=3).table.loc["total", "mean"] == pytest.approx(5400, rel=0.1)


def test_a_price_test_finds_its_products_and_their_elasticities():
    _, result, true = geo.price_test("clean")
    assert result.items == ["p1", "p5"] and list(result.shelf.index[2:]) == ["(others)", "(all)"]
    np.testing.assert_allclose(result.price_changes, 0.15)
    tested = result.shelf.loc[result.items]
    errors = (tested["elasticity_upper"] - tested["elasticity_lower"]) / 3.3
    assert ((tested["elasticity"] - true[result.items]).abs() < 3 * errors).all()
    assert abs(result.shelf.loc["(others)", "lift"]) < 0.04


def test_other_price_moves_do_not_widen_the_elasticity():
    price = np.where(np.random.default_rng(0).random((16, 80)) < 0.1, 0.85, 1.0)
    price[DURING] *= 1.2
    found = measured(regions() * price**-3, {"price": price}, price="price")
    _, lower, upper = found.table.loc["elasticity"]
    assert lower < -3 < upper < lower + 0.5


def test_a_change_that_did_not_take_place_is_reported():
    sales, spend = regions(), np.full((16, 80), 50.0)
    with pytest.warns(td.DataWarning, match="did not clearly change"):
        assert measured(sales, {"tv": spend}, spend="tv").table.loc["roi"].isna().all()
    spend[[0, 1, 9], 70:76] = 90
    with pytest.warns(td.DataWarning) as caught:
        assert 9 not in measured(sales, {"tv": spend}, spend="tv").controls
    said = " ".join(str(each.message) for each in caught)
    assert "also changed in the control(s) 9" in said and "did not change in the treated 2" in said


def test_a_disturbed_control_is_named_and_left_out():
    sales = regions()
    sales[7, 70:] *= 1.5
    with pytest.warns(td.DataWarning, match=r"control\(s\) 7 were disturbed"):
        assert holds(measured(sales), "lift", 0)


@pytest.mark.parametrize("trouble", ["trend", "noise"])
def test_a_poor_fit_is_reported(trouble):
    sales, rng = regions(), np.random.default_rng(0)
    sales[0] *= np.exp(0.008 * np.arange(80) if trouble == "trend" else rng.normal(0, 0.2, 80))
    with pytest.warns(td.DataWarning, match="fit before the test is poor"):
        measured(sales, treated=[0])


def test_closures_and_absent_rows_are_no_lift():
    sales = regions()
    sales[0, 72], sales[5, 71:73], sales[1, 20:30], sales[:, 40] = 0, 0, 0, 0
    frame = geo.frame_of(sales).drop(index=[100, 101, 553])
    with pytest.warns(td.DataWarning, match="In 1 period"):
        panel = td.Panel.from_frame(frame, "week", "region")
        found = td.measure_experiment(panel, "sales", [0, 1, 2], START, END, 0.99)
    assert holds(found, "lift", 0) and found.table.loc["lift", "upper"] < 0.07


def test_a_signed_target_is_refused():
    with pytest.raises(td.DataError, match="often negative"):
        measured(regions() - 900)


@quiet
def test_one_control_is_enough():
    assert holds(measured(lifted(regions())[[0, 5]], treated=0), "lift", 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treated": [99]}, "treated names 99"),
        ({"treated": []}, "at least one treated"),
        ({"treated": range(16)}, "one that is not"),
        ({"controls": [0, 5]}, "both treated and a control"),
        ({"start": WEEKS[2]}, "periods before"),
        ({"start": WEEKS[77]}, "after its end"),
        ({"after": 9}, "must hold all of it"),
        ({"end": END + pd.Timedelta(days=2)}, "the test"),
        ({"spend": "sales", "price": "sales"}, "spend or price"),
        ({"level": 90}, "level"),
        ({"items": ["cola"]}, "items names"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    arguments = {"treated": [0], "start": START, "end": END} | options
    with pytest.raises(ValueError, match=message):
        td.measure_experiment(geo.panel_of(regions()), "sales", **arguments)
