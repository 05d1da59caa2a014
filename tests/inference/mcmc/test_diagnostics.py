import arviz
import numpy as np
import pytest
import scipy.signal

from torchdemand.inference.mcmc.diagnostics import rhat_and_ess
from torchdemand.inference.mcmc.sampling import Stopping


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


def test_a_quantity_that_never_moves_is_not_converged():
    assert Stopping().shortfall(*rhat_and_ess(np.ones((4, 500, 1)))) > 1


def test_one_percent_may_miss_only_among_very_many_quantities():
    def converged(count, worst):
        return (
            Stopping().shortfall(np.r_[worst, np.full(count - 1, 1.005)], np.full(count, 500.0))
            <= 1
        )

    assert [converged(1000, 1.02), converged(1001, 1.02), converged(1001, 1.06)] == [
        False,
        True,
        False,
    ]
