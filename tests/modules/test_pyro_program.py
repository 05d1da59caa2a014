"""Pyro's autoguides and `Predictive` on `model.pyro_model`."""

import io
import json
import warnings

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO, autoguide

import torchdemand as td
from tests import helpers
from torchdemand.analysis.draws import all_draws
from torchdemand.inference.result import Diagnostics, Result

DRAWS, HELD = 1000, 6


@pytest.fixture(autouse=True)
def fresh_pyro():
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def trained(kind, model, panel, steps=2):
    guide = kind(model.pyro_model)
    engine = SVI(model.pyro_model, guide, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
    assert np.isfinite([engine.step(panel) for _ in range(steps)]).all()
    return guide


def awkward_names():
    """Terms named as the attributes of a guide, and of any module."""
    panel = td.Panel.from_frame(helpers.sales(2, 30), "week", "region")
    terms = {name: td.modules.Intercept() for name in ("model", "plates")}
    return td.Model(panel, td.modules.Gaussian("sales"), terms), panel


MODELS = {
    "mix": lambda: helpers.moving_mix(helpers.sales(2, 30)),
    "demand": lambda: helpers.moving_system(helpers.shelf(4, 30)),
    "threshold": lambda: helpers.threshold(helpers.brands()),
    "awkward": awkward_names,
}


@pytest.mark.parametrize("kind", [autoguide.AutoDelta, autoguide.AutoNormal])
@pytest.mark.parametrize("name", MODELS)
def test_a_guide_moves_every_site_and_keeps_its_name(name, kind):
    model, panel = MODELS[name]()
    guide = trained(kind, model, panel, steps=1)
    before = {site: x.clone() for site, x in guide.median(panel).items()}
    SVI(model.pyro_model, guide, pyro.optim.Adam({}), Trace_ELBO()).step(panel)
    after, sites = guide.median(panel), [k for k, x in model.params.items() if not x.fixed]
    assert list(after) == sites
    assert [after[site].shape for site in sites] == [model.params[site].shape for site in sites]
    assert [site for site in sites if torch.equal(after[site], before[site])] == []
    torch.save(after, saved := io.BytesIO())
    assert json.dumps(list(torch.load(io.BytesIO(saved.getvalue())))) == json.dumps(sites)
    assert [f"{site} {site!r}" for site in after] == [f"{site} {site!r}" for site in sites]


def test_a_guide_reaches_the_model_through_its_sites():
    model, panel = helpers.mix(helpers.sales(2, 30))
    guide = trained(autoguide.AutoDelta, model, panel)
    point = guide.median(panel)
    with model.using(point):
        assert Trace_ELBO().loss(model.pyro_model, guide, panel) == pytest.approx(
            model.loss(panel).item()
        )
    drawn = Predictive(model.pyro_model, guide=guide, num_samples=2)(panel)
    assert {type(site) for site in drawn} == {str}
    assert torch.equal(drawn["media"][1], point["media"])
    again = autoguide.AutoDelta(model.pyro_model)
    pyro.clear_param_store()
    again(panel)
    again.load_state_dict(guide.state_dict())
    assert torch.equal(again.median(panel)["media"], point["media"])


def test_names_are_plain_wherever_pyro_can_store_them():
    model, panel = helpers.mix(helpers.sales(2, 30))
    joint = trained(autoguide.AutoMultivariateNormal, model, panel)
    assert json.dumps(list(joint.median())) == json.dumps(list(model.params))
    assert {type(site) for site in poutine.trace(model.pyro_model).get_trace(panel).nodes} == {str}
    part = autoguide.AutoNormal(poutine.block(model.pyro_model, expose=["media"]))
    part(panel)
    assert part.locs.media.shape == model.params["media"].shape


def _counts(frame):
    return frame.assign(sales=(frame["sales"] / 2000).round())


def _mix(**arguments):
    return lambda frame: helpers.moving_mix(frame, **arguments)


CASES = {
    "moving mix": (lambda: helpers.sales(2, 40), _mix()),
    "student": (lambda: helpers.sales(2, 40), _mix(likelihood="student_t")),
    "counts": (lambda: _counts(helpers.sales(2, 40)), _mix(likelihood="negative_binomial")),
    "stores": (lambda: helpers.shelf(4, 36), helpers.moving_system),
    "correlated": (lambda: helpers.shelf(4, 36), lambda x: helpers.system(x, covariance="full")),
    "lagged": (helpers.brands, helpers.threshold),
    "var": (helpers.chain, lambda x: helpers.var(x, difference=["y0"], sparsity=0.1, fusion=0.1)),
}


def posterior(name):
    """A fit with made-up draws around a point, the draws, and the later rows."""
    make, build = CASES[name]
    frame = make()
    later = frame["week"].isin(np.unique(frame["week"])[-HELD:])
    model, panel = build(frame[~later])
    if name == "var":
        helpers.quick(model, panel, "proximal")
    if name == "lagged":
        model.params["lag"].assign(torch.full_like(model.params["lag"](), 0.6))
    if name == "correlated":
        model.params["covariance"].assign(0.03 * torch.eye(4) + 0.07)
    draws = {}
    for site, param in model.params.items():
        jitter = 0.02 * (not param.fixed) * torch.randn(DRAWS, *param.shape)
        draws[site] = param.domain.constrain(param.raw.detach() + jitter)
    result = Result({k: x[None] for k, x in draws.items()}, Diagnostics(True, "", 0))
    return td.Fit(model, model.panel, result, {"method": "hmc"}), draws, frame[later]


def by_row(fit, rows, samples, site="observed_in_units", parallel=True):
    panel = fit.panel.align(rows)
    drawn = Predictive(fit.model.pyro_model, samples, parallel=parallel)(panel)[site]
    drawn = drawn[:, 0] if drawn.dim() == 4 else drawn
    return drawn[:, panel.row_series.copy(), panel.row_period.copy()].numpy()


def assert_matches(drawn, table):
    """Both sides are Monte Carlo estimates, each row's within 5 standard errors of the other."""
    noise = np.sqrt(1 / len(drawn) + 1 / DRAWS)
    known = table["mean"].notna().to_numpy()
    assert known.any()
    assert np.isnan(drawn[:, ~known]).all()
    drawn, table = drawn[:, known], table[known]
    assert (np.abs(drawn.mean(0) - table["mean"]) < 5 * noise * drawn.std(0)).all()
    for column, share in {"lower": 0.1, "upper": 0.9}.items():
        limit, error = table[column].to_numpy(), 5 * noise * 0.3
        assert ((drawn < limit).mean(0) < share + error).all()
        assert ((drawn <= limit).mean(0) > share - error).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
@pytest.mark.parametrize("name", CASES)
def test_predictive_draws_what_predict_describes(name):
    fit, samples, later = posterior(name)
    for rows in (fit.panel.to_frame(), later.drop(columns=fit.model.targets)):
        assert_matches(by_row(fit, rows, samples), fit.predict(rows, level=0.8))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
@pytest.mark.parametrize("name", ["moving mix", "lagged"])
def test_draws_one_by_one_agree_and_ignore_the_rows_own_target(name):
    fit, samples, later = posterior(name)
    target, few = fit.model.targets[0], {site: x[:100] for site, x in samples.items()}
    drawn = by_row(fit, later.assign(**{target: 9 * later[target]}), few, parallel=False)
    assert_matches(drawn, fit.predict(later, level=0.8))


@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
def test_the_draws_are_joint():
    fit, samples, later = posterior("correlated")
    drawn = Predictive(fit.model.pyro_model, samples, parallel=True)(fit.panel)
    with fit.model.using(samples):
        errors = (drawn["observed"] - fit.model(fit.panel)).transpose(0, 1).flatten(1)
    # The first store's items are correlated by 0.7, and the stores are not.
    expected = torch.block_diag(*[0.3 * torch.eye(4) + 0.7] * 2).to(errors)
    torch.testing.assert_close(errors.corrcoef(), expected, atol=0.03, rtol=0)
    torch.testing.assert_close(drawn["observed"].exp(), drawn["observed_in_units"])
    fit, samples, later = posterior("lagged")
    # Under one value of the parameters, only the noise links a period to the next.
    samples = {site: fit.model.params[site]().detach().expand_as(x) for site, x in samples.items()}
    paths = by_row(fit, later[later["brand"] == later["brand"].iloc[0]], samples, "observed")
    slope = np.polyfit(paths[:, -2], paths[:, -1], 1)[0]
    assert slope == pytest.approx(0.6, abs=4 * 0.8 / DRAWS**0.5)


@pytest.mark.slow
def test_a_prior_predictive_has_the_prior_on_roi_and_the_baselines_own():
    model, panel = helpers.moving_mix(helpers.sales(2, 30))
    drawn = Predictive(model.pyro_model, num_samples=DRAWS, parallel=True)(panel)
    prior = td.fit(model, panel, "prior", progress=False)
    values = all_draws(prior).values
    helpers.assert_same_law({"media": drawn["media"]}, {"media": values["media"]})
    table = prior.predict(level=0.8)
    rows = drawn["observed_in_units"][:, panel.row_series.copy(), panel.row_period.copy()].numpy()
    for column, share in {"lower": 0.1, "upper": 0.9}.items():
        # Limits stop at zero, so there a quantile lies inside a step of the distribution.
        limit, tolerance = table[column].to_numpy(), 5 * 0.3 * (2 / DRAWS) ** 0.5
        assert (rows.clip(0) < limit).mean(0).max() < share + tolerance
        assert (rows.clip(0) <= limit).mean(0).min() > share - tolerance


def test_cells_without_inputs_are_missing():
    frame = helpers.sales(2, 30)
    model, panel = helpers.mix(frame)
    rows = panel.align(frame.assign(price=frame["price"].mask(frame.index == 3)).drop(index=7))
    with warnings.catch_warnings(action="ignore"):
        drawn = Predictive(model.pyro_model, num_samples=2)(rows)["observed_in_units"]
    missing = drawn[:, panel.row_series.copy(), panel.row_period.copy()].isnan()
    assert missing.nonzero().tolist() == [[0, 3], [0, 7], [1, 3], [1, 7]]


def test_giving_only_some_parameters_warns_of_the_baseline():
    model, panel = helpers.moving_mix(helpers.sales(2, 30))
    some = {"noise": model.params["noise"]().detach()[None]}
    with pytest.warns(td.DataWarning, match="so the moving baseline is too"):
        Predictive(model.pyro_model, some)(panel)


def test_svi_trains_a_network_only_once_it_is_registered():
    class Network(td.modules.Term):
        def __init__(self):
            super().__init__()
            self.columns, self.layer = ["price"], torch.nn.Linear(1, 1)

        def prepare(self, panel):
            return {"price": panel["price"]}

        def forward(self, data):
            return self.layer(data["price"][..., None])[..., 0]

    panel = td.Panel.from_frame(helpers.sales(1, 30), "week")
    model = td.Model(panel, td.modules.Gaussian("sales"), {"network": Network()})
    layer = model.terms["network"].layer
    start = layer.weight.clone()
    guide = trained(autoguide.AutoNormal, model, panel)
    assert torch.equal(layer.weight, start)

    def program(panel):
        pyro.module("network", layer)
        model.pyro_model(panel)

    SVI(program, guide, pyro.optim.Adam({}), Trace_ELBO()).step(panel)
    assert not torch.equal(layer.weight, start)
