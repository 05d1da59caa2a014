import numpy as np
import pytest
import scipy.optimize

import torchdemand as td
from tests.helpers import mix, quick, sales
from torchdemand.core.component import copy_of


@pytest.mark.parametrize("optimizer", ["lbfgsb", "sqp"])
def test_maximum_likelihood_matches_bounded_least_squares(optimizer):
    frame = sales(1, 80)
    model, panel = mix(
        frame, adstock="none", saturation="none", seasonality=0, signs={"price": "+"}
    )
    fit = td.fit(model, panel, "map", optimizer=optimizer, use_priors=False, progress=False)
    design = np.c_[np.ones(80), frame[["tv", "search"]], frame["price"] - frame["price"].mean()]
    exact = scipy.optimize.lsq_linear(
        design, frame["sales"], ([-np.inf, 0, 0, 0], np.inf), method="bvls"
    ).x
    assert exact[-1] == 0
    assert fit.diagnostics.converged
    means = fit.summary()["mean"][["intercept", "media[tv]", "media[search]", "controls[price]"]]
    np.testing.assert_allclose(means, exact, rtol=1e-3, atol=1e-6)


def test_the_regional_mode_keeps_its_spread_and_lies_within_the_posterior(mix_fit):
    mode = quick(copy_of(mix_fit.model), mix_fit.panel, "map", starts=2)
    posterior = mix_fit.summary()
    assert mode.diagnostics.converged
    assert mode.summary()["mean"].between(posterior["lower"], posterior["upper"]).all()
    assert mode.summary()[["sd", "lower", "upper"]].isna().all().all()


def test_svi_lands_near_the_posterior():
    model, panel = mix(sales(1, 80), seasonality=0, saturation="none")
    exact, approximate = (td.fit(model, panel, method, progress=False) for method in ("hmc", "svi"))
    assert approximate.diagnostics.converged
    exact, approximate = exact.summary(), approximate.summary()
    assert ((approximate["mean"] - exact["mean"]).abs() < 0.35 * exact["sd"]).all()
    assert (approximate["sd"] / exact["sd"]).between(0.6, 1.3).all()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("hmc", {"max_draws": 10, "warmup": 10}),
        ("map", {"max_steps": 1, "starts": 1}),
        ("svi", {"max_steps": 3}),
    ],
)
def test_a_fit_that_stops_short_says_so(frame, method, options):
    with pytest.warns(td.ConvergenceWarning, match="did not converge"):
        fit = td.fit(*mix(frame), method, progress=False, **options)
    assert not fit.diagnostics.converged


def test_misspelt_methods_and_options_get_a_suggestion(frame):
    with pytest.raises(ValueError, match="'nuts'"):
        td.fit(*mix(frame), "nut")
    with pytest.raises(TypeError, match="'chains'"):
        td.fit(*mix(frame), chain=2)
