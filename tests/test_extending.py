"""Parts as a user would write them."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch

import torchdemand as td
from tests.helpers import deals, mix, quick, sales, shelf, system
from torchdemand.core.component import copy_of
from torchdemand.modules import ErrorCorrection, Gaussian, Intercept, Media, Saturation

P = td.priors


class Curve(Saturation):
    def __init__(self, form=0):
        super().__init__()
        self.form, self.rate = form, td.Param(prior=P.LogNormal(0, 0.5))

    def curve(self, x):
        x = self.rate() * x
        return [x.tanh(), x.sigmoid(), -x.tanh(), x / x.amax(0)][self.form]


class Squared(Saturation):
    def __init__(self):
        super().__init__()
        self.inner = td.modules.HillSaturation()

    def curve(self, x):
        return self.inner.curve(x) ** 2


class Laplace(P.Prior):
    def __init__(self, learned):
        super().__init__(relative=True)
        self.scale = td.Param(prior=P.HalfNormal(0.2)) if learned else None

    def distribution(self):
        return torch.distributions.Laplace(0.0, 0.1 if self.scale is None else self.scale())


class Soft:
    def value(self, x):
        return 3 * x.abs().sum()

    def prox(self, x, step):
        return x.sign() * (x.abs() - 3 * step).clamp_min(0)


class SavedSoft(Soft, td.penalties.Penalty):
    pass


@pytest.mark.parametrize("layer", [Curve(), Squared()])
def test_a_curve_passes_its_checks(layer):
    td.testing.check_layer(layer)


@pytest.mark.parametrize(("form", "rule"), [(1, "zero at zero"), (2, "fall"), (3, "on its own")])
def test_an_impossible_curve_is_caught(form, rule):
    with pytest.raises(AssertionError, match=rule):
        td.testing.check_layer(Curve(form))


def test_slips_in_a_layer_are_named():
    layer = Curve()
    with pytest.raises(ValueError, match="already a method"):
        layer.half = td.Param()
    layer.in_media_units = ("rat",)
    with pytest.raises(ValueError, match="Did you mean 'rate'"):
        mix(sales(), saturation=layer)


@pytest.mark.parametrize("learned", [False, True])
def test_a_prior_needs_neither_buffers_nor_batch_axes(learned):
    td.testing.check_prior(Laplace(learned))
    draws = quick(
        *mix(sales(), priors={"controls": Laplace(learned)}), "prior", draws=4000
    ).result.draws
    scale = draws["controls.scale"] if learned else 0.1
    assert (draws["controls"] / scale).abs().mean() == pytest.approx(1, abs=4 / 12_000**0.5)


def test_an_even_penalty_takes_a_sign_as_the_built_in_one_does():
    own, built_in = (
        quick(*mix(sales(1), media=["tv", "print"], priors={"media": penalty}), "proximal").draws(
            "media"
        )
        for penalty in (Soft(), td.penalties.L1(3.0))
    )
    assert (own >= 0).all(axis=None) and own.any(axis=None)
    np.testing.assert_allclose(own, built_in, rtol=0.02, atol=1e-3 * built_in.max(axis=None))


def test_a_demand_system_takes_a_penalty_as_its_prior():
    own, built_in = (
        td.fit(*system(shelf(4, 40), penalty), progress=False, max_steps=500).diagnostics
        for penalty in (Soft(), td.penalties.L1(3.0))
    )
    assert own.converged and own.objective == pytest.approx(built_in.objective, abs=1e-4)


@pytest.mark.parametrize("penalty", [Soft(), SavedSoft()])
def test_a_loaded_fit_reports_with_or_without_its_penalty(penalty, tmp_path):
    frame = deals().query("week <= week.median()")
    panel = td.Panel.from_frame(frame, time="week", group="store", item="brand")
    model = td.SparseDemand(panel, "units", "price", penalty=penalty, promotion="deal")
    td.fit(model, panel, progress=False).save(tmp_path)
    td.load(tmp_path).report(tmp_path / "report.html")
    left_out = "Promotion lift is left out" in (tmp_path / "report.html").read_text()
    assert left_out != isinstance(penalty, SavedSoft)


def test_weighted_minibatches_average_to_the_whole_loss():
    model, panel = mix(frame := sales(2))
    parts = [td.Panel.from_frame(rows, "week", "region") for _, rows in frame.groupby("region")]
    torch.testing.assert_close(sum(model.loss(x, weight=2) for x in parts) / 2, model.loss(panel))


def test_a_model_trained_by_hand_becomes_a_fit(tmp_path):
    panel = td.Panel.from_frame(deals(), time="week", group="store", item="brand")
    penalty = td.penalties.L1(0.1)
    model = td.SparseDemand(panel, "units", "price", ["brand", "deal"], penalty=penalty)
    expected = td.fit(copy_of(model), panel, progress=False).predict()
    optimizer = td.inference.ProximalGradient(model.parameters())
    for _ in range(100):
        optimizer.step(lambda: model.loss(panel))
    td.Fit.from_model(model).save(tmp_path)
    fit = td.load(tmp_path)
    pd.testing.assert_frame_equal(fit.predict(), expected, rtol=1e-3)
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "nothing has checked" in page and "fit converged" not in page and "not act" not in page
    assert not fit.diagnostics.converged
    model.params["features.mean"].raw.data.fill_(torch.nan)
    with pytest.raises(ValueError, match=r"'features\.mean' are not finite"):
        td.Fit.from_model(model)


@pytest.mark.parametrize("weeks", [slice(20, 40), slice(0, None, 2)])
def test_a_batch_cut_along_time_warns_that_it_loses_carry_over(weeks):
    frame = sales(1)
    model, _ = mix(frame)
    cut, first = (model.panel.align(rows) for rows in (frame[weeks], frame[:20]))
    with pytest.warns(td.DataWarning, match="carry over into it"):
        model.loss(model.prepare(cut))
    model.loss(first)
    for arguments in ({"drop_initial": True}, {"lags": 1}):
        mix(frame, **arguments)[0].loss(cut)


def test_a_state_loads_by_its_labels_and_keeps_the_penalty(tmp_path):
    model, panel = mix(sales(1), priors={"controls": td.penalties.L1(1e6)})
    torch.save(model.state_dict(), tmp_path / "state.pt")
    state, (swapped, _) = torch.load(tmp_path / "state.pt"), mix(sales(1), media=["search", "tv"])
    with pytest.raises(ValueError, match="other labels"):
        swapped.load_state_dict(state)
    swapped.load_state_dict(dict(state), strict=False)
    model.load_state_dict(state, assign=True)
    td.inference.ProximalGradient(model.parameters()).step(lambda: model.loss(panel))
    assert not model.params["controls"]().any()


def test_a_penalty_edited_after_it_was_built_is_not_saved_as_it_was(tmp_path):
    penalty = td.penalties.L1(1.0)
    penalty.strength = 500.0
    model, _ = mix(sales(1), priors={"controls": penalty})
    with pytest.raises(ValueError, match="do not rebuild it"):
        td.Fit.from_model(model).save(tmp_path)


@pytest.mark.parametrize("price", ["price", None])
def test_a_sparse_term_among_others_has_a_report(price, tmp_path):
    panel = td.Panel.from_frame(deals(), time="week", group="store", item="brand")
    wide = td.modules.SparseFeatures(["weather"], td.penalties.L1(1.0), price=price)
    model = td.Model(panel, Gaussian("units", log=True), {"intercept": Intercept(), "wide": wide})
    quick(model, panel, "proximal").report(tmp_path / "report.html")
    assert ("A 1% price rise" in (tmp_path / "report.html").read_text()) == bool(price)


def test_roi_counts_what_lagged_sales_pass_on():
    rng = np.random.default_rng(0)
    tv = rng.exponential(size=300) * (rng.random(300) < 0.5)
    effect, noise = (
        scipy.signal.lfilter([1], [1, -0.5], x) for x in (3 * tv, rng.normal(0, 0.1, 300))
    )
    columns = {"tv": tv, "price": rng.lognormal(0, 0.1, 300), "y": 20 + effect + noise}
    panel = td.Panel.from_frame(pd.DataFrame(columns).reset_index(), "index")
    media = Media(["tv"], adstock="none", saturation="none", lags=1)
    terms = {"intercept": Intercept(), "media": media, "lag": ErrorCorrection("price")}
    fit = quick(td.Model(panel, Gaussian("y"), terms), panel, "map")
    assert td.analysis.roi(fit)["mean"]["tv"] == pytest.approx(effect.sum() / tv.sum(), rel=0.02)
