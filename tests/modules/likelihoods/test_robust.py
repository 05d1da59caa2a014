import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
import torch

import torchdemand as td
from tests.helpers import mix, quick, sales, shelf, system
from torchdemand.inference.target import Target
from torchdemand.modules import Controls, Intercept, NegativeBinomial

P = td.priors


def test_counts_match_statsmodels_and_predict_whole_numbers():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(300)
    frame = pd.DataFrame(
        {"week": range(300), "x": x, "y": rng.negative_binomial(3, 3 / (3 + np.exp(0.5 * x)))}
    )
    panel = td.Panel.from_frame(frame, "week")
    model = td.Model(panel, NegativeBinomial("y"), {"intercept": Intercept(), "x": Controls(["x"])})
    fit = quick(model, panel, "map", use_priors=False)
    reference = sm.NegativeBinomial(frame["y"], sm.add_constant(x)).fit(disp=0)
    predicted, shape = fit.predict(), fit.summary()["mean"]["concentration"]
    np.testing.assert_allclose(predicted["mean"], reference.predict(), rtol=1e-3)
    assert 1 / shape == pytest.approx(reference.params["alpha"], rel=1e-2)
    law = scipy.stats.nbinom(shape, shape / (shape + predicted["mean"]))
    np.testing.assert_array_equal(predicted["upper"], law.ppf(0.95))
    with pytest.raises(td.DataError, match="not a count"):
        td.Model(panel, NegativeBinomial("x"), {"intercept": Intercept()})


def test_t_errors_keep_roi_despite_outliers():
    frame = sales(1, 104)
    spoiled = frame.assign(
        sales=frame["sales"].mask(
            frame.index.isin(frame["tv"].nlargest(4).index), 3 * frame["sales"]
        )
    )
    clean, plain, robust = (
        td.analysis.roi(quick(*mix(table, likelihood=name), "map"))["mean"]["tv"]
        for table, name in ((frame, "gaussian"), (spoiled, "gaussian"), (spoiled, "student_t"))
    )
    assert abs(robust - clean) < abs(plain - clean) / 3


@pytest.mark.parametrize("method", ["hmc", "svi", "map"])
@pytest.mark.parametrize("name", ["student_t", "negative_binomial"])
def test_a_demand_system_takes_them_on_the_gradient_engines(name, method, tmp_path):
    frame = shelf(4, 40)
    frame["units"] = np.ceil(5 * frame["units"] / frame["units"].median())
    fit = quick(
        *system(frame, "ridge", likelihood=name),
        method,
        **{"warmup": 10} if method == "hmc" else {},
    )
    fit.save(tmp_path)
    predicted = td.load(tmp_path).predict()
    assert frame["units"].between(predicted["lower"], predicted["upper"]).mean() > 0.75


def test_t_errors_on_clean_data_agree_with_the_gaussian_sampler():
    frame = shelf(4, 80)
    exact = td.fit(*system(frame, "ridge"), progress=False)
    robust = system(frame, "ridge", likelihood="student_t", priors={"freedom": P.Gamma(900, 1)})
    options = {"chains": 8, "draws": 150, "warmup": 100}
    ours, theirs = (
        fit.summary().filter(like="price", axis=0) for fit in (quick(*robust, **options), exact)
    )
    error = np.hypot(*(each["sd"] / each["ess"] ** 0.5 for each in (ours, theirs)))
    assert (abs(ours["mean"] - theirs["mean"]) < 4 * error).all()
    assert ours["ess"].min() > 100
    mode = quick(*robust, "map").summary()["mean"][theirs.index]
    assert (abs(mode - theirs["mean"]) < theirs["sd"]).all()


def test_a_wild_proposal_is_rejected_rather_than_raised(monkeypatch):
    monkeypatch.setattr("torchdemand.inference.best_target._MOST_TAPED_CELLS", 0)  # so torch runs
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
    model, panel = mix(sales(1), likelihood="student_t", media=["tv"], seasonality=0)
    gradient, calls = Target.torch_value_and_grad, itertools.count()
    monkeypatch.setattr(
        Target,
        "torch_value_and_grad",
        lambda self, x: gradient(self, x * np.nan if next(calls) % 50 == 49 else x),
    )
    fit = quick(model, panel, warmup=10, draws=4)
    assert np.isfinite(fit.draws()).all(axis=None) and next(calls) > 50
    with pytest.raises(ValueError, match="constraint"):  # the user's own setting is restored
        torch.distributions.Normal(0.0, -1.0)
