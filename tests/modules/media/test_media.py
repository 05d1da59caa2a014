from contextlib import nullcontext

import numpy as np
import pytest
import torch

import torchdemand as td
from tests.helpers import MEDIA, mix
from torchdemand.core.runtime import first_order
from torchdemand.inference.prior import prior_draws
from torchdemand.modules.media import response

WEIGHTS = {
    "geometric": lambda lag, v: v["decay"] ** lag,
    "delayed": lambda lag, v: v["decay"] ** (lag - v["delay"]) ** 2,
    "weibull": lambda lag, v: (
        (lag + 1) ** (v["shape"] - 1) * np.exp(-(((lag + 1) / v["scale"]) ** v["shape"]))
    ),
    "none": lambda lag, v: 1.0 * (lag == 0),
}
CURVES = {
    "weibull": lambda x, v: 1 - np.exp(-((x / v["scale"]) ** v["shape"])),
    "hill": lambda x, v: x ** v["shape"] / (x ** v["shape"] + v["scale"] ** v["shape"]),
    "logistic": lambda x, v: (1 - np.exp(-2 * x / v["scale"])) / (1 + np.exp(-2 * x / v["scale"])),
    "none": lambda x, v: x,
}


def features(model, panel):
    return model.terms["media"].features(model.prepare(panel).terms["media"])


@pytest.mark.parametrize("adstock", WEIGHTS)
@pytest.mark.parametrize("saturation", CURVES)
@pytest.mark.parametrize("adstock_first", [True, False])
def test_every_layer_matches_its_formula_over_a_batch(frame, adstock, saturation, adstock_first):
    model, panel = mix(frame, adstock=adstock, saturation=saturation, adstock_first=adstock_first)
    torch.manual_seed(0)
    draws = prior_draws(model, 2)
    with model.using(draws):
        ours = features(model, panel).expand(2, 2, 3, 60)
    for draw, channel, region in np.ndindex(2, 2, 3):
        memory, curve = (
            {
                name.split(".")[-1]: v[draw, channel].item()
                for name, v in draws.items()
                if kind in name
            }
            for kind in ("adstock", "saturation")
        )
        weights = WEIGHTS[adstock](np.arange(8.0), memory)
        x = panel.array(MEDIA[channel])[region] / model.terms["media"].scale[channel, region].item()
        x = x if adstock_first else CURVES[saturation](x, curve)
        x = np.convolve(x, weights / weights.sum())[:60]
        x = CURVES[saturation](x, curve) if adstock_first else x
        np.testing.assert_allclose(ours[draw, channel, region], x, atol=1e-10)


@pytest.mark.parametrize("adstock_first", [True, False])
def test_layers_can_differ_by_channel(frame, adstock_first):
    shared = {"media": ["tv", "search", "social"], "adstock_first": adstock_first}
    mixed = features(
        *mix(
            frame,
            adstock={"search": "delayed"},
            saturation={"search": td.modules.HillSaturation()},
            **shared,
        )
    )
    default = features(*mix(frame, **shared))
    other = features(*mix(frame, adstock="delayed", saturation="hill", **shared))
    torch.testing.assert_close(mixed, torch.stack([default[0], other[1], default[2]]))


@pytest.mark.parametrize("saturation", CURVES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_zero_spend_gives_zero_response_and_finite_gradients(frame, saturation, dtype):
    frame.loc[:30, "tv"] = 0.0
    model, panel = mix(frame, saturation=saturation)
    model.to(dtype)
    if "media.saturation.shape" in model.params:
        model.params["media.saturation.shape"].assign(torch.tensor(0.02))
    assert (features(model, panel)[0, 0, :31] == 0).all()
    model.loss(panel).backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


@pytest.mark.parametrize("curve", [response.WEIBULL, response.HILL, response.LOGISTIC])
@pytest.mark.parametrize(("lags", "normalize"), [(1, True), (3, False), (6, True)])
def test_the_compiled_backward_matches_finite_differences(curve, lags, normalize):
    torch.manual_seed(0)
    inputs = [
        (0.2 + 2 * torch.rand(size, dtype=torch.float64)).requires_grad_()
        for size in ((2, 3, 5), (2, lags), (4, 1, 2), (3, 2))
    ]
    assert torch.autograd.gradcheck(
        lambda *each: response.Response.apply(*each, curve, normalize), inputs
    )


@pytest.mark.parametrize("saturation", ["weibull", "hill", "logistic"])
@pytest.mark.parametrize("lags", [1, 5, 13])
def test_the_compiled_response_matches_torch_on_extreme_spend(frame, saturation, lags):
    frame["tv"] *= np.random.default_rng(0).choice([0, 1e-12, 1e-3, 1], len(frame))
    model, panel = mix(frame, saturation=saturation, lags=lags)
    model.params["media.saturation.scale"].assign(torch.tensor([1e-3, 30.0]))
    results = []
    for compiled in (True, False):
        with first_order() if compiled else nullcontext():
            found, loss = features(model, panel), model.loss(panel)
        assert ("Response" in found.grad_fn.name()) == compiled
        results.append([found, torch.autograd.grad(loss, list(model.parameters()))])
    torch.testing.assert_close(*results)


def test_a_users_own_loop_has_second_derivatives(frame):
    model, panel = mix(frame)
    values = {name: param().detach() for name, param in model.params.items()}

    def loss(decay):
        with model.using(values | {"media.adstock.decay": decay}):
            return model.loss(panel)

    decay = values["media.adstock.decay"].clone().requires_grad_()
    assert torch.autograd.gradgradcheck(loss, decay)
    torch.testing.assert_close(
        torch.func.grad(loss)(decay), *torch.autograd.grad(loss(decay), decay)
    )


@pytest.mark.parametrize(
    ("weights", "message"),
    [(lambda lag: torch.ones(12, 1), "one weight for each lag"), (lambda lag: 1 - lag, "negative")],
)
def test_an_adstock_with_impossible_weights_is_refused(frame, weights, message):
    class Odd(td.modules.Adstock):
        def weight(self, lag):
            return weights(lag)

    with pytest.raises(ValueError, match=message):
        mix(frame, adstock=Odd())


def test_carry_over_never_crosses_regions(frame):
    model, panel = mix(frame)
    burst = np.where(frame.index == 59, 1e4, 0.0)  # the first region's last week
    response = features(model, panel.assign({"tv": burst}))[0]
    assert response[0, -1] > 0
    assert response.count_nonzero() == 1


def test_carry_over_decays_through_a_gap(frame):
    frame.loc[20, "tv"] = 0.0
    model, panel = mix(frame)
    gapped = td.Panel.from_frame(frame.drop(20), time="week", group="region")
    torch.testing.assert_close(features(model, gapped)[0], features(model, panel)[0])


def test_the_papers_options_leave_weights_unscaled_and_drop_the_first_weeks(frame):
    model, panel = mix(frame, saturation="none", normalize=False, drop_initial=True, lags=3)
    spend = model.prepare(panel).terms["media"]["media"][0, 0]
    decay = model.params["media.adstock.decay"]()[0]
    torch.testing.assert_close(
        features(model, panel)[0, 0, 2:], spend[2:] + decay * spend[1:-1] + decay**2 * spend[:-2]
    )
    assert model.prepare(panel).observed.sum(0).tolist() == [0, 0] + [3] * 58
