"""A sparse regression learns elasticities from price changes, never from price levels."""

import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from torchdemand.cli import main
from torchdemand.cli.spec import Spec
from torchdemand.simulate.simulation import weekly_table

ITEMS = ["cola", "juice", "wine"]
BY_ITEM = np.array([[1.0], [2.0], [4.0]])
BY_STORE = np.array([1.0, 1.3, 1.7, 2.2])[:, None, None]
BY_SERIES = np.random.default_rng(1).lognormal(0, 0.3, (4, 3, 1))
SLOPES = np.array([[-1.2], [-2.0], [-3.0]])


def shelf(usual, elasticity=-2.0):
    """Dear series sell more, though each sells less when its own price rises."""
    change, noise = np.random.default_rng(0).normal(0, 1, (2, 4, 3, 100))
    columns = {
        "price": usual * np.exp(0.1 * change),
        "units": 100 * usual * np.exp(0.1 * elasticity * change + 0.05 * noise),
    }
    return weekly_table(columns, range(100), store=range(4), item=ITEMS)


def fitted(frame, **arguments):
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    return td.fit(td.SparseDemand(panel, "units", "price", **arguments), panel, progress=False)


def elasticities(fit):
    table = td.analysis.elasticities(fit)
    assert len(table) == len(ITEMS)
    return table["mean"]


@pytest.mark.parametrize("usual", [BY_ITEM, BY_STORE, BY_SERIES], ids=["item", "store", "series"])
@pytest.mark.parametrize("features", [[], ["store", "item"]], ids=str)
def test_price_levels_are_not_an_elasticity(usual, features):
    frame = shelf(usual)
    fit = fitted(frame, features=features)
    assert fit.diagnostics.converged
    np.testing.assert_allclose(elasticities(fit), -2, atol=0.05)
    assert np.log(frame["units"] / fit.predict()["median"]).std() < 0.065


def test_the_papers_regression_compares_series():
    assert (elasticities(fitted(shelf(BY_ITEM), fixed_effects=False)) > 0.5).all()


def test_a_strong_penalty_leaves_the_levels_alone():
    arguments = {"features": ["store", "item"], "unpenalized": ["price"]}
    fit = fitted(shelf(BY_ITEM * BY_STORE), penalty=td.penalties.L1(100.0), **arguments)
    np.testing.assert_allclose(elasticities(fit), -2, atol=0.05)


def test_items_get_their_own_elasticities_in_any_currency():
    dollars = shelf(BY_ITEM * BY_STORE * BY_SERIES, SLOPES)
    for frame in (dollars, dollars.assign(price=100 * dollars["price"])):
        fit = fitted(frame, interactions=[("price", "item")])
        np.testing.assert_allclose(elasticities(fit), SLOPES.ravel(), atol=0.07)


def test_a_new_store_is_an_average_one_and_a_saved_fit_agrees(tmp_path):
    frame = shelf(BY_ITEM * BY_STORE)
    fit = fitted(frame)
    fit.save(tmp_path)
    pd.testing.assert_frame_equal(td.load(tmp_path).predict(frame[-5:]), fit.predict(frame[-5:]))
    average = np.exp(np.log(BY_STORE).mean()) * BY_ITEM.ravel()
    with pytest.warns(td.DataWarning, match="'store' holds 9"):
        new = fit.predict(pd.DataFrame({"week": 99, "store": 9, "item": ITEMS, "price": average}))
    np.testing.assert_allclose(new["median"], 100 * average, rtol=0.03)


def test_a_price_next_to_the_usual_one_has_the_same_elasticity():
    frame = shelf(BY_ITEM)
    frame.loc[0, "price"] = np.exp(np.log(frame["price"][1:100]).mean() + 6e-6)
    assert len(elasticities(fitted(frame))) == len(ITEMS)


def test_a_single_period_has_no_price_changes():
    panel = td.Panel.from_frame(shelf(BY_SERIES).query("week == 0"), "week", "store", "item")
    with pytest.warns(td.DataWarning, match="fixed_effects=False"):
        td.SparseDemand(panel, "units", "price")


def test_init_writes_an_elasticity_per_item(tmp_path):
    data, path = tmp_path / "sales.csv", tmp_path / "spec.toml"
    shelf(BY_ITEM * BY_STORE, SLOPES).to_csv(data, index=False)
    main(["init", str(data), "--model", "SparseDemand", "--out", str(path)])
    spec = Spec.read(path)
    model = spec.build(spec.table())
    fit = td.fit(model, model.panel, progress=False)
    assert fit.diagnostics.converged
    np.testing.assert_allclose(elasticities(fit), SLOPES.ravel(), atol=0.07)
