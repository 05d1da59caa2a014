"""A replayed step gives what the function would have given, or else is not replayed."""

import pytest
import scipy.stats
import torch

from tests.accelerator import Usage
from torchdemand.core.replay import step
from torchdemand.core.replay.step import Replayer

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
    assert (only.obstacle, only.program is None) == (None, False)


def test_constants_repeats_and_unused_results_cost_no_calls(accelerator):
    def function(x, y):
        x.sin()
        return (x * y).exp() - WEIGHT.to(x.device).log1p().nan_to_num() * -(y * x).exp()

    program, x = replayed(function, accelerator).program, normal(accelerator)
    with Usage() as usage:
        program.run(x, x)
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
    ids=["branch", "mask", "unseen path", "varying law", "changed input"],
)
def test_what_a_graph_cannot_hold_goes_on_being_called(function):
    assert replayed(function).obstacle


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
    assert [each.program is not None for each in replayer.steps.values()] == [True] * 3


def test_random_numbers_are_fresh_independent_and_of_their_law():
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
