"""Likelihoods that define only a distribution, against SciPy's closed forms."""

import numpy as np
import pandas as pd
import pyro
import pytest
import scipy.stats
import torch
from torch import distributions

import torchdemand as td
from tests import helpers
from torchdemand import analysis
from torchdemand.modules import Controls, Gaussian, Intercept, Likelihood, NegativeBinomial
from torchdemand.modules.likelihoods.sampling import as_draws
from torchdemand.priors import LogNormal

SHAPE, GATE = 9.0, 0.3


class Bare:
    """Hides all of a distribution but `log_prob` and `sample`."""

    def __init__(self, law):
        self.log_prob, self.sample = law.log_prob, law.sample


class Shaped(Likelihood):
    def __init__(self, target):
        super().__init__(target)
        self.shape = td.Param(prior=LogNormal(np.log(SHAPE), 2.0))

    def k(self):
        return self.shape()[..., None, None]


class Gamma(Shaped):
    log = True

    def distribution(self, predictor):
        return distributions.Gamma(self.k(), self.k() / predictor.exp())


class BareGamma(Gamma):
    def distribution(self, predictor):
        return Bare(super().distribution(predictor))


class LinearGamma(Shaped):
    def distribution(self, predictor):
        return Bare(distributions.Gamma(self.k(), self.k() / predictor.clamp_min(1e-3)))


class Weibull(Shaped):
    def distribution(self, predictor):
        return Bare(distributions.Weibull(predictor.exp(), self.k()))


class Poisson(Likelihood):
    def distribution(self, predictor):
        return distributions.Poisson(predictor.exp())


class Inflated(Likelihood):
    def distribution(self, predictor):
        gate = predictor.new_tensor(GATE)
        return Bare(pyro.distributions.ZeroInflatedPoisson(predictor.exp(), gate=gate))


class InflatedCounts(NegativeBinomial):
    distribution = Inflated.distribution


class GammaErrors(Gaussian):
    def distribution(self, predictor):
        shape = SHAPE + 0 * self.spread()
        return distributions.Gamma(shape, shape / predictor.clamp_min(1e-3))


class LaplaceErrors(Gaussian):
    def __init__(self, target):
        super().__init__(target, log=True)

    def distribution(self, predictor):
        return distributions.Laplace(predictor, 0.2 + 0 * self.spread())


class Shares(Shaped):
    def distribution(self, predictor):
        return distributions.Beta(self.k() * predictor.sigmoid(), self.k() * (-predictor).sigmoid())


class InflatedPoisson:
    def __init__(self, rate):
        self.law = scipy.stats.poisson(rate)

    def mean(self):
        return (1 - GATE) * self.law.mean()

    def ppf(self, p):
        return self.law.ppf(max(p - GATE, 0) / (1 - GATE)).clip(0)


def scaled_gamma(x, size):
    return scipy.stats.gamma(SHAPE, scale=size * x / SHAPE)


LAWS = {
    Gamma: lambda x, _: scaled_gamma(np.exp(x), 1),
    BareGamma: lambda x, _: scaled_gamma(np.exp(x), 1),
    LinearGamma: scaled_gamma,
    GammaErrors: scaled_gamma,
    Weibull: lambda x, _: scipy.stats.weibull_min(SHAPE, scale=np.exp(x)),
    LaplaceErrors: lambda x, _: scipy.stats.loglaplace(5, scale=np.exp(x)),
    Poisson: lambda x, _: scipy.stats.poisson(np.exp(x)),
    Inflated: lambda x, _: InflatedPoisson(np.exp(x)),
    InflatedCounts: lambda x, _: InflatedPoisson(np.exp(x)),
    Shares: lambda x, _: scipy.stats.beta(SHAPE / (1 + np.exp(-x)), SHAPE / (1 + np.exp(x))),
}
COUNTS = (Poisson, Inflated, InflatedCounts)


def table(kind=Gamma, weeks=60):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"week": np.tile(np.arange(weeks), 2), "store": np.repeat([0, 1], weeks)})
    frame["x"] = rng.normal(size=len(frame))
    mean = np.exp(0.2 * frame["x"]) * np.where(frame["store"], 60, 15)
    y = rng.poisson(mean) if kind in COUNTS else rng.gamma(SHAPE, mean / SHAPE)
    return frame.assign(y=y / (y + 60) if kind is Shares else y)


def regression(kind, frame=None):
    panel = td.Panel.from_frame(table(kind) if frame is None else frame, "week", "store")
    model = td.Model(panel, kind("y"), {"intercept": Intercept(), "x": Controls(["x"])})
    model.params["x"].assign(torch.full(model.params["x"].shape, 0.15))
    return model


def reference(model):
    size = model.panel.array("y").mean(1, keepdims=True)
    return LAWS[type(model.likelihood)](model(model.panel).detach().numpy(), size)


@pytest.mark.slow
@pytest.mark.parametrize("kind", LAWS)
def test_means_and_intervals_match_closed_forms(kind):
    model = regression(kind)
    before, law = torch.get_rng_state(), reference(model)
    rows = td.Fit.from_model(model).predict()
    assert torch.equal(torch.get_rng_state(), before)
    # With 65,536 samples, a mean's standard error is at most 0.3%, and a quantile's 0.6%.
    np.testing.assert_allclose(rows["mean"], law.mean().ravel(), rtol=0.012)
    for column, p in {"lower": 0.05, "median": 0.5, "upper": 0.95}.items():
        close = {"atol": 1} if kind in COUNTS else {"rtol": 0.024}
        np.testing.assert_allclose(rows[column], law.ppf(p).ravel(), **close)
        assert (rows[column] % 1 == 0).all() == (kind in COUNTS)
    assert rows["mean"].mean() == pytest.approx(model.panel.array("y").mean(), rel=0.35)


@pytest.mark.parametrize("kind", [BareGamma, Weibull, Inflated, LinearGamma, LaplaceErrors])
def test_a_sampled_mean_has_the_right_slope(kind):
    model = regression(kind)
    predictor = model(model.panel).detach().requires_grad_()
    with torch.inference_mode():
        model.likelihood.expected(predictor)
    (slope,) = torch.autograd.grad(model.likelihood.expected(predictor).sum(), predictor)
    exact = reference(model).mean() / (predictor.detach().numpy() if kind is LinearGamma else 1)
    np.testing.assert_allclose(slope, exact, rtol=0.02)


def test_random_probabilities_get_one_independent_sample_each():
    model = regression(Gamma)
    predictor, law = model(model.panel).detach(), reference(model)
    with as_draws():
        first, second = (
            law.cdf(model.likelihood.quantile(predictor, torch.full((20, 1, 1), p)))
            for p in (0.2, 0.3)
        )
    assert scipy.stats.kstest(first.ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 4 / first.size**0.5


def test_totals_have_the_spread_of_a_sum_of_gammas():
    model = regression(Gamma)
    fit, plan = td.Fit.from_model(model), pd.DataFrame({"x": [0.0]})
    mean = fit.forecast(8, plan=plan).groupby("store")["mean"].first().to_numpy()
    total = fit.forecast(8, plan=plan, sum_periods=True)
    law = scipy.stats.gamma(8 * SHAPE, scale=mean / SHAPE)
    for column, p in {"lower": 0.05, "upper": 0.95}.items():
        assert abs(law.cdf(total[column]) - p).max() < 4 * (0.05 * 0.95 / 1000) ** 0.5


@pytest.mark.parametrize("kind", [Gamma, Weibull, GammaErrors])
def test_masked_cells_leave_the_density_and_its_gradients_alone(kind):
    frame = table()
    frame.loc[[0, 7, 119], "y"] = np.nan
    with pytest.warns(td.DataWarning, match="blank"):
        model = regression(kind, frame)
    model.loss(model.panel).backward()
    assert all(x.grad.isfinite().all() for x in model.parameters())
    y = model.panel.array("y")
    size = np.nanmean(y, 1, keepdims=True)
    exact = LAWS[kind](model(model.panel).detach().numpy(), size).logpdf(y)
    slope = model.likelihood.log_slope(model.prepare(model.panel).target)
    found = (model.log_likelihood(model.panel) - slope).detach().numpy()
    np.testing.assert_allclose(found[~np.isnan(y)], exact[~np.isnan(y)], rtol=1e-6)
    site = pyro.poutine.trace(model.likelihood.observe).get_trace
    batch = model.prepare(model.panel)
    in_pyro = site(model(batch), batch.target, batch.observed).log_prob_sum()
    torch.testing.assert_close(in_pyro, model.log_likelihood(batch).sum())


def test_parameters_may_be_declared_by_series_in_setup():
    class BySeries(Likelihood):
        def setup(self, panel):
            super().setup(panel)
            self.shape = td.Param({"series": panel.series}, prior=LogNormal(2.0, 1.0))

        def distribution(self, predictor):
            shape = self.shape()[..., None]
            return Bare(distributions.Gamma(shape, shape / predictor.exp()))

    model = regression(BySeries)
    model.likelihood.shape.assign(shape := torch.tensor([3.0, 50.0]))
    mean, shape = model(model.panel).exp().detach().numpy(), shape[:, None].numpy()
    exact = scipy.stats.gamma(shape, scale=mean / shape).ppf(0.95)
    np.testing.assert_allclose(td.Fit.from_model(model).predict()["upper"], exact.ravel(), 0.02)


def test_mistakes_are_named():
    class Unlogged(LinearGamma):
        log = True

    class Unscaled(Likelihood):
        def distribution(self, predictor):
            return distributions.Poisson(predictor)

    class Unprepared(Gamma):
        def setup(self, panel):
            pass

    class Clashing(Gamma):
        def __init__(self, target):
            super().__init__(target)
            self.scale = td.Param()

    class Masking(Gamma):
        mask_zeros = True

    with pytest.raises(NotImplementedError, match="defines no distribution"):
        regression(Likelihood)
    with pytest.raises(ValueError, match=r"super\(\).setup"):
        regression(Unprepared)
    with pytest.raises(ValueError, match="Rename your parameter"):
        regression(Clashing)
    for kind in (Unlogged, Unscaled):
        with pytest.raises(ValueError, match=r"must be predictor\.exp"):
            regression(kind)
    zero = table().assign(y=lambda x: x["y"].mask(x.index == 3, 0))
    for kind in (Gamma, BareGamma, GammaErrors):
        with pytest.raises(td.DataError, match="cannot give in 1 row"):
            regression(kind, zero)
    with pytest.raises(td.DataError, match="cannot give in 120 row"):
        regression(Poisson, table())
    with pytest.warns(td.DataWarning, match="1 row.* zero"):
        regression(Masking, zero)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
@pytest.mark.filterwarnings("ignore::torchdemand.errors.ConvergenceWarning")
@pytest.mark.parametrize(("kind", "baseline"), [(Weibull, "fixed"), (BareGamma, "moving")])
def test_every_analysis_takes_it(kind, baseline, tmp_path):
    frame = helpers.sales(2, 40).drop(index=5)
    model, panel = helpers.mix(frame, likelihood=kind("sales"), baseline=baseline)
    fit = helpers.quick(model, panel, "auto", warmup=30, draws=10, chains=2)
    rows = fit.predict()
    assert (rows["mean"] / frame["sales"]).median() == pytest.approx(1, abs=0.1)
    tables = (
        fit.forecast(3, by="chain"),
        analysis.roi(fit),
        analysis.elasticities(fit, price="price"),
    )
    for each in (rows, *tables):
        assert len(each) and (each["lower"] < each["upper"]).all()
    analysis.optimize_budget(fit, periods=2)
    fit.save(tmp_path)
    assert td.load(tmp_path).predict().equals(rows)
    td.testing.check_model(model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
@pytest.mark.parametrize(
    "kind",
    [
        Gamma,
        Gaussian,
        NegativeBinomial,
        td.modules.CorrelatedGaussian,
        td.modules.LeastSquares,
        td.modules.StudentTErrors,
    ],
)
def test_the_loss_compiles_whole_and_works_under_torch_func(kind):
    frame = table(Poisson).drop(index=[3, 70])
    panel = td.Panel.from_frame(frame, "week", item="store")
    model = td.Model(panel, kind("y"), {"intercept": Intercept()})
    batch, predictor = model.prepare(panel), model(panel).detach().requires_grad_()

    def loss(x):
        given = x, batch.target, batch.observed
        return model.likelihood.loss(*given) + model.likelihood.log_density(*given).square().sum()

    (gradient,) = torch.autograd.grad(exact := loss(predictor), predictor)
    torch.compiler.reset()
    torch.testing.assert_close(
        torch.compile(loss, fullgraph=True, backend="eager")(predictor), exact
    )
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(loss))(predictor[None])[0], gradient)
    slope = torch.func.jvp(loss, (predictor,), (torch.ones_like(predictor),))[1]
    torch.testing.assert_close(slope, gradient.sum())
