import pickle

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import torchdemand as td
from tests.helpers import mix, quick, sales

P = td.priors


def test_pyros_log_joint_is_minus_the_loss(frame):
    model, panel = mix(frame, signs={"price": "-"}, trend=True)
    values = {name: param().detach() for name, param in model.params.items()}
    trace = pyro.poutine.trace(pyro.condition(model.pyro_model, values)).get_trace(panel)
    torch.testing.assert_close(trace.log_prob_sum(), -model.loss(panel))
    assert not pyro.get_param_store().keys()


def test_a_hand_written_loop_trains_and_a_state_dict_carries_it(frame):
    model, panel = mix(frame)
    first, optimizer = model.loss(panel).item(), torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(100):
        optimizer.zero_grad()
        model.loss(panel).backward()
        optimizer.step()
    assert model.loss(panel) < first - 100
    other, _ = mix(sales(seed=1))
    other.loss(panel)
    other.load_state_dict(model.state_dict())
    torch.testing.assert_close(other.expected(panel), model.expected(panel))
    torch.testing.assert_close(pickle.loads(pickle.dumps(model)).loss(panel), model.loss(panel))


def test_a_panel_of_some_regions_is_matched_by_label(frame):
    model, panel = mix(frame)
    last = td.Panel.from_frame(frame[frame["region"] == "region 3"], time="week", group="region")
    torch.testing.assert_close(
        model.log_likelihood(last).sum(), model.log_likelihood(panel)[2].sum()
    )


def test_priors_are_replaced_in_the_users_units():
    priors = {
        "controls[price]": P.Normal(-5000, 1),
        "decay[tv]": P.Beta(9000, 1000),
        "saturation.scale": P.LogNormal(np.log(777), 1e-3),
        "media[search]": P.HalfNormal(1e-3),
        "noise": P.Gamma(1e6, 1e3),
    }
    means = quick(*mix(sales(1), priors=priors), "prior").summary()["mean"]
    rows = ["controls[price]", "media.adstock.decay[tv]", "media.saturation.scale[tv]", "noise"]
    np.testing.assert_allclose(means[rows], [-5000, 0.9, 777, 1000], rtol=0.01)
    assert means["media.adstock.decay[search]"] == pytest.approx(0.4, abs=0.03)
    assert means["media[search]"] < 0.01 < means["media[tv]"]


def test_every_default_prior_can_be_replaced(frame):
    model, _ = mix(frame, trend=True)
    for name in model.params:
        replaced, _ = mix(frame, trend=True, priors={name: P.Beta(2, 2)})
        assert isinstance(replaced.params[name].prior, P.Beta)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"decai": P.Beta(1, 1)}, "decai"),
        ({"mean": P.Normal()}, "could be"),
        ({"decay[radio]": P.Beta(1, 1)}, "radio"),
        ({"decay[tv]": P.Normal()}, "must be a Beta"),
        ({"media[tv]": P.Normal()}, r"media\.mean"),
    ],
)
def test_a_prior_that_matches_nothing_is_an_error(frame, priors, message):
    with pytest.raises(ValueError, match=message):
        mix(frame, priors=priors)


def test_categories_and_events_are_recovered_in_the_users_units():
    rng = np.random.default_rng(0)
    frame = sales(1, 150).assign(
        weather=rng.choice(["dry", "dry", "wet"], 150), code=rng.choice([3, 7], 150)
    )
    frame["fair"] = np.where(np.arange(150) % 20 == 3, "yes", None)
    size = frame["sales"].mean()
    frame["sales"] += size * (
        0.5 * (frame["weather"] == "wet") - 0.3 * (frame["code"] == 7) + frame["fair"].notna()
    )
    arguments = {
        "media": ["tv", "search", "social"],
        "controls": ["price", "weather"],
        "categorical": ["code"],
    }
    means = quick(*mix(frame, events=["fair"], **arguments), "map").summary()["mean"] / size
    np.testing.assert_allclose(
        means[["controls[weather=wet]", "controls[code=7]", "controls[fair=yes]"]],
        [0.5, -0.3, 1],
        atol=0.05,
    )
    fridays = frame["week"][frame["fair"].notna()] + pd.Timedelta(days=4)
    with pytest.warns(td.DataWarning, match="'week' does not say"):
        dated = quick(
            *mix(frame, events={"fair": list(fridays)}, week_labels=None, **arguments), "map"
        )
    assert dated.summary()["mean"]["events[fair]"] / size == pytest.approx(1, abs=0.05)
    with pytest.warns(td.DataWarning, match="'weather' holds 'snow'"):
        snow = dated.predict(frame.assign(weather="snow"))
    pd.testing.assert_frame_equal(snow, dated.predict(frame.assign(weather="dry")))


def test_the_trend_follows_a_drift_and_then_holds_its_level():
    frame = sales(1, 120)
    frame["sales"] += np.linspace(0, 1, 120) * frame["sales"].mean()
    fit = quick(*mix(frame[:110], trend=True, seasonality=0), "map")
    assert (fit.predict()["mean"] / frame["sales"][:110] - 1).abs().mean() < 0.04
    whole = td.Panel.from_frame(frame, time="week", group="region")
    trend = fit.model.terms["trend"](fit.model.prepare(whole).terms["trend"])[0]
    torch.testing.assert_close(trend[109:], trend[109].expand(11))


@pytest.mark.parametrize(
    ("likelihood", "terms", "message"),
    [
        ("gaussian", {"a": td.modules.Intercept()}, "likelihood must be a Likelihood"),
        (td.modules.Gaussian("sales"), {"a": td.modules.Intercept}, r"terms\['a'\] must be a Term"),
        (td.modules.Gaussian("sales"), [td.modules.Intercept()], "terms must be a dict"),
    ],
)
def test_a_part_of_the_wrong_kind_is_named(frame, likelihood, terms, message):
    with pytest.raises(TypeError, match=message):
        td.Model(mix(frame)[1], likelihood, terms)


def test_a_further_term_cannot_displace_one_of_the_models_own(frame):
    with pytest.raises(ValueError, match="terms names 'controls'"):
        mix(frame, terms={"controls": td.modules.Controls(["social"])})


@pytest.mark.parametrize("drop_initial", [False, True])
def test_a_gap_warns_of_its_bias_unless_its_carry_over_is_masked(frame, drop_initial):
    with pytest.warns(td.DataWarning, match="inside a series") as caught:
        mix(frame.drop(index=30), drop_initial=drop_initial)
    assert any("biases ROI" in str(each.message) for each in caught) != drop_initial
