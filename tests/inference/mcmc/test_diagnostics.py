import arviz
import numpy as np
import pytest
import scipy.signal
import torch

from tests.helpers import brands, shelf, system, threshold
from torchdemand.inference.mcmc.convergence import judge, verdict
from torchdemand.inference.mcmc.diagnostics import rhat_and_ess


@pytest.mark.parametrize("memory", [-0.4, 0.0, 0.6, 0.97])
@pytest.mark.parametrize("length", [200, 501])
def test_rhat_and_ess_match_arviz(memory, length):
    x = scipy.signal.lfilter(
        [1], [1, -memory], np.random.default_rng(0).standard_normal((4, length))
    )
    chain = np.arange(4)[:, None]
    draws = np.stack([x, np.exp(x), x.round(), x + 0.5 * chain, x * (1 + chain)], -1)
    rhat, ess = rhat_and_ess(draws)
    np.testing.assert_allclose(
        rhat, [arviz.rhat(each) for each in np.moveaxis(draws, -1, 0)], rtol=1e-4
    )
    np.testing.assert_allclose(
        ess, [arviz.ess(each) for each in np.moveaxis(draws, -1, 0)], rtol=0.01
    )


def judged(changes, brands_count=22):
    """A threshold model in which every quantity has mixed well, but for some (R-hat, ESS)."""
    model, _ = threshold(brands(brands_count, 30))
    sizes = {name: len(param.entries) for name, param in model.params.items()}
    rhat = {name: torch.full((size,), 1.005) for name, size in sizes.items()}
    ess = {name: torch.full((size,), 500.0) for name, size in sizes.items()}
    for name, (count, *figures) in changes.items():
        rhat[name][:count], ess[name][:count] = figures
    return verdict(judge(model, rhat, ess, 400, 1.01), None, 100)


def test_a_quantity_that_never_moves_is_not_converged():
    (rhat,), (ess,) = rhat_and_ess(np.ones((4, 500, 1)))
    assert not judged({"season.week": (1, rhat, ess)}).converged


@pytest.mark.parametrize("name", ["price", "price.threshold", "lag", "season.amplitude"])
@pytest.mark.parametrize("figures", [(1.005, 390), (1.011, 500)])
def test_a_thousand_week_effects_cannot_outvote_one_quantity_of_another_block(name, figures):
    found = judged({name: (1, *figures)})
    assert not found.converged
    assert f"{name!r} has not mixed" in found.message


def test_one_percent_of_a_large_background_block_may_miss_a_little():
    assert judged({"season.week": (5, 1.02, 300)}).converged
    assert not judged({"season.week": (20, 1.02, 300)}).converged
    assert not judged({"season.week": (1, 1.06, 300)}).converged
    assert not judged({"season.week": (1, 1.02, 300)}, brands_count=6).converged


def test_no_elasticity_may_miss_however_many_there_are():
    model, _ = system(shelf(40, 20, 1))
    rhat = {name: torch.full((len(p.entries),), 1.005) for name, p in model.params.items()}
    ess = {name: torch.full_like(x, 500) for name, x in rhat.items()}
    ess["price.cross"][0] = 390
    assert judge(model, rhat, ess, 400, 1.01)[0][:2] == (pytest.approx(400 / 390), "price.cross")
