"""Reach, organic, national and varying channels, and money that is counted once."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchdemand as td
from tests.helpers import MEDIA, mix, moving_mix, quick, sales, with_frequency
from torchdemand.analysis import contributions, half_lives, optimize_budget, roi
from torchdemand.inference.best_target import best_target
from torchdemand.modules.media.channels import Channel
from torchdemand.modules.media.money import money

REACH = {"tv": ("people", "often")}


def bought(regions=2, weeks=40):
    frame = with_frequency(sales(regions, weeks))
    return frame.assign(people=20 * frame["tv"] / frame["often"])


def national(regions=3):
    frame = sales(regions, 40)
    return frame.assign(tv=frame.groupby("week")["tv"].transform("sum")), frame["tv"].sum()


def test_reach_and_a_changing_effect_follow_their_formulas():
    model, panel = mix(bought(), reach=REACH, varying=["tv"], lags=3)
    term = model.terms["media"]
    term.effectiveness.trend.assign(torch.tensor([-0.8]))
    term.effectiveness.wave.assign(torch.zeros(1, 2))
    found = term.features(model.prepare(panel).terms["media"])[0, 1].detach().numpy()

    curve, often = term.frequency.curve, panel.array("often")[1]
    half, shape = curve.scale.in_units(curve.scale()).item(), curve.shape().item()
    effect = panel.array("people")[1] * often**shape / (often**shape + half**shape)
    weights = term.adstock.decay()[0].item() ** np.arange(3)
    gain = np.exp(-0.8 * (np.arange(40) - 19.5) * 7 / 365.25)
    wanted = np.convolve(effect, weights / weights.sum())[:40] * gain
    np.testing.assert_allclose(found * term.scale[0, 1].item(), wanted)


def test_the_collapse_compiles_them_too():
    model, panel = mix(bought(), reach=REACH, varying=MEDIA, organic=["social"])
    target = best_target(model, panel)
    points = target.start() + 0.3 * torch.randn(2, target.dimension, generator=torch.Generator())
    compiled = target.value_and_grad(points)
    assert target.program is not None
    torch.testing.assert_close(compiled, target.torch_value_and_grad(points), rtol=1e-7, atol=1e-7)


def test_such_a_model_keeps_every_contract():
    arguments = {"reach": REACH, "varying": ["search"], "organic": ["social"], "unit_value": 2.0}
    td.testing.check_model(moving_mix(bought(), levers={"price": "min"}, **arguments)[0])


def test_an_effect_holds_its_last_size_after_the_data():
    fit = quick(*moving_mix(frame := sales(1, 40), varying=["tv"], adstock="none", seasonality=0))
    last = frame.tail(1)

    def effect(weeks):
        rows = last.loc[last.index.repeat(weeks + 1)].reset_index(drop=True)
        rows["week"] += pd.to_timedelta(rows.index, "W")
        on, off = (fit.predict(rows.assign(tv=tv))["mean"].iloc[-1] for tv in (3000.0, 0.0))
        return on - off

    assert effect(30) == pytest.approx(effect(0))


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        ({"organic": ["social"]}, None),
        ({"media": [*MEDIA, "social"], "organic": ["social"], "spend": MEDIA}, None),
        ({"media": [*MEDIA, "social"], "spend": [*MEDIA, None]}, None),
        ({"media": [*MEDIA, "social"], "spend": [*MEDIA, "zero"]}, "'social' is organic"),
        ({"media": [*MEDIA, "social"], "spend": [*MEDIA, "blank"]}, "'social' is organic"),
    ],
)
def test_an_organic_channel_has_an_effect_but_no_money(arguments, warning, recwarn):
    frame = sales(1, 60).assign(zero=0.0, blank=np.nan)
    fit = quick(*moving_mix(frame, **arguments))
    assert [warning in str(each.message) for each in recwarn] == [True] * bool(warning)
    assert list(roi(fit).index) == MEDIA and "social" in half_lives(fit).index
    assert contributions(fit)["mean"]["social"] > 0
    plan = optimize_budget(fit)
    assert plan.allocation["spend"].sum() == pytest.approx(13 * frame[MEDIA][-52:].mean().sum())
    np.testing.assert_allclose(plan.rows["social"], frame["social"][-52:].mean())


def test_a_count_that_would_pass_for_money_is_named():
    frame = sales(1, 40).assign(tv_cost=lambda x: x["tv"], email=lambda x: x["social"])
    with pytest.warns(td.DataWarning, match="'search' have no cost column"):
        mix(frame, spend={"tv": "tv_cost"})
    with pytest.warns(td.DataWarning, match="'email' have no cost column"):
        mix(frame, media=["tv", "email"])
    mix(frame, media=["tv", "email"], spend={"tv": "tv_cost", "email": "email"})


@pytest.mark.filterwarnings("ignore:Masked or filled")
@pytest.mark.parametrize("layout", ["spend", "impressions", "cost alone", "ragged", "dark market"])
def test_a_national_total_is_counted_once(layout):
    (frame, total), arguments = national(), {}
    if layout in ("impressions", "cost alone"):
        frame["cost"], arguments = frame["tv"], {"spend": ["cost", "search"]}
        frame["tv"] *= 100 if layout == "impressions" else pd.factorize(frame["region"])[0] + 1
    last = frame["region"] == "region 3"
    if layout == "ragged":
        frame = frame[~last | (frame["week"] > frame["week"].min() + pd.Timedelta(weeks=9))]
    if layout == "dark market":
        frame.loc[last & (frame["week"] < frame["week"].median()), "tv"] = 0
    with pytest.warns(td.DataWarning, match="repeats the same amount for each region"):
        fit = quick(*moving_mix(frame, **arguments))
    assert roi(fit)["spend"]["tv"] == pytest.approx(total)
    assert roi(fit, by_group=True)["spend"][:, "tv"].sum() == pytest.approx(total)

    plan = optimize_budget(fit, by_group=True)
    (spend,) = plan.allocation.query("channel == 'tv'")["spend"]
    weekly = plan.rows.groupby("week")["cost" if arguments else "tv"]
    np.testing.assert_allclose(weekly.min(), weekly.max())
    assert weekly.max().sum() == pytest.approx(spend)
    assert plan.schedule.query("channel == 'tv'")["spend"].sum() == pytest.approx(spend)
    if layout == "impressions":
        np.testing.assert_allclose(plan.rows["tv"], 100 * plan.rows["cost"])


def test_the_user_decides_what_is_national():
    frame, total = national()
    for given, copies in ((["tv"], 1), ([], 3)):
        assert roi(quick(*mix(frame, national=given)))["spend"]["tv"] == pytest.approx(
            copies * total
        )
    with pytest.raises(td.DataError, match="zero in all regions but one"):
        mix(frame.assign(tv=frame["tv"] * (frame["region"] == "region 1")), national=["tv"])


def test_a_regions_spend_on_each_of_its_items_is_counted_once():
    frame = sales(2, 40)
    both = pd.concat([frame.assign(item="a"), frame.assign(item="b", sales=frame["sales"] / 2)])
    panel = td.Panel.from_frame(both, "week", "region", "item")
    with pytest.warns(td.DataWarning, match="for each item"):
        fit = quick(td.MarketingMix(panel, "sales", MEDIA), panel)
    np.testing.assert_allclose(roi(fit)["spend"], frame[MEDIA].sum())
    assert len(optimize_budget(fit, by_group=True).allocation) == 4


def test_a_shared_cost_column_is_split_as_it_was_spent():
    frame = sales(1, 60)
    shared = frame.assign(cost=frame[MEDIA].sum(axis=1), tv=100 * frame["tv"])
    with pytest.warns(td.DataWarning, match="share the cost column 'cost'"):
        fit = quick(*moving_mix(shared, spend=["cost", "cost"]))
    np.testing.assert_allclose(roi(fit)["spend"], frame[MEDIA].sum())
    plan = optimize_budget(fit, 80_000)
    assert plan.rows["cost"].sum() == pytest.approx(80_000)
    assert (plan.rows["tv"] / 100 + plan.rows["search"]).sum() == pytest.approx(80_000)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("ratio", [1, 3, 0.07, 1e4 / 7])
def test_channels_in_proportion_share_their_cost_equally(ratio, dtype):
    frame = sales(2, 40)
    frame = frame.assign(cost=frame["tv"], search=(ratio * frame["tv"]).astype(dtype))
    channels = [Channel(name, name, "cost") for name in MEDIA]
    panel = td.Panel.from_frame(frame, "week", "region")
    for spend in money(channels, panel).values():
        np.testing.assert_allclose(spend, panel.array("cost") / 2, rtol=1e-6)


def test_a_prior_on_roi_is_on_revenue():
    prior = {"tv": td.priors.LogNormal(np.log(6.0), 0.01)}
    fit = quick(*mix(sales(1, 40), roi_priors=prior, unit_value=4.0), "prior", draws=20)
    assert roi(fit)["mean"]["tv"] == pytest.approx(6.0, rel=0.02)


def test_population_sets_the_scale_of_media():
    frame = sales(3, 40)
    frame["people"] = frame.groupby("region")["tv"].transform("mean")
    model, panel = mix(frame, population="people")
    per_head = model.terms["media"].scale[0, :, 0].numpy() / panel.array("people")[:, 0]
    np.testing.assert_allclose(per_head, per_head[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reach": {"tvv": ("people", "often")}}, "Did you mean 'tv'"),
        ({"reach": {"tv": "people"}}, "two columns"),
        ({"reach": {"tv": ("people", "never")}}, "'never' is zero or blank beside a reach"),
        ({"varying": ["radio"]}, "channel in varying"),
        ({"national": ["radio"]}, "channel in national"),
        ({"organic": ["tv"], "spend": {"tv": "people"}}, "organic, but have a cost"),
        ({"organic": ["tv"], "roi_priors": {"tv": td.priors.LogNormal()}}, "has no ROI"),
        ({"unit_value": -1}, "positive number or a column"),
        ({"unit_value": "missing"}, "'missing'"),
        ({"population": "never"}, "'never' is not positive"),
        ({"levers": {"price": "least"}}, "reference level of 'price'"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mix(bought().assign(never=0.0), **arguments)
