"""Fits with intervals from a training loop or a Pyro run of one's own."""

import copy

import numpy as np
import pandas as pd
import pyro
import pytest
import scipy.stats
import torch
from pyro.infer import Predictive
from pyro.infer.autoguide import AutoDelta, AutoNormal

import torchdemand as td
from tests import helpers
from torchdemand.inference.target import Target
from torchdemand.inference.trained.normal import normal_at

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.DataWarning")
NOISE, PRIOR, PULL = 0.7, 30.0, 25.0


class Slopes(td.modules.Term):
    def __init__(self, prior):
        super().__init__(["a", "b"])
        self.slopes = td.Param({"column": ["a", "b"]}, prior=prior)

    def forward(self, data):
        slopes = self.slopes()[..., None, None, :]
        return slopes[..., 0] * data["a"] + slopes[..., 1] * data["b"]


class KnownNoise(td.modules.Gaussian):
    def setup(self, panel):
        super().setup(panel)
        self.noise = td.Param(init=NOISE, fixed=True)

    def spread(self):
        return self.noise()[..., None, None]


class Decayed(td.Model):
    def loss(self, panel, weight=1.0):
        decay = self.terms["x"].slopes.raw.square().sum()
        return super().loss(panel, weight) + 0.5 * PULL * decay


def regression(kind=td.Model, gap=0.3, prior=PRIOR):
    rng = np.random.default_rng(0)
    a = rng.normal(size=40)
    frame = pd.DataFrame({"week": range(40), "a": a, "b": a + gap * rng.normal(size=40)})
    frame["y"] = a + rng.normal(size=40)
    panel = td.Panel.from_frame(frame, time="week")
    return kind(panel, KnownNoise("y"), {"x": Slopes(prior and td.priors.Normal(0.0, prior))})


def exact(model, pull=0.0):
    """The slopes' posterior mean and covariance."""
    x = np.stack([model.panel.array(name)[0] for name in "ab"], 1)
    y = model.prepare(model.panel).target[0].numpy()
    covariance = np.linalg.inv(x.T @ x / NOISE**2 + (PRIOR**-2 + pull) * np.eye(2))
    return covariance @ x.T @ y / NOISE**2, covariance


def trained(model, steps=30):
    batch, optimizer = model.prepare(model.panel), torch.optim.Adam(model.parameters(), 0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        model.loss(batch).backward()
        optimizer.step()
    return model


def status(fit, check):
    table = fit.check()
    return set(table.loc[table["check"] == check, "status"])


@pytest.mark.parametrize(
    ("kind", "gap", "pull"), [(td.Model, 0.3, 0), (td.Model, 1e-3, 0), (Decayed, 0.3, PULL)]
)
def test_laplace_is_exact_for_a_linear_normal_model(kind, gap, pull):
    model = trained(regression(kind, gap), 2)
    before = copy.deepcopy(model.state_dict())
    fit = td.Fit.from_model(model, laplace=True, correct=False)
    mean, covariance = exact(model, pull)
    white = (fit.result.draws["x.slopes"][0].numpy() - mean) @ np.linalg.cholesky(
        np.linalg.inv(covariance)
    )
    assert np.abs(white.mean(0)).max() < 0.01
    assert np.abs(np.cov(white.T) - np.eye(2)).max() < 4 * (2 / 500) ** 0.5  # 500 pairs
    assert fit.diagnostics.converged
    assert "at a mode" in fit.diagnostics.message
    assert status(fit, "uncertainty") == {"warn"}
    torch.testing.assert_close(model.state_dict(), before)


def test_the_distance_from_the_trained_values_is_reported():
    model = regression()
    mean, covariance = exact(model)
    model.params["x.slopes"].assign(torch.tensor(mean + np.array([6, 0]) * covariance[0, 0] ** 0.5))
    message = td.Fit.from_model(model, laplace=True, correct=False).diagnostics.message
    assert float(message.split("up to ")[1].split()[0]) == pytest.approx(6, rel=0.13)


@pytest.mark.slow
def test_the_correction_finds_a_skewed_posterior():
    """With next to no data, a log-normal in the slopes would miss their half-normal prior."""
    frame = (
        regression().panel.to_frame().assign(a=lambda x: 1e-6 * x["a"], b=lambda x: 1e-6 * x["b"])
    )
    panel = td.Panel.from_frame(frame, time="week")
    model = td.Model(panel, KnownNoise("y"), {"x": Slopes(td.priors.HalfNormal(1.0))})
    cut = scipy.stats.halfnorm.ppf(0.1)
    below = {
        correct: td.Fit.from_model(model, laplace=True, correct=correct).result.draws["x.slopes"]
        < cut
        for correct in (None, False)
    }
    share, error = helpers.mean_and_error(below[None].double().mean(-1))
    assert abs(share - 0.1) < 4 * error
    assert below[False].double().mean() < 0.1 - 4 * error


def test_an_unbounded_direction_is_wide_and_flagged():
    with pytest.warns(td.ConvergenceWarning, match="neither the data nor a prior"):
        fit = td.Fit.from_model(regression(gap=0, prior=None), laplace=True, correct=False)
    assert (fit.result.draws["x.slopes"][0].std(0) > 1000).all()


def test_negative_curvature_gives_a_width_that_spans_both_modes():
    class TwoModes(Target):
        def value_and_grad(self, x):
            a, b = x.unbind(-1)
            return -((a**2 - 25) ** 2) - b**2 / 2, torch.stack([-4 * a * (a**2 - 25), -b], -1)

    model = regression()
    normal = normal_at(TwoModes(model, model.panel), torch.zeros(1, 2, dtype=torch.float64))
    assert (normal.bent, normal.is_at_mode) == (1, False)
    assert 2 * normal.metric.dense[0].norm() > 3.9


@pytest.fixture(scope="module")
def laplace_fit():
    return td.Fit.from_model(trained(helpers.moving_mix(helpers.sales(1))[0]), laplace=True)


@pytest.mark.slow
def test_collapsed_scales_do_not_narrow_the_intervals(laplace_fit):
    model = copy.deepcopy(laplace_fit.model)
    model.params["seasonality.scale"].assign(torch.tensor(1e-9))
    model.params["seasonality"].assign(torch.zeros(()))
    ours = td.Fit.from_model(model.float(), laplace=True, seed=1).result.draws
    theirs = td.fit(laplace_fit.model.rebuilt_on(model.panel), laplace_fit.panel, progress=False)
    assert ours["media"].dtype == torch.float32
    helpers.assert_same_posterior(ours, theirs.result.draws)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["laplace", "draws"])
def test_such_a_fit_saves_reports_and_refits(laplace_fit, kind, tmp_path):
    fit = laplace_fit
    if kind == "draws":
        fit = td.Fit.from_draws(
            fit.model, {k: x.flatten(0, 1) for k, x in fit.result.draws.items()}
        )
    fit.save(tmp_path / "fit")
    loaded = td.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(td.analysis.roi(loaded), td.analysis.roi(laplace_fit))
    assert status(loaded, "convergence") == {"pass" if kind == "laplace" else "warn"}
    assert loaded.to_arviz(log_likelihood=False).posterior["media"].size >= 3200
    assert loaded.refit(fit.panel).method == "hmc"


@pytest.mark.slow
def test_a_threshold_model_is_flagged_without_the_correction():
    model = helpers.threshold(helpers.brands(1, 40))[0]
    with pytest.warns(td.ConvergenceWarning, match="a normal does not describe"):
        td.Fit.from_model(model, laplace=True, correct=False)


@pytest.mark.slow
def test_laplace_runs_on_an_accelerator(accelerator):
    model = regression(Decayed)
    mean = exact(model, PULL)[0]
    draws = td.Fit.from_model(model.to(accelerator), laplace=True).result.draws["x.slopes"]
    assert draws.device.type == accelerator.type
    np.testing.assert_allclose(draws.mean((0, 1)).cpu(), mean, atol=0.01)


def test_laplace_refuses_what_it_cannot_do(monkeypatch):
    with pytest.raises(ValueError, match=r"penalty on 'features'.*td\.fit"):
        td.Fit.from_model(helpers.sparse(helpers.deals())[0], laplace=True)
    with pytest.raises(ValueError, match="needs laplace=True"):
        td.Fit.from_model(regression(), correct=True)
    monkeypatch.setattr("torchdemand.inference.trained.engine._MOST_DIMENSIONS", 1)
    with pytest.raises(ValueError, match=r"2 dimensions.*td\.fit"):
        td.Fit.from_model(regression(), laplace=True)


def normals(*shape):
    return torch.randn(*shape, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def test_only_several_chains_can_show_convergence():
    model, chains = regression(), normals(4, 500)
    fit = td.Fit.from_draws(model, {"x.slopes": chains})
    assert fit.diagnostics.converged
    assert fit.diagnostics.divergences is None
    assert fit.diagnostics.min_ess == pytest.approx(2000, rel=0.2)
    assert (fit.result.draws["noise"] == NOISE).all()
    assert not model.params["x.slopes"]().any()
    one = td.Fit.from_draws(model, {"x.slopes": chains.flatten(0, 1)})
    assert not one.diagnostics.converged
    assert status(one, "convergence") == {"warn"}
    apart = chains + torch.arange(4)[:, None, None]
    for given in (apart, apart.flatten(0, 1)):
        with pytest.warns(td.ConvergenceWarning, match="have not mixed"):
            assert status(td.Fit.from_draws(model, {"x.slopes": given}), "convergence") == {"fail"}


@pytest.mark.parametrize("guide", [AutoNormal, AutoDelta])
def test_a_guides_draws_are_taken_from_predictive(guide):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    model, panel = helpers.mix(helpers.sales(2, 30))
    samples = Predictive(model.pyro_model, guide=guide(model.pyro_model), num_samples=5)(panel)
    if guide is AutoDelta:
        fit = td.Fit.from_draws(model, samples)
        assert "point estimate" in fit.diagnostics.message
        assert td.analysis.roi(fit)["lower"].isna().tolist() == [True, True]
    else:
        with pytest.warns(td.DataWarning, match="5 draws are too few"):
            fit = td.Fit.from_draws(model, samples)
        assert torch.equal(fit.result.draws["media"].flatten(), samples["media"].flatten())
    assert {type(name) for name in fit.result.draws} == {str}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.pop("noise"), "lack the site.*'noise'"),
        (lambda x: x.update(media=x["media"][..., :1]), "'media' has shape"),
        (lambda x: x.update(noise=x["noise"][1:]), "of 60 draws.*'noise' has 1 chain.s. of 59"),
        (lambda x: x.update(noise=-x["noise"]), "'noise' has values that its prior rules out"),
        (lambda x: x.update(noise=x["noise"] / 0), "'noise' has values that are not finite"),
    ],
)
def test_bad_draws_are_refused(change, message):
    model = helpers.mix(helpers.sales(2, 30))[0]
    samples = {name: p().expand(60, *p.shape) for name, p in model.params.items()}
    change(samples)
    with pytest.raises(ValueError, match=message):
        td.Fit.from_draws(model, samples)


def test_a_store_baseline_that_nothing_has_set_is_flagged():
    model = helpers.moving_system(helpers.shelf(4))[0]
    samples = {name: p()[None] for name, p in model.params.items() if not p.fixed}
    with pytest.warns(td.DataWarning, match="'baseline' are at their starting values"):
        td.Fit.from_draws(model, samples)
    (scales := model.params["baseline.shared"]).assign(2 * scales())
    assert "starting values" not in td.Fit.from_draws(model, samples).diagnostics.message
