import numpy as np
import pyro
import pytest
import scipy.stats
import torch
from pyro.infer import MCMC

import torchdemand as td
from experiments.calibration import ranks, small_model, uniformity
from tests.helpers import assert_same_posterior, mean_and_error, mix, pyro_nuts, sales
from torchdemand.inference.hmc.leapfrog import reflect

P = td.priors
pytestmark = pytest.mark.filterwarnings("ignore:The carry-over")  # few lags keep these quick
SMALL = {"media": ["tv"], "lags": 3, "seasonality": 0, "saturation": "logistic"}


@pytest.mark.parametrize(
    ("regions", "arguments"),
    [
        pytest.param(1, {"saturation": "weibull"}, id="national"),
        pytest.param(3, {"signs": {"price": "+"}, "shared_noise": True}, id="regional, wrong sign"),
    ],
)
def test_hmc_agrees_with_pyro_nuts(regions, arguments):
    # Pyro's NUTS cannot enter the neck of a hierarchical funnel, so the spreads are kept off zero.
    spread = P.LogNormal(-3, 0.3, relative=True)
    priors = {"media.spread": spread, "controls.spread": spread} if regions > 1 else {}
    model, panel = mix(sales(regions, 50), priors=priors, **(SMALL | arguments))
    fit = td.fit(model, panel, progress=False)
    assert fit.diagnostics.converged
    ours = fit.result.draws
    assert_same_posterior(ours, pyro_nuts(model, panel, ours, 350))


@pytest.mark.parametrize("paper", [True, False])
def test_simulation_based_calibration(paper):
    result = uniformity(ranks(*small_model(2, 24, paper), runs=40, warmup=40, draws=6))
    assert result[["p_rank", "p_width"]].min().min() > 0.01 / (2 * len(result))
    # Quantities are correlated, so the error of their mean coverage is taken as that of four.
    assert result["coverage"].mean() == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 160))


def truncated_regression():
    """One signed coefficient and known noise, so that the posterior is a cut normal."""
    frame = sales(1, 40)
    frame["sales"] -= frame["sales"].mean()
    panel = td.Panel.from_frame(frame, time="week")
    noise = 3 * frame["sales"].std()
    control = td.modules.Controls(["price"], signs={"price": "+"}, prior=P.Normal(0, 1e5))
    model = td.Model(
        panel,
        td.modules.Gaussian("sales", noise=P.LogNormal(np.log(noise), 1e-4)),
        {"controls": control},
    )
    z = frame["price"] - frame["price"].mean()
    precision = (z**2).sum() / noise**2 + 1e-10
    mean, sd = (z * frame["sales"]).sum() / noise**2 / precision, precision**-0.5
    return model, panel, scipy.stats.truncnorm(-mean / sd, np.inf, mean, sd)


@pytest.mark.parametrize("options", [{}, {"collapse": False}, {"reflect": True}], ids=str)
def test_each_variant_matches_a_closed_form(options):
    model, panel, exact = truncated_regression()
    fit = td.fit(model, panel, progress=False, warmup=100, **options)
    draws = fit.draws("controls").to_numpy().reshape(16, -1)
    for values, expected in ((draws, exact.mean()), (draws**2, exact.moment(2))):
        mean, error = mean_and_error(values)
        assert abs(mean - expected) < 4 * error


def test_the_kernel_runs_under_pyros_mcmc():
    model, panel, exact = truncated_regression()
    pyro.set_rng_seed(0)
    run = MCMC(td.inference.HMC(model), num_samples=400, warmup_steps=60, disable_progbar=True)
    run.run(panel)
    draws = model.params["controls"].in_units(run.get_samples()["controls"])
    mean, error = mean_and_error(draws.T)
    assert abs(mean - exact.mean()) < 4 * error
    assert run.diagnostics()["divergences"] == {"chain 0": []}


class PricePower(td.modules.Term):
    """A term that is not linear in its parameter."""

    def setup(self, panel, target):
        self.exponent = td.Param(prior=P.Normal(0, 2))

    def forward(self, data):
        return (data["price"] / 5) ** self.exponent()[..., None, None]


def test_a_nonlinear_term_gives_one_posterior_with_and_without_the_collapse():
    model, panel = mix(sales(1, 50), controls=[], terms={"power": PricePower(["price"])}, **SMALL)
    collapsed, plain = (
        td.fit(model, panel, progress=False, collapse=c, warmup=150) for c in (True, False)
    )
    assert_same_posterior(collapsed.result.draws, plain.result.draws)
    assert collapsed.summary()["upper"]["power.exponent"] < 0


def test_reflection_folds_any_number_of_times():
    x, inf = torch.tensor([-0.2, 2.3, 3.3, -0.5, 0.5, -9.0]), torch.inf
    lower, upper = torch.tensor([0, 0, 0, 0, -inf, -inf]), torch.tensor([1, 1, 1, inf, 0, inf])
    folded, momentum = reflect(x, torch.ones(6), lower, upper)
    torch.testing.assert_close(folded, torch.tensor([0.2, 0.3, 0.7, 0.5, -0.5, -9.0]))
    assert momentum.tolist() == [-1, 1, -1, -1, -1, 1]
