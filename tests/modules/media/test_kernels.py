"""Layers whose parameters are vectors."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchdemand as td
from tests import helpers
from torchdemand.modules import Adstock, Saturation
from torchdemand.priors import Gamma, LogNormal, Normal

HUMPS = np.array([0.1, 0.3, 0.1, 0.02, 0.03, 0.15, 0.25, 0.05])


class Free(Adstock):
    def __init__(self, lags=8, first=0):
        super().__init__()
        self.share = td.Param({"lag": range(first, lags)}, prior=Gamma(1.0, 1.0))


class Smooth(Adstock):
    def __init__(self):
        super().__init__()
        self.step = td.Param({"lag": range(5)}, prior=Normal(-0.3, 0.5))

    def kernel(self):
        return self.step().cumsum(-1).exp()


class TwoSpeeds(Adstock):
    def __init__(self):
        super().__init__()
        self.rate = td.Param({"speed": ["fast", "slow"]}, prior=LogNormal([0.5, -1.0], 0.3))

    def weight(self, lag):
        return (-lag[..., None] * self.rate()).exp().sum(-1)


class TwoCurves(Saturation):
    in_media_units = ("scale",)

    def __init__(self):
        super().__init__()
        prior = LogNormal([-1.0, 1.0], 0.3, relative=True)
        self.scale = td.Param({"part": ["early", "late"]}, prior=prior)

    def curve(self, x):
        return (x[..., None] / self.scale()).tanh().mean(-1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Free, Smooth, TwoSpeeds, TwoCurves])
def test_they_keep_the_contract(kind):
    td.testing.check_layer(kind())


def test_a_kernel_is_linear_between_its_lags_and_ends_after_them(frame):
    model, _ = helpers.mix(frame, adstock={"search": Free()}, lags=4)
    model.params["media.adstock.free.share"].assign(torch.tensor(HUMPS)[None])
    lags, term = np.linspace(0, 12, 49), model.terms["media"]
    found = term.weights(torch.tensor(lags))[1].detach()
    np.testing.assert_allclose(found, np.interp(lags, range(9), [*HUMPS, 0]), atol=1e-12)
    assert "'search' is cut short" in term.fit_notes()[0]
    half_life = td.analysis.half_lives(td.Fit.from_model(model)).loc["search", "mean"]
    assert half_life == pytest.approx(1.75, abs=0.01)


def test_elements_have_labels_priors_and_units(frame):
    priors = {"share[search, 2]": Gamma(50.0, 10.0)}
    model, _ = helpers.mix(frame, adstock=Free(3), saturation=TwoCurves(), priors=priors)
    mean = td.Fit.from_model(model).summary()["mean"]
    assert mean["media.adstock.share[search, 2]"] == pytest.approx(5)
    assert mean["media.adstock.share[tv, 2]"] == pytest.approx(1)
    usual = model.terms["media"].scale[0].mean().item()
    assert mean["media.saturation.scale[tv, late]"] == pytest.approx(np.e * usual)


def test_mistakes_are_named(frame):
    class Whole(Free):
        def weight(self, lag):
            return self.share()

    with pytest.raises(ValueError, match=r"must be range\(7\)"):
        helpers.mix(frame, adstock=Free(first=1))
    for lags in (2, 8):  # two is also the number of channels
        with pytest.raises(ValueError, match=r"define kernel\(\)"):
            helpers.mix(frame, adstock=Whole(lags), lags=lags)


@pytest.mark.slow
def test_two_humps_are_recovered():
    rng = np.random.default_rng(1)
    tv = rng.gamma(2, 1, 200) * (rng.random(200) < 0.4)
    sales = 100 + 40 * np.tanh(np.convolve(tv, HUMPS)[:200] / 2) + rng.normal(0, 1.5, 200)
    frame = pd.DataFrame({"week": range(200), "tv": tv, "sales": sales})
    options = {"media": ["tv"], "controls": [], "seasonality": 0, "saturation": "logistic"}
    fit = td.fit(*helpers.mix(frame, adstock=Free(), **options), progress=False)
    draws = fit.draws("media.adstock.share").to_numpy()
    shares = draws / draws.sum(1, keepdims=True)
    assert (abs(shares.mean(0) - HUMPS) < 4 * shares.std(0)).all()
    assert shares.std(0).max() < 0.01
