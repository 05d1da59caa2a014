"""Every model, engine and analysis on an accelerator: CUDA, or else a simulated one.

Runs are far too short to converge. The reference is the CPU's answer from the same draws.
"""

import dataclasses
import functools
import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch

import torchdemand as td
from tests import helpers, test_contracts
from tests.accelerator import Usage
from torchdemand import analysis
from torchdemand.analysis.future import typical_rows
from torchdemand.core.runtime import seeded
from torchdemand.tracking import Tracker

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.ConvergenceWarning")
both_precisions = pytest.mark.parametrize(
    "dtype", [torch.float32, torch.float64], ids=["float32", "float64"]
)


def counts():
    frame = helpers.sales(2, 20)
    frame["sales"] = (20 * frame["sales"] / frame["sales"].mean()).round()
    return helpers.mix(frame, media=["tv"], seasonality=0, likelihood="negative_binomial")


def calibrated():
    frame = helpers.sales(1, 30)
    test = {"channel": "tv", "start": frame["week"][5], "end": frame["week"][20]}
    tests = pd.DataFrame([test | {"lift": 3e4, "standard_error": 5e3}])
    return helpers.mix(frame, media=["tv"], lift_tests=tests)


def instrumented():
    frame = helpers.shelf(4, 20)
    frame["cost"] = frame["price"] * np.random.default_rng(0).uniform(0.5, 0.52, len(frame))
    return helpers.moving_system(frame, instruments=["cost"])


def with_traits():
    traits = pd.DataFrame({"brand": (frame := helpers.brands(4, 30))["brand"].unique()})
    return helpers.threshold(frame, traits=traits.assign(size=[1.0, 3.0, 2.0, 5.0]))


def categories():
    frame = helpers.chain(2).melt(["week", "store"], ["y0", "y1", "y2"], "category", "sales")
    panel = td.Panel.from_frame(frame, time="week", group="store", item="category")
    strengths = {"fusion": 1, "sparsity": 1, "precision_fusion": 5, "precision_sparsity": 1}
    return td.MultiStoreVAR(panel, ["sales"], **strengths), panel


MODELS = test_contracts.MODELS | {
    "counts": (counts, ["hmc", "nuts", "svi", "map"]),
    "network": (
        lambda: helpers.mix(
            helpers.sales(1, 30), controls=[], terms={"net": td.modules.Neural(["price"])}
        ),
        ["hmc"],
    ),
    "sampled baseline": (
        lambda: helpers.moving_mix(helpers.sales(1, 20), media=["tv"], likelihood="student_t"),
        ["hmc"],
    ),
    "jumping": (
        lambda: helpers.moving_mix(helpers.troubled(), media=["tv"], controls=[]),
        ["hmc"],
    ),
    "whole store": (lambda: helpers.whole_store(helpers.slow_shelf(10, 180)), ["variational"]),
    "slow sellers": (lambda: helpers.whole_store(helpers.slow_shelf(3, 35), prior=None), ["gibbs"]),
    "instrumented": (instrumented, ["gibbs"]),
    "bought": (
        lambda: helpers.moving_mix(
            helpers.with_frequency(helpers.sales(1, 30)),
            reach={"tv": ("tv", "often")},
            varying=["search"],
            unit_value=2.0,
        ),
        ["hmc"],
    ),
    "calibrated": (calibrated, ["hmc", "prior"]),
    "horseshoe mix": (
        lambda: helpers.mix(helpers.sales(1, 30), priors={"controls": td.priors.Horseshoe()}),
        ["gibbs"],
    ),
    "system": (test_contracts.MODELS["system"][0], [*test_contracts.MODELS["system"][1], "hmc"]),
    "promotions": (
        lambda: helpers.sparse(helpers.deals(2, 2, 30), penalty=td.penalties.AlphaNorm(1.0)),
        ["coordinate"],
    ),
    "two alphas": (
        lambda: helpers.sparse(helpers.deals(2, 2, 30), penalty=td.penalties.AlphaNorm([1, 0.5])),
        ["proximal"],
    ),
    "national": (
        lambda: helpers.mix(helpers.sales(1, 30), media=["tv"], controls=[], seasonality=0),
        ["hmc"],
    ),
    "traits": (with_traits, ["gibbs", "nuts"]),
    "categories": (categories, ["proximal"]),
}
SHORT = {
    "hmc": {"warmup": 4, "draws": 4, "chains": 2},
    "gibbs": {"warmup": 4, "draws": 4},
    "nuts": {"warmup": 2, "chains": 1, "max_tree_depth": 1},
    "svi": {"max_steps": 4},
    "map": {"starts": 1},
    "prior": {"draws": 8},
}
PATH = {"strengths": [0.1, 0.01], "criterion": "bic", "tolerance": 1e-6}
OPTIONS = {
    "whole store": {"draws": 20, "max_passes": 3},
    "sparse": PATH,
    "promotions": PATH,
    "two alphas": PATH | {"criterion": "cv", "folds": 2},
    "var": {"tolerance": 1e-6},
    "categories": {"bootstrap": 3, "tolerance": 1e-6},
}


@pytest.fixture(scope="module", autouse=True)
def short_searches():
    """Later steps of a search call the same operators as its first."""
    minimize = scipy.optimize.minimize

    def briefly(*arguments, options, **more):
        return minimize(*arguments, options=options | {"maxiter": 2}, **more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("scipy.optimize.minimize", briefly)
        patch.setattr("torchdemand.inference.starts._SWEEPS", 6)
        patch.setattr("torchdemand.inference.stores.engine._TUNING_PASSES", 3)
        patch.setattr("torchdemand.inference.stores.engine._SWEEPS", 2)
        patch.setattr("torchdemand.inference.optimize.svi._WINDOW", 2)
        patch.setattr("torchdemand.inference.optimize.mode._ROUNDS", 2)
        patch.setattr("torchdemand.inference.hmc.hamiltonian._MAX_STEPS", 2)
        patch.setattr("torchdemand.inference.optimize.weights._MOST_STEPS", 20)
        patch.setattr("torchdemand.inference.hmc.laplace._RESCALINGS", 1)
        patch.setattr("torchdemand.analysis.search._MAX_STEPS", 3)
        patch.setattr("torchdemand.analysis.search._SCREENING_STEPS", 2)
        yield


def run(name, method, device, dtype=torch.float64, **more):
    model, panel = MODELS[name][0]()
    options = SHORT.get(method, {}) | OPTIONS.get(name, {}) | more
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The baseline has")
        return helpers.quick(model.to(dtype), panel, method, device=device, **options)


@pytest.fixture(scope="module")
def fits(accelerator, tmp_path_factory):
    """Gives a fit on the accelerator, and the same fit loaded on the CPU."""

    @functools.cache
    def pair(name, method, dtype):
        fit = run(name, method, accelerator, dtype)
        fit.save(folder := tmp_path_factory.mktemp("fit"))
        return fit, td.load(folder)

    return lambda name, dtype, method=None: pair(name, method or MODELS[name][1][0], dtype)


def assert_same(ours, theirs, dtype):
    if dataclasses.is_dataclass(ours):
        ours, theirs = ours.outcome, theirs.outcome
    tolerance = 2e-3 if dtype == torch.float32 else 1e-5
    numbers = theirs.select_dtypes("number").to_numpy(float)
    assert np.isfinite(numbers).any()
    scale = np.abs(numbers[np.isfinite(numbers)]).mean()  # for differences that nearly cancel
    pd.testing.assert_frame_equal(ours, theirs, rtol=tolerance, atol=0.01 * tolerance * scale)


@both_precisions
@pytest.mark.parametrize(
    ("name", "method"), [(name, method) for name in MODELS for method in MODELS[name][1]]
)
def test_a_fit_loads_and_predicts_on_the_cpu(accelerator, fits, name, method, dtype):
    fit, loaded = fits(name, dtype, method)
    assert {(x.device, x.dtype) for x in fit.result.draws.values()} == {(accelerator, dtype)}
    assert (fit.model.device, loaded.model.device.type) == (accelerator, "cpu")
    predicted = fit.predict()
    assert np.isfinite(predicted["mean"]).mean() > 0.8
    assert_same(predicted, loaded.predict(), dtype)
    assert_same(fit.summary(), loaded.summary(), dtype)


@pytest.mark.parametrize(
    ("name", "method"), [("sparse", "coordinate"), ("sparse", "proximal"), ("var", "proximal")]
)
def test_a_penalised_fit_is_the_one_that_the_cpu_finds(fits, name, method):
    fit, _ = fits(name, torch.float64, method)
    np.testing.assert_allclose(fit.draws(), run(name, method, "cpu").draws(), atol=1e-4)


def plans(fit):
    flat = typical_rows(fit, 3)
    return {"flat": flat, "cut": flat.assign(price=0.9 * flat["price"])}


def traits(fit):
    return analysis.derive_traits(fit.panel.to(fit.model.device), "units", "price")


def lift(fit):
    found = analysis.promotion_lift(fit, replicates=5)
    return pd.concat([found.by(), found.drivers()])


def prior_shift(fit):
    """Each device draws its own sample of the prior."""
    return analysis.prior_shift(fit)[["median", "lower", "upper"]]


def what_if(fit):
    """The answer and its gradient, for inputs that are on the CPU."""
    prices = torch.tensor(1.1 * fit.panel.numbers("price"), requires_grad=True)
    expected = analysis.what_if(fit, {"price": prices}).mean(0)
    expected.nansum().backward()
    return pd.DataFrame({"mean": expected.tolist(), "slope": prices.grad.tolist()})


# By analysis: the models to ask, and the question if the fit alone is not enough.
ANALYSES = {
    "coefficients": (["sparse"], None),
    "compare_budgets": (
        ["bought"],
        lambda fit: analysis.compare_budgets(fit, {"now": None, "tv": {"tv": 1e4, "search": 0}}, 3),
    ),
    "jumps": (["jumping"], None),
    "effectiveness": (["bought"], None),
    "next_experiment": (["bought"], lambda fit: analysis.next_experiment(fit, periods=3)),
    "optimal_frequency": (["bought"], None),
    "compare_price_plans": (
        ["system", "traits"],
        lambda fit: analysis.compare_price_plans(fit, plans(fit), 0.5),
    ),
    "at_fusion": (["var"], lambda fit: analysis.effects(analysis.at_fusion(fit, 2.0))),
    "complements": (["system"], None),
    "contributions": (["mix", "counts", "system", "sparse", "traits"], None),
    "derive_traits": (["traits"], traits),
    "effects": (["var", "categories"], None),
    "elasticities": (
        ["system", "moving system", "whole store", "horseshoe", "sparse", "traits"],
        None,
    ),
    "first_stage": (["instrumented"], None),
    "forecast": (["var"], None),
    "fusion_path": (["var"], lambda fit: analysis.fusion_path(fit, [0])[["bic", "holdout_error"]]),
    "group_effects": (["system"], None),
    "half_lives": (["mix"], None),
    "impulse_responses": (["var"], None),
    "long_run_elasticities": (["traits"], None),
    "marginal_roi": (["mix", "counts"], None),
    "networks": (["categories"], lambda fit: analysis.networks(fit, "sales", "sales", level=0.5)),
    "optimize_budget": (
        ["mix", "bought"],
        lambda fit: analysis.optimize_budget(fit, 4e4, periods=3),
    ),
    "optimize_prices": (
        ["system", "moving system", "whole store"],
        lambda fit: analysis.optimize_prices(fit, 0.5),
    ),
    "optimize_promotions": (
        ["moving system"],
        lambda fit: analysis.optimize_promotions(fit, 0.1, 2, [0.1], slots=1).outcome,
    ),
    "change_range": (
        ["system"],
        lambda fit: analysis.change_range(fit, costs=0.5).items.sort_index(),
    ),
    "diversion_ratios": (["system"], lambda fit: analysis.diversion_ratios(fit, top=0)),
    "portmanteau": (["var"], None),
    "price_asymmetry": (["traits"], None),
    "price_frontier": (["system"], lambda fit: analysis.price_frontier(fit, 0.5, points=2)),
    "price_regimes": (["traits"], None),
    "price_response": (["traits"], None),
    "price_scenario": (
        ["system"],
        lambda fit: analysis.price_scenario(fit, {fit.panel.items[0]: 0.1}),
    ),
    "price_thresholds": (["traits"], None),
    "prior_shift": (["mix", "system"], prior_shift),
    "promotion_effects": (
        ["moving system", "traits"],
        lambda fit: analysis.promotion_effects(fit, 0.5).by("item"),
    ),
    "promotion_lift": (["promotions"], lift),
    "r_squared": (["mix", "robust mix"], None),
    "response_curves": (["mix"], None),
    "roi": (["mix", "counts"], None),
    "seasonal_evidence": (["traits"], None),
    "seasonal_profiles": (["traits"], None),
    "selection_path": (["sparse", "var"], None),
    "similarity": (["categories"], lambda fit: analysis.similarity(fit, "sales", "sales")),
    "stability": (["var"], None),
    "store_differences": (
        ["var"],
        lambda fit: analysis.store_differences(fit, replicates=39).effects,
    ),
    "substitutes": (["system"], None),
    "trait_effects": (["traits"], None),
    "what_if": (["mix", "system", "sparse", "traits"], what_if),
}


def test_every_analysis_is_listed():
    public = {name for name in analysis.__all__ if not isinstance(getattr(analysis, name), type)}
    assert set(ANALYSES) == public


@both_precisions
@pytest.mark.parametrize(
    ("function", "name"), [(each, name) for each in ANALYSES for name in ANALYSES[each][0]]
)
@pytest.mark.filterwarnings("ignore:Far outside")
@pytest.mark.filterwarnings("ignore:The plan spends more")
def test_an_analysis_agrees_with_the_cpu(fits, function, name, dtype):
    ask = ANALYSES[function][1] or getattr(analysis, function)
    assert_same(*map(ask, fits(name, dtype)), dtype)


@pytest.mark.parametrize("name", ["mix", "system", "sparse", "traits", "categories"])
def test_a_report_is_written(fits, name, tmp_path):
    fit, _ = fits(name, torch.float32)
    fit.report(tmp_path / "report.html", costs=0.5 if name == "system" else None)
    page = (tmp_path / "report.html").read_text()
    (section,) = json.loads(re.search('id="data">(.*?)</script>', page)[1])
    assert len(section["charts"]) >= 3
    assert "<table" in page


@pytest.mark.parametrize("name", ["mix", "counts", "system"])
def test_the_export_agrees_with_the_cpu(fits, name):
    ours, theirs = (fit.to_arviz().log_likelihood for fit in fits(name, torch.float64))
    (target,) = theirs.data_vars
    np.testing.assert_allclose(ours[target], theirs[target], rtol=1e-6)


@pytest.mark.parametrize("name", ["national", "system", "sparse", "threshold", "categories"])
def test_a_backtest_scores_its_forecasts(accelerator, name):
    (model, panel), method = MODELS[name][0](), MODELS[name][1][0]
    options = {"method": method, **SHORT.get(method, {}), **OPTIONS.get(name, {})}
    ours = td.backtest(model.to(accelerator), panel, 2, 1, **options)
    assert len(ours.scores) == 2 and np.isfinite(ours.scores).all(axis=None)
    if method not in SHORT:  # a sampler draws other numbers on each device
        theirs = td.backtest(model.cpu(), panel, 2, 1, **options)
        np.testing.assert_allclose(ours.predictions["mean"], theirs.predictions["mean"], atol=1e-3)


def test_a_fit_logs_to_tensorboard(accelerator, tmp_path):
    run("system", "gibbs", accelerator, log_dir=tmp_path)
    events = test_contracts.EventAccumulator(str(tmp_path)).Reload()
    assert test_contracts.LOGGED["gibbs"] <= set(events.Tags()["scalars"])


def test_a_seed_fixes_the_generator_of_the_device_and_restores_it(accelerator):
    def draw(seed):
        with seeded(seed, accelerator):
            return torch.rand(3, device=accelerator).tolist()

    state = functools.partial(torch.get_device_module(accelerator).get_rng_state, accelerator)
    before, first = state(), draw(1)
    assert state().equal(before)
    torch.rand(1, device=accelerator)
    assert draw(1) == first != draw(2)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(("national", method) for method in ("hmc", "nuts", "svi", "map")),
        ("system", "gibbs"),
        ("threshold", "gibbs"),
        ("two alphas", "proximal"),
        ("categories", "proximal"),
    ],
)
def test_an_interrupted_run_resumes(accelerator, name, method, tmp_path, monkeypatch):
    steps, limit = [], None

    def step(*_):
        steps.append(1)
        if len(steps) == limit:
            raise KeyboardInterrupt

    def attempt(device=accelerator, **more):
        steps.clear()
        return run(name, method, device, **more)

    monkeypatch.setattr(Tracker, "step", step)
    monkeypatch.setattr("torchdemand.storage.checkpoint._MOST_TIME_SHARE", float("inf"))
    whole, total = attempt(), len(steps)
    saving, limit = {"checkpoint": tmp_path / "run", "checkpoint_seconds": 0}, total - 1
    with pytest.raises(KeyboardInterrupt):
        attempt(**saving)
    limit = None
    with pytest.raises(td.DataError, match="or device"):
        attempt("cpu", **saving, resume=True)
    resumed = attempt(**saving, resume=True)
    assert len(steps) < total
    # CUDA adds in no fixed order.
    tolerance = 1e-4 if accelerator.type == "cuda" else 0
    np.testing.assert_allclose(resumed.draws(), whole.draws(), rtol=tolerance, atol=tolerance)


def test_hmc_reads_nothing_back_while_it_draws(accelerator, monkeypatch):
    usage, seen = Usage(), []
    monkeypatch.setattr(
        Tracker, "step", lambda *_: seen.append((usage.calls.total(), usage.reads.total()))
    )
    with usage:
        run("national", "hmc", accelerator)
    calls, reads = np.diff(seen[-SHORT["hmc"]["draws"] :], axis=0).T
    assert len(calls) == SHORT["hmc"]["draws"] - 1 and calls.all()
    assert not reads.any()
