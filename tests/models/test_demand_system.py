from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests.helpers import quick, shelf, system, tree_of
from torchdemand.cli import main
from torchdemand.inference.mcmc import recorder

A = td.analysis
SIMULATION = td.simulate.demand_system(8, 150, 3, categories=2)


@pytest.fixture(scope="module")
def fit():
    return quick(*system(SIMULATION.frame), "gibbs", warmup=50, draws=150)


def test_the_matrix_is_recovered_the_right_way_round(fit):
    table = A.elasticities(fit)
    assert list(table.columns) == ["item", "price_of", "mean", "lower", "upper"]
    both = table.merge(SIMULATION.truth)
    assert both["elasticity"].between(both["lower"], both["upper"]).mean() > 0.9 - 3 * np.sqrt(
        0.09 / 64
    )
    frame = SIMULATION.frame
    dearer = frame.assign(price=frame["price"] * np.where(frame["product"] == "p2", 1.001, 1))
    change = (
        np.log(fit.predict(dearer)["mean"] / fit.predict(frame)["mean"])
        .groupby(frame["product"])
        .mean()
    )
    np.testing.assert_allclose(
        change / np.log(1.001), table["mean"][table["price_of"] == "p2"], atol=0.003
    )


@pytest.mark.parametrize("method", ["map", "svi"])
def test_other_engines_fit_the_same_module(method):
    model, panel = system(shelf(4, 100, 2), "ridge", controls=[])
    exact = A.elasticities(quick(model, panel, "gibbs", warmup=50, draws=200))
    other = A.elasticities(
        quick(model, panel, method, **({"max_steps": 300, "draws": 500} if method == "svi" else {}))
    )
    assert ((other["mean"] - exact["mean"]).abs() < 0.25 * (exact["upper"] - exact["lower"])).all()


@pytest.mark.filterwarnings("ignore:Far outside")
def test_a_scenario_is_the_prediction_at_the_new_prices(fit):
    frame = SIMULATION.frame
    cheaper = frame.assign(price=frame["price"] * np.where(frame["product"] == "p1", 0.9, 1))
    before, after = (
        (fit.predict(f)["mean"] * f["price"]).groupby(f["product"]).sum() / 150
        for f in (frame, cheaper)
    )
    table = A.price_scenario(fit, {"p1": -0.1})
    np.testing.assert_allclose(
        table.loc["revenue", "mean"], [*(after - before), (after - before).sum()]
    )
    np.testing.assert_allclose(table.loc["revenue", "base"][:-1], before)
    assert table.loc[("units", "p1"), "lower"] > 0 > table.loc[("units", "p2"), "upper"]
    with pytest.raises(td.DataError, match="p99"):
        A.price_scenario(fit, {"p99": 0.1})
    with pytest.raises(ValueError, match="share"):
        A.price_scenario(fit, {"p1": -10})


def test_substitutes_complements_and_group_effects(fit):
    best = A.substitutes(fit, top=1)
    assert best["price_of"].tolist() == ["p2", "p1", "p4", "p3", "p6", "p5", "p8", "p7"]
    assert A.complements(fit)["mean"].max() < 0
    effects = A.group_effects(fit).set_index(["kind", "level", "group", "price_of"])
    assert effects.groupby(["kind", "level"], sort=False).size().tolist() == [1, 2, 4, 4, 16]
    assert effects.loc[("cross", "subcategory", "c1 > s1", "c1 > s1"), "lower"] > 0
    assert effects.loc[("own", "all", "all", "all"), "upper"] < 0


@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
def test_a_matrix_per_store_differs_where_the_stores_do():
    frame = shelf(4, 150, 2)
    frame["units"] *= np.where(
        (frame["store"] == 2) & (frame["product"] == "p1"), frame["price"] ** -2, 1
    )
    frame = frame[(frame["store"] == 1) | (frame["product"] != "p4")]
    table = A.elasticities(quick(*system(frame, by_group=True), "gibbs", warmup=40)).set_index(
        ["group", "item", "price_of"]
    )
    assert len(table) == 16 + 9
    assert table["mean"][2, "p1", "p1"] - table["mean"][1, "p1", "p1"] == pytest.approx(-2, abs=0.6)


def test_zero_and_absent_units_are_masked_and_rivals_prices_carried_forward():
    frame = shelf(3, 40, 1, categories=1)
    frame.loc[5, "units"] = 0
    with pytest.warns(td.DataWarning, match="1 row.*zero in 'units'; 4 rival price") as caught:
        model, panel = system(frame.drop([0, 1, 50, 51]))
    assert len(caught) == 1
    batch = model.prepare(panel)
    assert batch.observed.sum() == 115
    prices = batch.terms["price"]["prices"][0]
    assert prices[1, 9] == prices[1, 10] == prices[1, 11] != prices[1, 12]
    assert prices[0, 0] == prices[0, 2]
    future = frame[39:40].assign(week=frame["week"].max() + pd.Timedelta(weeks=1))
    fit = quick(model, panel, "gibbs")
    with pytest.warns(td.DataWarning, match="2 rival price"):
        assert fit.predict(future)["mean"].item() == pytest.approx(fit.predict()["mean"][39])


def test_prices_that_cannot_identify_an_elasticity_are_named():
    frame = shelf(4, 40, 1)
    frame.loc[frame["product"] == "p1", "price"] = 2.0
    frame.loc[frame["product"] == "p2", "price"] = (
        2 * frame["price"][frame["product"] == "p3"].to_numpy()
    )
    with (
        pytest.warns(td.DataWarning, match="never varies over time for products 'p1'"),
        pytest.warns(td.DataWarning, match="together.*p2 and p3.*prior"),
    ):
        model, panel = system(frame)
    assert np.isfinite(A.elasticities(quick(model, panel, "gibbs"))["mean"]).all()


def test_bad_prices_and_trees_are_named():
    frame = shelf()
    with pytest.raises(td.DataError, match="'price' is zero or negative"):
        system(frame.assign(price=frame["price"].mask(frame.index == 3, 0)))
    with pytest.raises(td.DataError, match="'units' is negative"):
        system(frame.assign(units=frame["units"].mask(frame.index == 3, -1)))
    with pytest.raises(td.DataError, match="'p2' are missing from the tree"):
        system(frame, tree=tree_of(frame[frame["product"] != "p2"]))
    with pytest.raises(td.DataError, match="'category' gives two parents to products 'p1'"):
        tree_of(frame.assign(category=frame["category"].mask(frame.index == 3, "c2")))
    with pytest.raises(td.DataError, match="more periods"):
        system(shelf(20, 15, 1), covariance="full")
    with pytest.raises(ValueError, match="needs tree"):
        system(frame, "hierarchical_ridge", tree=None)


@pytest.mark.parametrize(("capacity", "stage"), [(5e5, "A system of"), (3e6, "Sampling")])
def test_a_system_too_large_for_memory_is_refused_with_the_estimate(monkeypatch, capacity, stage):
    monkeypatch.setattr("torchdemand.data.memory.capacity", lambda _: capacity)
    with pytest.raises(td.DataError, match=f"{stage} 60 equations.*GB"):
        td.fit(*system(shelf(60, 40, 1), "horseshoe"))


def test_a_large_matrix_keeps_exact_moments_and_bounded_draws(monkeypatch):
    model, panel = system(shelf(34, 20, 1), "ridge")
    whole = quick(model, panel, "gibbs", draws=60)
    monkeypatch.setattr(recorder, "_MOST_JOINT_DRAWS", 20)
    thinned = quick(model, panel, "gibbs", draws=60)
    every = whole.result.draws["price.cross"]
    assert thinned.result.draws["price.cross"].equal(every[:, ::8])
    np.testing.assert_allclose(
        thinned.result.moments["price.cross"], [every.mean((0, 1)), every.std((0, 1))], atol=1e-12
    )
    assert thinned.draws("price.cross").shape == (120, 1000)
    np.testing.assert_allclose(A.elasticities(thinned)["mean"][1:34], every.mean((0, 1))[0, 1:])
    assert thinned.to_arviz().posterior.sizes["draw"] == 8


@pytest.mark.filterwarnings("default")
@pytest.mark.needs("breakfast_at_the_frat")
def test_the_frat_data_fits_from_the_command_line(shared_data, tmp_path):
    folder = shared_data / "breakfast_at_the_frat"
    sales = td.read_table(folder / "sales.csv.gz")
    sales[sales["store_id"] == 10019].to_csv(tmp_path / "one.csv", index=False)
    spec = (Path(__file__).parents[2] / "examples" / "frat.toml").read_text()
    spec = (
        spec.replace("../../shared/data", str(shared_data)) + "\n[fit]\nwarmup = 20\ndraws = 20\n"
    )
    (tmp_path / "spec.toml").write_text(spec)
    main(
        [
            "fit",
            str(tmp_path / "spec.toml"),
            "--data",
            str(tmp_path / "one.csv"),
            "--out",
            str(tmp_path / "run"),
        ]
    )
    table = pd.read_csv(tmp_path / "run" / "elasticities.csv")
    assert -3 < table["mean"][table["item"] == table["price_of"]].median() < -0.5
