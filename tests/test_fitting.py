import arviz
import numpy as np
import pytest
import scipy.stats

from tests.helpers import mix, quick


def test_defaults_run_to_convergence(mix_fit):
    summary, diagnostics = mix_fit.summary(), mix_fit.diagnostics
    assert list(summary.columns) == ["mean", "sd", "lower", "upper", "ess", "rhat"]
    assert diagnostics.converged
    assert 400 <= diagnostics.min_ess == summary["ess"].min()
    assert 1.01 >= diagnostics.max_rhat == summary["rhat"].max()


def test_draws_summary_and_arviz_agree(mix_fit):
    exported = mix_fit.to_arviz().posterior["media"].sel(region="region 2", channel="search")
    np.testing.assert_array_equal(
        mix_fit.draws("media")["media[region 2, search]"], exported.values.ravel()
    )
    row = mix_fit.summary().loc["media[region 2, search]"]
    assert row["mean"] == pytest.approx(exported.values.mean())
    assert row["ess"] == pytest.approx(arviz.ess(exported.values), rel=0.01)


@pytest.mark.parametrize("log_target", [False, True])
def test_the_pointwise_log_likelihood_is_in_the_users_units(frame, log_target):
    fit = quick(*mix(frame, log_target=log_target), "map")
    centre, noise = fit.predict()["median"], np.repeat(fit.draws("noise").to_numpy(), 60)
    law = (
        scipy.stats.lognorm(noise, scale=centre) if log_target else scipy.stats.norm(centre, noise)
    )
    np.testing.assert_allclose(
        fit.to_arviz().log_likelihood["sales"][0, 0], law.logpdf(frame["sales"])
    )


def test_refitting_a_model_leaves_an_earlier_fit_alone(frame):
    model, panel = mix(frame)
    first = quick(model, panel, "map")
    before = first.model.loss(panel).item()
    assert model.loss(panel).item() == before
    quick(model, panel, "prior")
    assert first.model.loss(panel).item() == before != model.loss(panel).item()
