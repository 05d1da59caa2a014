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
    exposure = half.scratch["minibatch"][1].exposure(media)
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


def test_a_term_that_mixes_series_sees_them_all():
    class Halo(td.modules.Term):
        def forward(self, data):
            return data["price"].roll(1, 0)

    model, panel = helpers.mix(helpers.sales(4, 30), terms={"halo": Halo(["price"])})
    batch = half_of(model, panel)
    ours = model.loss(batch, weight=2) - model.loss(batch)
    torch.testing.assert_close(ours, -model.log_likelihood(batch).sum())
