"""Geweke's test: alternating a sweep with fresh data must leave the parameters at their prior."""

import warnings

import numpy as np
import pandas as pd
import pyro
import pytest
import scipy.stats
import torch
from linearmodels.system import SUR

import torchdemand as td
from tests.helpers import (
    assert_same_law,
    assert_same_posterior,
    mean_and_error,
    mix,
    pyro_nuts,
    sales,
    shelf,
    system,
    tree_of,
)
from torchdemand.core.param import substitute
from torchdemand.inference.gibbs.demand import equations as equations_module
from torchdemand.inference.gibbs.demand import solvers
from torchdemand.inference.gibbs.demand.correlated import CorrelatedSystemBlock
from torchdemand.inference.gibbs.demand.equations import Equations
from torchdemand.inference.gibbs.demand.horseshoe.block import HorseshoeBlock
from torchdemand.inference.gibbs.plan import blocks_for
from torchdemand.inference.prior import prior_draws

P = td.priors
CHAINS, SWEEPS = 800, 12
# Four levels with the products: uneven branches, one-product groups, and "x" under two parents.
PRODUCTS = pd.DataFrame(
    {
        "product": [f"p{i}" for i in range(1, 6)],
        "a": list("AAAAB"),
        "b": list("xxxyx"),
        "c": ["u", "u", "v", None, "u"],
    }
)


def observe(block, model, batch):
    """Simulate a target for each chain, and hand it to the block."""
    equations, predictor = block.equations, model(batch)
    noise = torch.randn(
        CHAINS, len(equations.item), equations.columns.shape[1], dtype=torch.float64
    )
    correlated = isinstance(block, CorrelatedSystemBlock)
    errors = (
        torch.linalg.cholesky(block.covariance()) @ noise
        if correlated
        else block.noise()[..., None] * noise
    )
    target = errors.clone().unflatten(-1, (equations.slots, -1))
    target[:, equations.of_series, equations.slot] += predictor
    target = target.flatten(2) * equations.observed
    if correlated:
        rows = equations.observed.any(0)
        block.target, block.errors = target[..., rows], errors[..., rows]
    else:
        columns = torch.cat(
            [equations.columns[..., :-1].expand(CHAINS, -1, -1, -1), target[..., None]], -1
        )
        shared = equations.all_prices.mT.flatten(0, 1)[None]
        rotated = equations_module._rotate(
            shared if equations.complete else equations.prices(slice(None)), columns
        )
        equations.__dict__["rotated"] = equations_module.Rotated(*rotated)
    return target.unflatten(-1, (equations.slots, -1))[:, equations.of_series, equations.slot]


LAYOUTS = {
    "wide": (4, 1, [], {}),
    "tall": (8, 2, [], {}),
    "wide with gaps": (4, 1, [1, 6], {}),
    "tall with gaps": (8, 2, [1, 6, *range(72, 80)], {"seasonality": 1, "period": 5}),
    "by store": (6, 2, [1, *range(54, 60)], {"by_group": True}),
    "correlated": (8, 2, [1, 6, 17], {"covariance": "full"}),
}
CASES = [
    *(("hierarchical_ridge", layout) for layout in LAYOUTS),
    *(("hierarchical_horseshoe", layout) for layout in ("wide", "tall with gaps", "by store")),
    ("hierarchical_horseshoe, two levels", "wide"),
    ("hierarchical_horseshoe, two levels", "tall"),
    ("hierarchical_horseshoe, one level", "tall"),
    ("hierarchical_horseshoe, fixed scale", "wide with gaps"),
    ("hierarchical_horseshoe, not compiled", "wide"),
    ("hierarchical_lasso", "tall"),
    ("ridge", "wide"),
    ("lasso", "wide with gaps"),
    ("horseshoe", "tall"),
    ("horseshoe", "correlated"),
    ("normal", "wide"),
]


@pytest.mark.parametrize(("name", "layout"), CASES)
def test_geweke(monkeypatch, name, layout):
    for home in ("model", "training_checks"):
        monkeypatch.setattr(f"torchdemand.modules.{home}.check_length", lambda *_: None)
    weeks, stores, absent, arguments = LAYOUTS[layout]
    name, _, variant = name.partition(", ")
    if variant == "not compiled":
        monkeypatch.setattr("torchdemand.inference.gibbs.demand.horseshoe.block.enabled", bool)
    levels = {"one level": ["a"], "two levels": ["a", "b"]}.get(variant, ["a", "b", "c"])
    tree = td.ProductTree.from_frame(PRODUCTS, "product", levels)
    # Half-Cauchy scales multiply down a tree past what float64 can solve, so some are lighter.
    scale = P.LogNormal(-0.5, 0.5) if name == "hierarchical_horseshoe" else None
    scale = 0.6 if variant == "fixed scale" else scale
    kind = getattr(P, name.title().replace("_", ""))
    prior = (
        kind(tree, scale)
        if name.startswith("hier")
        else kind(0.3, 0.5)
        if name == "normal"
        else kind()
    )
    noise = {} if "covariance" in arguments else {"noise": P.RootInverseGamma(3, 2)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.DataWarning)
        frame = shelf(5, weeks, stores, design="sparse").drop(absent)
        frame["other"], frame["feature"] = np.random.default_rng(0).standard_normal((2, len(frame)))
        model, panel = system(
            frame, prior, tree=tree, controls=["feature", "other"], priors=noise, **arguments
        )
    torch.manual_seed(0)
    params, batch, blocks = model.params, model.prepare(panel), blocks_for(model, panel, CHAINS, 0)

    def run(sweeps):
        state = {
            params[key]: value for key, value in prior_draws(model, CHAINS, auxiliary=True).items()
        }
        start = dict(state)
        with substitute(state), torch.no_grad():
            target = observe(blocks[0], model, batch)
            for sweep in range(sweeps):
                target = observe(blocks[0], model, batch) if sweep else target
                for block in blocks:
                    block.update(state, adapting=False)
            fit = model.likelihood.log_density(model(batch), target, batch.observed).sum((1, 2))
        assert not sweeps or all((state[p] != start[p]).any() for p in state)
        masks = {
            key: params["price.cross"].entries if key == "price.cross.local" else p.entries
            for key, p in params.items()
        }
        return {key: state[p].reshape(CHAINS, -1)[:, masks[key]] for key, p in params.items()} | {
            "log-likelihood": fit
        }

    assert_same_law(run(SWEEPS), run(0))


@pytest.mark.parametrize(("weeks", "absent"), [(12, []), (12, [3]), (30, []), (30, [3])])
@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
def test_the_gaussian_forms_agree_with_the_dense_posterior(weeks, absent):
    model, panel = system(shelf(14, weeks, 1).drop(absent), "ridge")
    equations, count = Equations(model, model.prepare(panel), "price"), 3000
    mask = model.params["price.cross"].mask
    residual = equations.rotated.columns[..., -1].expand(count, -1, -1)
    x, y = equations.prices(slice(1))[0][:, 1:], equations.columns[0, :, -1]
    covariance = torch.linalg.inv(x.T @ x / 0.2**2 + torch.eye(13) / 0.7**2)
    torch.manual_seed(0)
    densities = []
    for kind in (solvers.Spectral, solvers.Wide, solvers.Tall):
        solver = kind(equations)
        solver.set_local(mask.double())
        factor = solver.factor(
            *(torch.full((count, 14), value, dtype=torch.float64) for value in (0.7, 0.2))
        )
        densities.append(
            (
                factor.log_det[0],
                solver.quadratic_form(factor, residual)[0],
                solver.inner_products(factor, equations.rotated.columns)[0],
            )
        )
        draws = solver.draw(factor, residual)[:, 0, 1:] - covariance @ x.T @ y / 0.2**2
        white = torch.linalg.solve_triangular(
            torch.linalg.cholesky(covariance), draws.T, upper=False
        )
        assert white.mean(1).abs().max() < 4.5 / count**0.5
        assert (white.cov() - torch.eye(13)).abs().max() < 4.5 * (2 / count) ** 0.5
        torch.testing.assert_close(densities[-1], densities[0])


def test_gibbs_agrees_with_pyro_nuts():
    scale = P.LogNormal(-0.5, 0.3)  # keeps Pyro's NUTS out of the funnel
    frame = shelf(3, 30, 1, categories=1)
    prior = P.HierarchicalRidge(tree_of(frame, ["subcategory"]), scale)
    model, panel = system(frame, prior, controls=[], own_prior=P.Normal(-2, 1))
    ours = td.fit(model, panel, progress=False, warmup=100).result.draws
    theirs = pyro_nuts(model, panel, ours, 400)
    read = (
        {k: v.reshape(*v.shape[:2], -1)[..., model.params[k].entries] for k, v in draws.items()}
        for draws in (ours, theirs)
    )
    assert_same_posterior(*read)


def test_flat_priors_and_a_full_covariance_give_the_sur_estimate():
    frame, rng = shelf(3, 300, 1, categories=1), np.random.default_rng(0)
    frame["other"] = rng.standard_normal(len(frame))
    frame["units"] *= np.exp(np.tile(0.4 * rng.standard_normal(300), 3))
    flat = P.Normal(0, 1e3, relative=True)
    priors = {"controls": flat, "intercept": flat, "covariance": P.InverseWishart(3, 1e-6)}
    model, panel = system(
        frame, flat, own_prior=flat, controls=["feature", "other"], covariance="full", priors=priors
    )
    draws = td.fit(model, panel, progress=False, draws=1000, warmup=50).draws()
    wide = frame.pivot(index="week", columns="product")
    shared = np.log(wide["price"]).assign(one=1.0)
    formulas = {
        p: (
            np.log(wide["units"][p]),
            shared.assign(feature=wide["feature"][p], other=wide["other"][p]),
        )
        for p in wide["price"]
    }
    sur, ols = (SUR(formulas).fit(method=method, iterate=True) for method in ("gls", "ols"))
    assert ((sur.params - ols.params) / sur.std_errors).abs().max() > 1
    for key, estimate in sur.params.items():
        item, name = key.split("_")
        if name != "one":
            row = (
                f"price.own[{item}]"
                if name == item
                else f"price.cross[{item}, {name}]"
                if name in formulas
                else f"controls[{item}, {name}]"
            )
            mean, error = mean_and_error(draws[row].to_numpy().reshape(4, -1))
            # The posterior mean and feasible GLS differ by a term of order 1/n.
            assert abs(mean - estimate) < 4 * error + 0.03 * sur.std_errors[key]


def test_the_correlated_density_integrates_out_missing_cells():
    with pytest.warns(td.DataWarning):
        model, panel = system(shelf(3, 20, 1, categories=1).drop([4, 25]), covariance="full")
    covariance = torch.tensor(
        [[1.0, 0.5, 0.2], [0.5, 2.0, -0.4], [0.2, -0.4, 1.5]], dtype=torch.float64
    )
    param, batch = model.params["covariance"], model.prepare(panel)
    param.assign(covariance)
    errors = (batch.target - model(panel)).detach()
    exact = sum(
        scipy.stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(e[seen])
        for e, seen in zip(errors.T, batch.observed.T, strict=True)
    )
    assert model.log_likelihood(panel).sum().item() == pytest.approx(exact)
    assert param.log_prior(covariance).item() == pytest.approx(
        scipy.stats.invwishart(5, param.prior.scale.numpy()).logpdf(covariance)
    )
    lower, raw = tuple(torch.tril_indices(3, 3)), param.raw.detach()
    jacobian = torch.autograd.functional.jacobian(
        lambda x: param.domain.constrain(raw.index_put(lower, x))[lower], raw[lower]
    )
    torch.testing.assert_close(param.domain.log_jacobian(raw).sum(), jacobian.logdet())


@pytest.mark.parametrize(
    "prior",
    [P.Horseshoe(P.LogNormal(-3, 0.5)), P.HierarchicalRidge(scale=P.LogNormal(-3, 0.5))],
    ids=["horseshoe", "tree"],
)
@pytest.mark.filterwarnings("ignore:The carry-over")
def test_shrinkage_priors_work_in_a_marketing_mix_under_gibbs(prior):
    small = {
        "media": ["tv"],
        "controls": ["price", "print"],
        "lags": 3,
        "seasonality": 0,
        "saturation": "none",
    }
    model, panel = mix(sales(1, 50), priors={"controls": prior}, **small)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.ConvergenceWarning)
        gibbs, hmc = (
            td.fit(model, panel, method, progress=False, chains=16, warmup=100, draws=150)
            for method in ("gibbs", "hmc")
        )
    assert_same_posterior(gibbs.result.draws, hmc.result.draws)


def test_gibbs_runs_under_pyros_mcmc():
    model, panel = system(shelf(3, 60, 1, categories=1), "ridge", controls=[])
    pyro.set_rng_seed(0)
    run = pyro.infer.MCMC(
        td.inference.Gibbs(model), num_samples=200, warmup_steps=30, disable_progbar=True
    )
    run.run(panel)
    ours = td.fit(model, panel, progress=False, warmup=50).result.draws
    theirs = run.get_samples(group_by_chain=True)
    assert_same_posterior(*({"price.own": draws["price.own"]} for draws in (ours, theirs)))


@pytest.mark.parametrize("local", [None, P.HalfCauchy(0.1), P.LogNormal(0, 0.1)], ids=str)
def test_a_replaced_prior_on_the_local_scales_is_not_taken_for_a_horseshoe(local):
    priors = {} if local is None else {"price.cross.local": local}
    model, panel = system(shelf(4, 30), "horseshoe", priors=priors)
    assert isinstance(blocks_for(model, panel, 2, 0)[0], HorseshoeBlock) == (local is None)
