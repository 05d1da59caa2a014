import numpy as np
import pytest
import torch
from scipy import stats

import torchdemand as td
from torchdemand.core.param import substitute
from torchdemand.inference.fixed_priors import FixedPriors

P = td.priors
UNIT = 4.0
# A prior in the user's units, any sign, and the same law in SciPy.
LAWS = [
    (P.Normal(1, 2), 0, stats.norm(1, 2)),
    (P.Normal(-3, 2), 1, stats.truncnorm(1.5, np.inf, -3, 2)),
    (P.Normal(40, 2), -1, stats.truncnorm(-np.inf, -20, 40, 2)),
    (P.HalfNormal(2), 0, stats.halfnorm(0, 2)),
    (P.HalfNormal(2), 1, stats.halfnorm(0, 2)),
    (P.HalfNormal(2), -1, stats.truncnorm(-np.inf, 0, 0, 2)),
    (P.HalfCauchy(2), 0, stats.halfcauchy(0, 2)),
    (P.StudentT(4, 1, 2), 0, stats.t(4, 1, 2)),
    (P.LogNormal(0.5, 0.7), 0, stats.lognorm(0.7, scale=np.exp(0.5))),
    (P.Gamma(2, 3), 0, stats.gamma(2, scale=1 / 3)),
    (P.InverseGamma(2, 3), 0, stats.invgamma(2, scale=3)),
    (P.RootInverseGamma(2, 3), 0, stats.gengamma(2, -2, scale=3**0.5)),
    (P.Beta(2, 3), 0, stats.beta(2, 3)),
    (P.LogitNormal(0.5, 2), 0, stats.johnsonsb(-0.25, 0.5)),
    (P.Uniform(1, 3), 0, stats.uniform(1, 2)),
]


@pytest.mark.parametrize(("prior", "sign", "law"), LAWS)
def test_density_and_draws_match_scipy_in_the_users_units(prior, sign, law):
    param = td.Param(prior=prior, signs=sign, unit=UNIT)
    torch.manual_seed(0)
    draws = param.distribution().sample((2000,))
    assert stats.kstest(param.in_units(draws), law.cdf).pvalue > 1e-3
    np.testing.assert_allclose(
        param.log_prior(draws) - np.log(UNIT), law.logpdf(draws * UNIT), atol=1e-7
    )


@pytest.mark.parametrize("unit", [1.0, UNIT])
def test_closed_forms_equal_the_general_density(unit):
    params = [td.Param(prior=prior, signs=sign, unit=unit) for prior, sign, _ in LAWS]
    covered = list(FixedPriors(params, (0, 0), params[0].unit).covered)
    assert len(covered) >= 7
    for param in covered:
        x = torch.linspace(-3, 3, 7, dtype=torch.float64, requires_grad=True)
        general = param.log_prior(param.domain.constrain(x)) + param.domain.log_jacobian(x)
        value, grad = FixedPriors([param], (0, 0), param.unit).value_and_grad(x[:, None])
        torch.testing.assert_close(value - value[0], general - general[0])
        torch.testing.assert_close(grad[:, 0], torch.autograd.grad(general.sum(), x)[0])


def test_the_signed_hierarchy_keeps_its_normaliser():
    prior = P.Hierarchical(P.Normal(0, 1), P.HalfNormal(1))
    param = td.Param({"series": ["a", "b"], "k": ["x"]}, prior=prior, signs=1)
    value = torch.tensor([[0.1], [2.0]], dtype=torch.float64)
    with substitute(
        {param.prior.mean: value.new_tensor([0.3]), param.prior.spread: value.new_tensor([1.5])}
    ):
        assert param.log_prior(value) == pytest.approx(
            stats.truncnorm(-0.2, np.inf, 0.3, 1.5).logpdf(value).sum()
        )


@pytest.mark.parametrize(
    "make",
    [
        lambda: P.Normal(0, 0),
        lambda: P.Gamma(-1, 1),
        lambda: P.Normal(np.nan, 1),
        lambda: P.Uniform(2, 1),
    ],
)
def test_bad_arguments_are_refused(make):
    with pytest.raises(ValueError, match=r"must be|needs"):
        make()
