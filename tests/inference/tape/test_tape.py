import numpy as np
import pytest
import torch
from torch.nn import functional

from torchdemand.core.jit.compiled import compiled
from torchdemand.inference.tape.playing import clear, replay, replay_backward
from torchdemand.inference.tape.recording import Tape
from torchdemand.inference.tape.rules import Untraceable

WIDTH = 60
FLAGS = torch.arange(WIDTH) % 3 != 1
WINDOW = (torch.arange(WIDTH) >= 40).double()
MATRIX = torch.randn(WIDTH, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
TRACEABLE = {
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
@pytest.mark.parametrize("vectorised", [False, True])
def test_a_replay_matches_torch_and_autograd(name, vectorised):
    function, tape = TRACEABLE[name], Tape(2 * WIDTH, vectorised=vectorised)
    at = tape.slots(function(tape.inputs.reshape(2, WIDTH)))
    steps = tape.finished()
    slots, grad = steps.slots.copy(), np.ones_like(steps.slots)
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


def test_repeated_and_unused_steps_are_left_out():
    tape = Tape(WIDTH)
    tape.inputs.log()
    tape.slots(((tape.inputs.exp() + tape.inputs.exp()) * WINDOW).sum())
    assert len(tape.finished().rows) == 20 + 20 + 19  # exp, add and the sum, in the window alone


def test_steps_on_a_panel_are_joined_whichever_axis_comes_last():
    tape = Tape(5, vectorised=True)
    tape.slots((MATRIX * tape.inputs).exp())
    assert tape.finished().rows[:, 4].min() >= WIDTH


@pytest.mark.parametrize(
    "function",
    [float, bool, np.asarray, torch.floor, torch.Tensor.long, torch.Tensor.exp_, torch.rand_like],
)
def test_reading_or_changing_a_value_is_refused(function):
    with pytest.raises(Untraceable):
        function(Tape(1).inputs)
