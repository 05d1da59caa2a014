"""The samplers' steps on an accelerator: replayed, compiled, and seldom waited for."""

import pytest
import torch

import torchdemand as td
from tests import helpers
from tests.accelerator import Usage
from torchdemand.core.component import copy_of
from torchdemand.core.replay import step
from torchdemand.core.runtime import first_order, unvalidated
from torchdemand.inference.best_target import best_target
from torchdemand.inference.gibbs.kernel import Gibbs
from torchdemand.inference.hmc.hamiltonian import Hamiltonian, laplace_draws
from torchdemand.inference.hmc.metric import Metric
from torchdemand.inference.rescaling import Rescaling
from torchdemand.inference.target import Target


@pytest.fixture(autouse=True)
def as_in_a_fit(monkeypatch):
    monkeypatch.setattr(step, "RECORD_AFTER", 1)
    torch.manual_seed(0)
    with torch.no_grad(), first_order(), unvalidated():
        yield


@pytest.fixture
def graphs(monkeypatch, accelerator):
    """Those that `torch.compile` captures, at the fifth call of a step."""
    captured = []
    monkeypatch.setattr(step, "COMPILE_AFTER", 5)
    monkeypatch.setitem(step.BACKENDS, accelerator.type, lambda x, _: captured.append(x) or x)
    return captured


@pytest.mark.filterwarnings("ignore:Masked or filled")
@pytest.mark.parametrize("build", [helpers.mix, helpers.moving_mix])
def test_a_gradient_is_replayed_and_compiles_whole(accelerator, graphs, build):
    # With gaps, and too long for the CPU to factor at once.
    model, panel = build(helpers.sales(2, 70).drop([5, 90]), media=["tv"])
    on_cpu, target = best_target(model, panel), best_target(copy_of(model).to(accelerator), panel)

    def run():
        x = on_cpu.start() + 0.3 * torch.randn(2, on_cpu.dimension)
        there = x.to(accelerator)
        with Usage() as usage:
            ours = target.value_and_grad(there)
        torch.testing.assert_close([each.cpu() for each in ours], on_cpu.torch_value_and_grad(x))
        return usage

    plain, _, _, replayed = (run() for _ in range(4))
    assert replayed.calls.total() < 0.8 * plain.calls.total()
    assert not replayed.reads + replayed.uploads
    x = target.start().expand(2, -1)
    torch.testing.assert_close(target.value_and_grad(x), target.torch_value_and_grad(x))
    assert len(graphs) == 1


@pytest.mark.parametrize("build", [helpers.mix, helpers.moving_mix])
def test_float32_has_the_posterior_of_float64(accelerator, build):
    model, panel = build(helpers.sales(3, 60))
    exact = best_target(model, panel)
    x = laplace_draws(exact, 50, rescale=False)[0]
    coarse = best_target(copy_of(model).to(accelerator, torch.float32), panel)
    error = coarse.value_and_grad(x.to(accelerator, torch.float32))[0].cpu() - exact.log_density(x)
    # A mean moves by at most this many standard deviations: the error of 10,000 independent draws.
    assert error.std() < 0.01


def test_a_replay_follows_the_held_values_and_the_coordinates(accelerator):
    model, panel = helpers.mix(helpers.sales(1, 20), media=["tv"], seasonality=0)
    noise = model.to(accelerator).params["noise"]
    target = Target(model, panel, held={"noise": noise.start[None]})
    for factor in range(1, 6):
        target.held[noise], x = factor * noise.start[None], target.start()
        torch.testing.assert_close(target.value_and_grad(x), target.torch_value_and_grad(x))
    assert [each.obstacle for each in target.replayer.steps.values()] == [None]
    param = model.params["controls"]
    x = target.rescale(x, Rescaling(param, 5 + 0 * param.start, 1 + 0 * param.start))
    torch.testing.assert_close(target.value_and_grad(x), target.torch_value_and_grad(x))


SWEEPS = {
    "system": lambda: helpers.moving_system(helpers.shelf(4, 30), controls=[]),
    "horseshoe": lambda: helpers.system(helpers.shelf(12, 10, 1), td.priors.Horseshoe()),
    "correlated": lambda: helpers.system(helpers.shelf(4, 20, 1), covariance="full"),
    "threshold": lambda: helpers.threshold(helpers.brands(3, 60)),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_is_replayed(accelerator, graphs, name):
    model, panel = SWEEPS[name]()
    kernel = Gibbs(model.to(accelerator), 2)
    kernel.start(panel, 1)
    kernel.advance()
    steps = kernel.replayed.replayer.steps.values()
    while not any(each.calls == 3 for each in steps):
        kernel.advance()
    if len(steps) == 2:  # they take turns
        kernel.advance()
    with Usage() as usage:
        kernel.advance()
    assert not usage.reads + usage.uploads
    assert usage.calls["randn"] == 1
    if name == "horseshoe":  # it compiles whole; the benchmark tries the larger ones
        while not graphs and max(each.calls for each in steps) < 5:
            kernel.advance()
        assert len(graphs) == 1
    assert not any(each.obstacle for each in steps)


def test_replayed_sweeps_keep_the_posterior(accelerator):
    def draws(device):
        model, panel = helpers.system(helpers.shelf(4, 30, 1), td.priors.Ridge())
        fit = helpers.quick(model, panel, "gibbs", warmup=20, draws=40, chains=32, device=device)
        drawn, params = fit.result.draws, model.params
        return {
            k: x.cpu().reshape(32, 40, -1)[..., params[k].entries.cpu()] for k, x in drawn.items()
        }

    helpers.assert_same_posterior(draws(accelerator), draws("cpu"))


class Narrow:
    """A normal target that needs steps far shorter than the first."""

    dimension, reach, bounded, program, held = 5, 1.0, False, None, {}

    def value_and_grad(self, x):
        return -8 * x.square().sum(-1), -16 * x


def test_warm_up_tunes_the_step_with_few_waits(accelerator):
    x = torch.randn(16, 5, dtype=torch.float64, device=accelerator) / 4
    metric = Metric(x.new_ones(5).diag(), x.new_ones(0))
    chains = Hamiltonian(Narrow(), x, 0 * x[:1], metric, 100)
    chains._refits = set()
    with Usage() as usage:
        for _ in range(100):
            chains.advance()
    assert usage.reads.total() <= 10
    accepted = torch.stack([chains.advance()["acceptance"] for _ in range(20)]).mean()
    assert abs(accepted - 0.85) < 0.06
