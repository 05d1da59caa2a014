"""The three terms of `examples/own_terms.py`, from fit to report, against simulated truth."""

import ast
import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdemand as td
from examples import own_terms
from torchdemand.modules import Gaussian, Intercept, Neural

WEEKS = 156
CURVES = {"tv": (6000, 2000, 0.6), "search": (2500, 1000, 0.2)}  # size, scale and decay


def reloaded(frame, term, folder, log=True, **options):
    panel = td.Panel.from_frame(frame, "week", "store" if "store" in frame else None)
    model = td.Model(panel, Gaussian("units", log=log), {"intercept": Intercept(), "own": term})
    td.testing.check_model(model)
    fit = td.fit(model, panel, progress=False, min_ess=200, max_rhat=1.03, **options)
    assert fit.diagnostics.converged
    fit.save(folder)
    pd.testing.assert_frame_equal(td.load(folder).predict(), fit.predict())
    return td.load(folder)


def page(fit, folder, **options):
    fit.report(folder / "report.html", **options)
    return (folder / "report.html").read_text()


def stores(rng, **columns):
    keys = {"store": np.repeat(list("abcd"), WEEKS), "week": np.tile(np.arange(WEEKS), 4)}
    noise = rng.lognormal(0, 0.03, 4 * WEEKS)
    frame = pd.DataFrame(keys | {name: value.ravel() for name, value in columns.items()})
    return frame.assign(units=frame["units"] * noise)


def response(name, spend):
    size, scale, decay = CURVES[name]
    weights = decay ** np.arange(8)
    return size * np.log1p(scipy.signal.lfilter(weights / weights.sum(), 1, spend) / scale)


def test_a_new_curve(tmp_path):
    rng = np.random.default_rng(0)
    spend = {c: (rng.random(52) < 0.6).repeat(3) * rng.uniform(500, 6000, WEEKS) for c in CURVES}
    effects = pd.Series({name: response(name, spend[name]).sum() for name in CURVES})
    units = rng.normal(20_000, 200, WEEKS) + sum(response(c, spend[c]) for c in CURVES)
    frame = pd.DataFrame({"week": np.arange(WEEKS), "units": units} | spend)
    fit = reloaded(frame, own_terms.LogMedia(list(CURVES)), tmp_path, log=False)

    roi = td.analysis.roi(fit)["mean"]
    np.testing.assert_allclose(roi, effects / frame[list(CURVES)].sum(), rtol=0.05)
    np.testing.assert_allclose(td.analysis.contributions(fit)["mean"][1:], effects, rtol=0.05)

    def true_outcome(tv):
        plans = {"tv": tv, "search": 50_000 - tv}
        paths = {c: np.r_[spend[c], [plans[c] / 13] * 13, [0] * 7] for c in CURVES}
        return sum(response(c, paths[c])[WEEKS:].sum() for c in CURVES)

    best = max(np.linspace(0, 50_000, 201), key=true_outcome)
    plan = td.analysis.optimize_budget(fit, 50_000)
    assert plan.allocation["spend"][0] == pytest.approx(best, rel=0.03)
    text = page(fit, tmp_path)
    assert f"Each unit spent on tv returned {roi['tv']:.2f}" in text and "For a budget of" in text


def test_a_reference_price(tmp_path):
    rng = np.random.default_rng(1)
    level = rng.normal(0, 0.15, (4, WEEKS))
    level -= level.mean(1, keepdims=True)
    weights = 0.5 ** np.arange(4)
    gap = level - scipy.signal.lfilter(np.r_[0, weights / weights.sum()], 1, level)
    effect = -2.5 * level - 1.5 * gap.clip(min=0) - 0.5 * gap.clip(max=0)
    frame = stores(rng, price=3 * np.exp(level), units=100 * np.exp(effect))
    fit = reloaded(frame, own_terms.ReferencePrice("price"), tmp_path)

    immediate = np.average(-2.5 - np.where(gap > 0, 1.5, 0.5), weights=np.exp(effect), axis=1)
    np.testing.assert_allclose(td.analysis.elasticities(fit)["mean"], immediate, atol=0.05)
    parts = td.analysis.contributions(fit)["mean"]
    assert parts["baseline"] == pytest.approx(100 * len(frame), rel=0.01)
    assert parts["own"] == pytest.approx(100 * np.expm1(effect).sum(), abs=len(frame))

    # A lasting price is judged by the lasting elasticity, -2.5, and not by the first week's.
    plan = td.analysis.optimize_prices(fit, 2.0, by_group=True)
    np.testing.assert_allclose(plan.prices["price"], 2.0 * 2.5 / 1.5, rtol=0.02)
    settled = plan.rows["week"] == plan.rows["week"].max()
    profit = (fit.predict(plan.rows)["mean"] * (plan.rows["price"] - 2.0))[settled].sum()
    assert plan.outcome["mean"]["optimized"] == pytest.approx(profit, rel=1e-9)
    text = page(fit, tmp_path, costs=2.0)
    assert f"units by {np.mean(immediate):.1f}%" in text and "would change profit" in text


@pytest.mark.parametrize("ready", [False, True], ids=["own", "Neural"])
def test_a_network(ready, tmp_path):
    rng = np.random.default_rng(2)
    heat, level = rng.normal(15, 6, (4, WEEKS)), rng.normal(0, 0.15, (4, WEEKS))

    def slope(heat):
        return -2.5 + 0.5 * np.tanh((heat - 15) / 6)

    def effect(heat, level):
        return 0.4 * np.logaddexp(0, (heat - 18) / 4) + slope(heat) * level

    units = 100 * np.exp(effect(heat, level))
    frame = stores(rng, heat=heat, price=3 * np.exp(level), units=units)
    torch.manual_seed(0)
    term = own_terms.WeatherAndPrice("heat", "price")
    term = Neural(["heat", "price"], price="price") if ready else term
    fit = reloaded(frame, term, tmp_path, log_dir=tmp_path / "logs")

    found = td.analysis.elasticities(fit)["mean"]
    np.testing.assert_allclose(found, np.average(slope(heat), weights=units, axis=1), atol=0.15)
    at_mean = effect(heat.mean(), np.log(np.exp(level).mean()) if ready else level.mean())
    baseline = td.analysis.contributions(fit)["mean"]["baseline"]
    assert baseline == pytest.approx(100 * np.exp(at_mean) * len(frame), rel=0.03)
    plan = td.analysis.optimize_prices(fit, 1.8, by_group=True)
    elasticity = slope(plan.rows["heat"])

    def profit(price):
        return (price / 3) ** elasticity * (price - 1.8)

    best = profit(1.8 * elasticity / (1 + elasticity))
    assert (profit(plan.rows["price"]) > 0.99 * best).all()

    assert "own.network.0.weight (point estimate of 32)" in fit.summary().index
    assert "are point estimates" in fit.diagnostics.message
    assert "weights are point estimates" in page(fit, tmp_path, costs=1.8)
    tags = EventAccumulator(str(tmp_path / "logs")).Reload().Tags()
    assert "fit/weights_held_out" in tags["scalars"]
    assert "weights/own.network.0.weight" in tags["histograms"]


def test_they_use_published_names_alone_and_the_manual_shows_them():
    source = inspect.getsource(own_terms)
    used = {node.attr for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute)}
    assert {name for name in used if name.startswith("_")} == {"__init__"}
    manual = (Path(__file__).parents[1] / "docs" / "extending.md").read_text()
    for kind in (own_terms.LogMedia, own_terms.ReferencePrice, own_terms.WeatherAndPrice):
        assert inspect.getsource(kind) in manual
