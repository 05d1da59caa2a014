"""What spares time and memory on a large chain gives the answers of the plain way."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests import helpers
from torchdemand.analysis import prediction
from torchdemand.analysis.draws import Draws
from torchdemand.analysis.price.steady_state import SteadyStateDemand
from torchdemand.core.component import copy_of
from torchdemand.inference.gibbs.demand import equations
from torchdemand.modules.baseline.stores import covariance

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")


@pytest.fixture(scope="module")
def fit():
    """With gaps, and a product that one store lacks."""
    frame = helpers.shelf(4, 40, 3).drop([3, 50, 51, 200])
    lacking = (frame["store"] == frame["store"].max()) & (frame["product"] == "p1")
    assert lacking.any()
    return helpers.quick(*helpers.moving_system(frame[~lacking]), "gibbs")


def test_whitening_in_pieces_changes_nothing(fit, monkeypatch):
    def gram():
        model = copy_of(fit.model)
        with torch.no_grad():
            return equations.Equations(model, model.prepare(fit.panel), "price").rotated.gram

    whole = gram()
    monkeypatch.setattr(covariance, "_NUMBERS", 1)
    monkeypatch.setattr(equations, "_SVD_NUMBERS", 1)
    torch.testing.assert_close(gram(), whole, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("understated", "periods"), [(0, 13), (9, 43)])
def test_a_forecast_drops_only_history_that_it_does_not_need(
    fit, monkeypatch, understated, periods
):
    rows = fit.panel.to_frame().query("week == week.max()")
    weeks = [rows.assign(week=rows["week"] + pd.Timedelta(weeks=each)) for each in (1, 2, 3)]
    frame = pd.concat(weeks, ignore_index=True).assign(price=lambda x: 0.8 * x["price"])
    whole, memory = fit.predict(frame), fit.model.memory - understated
    monkeypatch.setattr(prediction, "_LEAST_SAVING", 0)
    monkeypatch.setattr(type(fit.model), "memory", memory)
    panel = prediction.with_history(fit.model, fit.panel, frame)
    assert prediction._trim_history(Draws.of(fit), panel, len(frame)).shape[1] == periods
    pd.testing.assert_frame_equal(fit.predict(frame), whole, rtol=1e-10)


def test_the_stated_elasticities_are_those_that_finite_differences_find(fit, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(SteadyStateDemand, "_measured")
        shelf = SteadyStateDemand(fit, regular=True)
    measured = shelf._measured(shelf.now)
    # Demand bends, so a forward difference errs by about its step.
    np.testing.assert_allclose(shelf.today.own, measured.own, atol=1e-4)
    for moved in 1.0 * (shelf.item == np.arange(4)[:, None, None]):
        found, wanted = (each.cross_times(moved) for each in (shelf.today, measured))
        np.testing.assert_allclose(found, wanted, atol=1e-4)
