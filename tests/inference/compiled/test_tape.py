import numpy as np
import pytest
import torch
from torch.nn import functional

from torchdemand.core.jit.compiled import compiled
from torchdemand.inference.compiled.tape import interpreter, recording
from torchdemand.inference.compiled.tape.interpreter import clear, replay, replay_backward
from torchdemand.inference.compiled.tape.recording import Tape
from torchdemand.inference.compiled.tape.rules import Untraceable

WIDTH = 60
FLAGS = torch.arange(WIDTH) % 3 != 1
WINDOW = (torch.arange(WIDTH) >= 40).double()
MATRIX = torch.randn(WIDTH, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
ONE = torch.ones(1, dtype=torch.float64)


def in_place(x):
    y = x * 2
    row = y[0]
    row += x[1].exp()
    y *= x + 0
    y **= 2
    y -= 1
    y[1, 2:4] += x[0, :2]
    y[:, 0] = 0.5
    y /= 3
    return y.clamp_(max=1.5)


def carried_over(x):
    kernel = x[:, None, :4].softmax(-1)
    grouped = functional.conv1d(functional.pad(x, (3, 0)), kernel, groups=2)
    dense = functional.conv1d(MATRIX.T[None], x.reshape(2, 5, 12), x[:, 0], 2, 3, 2)
    return torch.cat([grouped, dense[0]], -1)


TRACEABLE = {
    "other bases": lambda x: x.exp2() + torch.special.exp2(-x) + x.abs().log2() + x.abs().log10(),
    "sums of exponentials": lambda x: torch.logaddexp(x, 400 * x[0]) + x.logsumexp(-1, True),
    "against a constant": lambda x: torch.logaddexp(WINDOW.log(), x) + x.logaddexp(x),
    "softmax": lambda x: functional.softmax(x, dim=0) + functional.log_softmax(x, -1),
    "hyperbolic": lambda x: x.sinh() + x.cosh() + (50 * x).asinh() + (x / 9).atanh() + x.tan(),
    "probabilities": lambda x: (x / 9).erfinv() + x.erfc() + torch.special.ndtr(x).logit(),
    "activations": lambda x: functional.elu(x) + functional.silu(x) * functional.leaky_relu(x),
    "more activations": lambda x: functional.gelu(x) + functional.gelu(x, approximate="tanh"),
    "layers": lambda x: torch.nn.Softplus(3, 50)(x) + torch.nn.Softsign()(x) + torch.nn.ReLU()(x),
    "extremes": lambda x: x.max() + x.min() * x.amin(0) + torch.max(x, x[0, 0]) + x.min(-x[1]),
    "moments": lambda x: (
        x.var() + x.std(-1, keepdim=True) + x.var(0, unbiased=False) + x.std(False)
    ),
    "running": lambda x: x.cumprod(-1) + x.prod(0) + x.sum(axis=0) + x.diff(dim=0),
    "blends": lambda x: x.lerp(x[0], 0.3) + x.hypot(x[1]) + x.add(x[0], alpha=2).clip(-1, 1),
    "matrices": lambda x: (torch.outer(x[0], x[1]).tril(1) - x.t().mm(x).triu()) * x[0].dot(x[1]),
    "tiles": lambda x: torch.hstack([x.tile(2), x.repeat_interleave(2, 1)]),
    "inequality": lambda x: torch.where(torch.logical_and(x.relu() != 0, x < 1), x, 3.0),
    "in place": in_place,
    "convolutions": carried_over,
    "arithmetic": lambda x: (2 - x[0]) * x[1] / (1 + x[0].square()) - 3 / x[1] + -x,
    "constants first": lambda x: FLAGS.double() - x + FLAGS.double() / x + (1 + FLAGS) * x,
    "single operands": lambda x: x[0, 0] / x + x / x[0, 1] + x * x[1, 1] + x.maximum(x[0, 2]),
    "powers": lambda x: x.abs() ** x[1] + 2**x + x**2 + x**3 + x**4 + x.abs().sqrt() + x**-2,
    "logs": lambda x: x.exp().log1p() + x.abs().log() + torch.xlogy(FLAGS.double(), x.abs()),
    "logistic": lambda x: x.sigmoid() + functional.softplus(x) * functional.logsigmoid(x),
    "far tails": lambda x: functional.softplus(x - 30).log() + torch.special.log_ndtr(20 * x),
    "special": lambda x: x.tanh() + x.expm1() + x.cos() * x.atan() + x.erf() + x.abs().lgamma(),
    "normal": lambda x: torch.special.ndtri(x.sigmoid()) + torch.special.erfcx(x),
    "choices": lambda x: torch.where(FLAGS, x, 0) + torch.where(x >= 0, x.abs().log(), x.relu()),
    "limits": lambda x: x.clamp(-0.5, 0.5) + x.minimum(x[0, 0]) + x.masked_fill(x > 1, 2),
    "method": lambda x: x.where((x < 1) & ~(x <= 0), 0.5) + x.where(FLAGS, x.exp()),
    "no gradient": lambda x: x * x.detach() + x.sign() * x,
    "reductions": lambda x: x.sum() + x.amax(0) + x.mean(-1, keepdim=True) * x.cumsum(-1),
    "a window": lambda x: (x.exp() * WINDOW).sum(-1) + (x.exp() + WINDOW)[:, -1],
    "moves": lambda x: torch.cat([x.flatten()[1:4], FLAGS.double(), *x.movedim(0, 1).unbind()]),
    "another layout": lambda x: (x.T.exp() * x[:, 0] + MATRIX[:, :2]).T * x,
    "lags": lambda x: functional.pad(x, (2, 0), value=3.0).unfold(-1, 3, 1) @ x[0, :3],
    "products": lambda x: x[:, :5] @ MATRIX.T + (x @ MATRIX).sum() + x[0, :2] @ x,
    "einsum": lambda x: torch.einsum("tl,...cl->...ct", MATRIX, x[None, :, :5].exp()),
}


@compiled
def both_ways(tape, slots, at, weights, grad):
    replay(tape, 0, slots)
    clear(tape, grad)
    for index in range(len(at)):
        grad[at[index]] += weights[index]
    replay_backward(tape, 0, slots, grad)


@pytest.mark.parametrize("name", TRACEABLE)
@pytest.mark.parametrize("is_scalar", [False, True])
def test_a_replay_matches_torch_and_autograd(name, is_scalar, monkeypatch):
    function, tape = TRACEABLE[name], Tape(2 * WIDTH)
    if is_scalar:  # as on a short axis
        monkeypatch.setattr(recording, "LONG", 1000)
        monkeypatch.setattr(interpreter, "_LONGEST", interpreter.LONG - 1)
    at = tape.slots(function(tape.inputs.reshape(2, WIDTH)))
    steps = tape.finished()
    slots = np.r_[steps.slots, np.zeros(2048 * is_scalar)]
    grad = np.ones_like(slots)
    for seed in range(3):
        torch.manual_seed(seed)
        x = torch.randn(2, WIDTH, dtype=torch.float64, requires_grad=True)
        expected = function(x)
        weights = torch.randn_like(expected)
        expected.backward(weights)

        slots[: x.numel()] = x.detach().flatten().numpy()
        both_ways(steps, slots, at.ravel(), weights.flatten().numpy(), grad)
        np.testing.assert_allclose(slots[at], expected.detach(), rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(grad[: x.numel()], x.grad.flatten(), rtol=1e-8, atol=1e-10)


def test_repeated_and_unused_steps_are_left_out(monkeypatch):
    monkeypatch.setattr(recording, "LONG", 1000)  # a long run keeps scattered steps
    tape = Tape(WIDTH)
    tape.inputs.log()
    tape.slots(((tape.inputs.exp() + tape.inputs.exp()) * WINDOW).sum())
    assert tape.finished().steps() == 20 + 20 + 19  # exp, add and the sum, in the window alone


def test_steps_on_a_panel_are_joined_whichever_axis_comes_last():
    tape = Tape(5)
    tape.slots((MATRIX * tape.inputs).exp())
    assert tape.finished().rows[:, 4].min() >= WIDTH


@pytest.mark.parametrize(
    "function",
    [float, bool, np.asarray, torch.floor, torch.Tensor.long, ONE.add_, torch.rand_like],
)
def test_reading_or_changing_a_value_is_refused(function):
    with pytest.raises(Untraceable):
        function(Tape(1).inputs)
