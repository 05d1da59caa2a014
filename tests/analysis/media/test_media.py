import numpy as np
import pytest

import torchdemand as td
from tests.helpers import MEDIA, mix, quick, sales

A = td.analysis


@pytest.fixture(scope="module", params=["level", "log", "shared column"])
def fit(request):
    arguments = {
        "level": {},
        "log": {"log_target": True},
        "shared column": {"terms": {"direct": td.modules.Controls(["tv"])}},
    }
    return quick(*mix(sales(), **arguments[request.param]))


def total(fit, frame):
    return fit.predict(frame)["mean"].sum()


def test_roi_is_the_prediction_with_and_without(fit, frame):
    roi = A.roi(fit)
    marginal = A.marginal_roi(fit)
    curves = A.response_curves(fit, multipliers=[0, 0.5, 1])
    for name in MEDIA:
        without, half, whole, more = (
            total(fit, frame.assign(**{name: frame[name] * m})) for m in (0, 0.5, 1, 1.01)
        )
        spend = frame[name].sum()
        np.testing.assert_allclose(
            roi.loc[name, ["spend", "contribution", "mean"]],
            [spend, whole - without, (whole - without) / spend],
        )
        assert marginal.loc[name, "mean"] == pytest.approx((more - whole) / (0.01 * spend))
        np.testing.assert_allclose(
            curves["mean"][curves["channel"] == name],
            [0, half - without, whole - without],
            atol=1e-6,
        )
    assert roi["mean"].between(roi["lower"], roi["upper"]).all()
    np.testing.assert_allclose(
        A.roi(fit, by_group=True)["contribution"].groupby("channel").sum()[MEDIA],
        roi["contribution"],
    )


def test_contributions_sum_to_the_prediction(fit, frame):
    by_row = A.contributions(fit, by=["region", "week"])["mean"].groupby(["region", "week"]).sum()
    np.testing.assert_allclose(by_row, fit.predict(frame)["mean"], rtol=1e-7)
    assert A.contributions(fit)["mean"].sum() == pytest.approx(total(fit, frame))


def test_impressions_are_modelled_and_spend_is_the_cost(frame):
    frame = frame.assign(views=frame["tv"] * 1000, cost=frame["tv"] * 2)
    fit = quick(*mix(frame, media=["views", "search"], spend=["cost", "search"]), "map")
    plain = A.roi(quick(*mix(frame), "map"))["mean"]
    np.testing.assert_allclose(A.roi(fit)["mean"], plain * [0.5, 1], rtol=1e-3)
    assert fit.predict(frame.drop(columns="cost"))["mean"].notna().all()


def test_the_probability_of_a_threshold_matches_the_interval(mix_fit):
    lower = A.roi(mix_fit).loc["tv", "lower"]
    assert A.roi(mix_fit, threshold=lower).loc["tv", "probability"] == pytest.approx(
        0.95, abs=0.002
    )


def test_half_lives_match_their_closed_forms(frame):
    fit = quick(*mix(frame, adstock={"search": "delayed"}), "map")
    value = fit.summary()["mean"]
    geometric = np.log(0.5) / np.log(value["media.adstock.geometric.decay[tv]"])
    delayed = value["media.adstock.delayed.delay[search]"] + np.sqrt(
        np.log(0.5) / np.log(value["media.adstock.delayed.decay[search]"])
    )
    np.testing.assert_allclose(A.half_lives(fit)["mean"], [geometric, delayed], rtol=5e-3)


def test_r_squared_is_the_usual_one_nationally_and_splits_regionally(mix_fit):
    frame = sales(1, 150)
    fit = quick(*mix(frame), "map")
    usual = 1 - (frame["sales"] - fit.predict()["mean"]).var() / frame["sales"].var()
    np.testing.assert_allclose(A.r_squared(fit)["mean"], usual, atol=0.02)
    marginal, conditional = A.r_squared(mix_fit)["mean"]
    assert 0 < marginal < conditional < 1


def test_prior_shift_tells_learned_quantities_from_assumed_ones(mix_fit):
    contraction = A.prior_shift(mix_fit)["contraction"]
    assert contraction["intercept[region 1]"] > 0.9
    assert contraction["seasonality.spread[sin 1]"] < 0.8
    assert (
        A.prior_shift(quick(*mix(sales()), "prior", draws=4000, seed=1))["contraction"].abs().max()
        < 0.2
    )


def test_a_level_in_percent_is_refused(mix_fit):
    with pytest.raises(ValueError, match="level"):
        A.roi(mix_fit, level=90)


class Amplified(td.MarketingMix):
    def forward(self, panel):
        return super().forward(panel) ** 2


def test_contributions_sum_to_the_prediction_of_a_model_with_its_own_forward(frame):
    panel = mix(frame)[1]
    fit = quick(Amplified(panel, "sales", MEDIA, baseline="fixed"), panel, "map", max_steps=20)
    parts = A.contributions(fit)["mean"]
    assert parts.sum() == pytest.approx(total(fit, frame))
    assert abs(parts["(interaction)"]) > 1e-4 * parts.sum()  # far above that tolerance


def test_a_moving_baseline_is_added_outside_a_models_own_forward(frame):
    panel = mix(frame)[1]
    fit = quick(Amplified(panel, "sales", MEDIA), panel, warmup=20, draws=5)
    assert A.contributions(fit)["mean"].sum() == pytest.approx(total(fit, frame))
    assert total(fit, frame) == pytest.approx(frame["sales"].sum(), rel=0.005)
