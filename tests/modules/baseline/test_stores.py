"""The store baseline against a dense multivariate normal that is written out from its formula."""

import numpy as np
import pytest
import scipy.stats
import torch

import torchdemand as td
from tests import helpers
from torchdemand.analysis.draws import Draws
from torchdemand.inference.gibbs.demand.equations import Equations
from torchdemand.modules.baseline.stores.censoring import ceilings, stand_ins

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
WEEKS = 30


def small(stores=3, seed=0, **arguments):
    """A model with gaps and a late start, at random parameters, with a year of six weeks."""
    frame = helpers.shelf(4, WEEKS, stores, seed=seed).drop([0, 1, 2, 17, 44, 45, 100])
    model, panel = helpers.moving_system(frame, period=6, **arguments)
    torch.manual_seed(seed)
    with torch.no_grad():
        for param in model.params.values():
            param.raw.add_(0.3 * torch.randn_like(param.raw))
    return model, panel


def dense(model, batch):
    """The covariance of all cells, and the part of it that is the likelihood's own noise."""
    term, data = model.terms["baseline"], batch.terms["baseline"]
    periods, own, time = term.periods(data["position"]), term.own_scales(), np.arange(WEEKS)
    walk = np.minimum.outer(time, time) / term.per_year
    lag = np.abs(time[:, None] - time)
    smooth, sharp, trend = periods.fixed[1:].numpy()
    waves, own = periods.waves.numpy(), type(own)(*map(float, own))
    scales, persistence = (each.numpy() for each in term.shared_scales())
    cluster, seen = term.cluster.numpy(), batch.observed.numpy()
    noise = model.likelihood.spread().detach().numpy()[:, 0]

    count = len(cluster)
    covariance = np.zeros((count, WEEKS, count, WEEKS))
    for first in range(count):
        together = cluster == cluster[first]
        depth = (data["cut"].numpy() * seen)[together].sum(0) / seen[together].sum(0).clip(1)
        parts = [walk, persistence**lag, smooth, sharp, trend, np.eye(WEEKS), np.diag(depth**2)]
        shared = np.tensordot(scales[cluster[first]] ** 2, parts, 1)
        covariance[first, :, together] = shared
        price = data["price"][first].numpy()
        covariance[first, :, first] += (
            own.level**2 * walk
            + own.passing**2 * own.persistence**lag
            + own.smooth**2 * waves @ waves.T
            + own.offset**2
            + own.slope**2 * np.outer(price, price)
            + (1 + own.small**2 * float(term.smallness[first])) * np.eye(WEEKS)
        )
        covariance[first] *= noise[first] ** 2
    return covariance.reshape(count * WEEKS, -1), np.repeat(noise**2, WEEKS)


def residuals(model, batch):
    return (
        (batch.target - model.without_baseline(batch) - model.terms["baseline"].offset)
        .detach()
        .numpy()
    )


LAYOUTS = [(3, 0, {}), (2, 1, {}), (1, 2, {}), (2, 3, {"by_group": True})]


@pytest.mark.parametrize("scales", ["held", "trained", "trained in chunks"])
@pytest.mark.parametrize(("stores", "seed", "arguments"), LAYOUTS)
def test_the_likelihood_is_a_multivariate_normal(stores, seed, arguments, scales, monkeypatch):
    model, panel = small(stores, seed, **arguments)
    model.terms["baseline"].requires_grad_(scales != "held")
    if scales == "trained in chunks":
        monkeypatch.setattr("torchdemand.modules.baseline.stores.dense._NUMBERS", 1)
    batch = model.prepare(panel)
    seen, term = batch.observed.numpy().ravel(), model.terms["baseline"]
    covariance = dense(model, batch)[0][np.ix_(seen, seen)]
    expected = scipy.stats.multivariate_normal(cov=covariance).logpdf(
        residuals(model, batch).ravel()[seen]
    )
    cells = term.log_likelihood(
        batch.terms["baseline"], model.without_baseline(batch), batch.target, batch.observed
    )
    assert cells.sum().item() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("numbers", [1, 10**9])
def test_the_scales_gradient_is_that_of_the_filters_density(numbers, monkeypatch):
    monkeypatch.setattr("torchdemand.modules.baseline.stores.dense._NUMBERS", numbers)
    model, panel = small()
    model.loss(panel).backward()
    for name in ("shared", "by_item", "persistence", "own"):
        raw, ends = model.params[f"baseline.{name}"].raw, []
        direction = torch.randn_like(raw)
        with torch.no_grad():  # so that the filter computes the density
            for step in (1e-5, -2e-5, 1e-5):
                raw += step * direction
                ends.append(model.loss(panel).item())
        slope = (ends[0] - ends[1]) / 2e-5
        assert (raw.grad * direction).sum().item() == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(("stores", "seed", "arguments"), LAYOUTS)
def test_the_samplers_rows_keep_the_generalised_sum_of_squares(stores, seed, arguments):
    model, panel = small(stores, seed, **arguments)
    batch = model.prepare(panel)
    seen = batch.observed.numpy().ravel()
    residual = residuals(model, batch).ravel()[seen]
    expected = residual @ np.linalg.solve(dense(model, batch)[0][np.ix_(seen, seen)], residual)

    with torch.no_grad():
        equations = Equations(model, batch, "price")
        prices, columns = equations._independent(slice(0, len(equations.columns)))
        prior, others = equations.substitution, [param() for param in equations.params]
        cross = (equations.system.cross() - prior.centre()) / prior.reach
        fitted = (
            prices @ cross[..., None]
            + columns[..., :-1] @ equations.gather(others, 1)[0, ..., None]
        )
        errors = (columns[..., -1] - fitted[..., 0]) / model.likelihood.noise().reshape(-1, 1)
    assert errors.square().sum().item() == pytest.approx(expected, rel=1e-6)


def test_drawn_paths_have_the_conditional_mean_and_variance():
    model, panel = small()
    batch, count = model.prepare(panel), 4000
    seen, (covariance, noise) = batch.observed.numpy().ravel(), dense(model, batch)
    of_path = covariance - np.diag(noise)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], of_path[seen]).T
    mean = gain @ residuals(model, batch).ravel()[seen]
    variance = np.diag(of_path - gain @ of_path[seen])

    point = Draws(model, {name: param().detach()[None] for name, param in model.params.items()})
    draws, term = point.repeated(count).completed(panel), model.terms["baseline"]
    paths = draws.map(lambda _: term(batch.terms["baseline"]) - term.offset, 1).reshape(count, -1)
    assert (np.abs(paths.mean(0) - mean) < 4.5 * np.sqrt(variance / count)).all()
    assert (np.abs(paths.var(0) / variance - 1) < 4.5 * np.sqrt(2 / count)).all()


def test_stand_ins_match_the_censored_likelihoods_slope_and_curvature():
    margin = torch.linspace(-3, 3, 13, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(torch.special.log_ndtr(margin).sum(), margin, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), margin)
    place, weight, _ = stand_ins(margin.detach())
    torch.testing.assert_close(weight, -curvature)
    torch.testing.assert_close(weight * (place - margin), slope)


@pytest.mark.parametrize("mean", [0.5, 2, 5, 30, 300])
def test_plain_counts_have_no_ceiling_and_capped_ones_do(mean):
    counts = np.random.default_rng(0).poisson(mean, (300, 156)).astype(float)
    assert np.isinf(ceilings(counts)).all()
    if mean >= 30:
        assert (ceilings(counts.clip(0, mean)) == mean).all()


def test_it_refuses_errors_that_it_cannot_integrate():
    panel = small()[1]
    terms = {"baseline": td.modules.StoreBaseline("price")}
    with pytest.raises(ValueError, match="MovingBaseline takes any likelihood"):
        td.Model(panel, td.modules.StudentTErrors("units"), terms)
