import pytest
import torch

import torchdemand as td
from tests.helpers import mix, moving_mix, sales
from torchdemand.core.threads import one_thread
from torchdemand.inference.best_target import best_target
from torchdemand.inference.hmc.laplace import find_mode, laplace_metric, marginal_mode
from torchdemand.inference.hmc.leapfrog import State, leapfrog

P = td.priors


class Hyperbolic(td.modules.Adstock):
    def __init__(self):
        super().__init__()
        self.rate = td.Param(prior=P.Gamma(2.0, 1.0))

    def weight(self, lag):
        return 1 / (1 + self.rate() * lag)


COMPILED = [
    {},
    {"adstock": "delayed", "saturation": "hill", "normalize": False},
    {"adstock": {"tv": "weibull"}, "saturation": "logistic", "lags": 5},
    {"adstock": Hyperbolic(), "trend": True},
    {"adstock": "none", "saturation": "none"},
    {"saturation": {"tv": "hill"}, "adstock_first": False},
    {"priors": {"controls": P.Horseshoe(), "decay": P.Uniform(0.1, 0.8)}},
]


@pytest.mark.parametrize("arguments", COMPILED)
@pytest.mark.parametrize("regions", [1, 12])
def test_a_compiled_trajectory_is_the_one_that_torch_takes(arguments, regions):
    target = best_target(*mix(sales(regions, 40), **arguments))
    program, target.program = target.program, None
    torch.manual_seed(0)
    mode = find_mode(target, 10)
    metric = laplace_metric(target, mode)
    noise, momentum = torch.randn(2, 3, target.dimension, dtype=torch.float64)
    state, step = State.at(target, mode + 0.1 * noise), 0.05 * torch.rand(3, 1).double()
    end, final = leapfrog(target, metric, state, momentum, step, 4)
    found = program.leapfrog(metric, state.x, state.grad, momentum, step, 4)
    torch.testing.assert_close(found, (*end, final))


@pytest.mark.parametrize("likelihood", ["student_t", "negative_binomial"])
def test_a_model_with_nothing_to_collapse_is_compiled_whole(likelihood):
    frame = sales(3, 30)
    frame["sales"] = (frame["sales"] / 1000).round()
    target = best_target(*mix(frame, likelihood=likelihood))
    torch.manual_seed(0)
    x = marginal_mode(target, 5) + 0.1 * torch.randn(3, target.dimension, dtype=torch.float64)
    found = target.value_and_grad(x)
    assert target.program is not None and target.rescaled
    torch.testing.assert_close(found, target.torch_value_and_grad(x))


@pytest.mark.parametrize("build", [mix, moving_mix])
def test_a_divergence_leaves_nothing_in_the_workspace(build):
    target = best_target(*build(sales()))
    before = target.value_and_grad(x := target.start() + 0.1)
    for wild in (torch.nan, 1e300, -1e4):
        target.value_and_grad(x + wild)
        torch.testing.assert_close(target.value_and_grad(x), before, rtol=0, atol=0)


def test_a_collapsed_posterior_stays_compiled_in_new_coordinates():
    class Doubled(td.modules.Controls):
        def by_series(self):
            return 2 * super().by_series()

    target = best_target(*mix(sales(), controls=[], terms={"twice": Doubled(["price"])}))
    x = marginal_mode(target, 5)
    assert target.rescaled and target.program is not None
    torch.testing.assert_close(target.value_and_grad(x), target.torch_value_and_grad(x))


def test_the_draws_do_not_depend_on_the_number_of_threads(two_threads):
    def draws():
        return td.fit(*mix(sales()), progress=False, warmup=30, draws=20).draws()

    with pytest.warns(td.ConvergenceWarning):
        with one_thread():
            alone = draws()
        assert draws().equals(alone)
