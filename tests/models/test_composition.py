"""A user's terms, likelihoods and layers inside the ready models."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchdemand as td
from tests import helpers
from tests.helpers import quick, sales
from torchdemand.modules import Controls, Gaussian, Intercept, Neural, StudentTErrors, Term

M, P = td.modules, td.priors
L1 = {"penalty": td.penalties.L1(0.01)}
READY = {
    "mix": (helpers.mix, lambda: sales(2), "sales", {"log_target": True}),
    "system": (helpers.system, lambda: helpers.shelf(4, 40), "units", {}),
    "sparse": (helpers.sparse, lambda: helpers.deals(2, 2, 60), "units", L1),
    "threshold": (helpers.threshold, lambda: helpers.brands(2, 80), "units", {}),
}


class Slope(Term):
    def __init__(self, column, slope=None):
        super().__init__([column])
        self.slope = slope or td.Param(prior=P.Normal(0, 1))

    def forward(self, data):
        return self.slope()[..., None, None] * data[self.columns[0]]


@pytest.fixture(autouse=True)
def short_starts(monkeypatch):
    monkeypatch.setattr("torchdemand.inference.starts._SWEEPS", 10)


@pytest.mark.parametrize("build", [helpers.mix, helpers.moving_mix])
def test_a_term_that_cannot_be_compiled_is_named_with_the_operation(build):
    class Stepped(Slope):
        def forward(self, data):
            return super().forward(data) + 0 * super().forward(data).floor()

    model, panel = build(helpers.sales(1, 30), terms={"own": Stepped("print")})
    fit = quick(model, panel, "auto", warmup=2, draws=4, chains=2)
    assert "term 'own' needs torch for floor" in repr(fit)


@pytest.mark.parametrize("name", READY)
def test_a_ready_model_takes_a_term_and_names_it_as_the_cause_of_a_slower_engine(name, tmp_path):
    build, table, target, arguments = READY[name]
    frame = table()
    frame["heat"] = np.random.default_rng(0).normal(size=len(frame))
    frame[target] *= np.exp(0.5 * frame["heat"])
    built = build(frame, **arguments, terms={"own": Slope("heat")})
    short = {"max_steps": 300} if name == "sparse" else {"warmup": 10, "draws": 10, "chains": 2}
    quick(*built, "auto", **short).save(tmp_path)
    fit = td.load(tmp_path)
    assert fit.summary()["mean"]["own.slope"] == pytest.approx(0.5, abs=0.1)
    if name == "mix":  # which compiles the term
        assert "Passed over" not in repr(fit)
    else:
        assert "Passed over" in repr(fit) and "term 'own'" in repr(fit)
    predicted = fit.predict()
    inside = frame[target].between(predicted["lower"], predicted["upper"])
    assert 0.75 < inside.mean() < 1
    with pytest.raises(ValueError, match="which the model has"):
        build(frame, terms={next(iter(built[0].terms)): Slope("heat")})


@pytest.mark.parametrize("name", READY)
def test_a_ready_model_takes_a_likelihood_object(name):
    build, table, target, arguments = READY[name]
    errors = StudentTErrors(target, log=True, mask_zeros=True, freedom=P.Uniform(3, 3.1))
    model, panel = build(table(), **arguments, likelihood=errors)
    assert 3 < model.params["freedom"]() < 3.1 and model.loss(panel).isfinite()
    with pytest.raises(ValueError, match=f"explains 'price', but this model explains '{target}'"):
        build(table(), likelihood=Gaussian("price"))


def test_a_part_that_cannot_join_is_named_with_the_reason():
    with pytest.raises(ValueError, match="ErrorCorrection cannot join NegativeBinomial"):
        helpers.threshold(helpers.brands().round({"units": 0}), likelihood="negative_binomial")
    with pytest.raises(ValueError, match=r"'own' cannot join a VAR.*exogenous="):
        helpers.var(helpers.chain(), terms={"own": Slope("y3")})
    with pytest.raises(ValueError, match="Autoregression cannot join Gaussian"):
        helpers.var(helpers.chain(), series=["y0"], likelihood=Gaussian("y0"))
    with pytest.raises(ValueError, match="'shared_noise' cannot be set beside"):
        helpers.mix(sales(), likelihood=Gaussian("sales"), shared_noise=True)
    with pytest.raises(ValueError, match=r"needs a strength.*term 'own'"):
        quick(*helpers.sparse(helpers.deals(), terms={"own": Slope("price")}), "auto")


def test_a_var_term_in_a_plain_model_is_the_ready_model():
    strengths = {"fusion": 3.0, "sparsity": 2.0, "precision_fusion": 5, "precision_sparsity": 1}
    ready, panel = helpers.var(helpers.chain(), difference=["y1"], **strengths)
    vector = M.VectorGaussian(["y0", "y1", "y2"], difference=["y1"])
    own = td.Model(panel, vector, {"var": M.Autoregression(**strengths)})
    first, second = (td.fit(model, panel, progress=False) for model in (ready, own))
    assert "fusion 3, sparsity 2" in second.diagnostics.message
    for view in (td.analysis.forecast, td.analysis.effects, td.Fit.predict):
        pd.testing.assert_frame_equal(view(second), view(first))


class Shifted(M.Autoregression):
    def forward(self, data):
        return super().forward(data) + 5


def test_a_var_with_its_own_forward_is_fitted_and_forecast_by_it():
    plain, panel = helpers.var(helpers.chain(1, 200), fusion=0, sparsity=0, precision_sparsity=0)
    term = Shifted(fusion=0, sparsity=0)
    own = td.Model(panel, M.VectorGaussian(["y0", "y1", "y2"]), {"var": term})
    first, second = (td.analysis.forecast(td.fit(m, panel, progress=False)) for m in (plain, own))
    columns = ["mean", "lower", "upper"]
    np.testing.assert_allclose(second[columns], first[columns], atol=0.03 * first["upper"].max())


class Spread(Gaussian):
    def __init__(self, target, factor):
        super().__init__(target)
        self.factor = factor

    def spread(self):
        return super().spread() * self.factor()[..., None, None].exp()


def twin_columns():
    a, b = np.random.default_rng(0).normal(size=(2, 100))
    y = np.random.default_rng(1).normal(1 + 0.1 * a + 0.3 * b, 0.05)
    frame = pd.DataFrame({"week": range(100), "a": a, "b": b, "y": y})
    return frame, td.Panel.from_frame(frame, "week")


@pytest.mark.parametrize("how", ["argument", "assignment"])
def test_a_shared_parameter_stays_one_through_fits_saves_and_refits(how, tmp_path):
    frame, panel = twin_columns()
    first = Slope("a", td.Param(prior=P.Normal(0, 1)))
    second = Slope("b", first.slope if how == "argument" else None)
    second.slope = first.slope
    model = td.Model(panel, Gaussian("y"), {"intercept": Intercept(), "a": first, "b": second})
    quick(model, panel, "map").save(tmp_path)
    fit = td.load(tmp_path)
    assert (
        [*fit.model.params]
        == [*model.rebuilt_on(panel).params]
        == ["noise", "intercept", "a.slope"]
    )
    line = np.polynomial.Polynomial.fit(both := frame["a"] + frame["b"], frame["y"], 1)
    np.testing.assert_allclose(fit.predict()["mean"], line(both), atol=1e-3)


def test_a_likelihood_shares_a_parameter_and_a_layer_says_that_it_cannot():
    shared, panel = td.Param(prior=P.Normal(0, 1)), twin_columns()[1]
    model = td.Model(panel, Spread("y", shared), {"a": Slope("a", shared)})
    assert model.likelihood.factor is model.terms["a"].slope

    class Curve(M.Saturation):
        def __init__(self, rate):
            super().__init__()
            self.rate = rate

        def curve(self, x):
            return (x * self.rate().exp()).tanh()

    with pytest.warns(td.DataWarning, match="come from one td.Param"):
        helpers.mix(sales(), saturation=Curve(shared), terms={"own": Slope("price", shared)})


class Given(Term):
    def __init__(self, column, network):
        super().__init__([column])
        self.network = network

    def forward(self, data):
        out = self.network(data[self.columns[0]][..., None])
        return (out[0] if isinstance(out, tuple) else out)[..., 0]


@pytest.mark.parametrize(
    "network",
    [
        lambda: nn.Sequential(nn.Linear(1, 8), nn.GELU(), nn.Dropout(0.1), nn.Linear(8, 1)),
        lambda: nn.Sequential(nn.Linear(1, 4), nn.LayerNorm(4), nn.Linear(4, 1, bias=False)),
        lambda: nn.GRU(1, 1, batch_first=True),
    ],
    ids=["dropout", "norm", "recurrent"],
)
def test_torch_layers_given_as_arguments_fit_repeat_and_reload(network, tmp_path, monkeypatch):
    monkeypatch.setattr("torchdemand.inference.optimize.weights._MOST_STEPS", 150)
    frame, panel = twin_columns()
    torch.manual_seed(0)
    terms = {"intercept": Intercept(), "a": Controls(["a"]), "net": Given("b", network())}
    model = td.Model(panel, Gaussian("y"), terms)
    fit, again = (quick(model, panel, "auto", warmup=20, draws=20) for _ in range(2))
    assert "Passed over" not in repr(fit)
    assert (fit.predict()["mean"] - frame["y"]).std() < 0.4 * frame["y"].std()
    fit.save(tmp_path)
    for other in (again, td.load(tmp_path)):
        pd.testing.assert_frame_equal(other.predict(), fit.predict())
    torch.testing.assert_close(model.eval()(panel), fit.model(panel))


def test_a_network_takes_a_confounder_out_of_the_roi_and_keeps_gibbs_exact():
    rng = np.random.default_rng(0)
    heat = rng.normal(size=300)
    tv = (rng.random(300) < 0.6) * (1 + heat**2) * rng.lognormal(0, 0.3, 300)
    y = rng.normal(20 + 2 * heat**2 + tv, 0.2)
    frame = pd.DataFrame({"week": range(300), "heat": heat, "tv": tv, "sales": y})
    plain = {"media": ["tv"], "controls": [], "saturation": "none", "adstock": "none"}
    biased, fit = (
        quick(*helpers.mix(frame, **plain, terms=terms))
        for terms in ({}, {"net": Neural(["heat"])})
    )
    assert td.analysis.roi(biased)["mean"]["tv"] > 1.5
    assert td.analysis.roi(fit)["mean"]["tv"] == pytest.approx(1, abs=0.06)

    frame = helpers.shelf(4, 60).assign(heat=lambda t: rng.normal(size=len(t)))
    frame["units"] *= np.exp(frame["heat"].abs())
    built = helpers.system(frame, terms={"net": Neural(["heat"])})
    fit = quick(*built, "auto", warmup=20, draws=20)
    assert fit.method == "gibbs" and "Passed over" not in repr(fit)
    low, high = td.analysis.what_if(fit, {"heat": 0.5}), td.analysis.what_if(fit, {"heat": -1.5})
    assert (high / low).log().mean().item() == pytest.approx(1, abs=0.15)
