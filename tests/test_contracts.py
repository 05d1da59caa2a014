"""What must hold for every model under every engine."""

import random
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdemand as td
from tests import helpers
from torchdemand.report.overview import main_tables


def late_start():
    with pytest.warns(td.DataWarning, match="before a series starts"):
        return helpers.moving_mix(helpers.sales(2, 20).drop(index=0), media=["tv"], lags=8)


def sold_out():
    frame = helpers.shelf(4, 30).iloc[8:]
    with pytest.warns(td.DataWarning, match="before a series starts"):
        return helpers.moving_system(frame.assign(empty=frame.index % 23 == 0), sold_out="empty")


# A function that builds each model with its panel, and the model's engines.
MODELS = {
    "mix": (
        lambda: helpers.mix(helpers.sales(2, 30), signs={"price": "-"}),
        ["hmc", "nuts", "svi", "map"],
    ),
    "moving mix": (late_start, ["hmc", "svi"]),
    "robust mix": (
        lambda: helpers.mix(
            helpers.sales(2, 20), media=["tv"], controls=[], seasonality=0, likelihood="student_t"
        ),
        ["hmc"],
    ),
    "system": (
        lambda: helpers.system(helpers.shelf(4, 20)),
        ["gibbs", "nuts", "svi", "map", "proximal"],
    ),
    "moving system": (sold_out, ["gibbs", "svi", "map"]),
    "horseshoe": (
        lambda: helpers.system(helpers.shelf(36, 20, 1), "hierarchical_horseshoe"),
        ["gibbs"],
    ),
    "correlated": (
        lambda: helpers.system(helpers.shelf(4, 20), "lasso", covariance="full"),
        ["gibbs", "map", "svi"],
    ),
    "sparse": (
        lambda: helpers.sparse(helpers.deals(2, 2, 30), promotion=None),
        ["coordinate", "proximal"],
    ),
    "penalised mix": (
        lambda: helpers.mix(helpers.sales(1, 30), priors={"controls": td.penalties.L1(1.0)}),
        ["proximal"],
    ),
    "threshold": (lambda: helpers.threshold(helpers.brands(2, 30)), ["gibbs", "hmc", "svi", "map"]),
    "var": (
        lambda: helpers.var(helpers.chain(), precision_fusion=5, precision_sparsity=1),
        ["proximal"],
    ),
}
SAMPLER = {"fit/log_density", "convergence/max_rhat", "convergence/min_ess", "final/min_ess"}
HAMILTONIAN = SAMPLER | {"fit/step_size", "fit/acceptance", "fit/divergences"}
LOGGED = {
    "hmc": HAMILTONIAN,
    "nuts": HAMILTONIAN,
    "gibbs": SAMPLER,
    "coordinate": {"fit/objective", "fit/strength", "fit/error", "final/objective"},
    "proximal": {"fit/objective", "final/objective"},
    "svi": {"fit/objective", "fit/step_size", "final/objective"},
    "map": {"fit/objective", "final/objective"},
}
CASES = {
    f"{name}-{method}": (build, method)
    for name, (build, methods) in MODELS.items()
    for method in methods
}


@pytest.fixture(scope="module", autouse=True)
def short_runs():
    """No contract is about convergence."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchdemand.inference.starts._SWEEPS", 6)
        patch.setattr("torchdemand.inference.hmc.hamiltonian._MAX_STEPS", 8)
        patch.setattr("torchdemand.inference.hmc.laplace._RESCALINGS", 1)
        for name in ("_TUNING_PASSES", "_SWEEPS"):
            patch.setattr(f"torchdemand.inference.stores.engine.{name}", 2)
        yield


def quick(model, panel, method, **options):
    limit = {"max_steps": 30} if method == "map" else {}
    return helpers.quick(model, panel, method, **limit, **options)


def global_state():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        random.getstate(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
        list(pyro.get_param_store()),
    )


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture(scope="module")
def run(case, tmp_path_factory):
    """One logged fit, and the global state before and after it."""
    (build, method), logs, before = case, tmp_path_factory.mktemp("logs"), global_state()
    model, panel = build()
    fit = quick(model, panel, method, seed=3, log_dir=logs)
    states = before, global_state()
    return SimpleNamespace(
        model=model, panel=panel, method=method, fit=fit, logs=logs, states=states
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_tensor_follows_the_model(case, dtype, tmp_path):
    build, method = case
    # A tensor made without a device lands on meta, and fails when it meets real data.
    with torch.device("meta"):
        model, panel = build()
        fit = quick(model.to(dtype), panel, method)
        predicted, tables = fit.predict(panel.to_frame()), main_tables(fit)
        fit.save(tmp_path)
        loaded = td.load(tmp_path)
    assert {(value.dtype, value.device.type) for value in loaded.result.draws.values()} == {
        (dtype, "cpu")
    }
    assert np.isfinite(predicted["mean"].dropna()).all()
    assert predicted["mean"].notna().mean() > 0.8
    assert set(np.isfinite(next(iter(tables.values()))["mean"])) == {True}


def test_the_seed_fixes_the_result_and_global_state_is_left_alone(run):
    def draws(seed):
        return quick(run.model, run.panel, run.method, seed=seed).draws()

    (before, after), first = run.states, run.fit.draws()
    assert after == before
    torch.rand(1)
    pd.testing.assert_frame_equal(draws(3), first, check_exact=True)
    if run.method in ("map", "proximal", "coordinate"):
        assert len(first) == 1
    else:
        assert not draws(4).equals(first)


def test_a_reloaded_fit_is_identical(run, tmp_path):
    fit, panel = run.fit, run.panel
    fit.save(tmp_path / "fit")
    loaded, frame = td.load(tmp_path / "fit"), panel.to_frame()
    assert repr(loaded.diagnostics) == repr(fit.diagnostics)
    for view in (
        lambda f: f.predict(frame),
        lambda f: f.summary(),
        lambda f: next(iter(main_tables(f).values())),
    ):
        pd.testing.assert_frame_equal(view(loaded), view(fit), check_exact=True)


def test_tensorboard_events_read_back(run):
    fit, method = run.fit, run.method
    events = EventAccumulator(str(run.logs)).Reload()
    tags = events.Tags()
    assert LOGGED[method] <= set(tags["scalars"])
    assert events.Scalars("final/converged")[-1].value == fit.diagnostics.converged
    assert "figures/fit" in tags["images"]
    assert method.encode() in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    quantity = next(
        name for name in fit.summary().index if f"parameters/{name}" in tags["histograms"]
    )
    histogram = events.Histograms(f"parameters/{quantity}")[-1].histogram_value
    assert histogram.sum / histogram.num == pytest.approx(fit.summary()["mean"][quantity])
