import numpy as np
import pandas as pd
import pytest
import scipy.signal

import torchdemand as td
from tests import helpers
from torchdemand.modules import CorrelatedGaussian, ErrorCorrection, Gaussian, Intercept

pytestmark = pytest.mark.filterwarnings("ignore:.*the forecast puts")
WIDTH = 2 * 1.6449  # of a normal 90% interval
SAMPLING = 0.1  # over three standard errors of a width from 1,000 draws


def panel_of(errors):
    """Sales of 100 plus `[store, item, week]` errors."""
    keys = pd.MultiIndex.from_product(map(range, errors.shape), names=["store", "item", "week"])
    price = np.random.default_rng(1).lognormal(0, 0.05, errors.size)
    frame = keys.to_frame(index=False).assign(units=100 + errors.ravel(), price=price)
    return td.Panel.from_frame(frame, "week", "store", "item")


def fitted(errors, likelihood, **terms):
    panel = panel_of(errors)
    model = td.Model(panel, likelihood, {"intercept": Intercept(), **terms})
    return helpers.quick(model, panel, "map")


def spread(table):
    return ((table["upper"] - table["lower"]) / WIDTH).to_numpy()


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def test_independent_noise_adds_in_squares():
    fit = fitted(normal(3, 4, 60) * np.arange(1, 5)[:, None], Gaussian("units"))
    variance = spread(fit.forecast(5)).reshape(3, 4, 5) ** 2
    for options, axes in (
        ({"by": "chain"}, (0, 1)),
        ({"by": "item"}, 0),
        ({"by": "store", "sum_periods": True}, (1, 2)),
        ({"sum_periods": True}, 2),
    ):
        wanted = variance.sum(axes).ravel() ** 0.5
        np.testing.assert_allclose(spread(fit.forecast(5, **options)), wanted, rtol=SAMPLING)


def test_blocks_of_totals_share_their_noise(monkeypatch):
    fit = fitted(normal(3, 2, 30), Gaussian("units"))
    whole = fit.forecast(3, by="store")
    monkeypatch.setattr("torchdemand.analysis.draws._MOST_NUMBERS", 4000)
    pd.testing.assert_frame_equal(fit.forecast(3, by="store"), whole)


def test_shared_shocks_widen_a_total_or_give_a_warning():
    errors = normal(2, 5, 200)
    errors = errors[:, 1:] + 2 * errors[:, :1]
    panel = panel_of(errors)
    model = td.Model(panel, CorrelatedGaussian("units"), {"intercept": Intercept()})
    table = helpers.quick(model, panel, "map").forecast(2, by="chain")
    np.testing.assert_allclose(spread(table), errors.sum((0, 1)).std(), rtol=0.15)
    with pytest.warns(td.DataWarning, match="too narrow, by up to about 1.[789]"):
        fitted(errors, Gaussian("units")).forecast(2, by="chain")


def carried(persistence, periods):
    """The deviation of an AR(1)'s sum over the next periods, for unit shocks."""
    return np.linalg.norm(np.cumsum(persistence ** np.arange(periods)))


def test_a_lagged_target_carries_its_noise_into_the_sum():
    errors = scipy.signal.lfilter([1], [1, -0.7], normal(1, 1, 400))
    fit = fitted(errors, Gaussian("units"), lag=ErrorCorrection("price"))
    first, second = spread(fit.forecast(2))
    wanted = first * carried(np.sqrt((second / first) ** 2 - 1), 8)
    assert wanted > 2 * first * 8**0.5
    np.testing.assert_allclose(spread(fit.forecast(8, sum_periods=True)), wanted, rtol=SAMPLING)


def test_a_lag_that_hides_its_paths_cannot_be_summed_over_periods():
    class Hidden(ErrorCorrection):
        def outlook(self, *arguments):
            return super().outlook(*arguments)

    fit = fitted(normal(2, 1, 40), Gaussian("units"), lag=Hidden("price"))
    assert len(fit.forecast(3, by="chain")) == 3
    with pytest.raises(ValueError, match="Periods cannot be summed"):
        fit.forecast(3, sum_periods=True)


@pytest.mark.parametrize("errors", ["within", "across"])
def test_a_var_sums_correlated_random_walks(errors, tmp_path):
    steps = normal(3, 3, 400)
    common = steps[:1, :1] if errors == "across" else steps[1:, :1]
    steps = steps[1:, 1:] + common
    panel = panel_of(steps.cumsum(-1))
    strengths = {"fusion": 0, "sparsity": 1e4, "precision_fusion": 0, "precision_sparsity": 0}
    model = td.MultiStoreVAR(panel, ["units"], difference=True, errors=errors, **strengths)
    helpers.quick(model, panel, "proximal").save(tmp_path)
    fit, step = td.load(tmp_path), steps.sum((0, 1)).std()
    weekly, whole = (fit.forecast(4, by="chain", sum_periods=flag) for flag in (False, True))
    np.testing.assert_allclose(spread(weekly), step * np.arange(1, 5) ** 0.5, rtol=0.12)
    np.testing.assert_allclose(spread(whole), step * carried(1.0, 4), rtol=0.12)


@pytest.mark.filterwarnings("ignore:Far outside")
def test_totals_by_the_tree_cover_held_out_sales():
    frame = helpers.shelf(products=8, weeks=110, stores=4)
    late = frame["week"] > np.sort(frame["week"].unique())[79]
    fit = helpers.quick(*helpers.system(frame[~late]), "gibbs", warmup=100, draws=200)
    table = fit.forecast(30, frame[late], by=["store", "category"])
    sold = frame[late].groupby(["store", "category", "week"], observed=True)["units"].sum()
    table = table.merge(sold.reset_index())
    assert len(table) == 4 * 2 * 30
    assert 0.84 < table["units"].between(table["lower"], table["upper"]).mean() < 0.96
    with pytest.raises(ValueError, match="Did you mean 'category'"):
        fit.forecast(by="categry")
