"""A replayed step gives what the function would have given, or else is not replayed."""

import os
from unittest import mock

import numpy as np
import pytest
import scipy.stats
import torch
from torch.utils._python_dispatch import _get_current_dispatch_mode

from tests.accelerator import Usage
from torchdemand.core.replay import step
from torchdemand.core.replay.step import Replayer
from torchdemand.core.runtime import seeded

WEIGHT = torch.tensor([0.5, -2.0, 3.0], dtype=torch.float64)


@pytest.fixture(autouse=True)
def soon(monkeypatch):
    monkeypatch.setattr(step, "RECORD_AFTER", 1)
    torch.manual_seed(0)


def normal(device="cpu"):
    return torch.randn(2, 3, dtype=torch.float64, device=device)


def replayed(function, device="cpu"):
    """The step after a few calls, each of which gave the function's own result."""
    replayer = Replayer()
    for _ in range(6):
        x, y = normal(device), normal(device)
        torch.testing.assert_close(replayer(function, x, y), function(x, y))
    (only,) = replayer.steps.values()
    return only


def through_a_view(x, y):
    z = x.new_zeros(2, 3)
    before = z + y
    z[0] += x[1]
    row = z[0]
    z.mul_(y)
    return before, z + y, row * 2


def gradient(x, y):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        total = (-0.5 * ((y - x) / x.exp()) ** 2 - x.T.logsumexp(1)).sum()
        return torch.autograd.grad(total, x)


REPLAYED = {
    "signs": lambda x, y: (-x - (-y) * 3, 2 - (-x), (-x) / (y / 4), -(-x).sum(0), 0 + x * 1),
    "products": lambda x, y: (x - x * y, x / y - 2, 1 - y**2, -(x * y), x * y + x / y),
    "constants": lambda x, y: (WEIGHT * 2 * -x, WEIGHT / (3 * x), (x * 5) / WEIGHT.exp()),
    "scaled sums": lambda x, y: (torch.add(2 * x, -y, alpha=3), 2 * x - 2 * x, (x / 2 + 1) * 0),
    "order": lambda x, y: (x - y, y - x, x.add(y, alpha=2), y.add(x, alpha=2)),
    "types": lambda x, y: ((x > 0) * 1, (x > 0) * 1.0, -x.float() + y, x.float().mul_(y)),
    "in place": lambda x, y: ((x + y).mul_(x).square_(), x + y, (x * y).t_().unsqueeze_(0)),
    "through a view": through_a_view,
    "gradient": gradient,
}


@pytest.mark.parametrize("name", REPLAYED)
def test_a_function_is_replayed(name):
    only = replayed(REPLAYED[name])
    assert (only.obstacle, only.graph is None) == (None, False)


def test_constants_repeats_and_unused_results_cost_no_calls(accelerator):
    def function(x, y):
        x.sin()
        return (x * y).exp() - WEIGHT.to(x.device).log1p().nan_to_num() * -(y * x).exp()

    graph, x = replayed(function, accelerator).graph, normal(accelerator)
    with Usage() as usage:
        graph.run(x, x)
    assert usage.calls == {"mul": 1, "exp": 1, "addcmul": 1}


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: x if x.sum() > -100 else y,
        lambda x, y: x[x > -100],
        lambda x, y: x + torch.from_numpy(y.numpy().copy()),
        lambda x, y: x + 0 * torch._standard_gamma(y.exp()),
        lambda x, y: x + y.clamp_(max=100),
    ],
    ids=["branch", "mask", "unseen path", "varying distribution", "changed input"],
)
def test_what_a_graph_cannot_hold_goes_on_being_called(function):
    assert replayed(function).obstacle


def attention(x):
    heads = x[None, None]
    return torch.nn.functional.scaled_dot_product_attention(heads, heads, heads)


def reseeded(x):
    with seeded(1, x.device):
        return x + torch.randn_like(x)


def refuses_to_be_recorded(x):
    noisy = x.add_(1) + torch.randn_like(x)
    if isinstance(_get_current_dispatch_mode(), step.Recording):
        raise NotImplementedError("no rule for this mode")
    return noisy


LSTM = torch.nn.LSTM(3, 2, 2, dropout=0.5)
UNRECORDABLE = {
    "fused attention": attention,
    "fused dropout": lambda x: torch.native_dropout(x, 0.5, True)[0],
    "dropout": lambda x: torch.nn.functional.dropout(x),
    "lstm": lambda x: LSTM(x.float())[0],
    "own generator": lambda x: x + torch.randn(3, generator=torch.Generator().manual_seed(1)),
    "own seed": reseeded,
    "sparse": lambda x: x.to_sparse().to_dense() + torch.rand(3),
    "refusal": refuses_to_be_recorded,
}


def assert_as_plain_calls(function, device="cpu"):
    """The results, the inputs and the next random numbers are the same without a replayer."""

    def run(call):
        with seeded(0, torch.device(device)), torch.no_grad():
            inputs = [normal(device) for _ in range(6)]
            return [call(x) for x in inputs], inputs, normal(device), normal()

    replayer = Replayer()
    ours = run(lambda x: replayer(function, x))
    torch.testing.assert_close(ours, run(function), rtol=0, atol=0)
    assert all(each.obstacle for each in replayer.steps.values())


@pytest.mark.parametrize("name", UNRECORDABLE)
def test_a_failure_to_record_changes_nothing(name):
    assert_as_plain_calls(UNRECORDABLE[name])


def test_a_failure_to_record_restores_the_accelerators_generator(accelerator):
    assert_as_plain_calls(refuses_to_be_recorded, accelerator)


def test_a_failure_to_simplify_changes_nothing(monkeypatch):
    monkeypatch.setattr("torchdemand.core.replay.graph.simplify", lambda graph: 1 / 0)
    assert_as_plain_calls(lambda x: x * torch.randn_like(x))


def test_an_argument_that_cannot_be_hashed_is_passed_on():
    x = normal()
    torch.testing.assert_close(Replayer()(lambda x, k: x * k[0], x, np.array([2.0])), 2 * x)


@pytest.mark.parametrize("earlier_calls", range(5))
def test_the_functions_own_error_is_raised_at_every_stage(earlier_calls):
    replayer, x = Replayer(), normal()
    for _ in range(earlier_calls):
        replayer(torch.index_select, x, 1, torch.tensor([0]))
    with pytest.raises((IndexError, RuntimeError), match=r"out of .*(range|bounds)"):
        replayer(torch.index_select, x, 1, torch.tensor([7]))


def test_a_constant_that_changes_in_place_is_noticed():
    replayer, weight, x = Replayer(), WEIGHT.clone(), normal()
    for call in range(12):
        if call == 6:
            weight.add_(1)
        torch.testing.assert_close(replayer(lambda x: x * weight.exp(), x), x * weight.exp())


def test_other_arguments_and_shapes_get_graphs_of_their_own():
    replayer = Replayer()
    for rows, power in [(1, 2), (2, 2), (2, 3)] * 5:
        x = normal()[:rows]
        torch.testing.assert_close(replayer(lambda x, k: (x**k, k), x, power), (x**power, power))
    assert [each.graph is not None for each in replayer.steps.values()] == [True] * 3


def test_random_numbers_are_fresh_independent_and_of_their_distribution():
    def function(x):
        first = torch.rand_like(x)
        first[:] *= 2
        gamma = torch._standard_gamma(torch.full_like(x, 3))
        return torch.stack(
            [first, torch.rand_like(x), torch.randn_like(x), torch.randn(500), gamma]
        )

    replayer = Replayer()
    draws = torch.stack([replayer(function, torch.zeros(500)) for _ in range(5)])[3:]
    assert [each.obstacle for each in replayer.steps.values()] == [None]
    laws = [("uniform", (0, 2)), ("uniform", ()), ("norm", ()), ("norm", ()), ("gamma", (3,))]
    for sample, (law, arguments) in zip(draws[0], laws, strict=True):
        assert scipy.stats.kstest(sample, law, arguments).pvalue > 1e-3
    assert (draws.flatten(0, 1).corrcoef() - torch.eye(10)).abs().max() < 4.5 / 500**0.5


def broken(graph, inputs):
    raise RuntimeError("no compiler")


def wrong(graph, inputs):
    return lambda *given: [each + 1 for each in graph(*given)]


@pytest.mark.parametrize(("backend", "cause"), [(broken, "no compiler"), (wrong, "differ")])
def test_a_failure_to_compile_leaves_the_replay(monkeypatch, backend, cause):
    monkeypatch.setattr(step, "COMPILE_AFTER", 5)
    monkeypatch.setitem(step.BACKENDS, "cpu", backend)
    with pytest.warns(RuntimeWarning, match=f"without torch.compile.*{cause}"):
        replayed(lambda x, y: x * y)


SWITCHES = {
    "TORCH_COMPILE_DISABLE": lambda: mock.patch.dict(os.environ, TORCH_COMPILE_DISABLE="1"),
    "TORCHDYNAMO_DISABLE": lambda: mock.patch.dict(os.environ, TORCHDYNAMO_DISABLE="1"),
    "config": lambda: torch._dynamo.config.patch(disable=True),
}
if hasattr(torch.compiler, "set_stance"):
    SWITCHES["stance"] = lambda: torch.compiler.set_stance("force_eager")


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("switch", SWITCHES)
def test_compiling_that_is_turned_off_gives_no_warning(monkeypatch, switch):
    import torch._dynamo  # noqa: F401 (it reads the environment once, which must not last)

    monkeypatch.setattr(step, "COMPILE_AFTER", 5)
    monkeypatch.setitem(step.BACKENDS, "cpu", broken)
    with SWITCHES[switch]():
        assert replayed(lambda x, y: x * y).graph is not None
