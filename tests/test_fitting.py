from concurrent.futures import ThreadPoolExecutor

import arviz
import numpy as np
import pytest
import scipy.stats
import torch

import torchdemand as td
from tests.helpers import mix, quick, sales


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


class KnownDecay(td.modules.Adstock):
    def __init__(self):
        super().__init__()
        self.decay = td.Param(bounds=(0, 1), init=0.3, fixed=True)

    def weight(self, lag):
        return self.decay() ** lag


@pytest.mark.filterwarnings("ignore::torchdemand.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("method", "options", "converges"),
    [
        ("hmc", {}, True),
        ("gibbs", {"draws": 5, "warmup": 5}, False),
        ("nuts", {"draws": 2, "warmup": 2, "max_tree_depth": 2}, False),
        ("svi", {"max_steps": 5}, False),
        ("map", {"starts": 1}, True),
        ("proximal", {"max_steps": 5}, False),
        ("prior", {}, True),
    ],
)
def test_an_engine_moves_the_free_parameters_and_no_fixed_one(method, options, converges):
    model, panel = mix(sales(1), adstock=KnownDecay())
    model.params["controls"].assign(torch.tensor([-0.05]))
    model.params["controls"].fixed = True
    start = model.params["media"]().detach().clone()
    fit = td.fit(model, panel, method, progress=False, **options)
    assert np.unique(fit.draws("media.adstock.decay")) == pytest.approx([0.3])
    unit = model.params["controls"].unit.item()
    assert np.unique(fit.draws("controls")) == pytest.approx([-0.05 * unit])
    assert not torch.isclose(model.params["media"](), start).any()
    # A fixed parameter has no R-hat and a gradient that is not zero, and neither may count.
    assert fit.diagnostics.converged == converges


def test_fits_in_two_threads_keep_their_seeds():
    def draws(seed):
        return td.fit(*mix(sales(1)), seed=seed, progress=False).draws()

    with ThreadPoolExecutor(2) as pool:
        for seed, found in enumerate(pool.map(draws, range(2))):
            assert found.equals(draws(seed))
