"""The passes over minibatches, against dense normal algebra and numerical integration."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch

import torchdemand as td
from tests import helpers
from torchdemand.core.param import substitute
from torchdemand.inference.progress import Progress
from torchdemand.inference.stores.engine import Passes, _starting_values
from torchdemand.modules.baseline.stores.stand_ins import NOISE, Errors

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")


def stores(daily):
    frame = td.simulate.retailer("shocks", stores=2, items=4, weeks=30).frame.iloc[5:]
    if daily:
        first = frame["week"].min()
        frame = frame.assign(week=first + (frame["week"] - first) / 7)
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    return td.DemandSystem(panel, "units", "price", ["feature"], prior="tree")


def lone_counts():
    return helpers.whole_store(helpers.slow_shelf(10, 38))[0]


MODELS = {"weeks": lambda: stores(False), "days": lambda: stores(True), "counts": lone_counts}


def dense_covariance(model):
    """Of all observed cells at a noise of one, from the definition of the process."""
    term, batch = model.terms["baseline"], model.prepare(model.panel)
    data, seen = batch.terms["baseline"], batch.observed
    cells, step = term._kept(data, seen), data["position"]
    own = term.own_scales()
    shared = cells.periods.shared(*term.shared_scales(), cells.depth)[:, step][:, :, step]
    alone = (cells.periods.own(own) + own.offset**2)[step][:, step]
    price, white = own.slope * cells.price[:, step], term.white(data).expand(seen.shape)
    blocks = [alone + x[:, None] * x + w.diag() for x, w in zip(price, white, strict=True)]
    same = term.cluster[:, None] == term.cluster
    total = torch.block_diag(*blocks)
    total += (same[:, None, :, None] * shared[term.cluster][:, :, None]).reshape(total.shape)
    return total[seen.flatten()][:, seen.flatten()]


@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_the_density_is_that_of_the_dense_covariance(name):
    model = MODELS[name]()
    term, batch = model.terms["baseline"], model.prepare(model.panel)
    noise = term.noise().expand(batch.target.shape)[batch.observed]
    residual = term.to_explain(batch.terms["baseline"], batch.target) - model.without_baseline(
        batch
    )
    covariance = dense_covariance(model) * noise * noise[:, None]
    expected = scipy.stats.multivariate_normal(cov=covariance).logpdf(residual[batch.observed])
    assert float(model.log_likelihood(batch).sum()) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_the_draws_have_the_exact_normal_posterior(name, monkeypatch):
    """The log posterior is quadratic in all coefficients, so autograd gives its mean and spread."""
    monkeypatch.setattr("torchdemand.modules.baseline.stores.gathering._MINIBATCH", 100)
    model = MODELS[name]().eval()
    passes = Passes(model, model.panel, _starting_values(model))
    passes.run(2, Progress())
    hierarchy = passes.hierarchy
    hierarchy.solve(passes.evidence(learning=False)[0], 0)
    params = [node.param for node in hierarchy.nodes]
    held = _starting_values(model) | hierarchy.values
    held |= {param: param.domain.constrain(raw) for param, raw in passes.tuning.raws.items()}

    def density(x):
        pieces = zip(params, x.split([p.shape.numel() for p in params]), strict=True)
        with substitute(held | {p: piece.reshape(p.shape) for p, piece in pieces}):
            return model.log_likelihood(model.panel).sum() + sum(p.log_prior(p()) for p in params)

    with torch.enable_grad():
        x = torch.zeros(
            sum(p.shape.numel() for p in params), dtype=torch.float64, requires_grad=True
        )
        (slope,) = torch.autograd.grad(density(x), x, create_graph=True)
        eye = torch.eye(len(x), dtype=x.dtype)
        covariance = -torch.stack(
            [torch.autograd.grad(slope, x, e, True)[0] for e in eye]
        ).inverse()
    count, generator = 4000, torch.Generator().manual_seed(0)
    found = hierarchy.draws(lambda *s: torch.randn(*s, generator=generator, dtype=x.dtype), count)
    draws, spread = torch.cat([found[p].flatten(1) for p in params], 1), covariance.diag().sqrt()
    assert ((draws.mean(0) - covariance @ slope) / spread * count**0.5).abs().max() < 4.5
    assert ((draws.std(0) / spread - 1) * (2 * count) ** 0.5).abs().max() < 4.5


@pytest.mark.parametrize("name", ["weeks", "days"])
@torch.no_grad()
def test_the_scales_slopes_are_those_of_the_density(name):
    model = MODELS[name]().eval()
    term, batch = model.terms["baseline"], model.prepare(model.panel)
    tuning = term.tuning(batch.terms["baseline"], batch)
    noise = model.likelihood.noise
    noise.raw.copy_(tuning.raws[noise])
    (part,) = tuning.minibatches()
    nothing = torch.zeros(4, len(part.steps.position), 0, dtype=torch.float64)
    part.learn(model.without_baseline(batch)[part.series], nothing, nothing.sum((1, 2)))
    places = [(term.shared, i) for i in range(7)] + [(noise, slice(None))]
    places += [(term.persistence, 0), (term.persistence, 1), *((term.own, i) for i in range(6))]
    expected = []
    for param, at in places:
        sides = []
        for change in (1e-5, -2e-5):
            param.raw[at] += change
            sides.append(float(model.log_likelihood(batch).sum()))
        param.raw[at] += 1e-5
        expected.append((sides[0] - sides[1]) / 2e-5)
    np.testing.assert_allclose(tuning._scores[0][0].sum(0), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("count", [0, 1, 7])
def test_a_stand_in_gives_a_counts_posterior(count):
    likelihood = td.modules.NegativeBinomial("units").double()
    target = torch.tensor([[count]], dtype=torch.float64)
    errors = Errors(likelihood, target, target >= 0, target < 0)
    mean, spread = 0 * target, 0 * target + 0.5  # the prior
    with torch.no_grad():
        for _ in range(30):
            shift, weight, _ = errors.stand_ins(mean, spread, errors.at_nodes(mean, spread))
            precision = weight / NOISE**2
            mean, spread = (target + shift) * precision / (precision + 4), (precision + 4) ** -0.5
        shape = float(likelihood.concentration())
    grid = np.linspace(-4, 4, 2001)
    weights = scipy.stats.nbinom.pmf(count, shape, shape / (shape + np.exp(grid))) * np.exp(
        -2 * grid**2
    )
    exact = np.average(grid, weights=weights)
    assert float(mean) == pytest.approx(exact, abs=0.005)
    assert float(spread) == pytest.approx(
        np.average((grid - exact) ** 2, weights=weights) ** 0.5, rel=0.02
    )


def test_a_large_panels_paths_are_those_of_a_small_one(monkeypatch):
    fits = []
    for cells in (10**9, 0):
        monkeypatch.setattr("torchdemand.modules.baseline.stores.term._LARGE", cells)
        monkeypatch.setattr("torchdemand.modules.baseline.stores.gathering._MINIBATCH", 300)
        fits.append(td.fit(*helpers.whole_store(), progress=False, draws=1000).forecast(7))
    for column, tolerance in {"mean": 0.03, "upper": 0.35}.items():
        np.testing.assert_allclose(fits[0][column], fits[1][column], rtol=tolerance)


def test_a_model_of_another_form_is_refused_or_sampled():
    model, panel = helpers.whole_store(own_prior=td.priors.Horseshoe())
    with pytest.raises(ValueError, match="prior of term 'price' is not a ridge"):
        td.fit(model, panel, "variational", progress=False)
    with pytest.raises(ValueError, match="no StoreBaseline"):
        td.fit(*helpers.mix(helpers.sales(1, 30)), "variational", progress=False)


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_a_script_that_was_written_for_the_sampler_still_runs(method):
    fit = td.fit(*helpers.whole_store(), method, progress=False, chains=2, warmup=10, draws=30)
    assert (fit.method, len(fit.draws())) == ("variational", 30)
    assert "'chains', 'warmup' had no effect" in fit.diagnostics.message
