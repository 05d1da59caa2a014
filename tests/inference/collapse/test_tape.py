import numpy as np
import pytest
import torch
from torch.nn import functional

from torchdemand.inference.collapse.tape import Tape, Untraceable, replay, replay_backward

FLAGS = torch.tensor([True, False, True])
TRACEABLE = {
    "arithmetic": lambda x: (2 - x[0]) * x[1] / (1 + x[0].square()) - 3 / x[1] + -x,
    "constants first": lambda x: FLAGS.double() - x + FLAGS.double() / x + (1 + FLAGS) * x,
    "powers": lambda x: x.abs() ** x[1] + 2**x + x**2 + x.abs().sqrt() + x.abs().rsqrt(),
    "logs": lambda x: x.exp().log1p() + x.abs().log() + torch.xlogy(FLAGS.double(), x.abs()),
    "logistic": lambda x: x.sigmoid() + functional.softplus(x) * functional.logsigmoid(x),
    "choices": lambda x: torch.where(FLAGS, x, 0) + torch.where(x >= 0, x.log(), x.clamp_min(-1)),
    "method": lambda x: x.where(x >= 0, 0.5) + x.where(FLAGS, x.exp()),
    "reductions": lambda x: x.sum() + x.amax(0) + x.sum(-1, keepdim=True) * x.sum((0, 1)),
    "moves": lambda x: torch.cat([x.flatten()[1:4], FLAGS.double(), *x.movedim(0, 1).unbind()]),
}


@pytest.mark.parametrize("name", TRACEABLE)
@pytest.mark.parametrize("seed", range(3))
def test_a_replay_matches_torch_and_autograd(name, seed):
    function, tape = TRACEABLE[name], Tape(6)
    at = tape.slots(function(tape.inputs.reshape(2, 3)))
    rows, slots = tape.finished()
    torch.manual_seed(seed)
    x = torch.randn(2, 3, dtype=torch.float64, requires_grad=True)
    expected = function(x)
    weights = torch.randn_like(expected)
    expected.backward(weights)

    slots[:6], grad = x.detach().flatten().numpy(), np.zeros_like(slots)
    np.add.at(grad, at, weights.numpy())
    replay(rows, slots)
    replay_backward(rows, slots, grad)
    np.testing.assert_allclose(slots[at], expected.detach(), rtol=1e-10)
    np.testing.assert_allclose(grad[:6], x.grad.flatten(), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "function",
    [float, bool, np.asarray, torch.sin, torch.Tensor.detach, torch.Tensor.exp_, torch.rand_like],
)
def test_reading_or_changing_a_value_is_refused(function):
    with pytest.raises(Untraceable):
        function(Tape(1).inputs)
