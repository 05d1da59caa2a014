"""The loss of a batch of series is computed on those series alone."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdemand as td
from tests import helpers


def sold_out():
    frame = helpers.shelf(4, 30, 4)
    return helpers.moving_system(frame.assign(out=frame.index % 17 == 0), sold_out="out")


def counts():
    frame = helpers.sales(4, 30)
    frame["sales"] = (20 * frame["sales"] / frame["sales"].mean()).round()
    return helpers.mix(frame, likelihood="negative_binomial")


MODELS = {
    "mix": lambda: helpers.moving_mix(helpers.sales(4, 30), pool_roi=False),
    "paper's mix": lambda: helpers.mix(
        helpers.sales(4, 30), terms={"net": td.modules.Neural(["price"])}
    ),
    "bought": lambda: helpers.moving_mix(
        helpers.with_frequency(helpers.sales(4, 30)), reach={"tv": ("tv", "often")}, varying=["tv"]
    ),
    "sampled baseline": lambda: helpers.moving_mix(helpers.sales(4, 30), likelihood="student_t"),
    "counts": counts,
    "system": lambda: helpers.moving_system(helpers.shelf(4, 30, 4)),
    "sold out": sold_out,
    "by store": lambda: helpers.moving_system(helpers.shelf(4, 30, 4), by_group=True),
    "paper's system": lambda: helpers.system(helpers.shelf(4, 30, 4)),
    "threshold": lambda: helpers.threshold(helpers.brands(4, 60)),
}


class Largest(TorchDispatchMode):
    """The most numbers in any result that has an axis of periods."""

    def __init__(self, periods):
        super().__init__()
        self.periods, self.numbers = periods, 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.shape.count(self.periods) == 1:
            self.numbers = max(self.numbers, result.numel())
        return result


def half_of(model, panel):
    frame, key = panel.to_frame(), panel.keys[1]
    return model.prepare(panel.align(frame[frame[key].isin(frame[key].unique()[1::2])]))


@pytest.mark.parametrize("name", MODELS)
def test_the_loss_and_its_gradient_are_those_of_the_masked_panel(name):
    torch.manual_seed(0)
    model, panel = MODELS[name]()
    batch, free = half_of(model, panel), [x for x in model.parameters() if x.requires_grad]
    for _ in range(2):  # the second time, with what the batch has kept
        with torch.no_grad():
            for each in model.parameters():
                each += 0.1 * torch.randn_like(each)
        ours = model.loss(batch, weight=2) - model.loss(batch)
        masked = -model.log_likelihood(batch).sum()
        torch.testing.assert_close(ours, masked)
        grads = (torch.autograd.grad(x, free, materialize_grads=True) for x in (ours, masked))
        torch.testing.assert_close(*grads)
    assert len(batch.scratch["minibatch"][1].series) == len(batch.target) // 2


@pytest.mark.parametrize("name", ["mix", "paper's mix", "system", "paper's system", "threshold"])
def test_half_the_series_take_half_the_numbers(name):
    model, panel = MODELS[name]()
    sizes = []
    for batch in (model.prepare(panel), half_of(model, panel)):
        model.loss(batch)
        with Largest(panel.shape[1]) as largest:
            model.loss(batch).backward()
        sizes.append(largest.numbers)
    assert 0 < sizes[1] <= 0.5 * sizes[0]


def test_a_term_that_mixes_series_sees_them_all():
    class Halo(td.modules.Term):
        def forward(self, data):
            return data["price"].roll(1, 0)

    model, panel = helpers.mix(helpers.sales(4, 30), terms={"halo": Halo(["price"])})
    batch = half_of(model, panel)
    ours = model.loss(batch, weight=2) - model.loss(batch)
    torch.testing.assert_close(ours, -model.log_likelihood(batch).sum())
