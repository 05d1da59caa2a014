"""The loss of a batch of series is computed on those series alone."""

from typing import ClassVar

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdemand as td
from tests import helpers
from torchdemand.modules.minibatch import narrowed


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


def roi_prior(model, batch):
    """What the pool of ROI adds to the loss."""
    plain = sum(each.log_prior(each()) for each in model.params.values() if each.prior is not None)
    return model.loss(batch, weight=0) + plain


def test_a_large_batch_stands_for_all_series_in_the_prior_on_roi():
    torch.manual_seed(0)
    model, panel = helpers.moving_mix(helpers.sales(120, 30))
    media, whole, half = model.terms["media"], model.prepare(panel), half_of(model, panel)
    with torch.no_grad():
        for each in model.parameters():
            each += 0.3 * torch.randn_like(each)
    pool, exact, estimate = media.pool, roi_prior(model, whole), roi_prior(model, half)
    assert estimate != exact

    # By hand: the half's effect over the half's spend.
    series = half.observed.any(-1)
    effects = (media.weighted(whole.terms["media"]) * pool.weight)[:, series].sum((-2, -1))
    spend = torch.tensor([panel.array(name)[series.numpy()].sum() for name in helpers.MEDIA])
    log_roi = (effects * panel.array("sales").sum() / spend).log()
    data, weight = half.scratch["minibatch"][1].caches["media"]["sample"]
    exposure = pool.sample_exposure(media.features(data), weight, series.nonzero()[:, 0])
    torch.testing.assert_close(pool._log_roi(media, exposure), log_roi, atol=1e-6, rtol=0)
    of_all = pool._log_roi(media, pool.exposure(media.features(whole.terms["media"])))
    assert (log_roi - of_all).abs().max() < 4 * 0.3 / 120**0.5  # a half's standard error
    with Largest(30) as small:
        model.loss(half).backward()
    with Largest(30) as large:
        model.loss(whole).backward()
    assert small.numbers <= 0.5 * large.numbers


@pytest.mark.parametrize("regions", [8, 120])
def test_the_prior_on_roi_is_exact_if_a_channel_spends_in_few_series_of_the_batch(regions):
    frame = helpers.sales(regions, 30)
    frame.loc[~frame["region"].isin(frame["region"].unique()[:8]), "tv"] = 0
    model, panel = helpers.moving_mix(frame)
    torch.testing.assert_close(roi_prior(model, half_of(model, panel)), roi_prior(model, panel))


class Bend(td.modules.Term):
    """A user's nonlinear term, with a buffer and a parameter for each series."""

    series_axes: ClassVar = {"price": -2, "usual": 0}

    def setup(self, panel, target):
        self.register_buffer("usual", panel["price"].mean(-1, keepdim=True))
        self.power = td.Param({"series": panel.series}, prior=td.priors.Normal(0, 1))

    def forward(self, data):
        return (self.ratio(data) * self.power()[..., None]).tanh()

    def ratio(self, data):
        return data["price"] / self.usual


class Halo(Bend):
    def forward(self, data):
        return super().forward(data).roll(1, -2)


class AgainstTheMarket(Bend):
    def ratio(self, data):
        return data["price"] / data["price"].mean(0)


class OtherSetup(Bend):
    def setup(self, panel, target):
        super().setup(panel, target)
        self.usual *= 1.1


class Spillover(td.modules.Controls):
    def features(self, data):
        return super().features(data).roll(1, -2)


class SetOnTheInstance(Halo):
    def setup(self, panel, target):
        super().setup(panel, target)
        self.series_axes = {}


def with_term(kind):
    torch.manual_seed(0)
    model, panel = helpers.mix(helpers.sales(4, 30), terms={"own": kind(["price"])})
    with torch.no_grad():
        for each in model.parameters():
            each += 0.1 * torch.randn_like(each)
    return model, half_of(model, panel)


def is_cut_and_right(model, batch):
    ours = model.loss(batch, weight=2) - model.loss(batch)
    torch.testing.assert_close(ours, -model.log_likelihood(batch).sum())
    with narrowed(model, batch) as (_, cut):
        return len(cut.target) < len(batch.target)


@pytest.mark.parametrize("kind", [Bend, OtherSetup])
def test_a_users_term_that_declares_its_axes_is_cut(kind):
    model, batch = with_term(kind)
    assert is_cut_and_right(model, batch)
    td.testing.check_model(model)


@pytest.mark.parametrize("kind", [Halo, AgainstTheMarket, Spillover, SetOnTheInstance])
def test_a_subclass_that_changes_the_computation_sees_all_series(kind):
    assert not is_cut_and_right(*with_term(kind))


def test_a_forward_hook_that_comes_after_the_first_step_sees_all_series():
    model, batch = with_term(Bend)
    assert is_cut_and_right(model, batch)
    model.terms["own"].register_forward_hook(lambda term, data, value: value.roll(1, -2))
    assert not is_cut_and_right(model, batch)


class ClaimsIndependence(Halo):
    series_axes: ClassVar = {}


class ForgetsABuffer(td.modules.Term):
    series_axes: ClassVar = {"price": -2}
    setup, forward, ratio = Bend.setup, Bend.forward, Bend.ratio


@pytest.mark.parametrize("kind", [ClaimsIndependence, ForgetsABuffer, SetOnTheInstance])
def test_check_model_finds_a_wrong_declaration(kind):
    with pytest.raises(AssertionError, match="series_axes"):
        td.testing.check_model(with_term(kind)[0])
