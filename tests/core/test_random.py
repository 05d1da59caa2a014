"""Seeded work and the other threads of its process leave each other's random numbers alone."""

import random as python_random
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from torch import distributions, nn
from torch.nn import functional
from torch.utils._python_dispatch import _get_current_dispatch_mode
from torch.utils.checkpoint import checkpoint

import torchdemand as td
from tests import helpers, test_contracts
from tests.test_contracts import short_runs  # noqa: F401
from torchdemand.core import random
from torchdemand.core.replay.step import Replayer
from torchdemand.core.runtime import seeded

CPU = torch.device("cpu")


@contextmanager
def another_thread(*, reseeds=False):
    """A thread draws throughout the block, and must get the numbers that it would have alone."""
    done, drawn = threading.Event(), []

    def work():
        while not done.wait(2e-4):
            if reseeds:
                torch.default_generator.manual_seed(len(drawn))
            drawn.append(torch.randn(2))
            np.random.rand(), python_random.random()

    torch.manual_seed(0)
    (thread := threading.Thread(target=work)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    alone = torch.Generator().manual_seed(0)
    assert len(drawn) > 3
    for index, each in enumerate(drawn):
        assert each.equal(torch.randn(2, generator=alone.manual_seed(index) if reseeds else alone))
    assert torch.get_rng_state().equal(alone.get_state())


def assert_undisturbed(work, **options):
    alone = work()
    with another_thread(**options):
        beside = work()
    torch.testing.assert_close(beside, alone, rtol=0, atol=0, equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        *("mix-hmc", "mix-nuts", "mix-svi", "mix-map", "penalised mix-proximal"),
        *("moving system-gibbs", "threshold-gibbs", "sparse-coordinate"),
    ],
)
def test_a_fit_is_undisturbed(case):
    build, method = test_contracts.CASES[case]
    assert_undisturbed(lambda: test_contracts.quick(*build(), method, seed=3).result.draws)


@pytest.mark.slow
def test_the_vars_bootstrap_is_undisturbed():
    def work():
        model = helpers.var(helpers.chain(), precision_fusion=5, precision_sparsity=1)
        return helpers.quick(*model, "proximal", bootstrap=3).result.draws

    assert_undisturbed(work)


class Lumpy(distributions.Normal):
    """It draws from the default generator, and has no formula for its middle."""

    def sample(self, sample_shape=()):
        return torch.randint(1, 99, (*sample_shape, *self.batch_shape)) * self.scale / 50

    def expand(self, shape):
        return Lumpy(self.loc.expand(shape), self.scale.expand(shape))


class OwnPrior(td.priors.Prior):
    def distribution(self):
        return Lumpy(torch.tensor(0.0), torch.tensor(1.0))


@pytest.mark.slow
@pytest.mark.parametrize("reseeds", [False, True])
def test_building_a_model_and_drawing_from_a_users_prior_are_undisturbed(reseeds):
    def work():
        terms = {"net": td.modules.Neural(["price"])}
        own = {"priors": {"controls": OwnPrior()}, "signs": {"price": "+"}}
        model, panel = helpers.mix(helpers.sales(1, 30), terms=terms, **own)
        built = {name: x.detach().clone() for name, x in model.named_parameters()}
        fit = td.fit(model, panel, "prior", draws=20, progress=False)
        return built, fit.result.draws, fit.prior_predictive(seed=2)["mean"].tolist()

    assert_undisturbed(work, reseeds=reseeds)


class Dropping(td.modules.Term):
    def __init__(self, recomputes=False):
        super().__init__(["price"])
        self.recomputes = recomputes
        with seeded(0, CPU):
            self.network = nn.Sequential(nn.Linear(1, 8), nn.Dropout(0.5), nn.Linear(8, 1))

    def forward(self, data):
        x = data["price"][..., None]
        y = checkpoint(self.network, x, use_reentrant=False) if self.recomputes else self.network(x)
        return y[..., 0]


def trained_weights(monkeypatch, term):
    monkeypatch.setattr("torchdemand.inference.optimize.weights._MOST_STEPS", 21)
    frame = helpers.sales(1, 30).assign(price=np.linspace(-2, 2, 30))
    panel = helpers.mix(frame.assign(sales=frame["price"] + 5 + 0.1 * np.sin(range(30))))[1]
    terms = {"intercept": td.modules.Intercept(), "net": term}
    fit = helpers.quick(td.Model(panel, td.modules.Gaussian("sales"), terms), panel, "auto")
    return fit.model.terms["net"].network.state_dict()


@pytest.mark.slow
def test_training_with_dropout_is_undisturbed(monkeypatch):
    assert_undisturbed(lambda: trained_weights(monkeypatch, Dropping()))


@pytest.mark.slow
def test_activation_checkpointing_repeats_its_dropout(monkeypatch):
    plain, before = trained_weights(monkeypatch, Dropping()), torch.get_rng_state()
    assert not plain["0.weight"].allclose(Dropping().network[0].weight.to(plain["0.weight"]))
    torch.testing.assert_close(trained_weights(monkeypatch, Dropping(recomputes=True)), plain)
    assert torch.get_rng_state().equal(before)


def dropout_in_inference(x):
    with torch.inference_mode():
        return functional.dropout(x)


def compiled(x):
    return torch.compile(lambda x: x + torch.randn_like(x), backend="aot_eager", fullgraph=True)(x)


DRAWS = {
    "randn_like": lambda x: torch.randn_like(x.T),
    "randint": lambda x: torch.randint(2, 9, (5,)),
    "randperm": lambda x: torch.randperm(9),
    "out": lambda x: torch.rand(3, out=torch.empty(3)),
    "beta": lambda x: distributions.Beta(x, x).sample(),
    "counts": lambda x: distributions.NegativeBinomial(x, x / 2).sample(),
    "categorical": lambda x: distributions.Categorical(x).sample(),
    "fused dropout": lambda x: torch.native_dropout(x, 0.5, True)[0],
    "dropout in inference": dropout_in_inference,
    "lstm": lambda x: nn.LSTM(20, 2, 2, dropout=0.5)(x)[0],
    "given generator": lambda x: torch.poisson(x, torch.Generator().manual_seed(1)),
    "vmap": torch.func.vmap(lambda x: x + torch.randn(20), randomness="different"),
    "grad": torch.func.grad(lambda x: (x * torch.rand_like(x)).sum()),
    "compile": compiled,
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "compile")) for x in DRAWS]
)
def test_seeded_draws_what_manual_seed_would_without_the_default_generator(name):
    x, before = torch.ones(3, 20), torch.manual_seed(1).get_state()
    with seeded(4, CPU):
        ours = DRAWS[name](x)
    assert torch.get_rng_state().equal(before)
    torch.manual_seed(4)
    assert ours.equal(DRAWS[name](x))


def test_a_fit_inside_a_seeded_block_is_not_slowed_by_its_redirection():
    with seeded(0, CPU):
        with random.redirected(False):
            assert _get_current_dispatch_mode() is None
        drawn = torch.rand(3)
    assert drawn.equal(torch.rand(3, generator=torch.Generator().manual_seed(0)))


def test_the_engines_own_draws_are_torchs():
    def draw(module, gamma):
        x = torch.ones(3, 20).T
        sized = module.randn(20, device=CPU), module.rand((2, 3), device=CPU)
        return module.randn_like(x), module.rand_like(x), gamma(x), sized

    with seeded(4, CPU), random.redirected(False):
        ours = draw(random, random.standard_gamma)
    torch.manual_seed(4)
    torch.testing.assert_close(ours, draw(torch, torch._standard_gamma), rtol=0, atol=0)


def test_a_device_with_its_own_generator_replays_and_resumes(accelerator, monkeypatch):
    monkeypatch.setattr("torchdemand.core.replay.step.RECORD_AFTER", 1)
    if accelerator.type != "cuda":  # its kernels are the CPU's, so a CPU generator can serve
        make = torch.Generator
        monkeypatch.setattr(random, "_WITH_GENERATORS", ("cpu", accelerator.type))
        monkeypatch.setattr(torch, "Generator", lambda device: make())
        monkeypatch.setattr("tests.accelerator._check", lambda *_: None)
    replayer, x = Replayer(), torch.zeros(4, device=accelerator)
    shape, backend = x + 2, torch.get_device_module(accelerator)

    def step(x):
        return x + random.randn_like(x) + random.rand_like(x) + random.standard_gamma(shape)

    before = backend.get_rng_state(accelerator)
    with seeded(0, accelerator), random.redirected(False):
        steps = [replayer(step, x) for _ in range(5)]
        assert [each.graph is not None for each in replayer.steps.values()] == [True]
        assert backend.get_rng_state(accelerator).equal(before)
        state, expected = random.get_state(accelerator), replayer(step, x)
        random.set_state(state, accelerator)
        torch.rand(3, device=accelerator)
        assert replayer(step, x).equal(expected)
    assert not steps[-1].equal(expected)
