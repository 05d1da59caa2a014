import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import torchdemand as td
from tests.helpers import assert_same_posterior, mix, quick, sales
from torchdemand.inference.best_target import best_target
from torchdemand.inference.collapse.target import CollapsedTarget
from torchdemand.inference.target import Target

PRIOR = td.priors.LogNormal(np.log(0.5), 0.3)


def holdout(frame, first, last, **columns):
    weeks = np.sort(frame["week"].unique())
    test = {"channel": "tv", "start": weeks[first], "end": weeks[last], "standard_error": 5e3}
    return pd.DataFrame([test | {"lift": 3e4} | columns])


def test_a_lift_test_is_a_normal_density_on_the_difference_of_two_predictions(frame):
    tests = holdout(frame, 10, 25, region="region 2", measured_until=frame["week"][30])
    (plain, panel), (calibrated, _) = mix(frame), mix(frame, lift_tests=tests)
    where = (frame["region"] == "region 2") & (frame["week"] >= frame["week"][10])
    off = panel.assign(
        {"tv": frame["tv"].mask(where & (frame["week"] <= frame["week"][25]), 0).to_numpy()}
    )
    lift = (plain.expected(panel) - plain.expected(off))[1, :31].sum().item()
    added = (calibrated.loss(panel) - plain.loss(panel)).item()
    assert added == pytest.approx(0.5 * ((lift - 3e4) / 5e3) ** 2)


@pytest.mark.parametrize("regions", [1, 3])
@pytest.mark.parametrize("log", [False, True])
def test_the_compiled_gradient_follows_the_coefficients(regions, log):
    frame = sales(regions)
    known = {"lift_tests": holdout(frame, 10, 25), "roi_priors": {"search": PRIOR}}
    target = best_target(*mix(frame, log_target=log, **known))
    assert isinstance(target, CollapsedTarget) and "media" in target.varying
    noise = torch.randn(3, target.dimension, generator=torch.Generator().manual_seed(0))
    x = target.start() + 0.3 * noise
    compiled = target.value_and_grad(x)
    target.marginal.compiled = False
    torch.testing.assert_close(compiled, target.value_and_grad(x))


@pytest.mark.parametrize("regions", [1, 2])
def test_without_information_roi_has_exactly_its_stated_prior(regions):
    deaf = {"noise": td.priors.LogNormal(8.0, 0.01, relative=True)}
    model, panel = mix(sales(regions, 30), roi_priors={"tv": PRIOR}, priors=deaf)
    for method, options in (("prior", {}), ("hmc", {"warmup": 200, "draws": 60, "chains": 16})):
        table = td.analysis.roi(quick(model, panel, method, **options))
        # At an ESS of 300, a 5% quantile of the log has a standard error of 0.037.
        expected = scipy.stats.norm(np.log(0.5), 0.3).ppf([0.05, 0.95])
        np.testing.assert_allclose(np.log(table.loc["tv", ["lower", "upper"]]), expected, atol=0.13)


def test_the_collapse_leaves_a_calibrated_posterior_as_it_is(monkeypatch):
    frame = sales(1, 40)
    model, panel = mix(frame, lift_tests=holdout(frame, 10, 25), roi_priors={"search": PRIOR})
    collapsed = quick(model, panel, warmup=80, draws=50, chains=16)
    # The whole density on a tape is that of collapse=False, at a fraction of its time in torch.
    monkeypatch.setattr(
        "torchdemand.inference.hmc.kernel.best_target",
        lambda own, data: Target(own, data, compiles=True),
    )
    plain = quick(model, panel, warmup=150, draws=200, chains=16)
    assert_same_posterior(collapsed.result.draws, plain.result.draws)


def test_a_lift_test_moves_a_confounded_roi_toward_the_truth(tmp_path):
    simulation = td.simulate.marketing_mix(1, 104)
    frame, truth = simulation.frame, simulation.truth["roi"]["tv"]
    # Spend follows a demand that the model does not see.
    frame = frame.assign(sales=frame["sales"] + 1.5 * frame["tv"])
    lift = truth * frame["tv"].sum()
    tests = holdout(frame, 0, 103, lift=lift, standard_error=0.02 * lift)
    plain, calibrated = (td.fit(*mix(frame, lift_tests=t), progress=False) for t in (None, tests))
    errors = [abs(td.analysis.roi(fit)["mean"]["tv"] - truth) for fit in (plain, calibrated)]
    assert errors[0] > 0.5 and errors[1] < errors[0] / 4
    assert calibrated.method == "hmc" and calibrated.diagnostics.converged
    calibrated.save(tmp_path)
    loaded = td.load(tmp_path)
    assert loaded.model.loss(loaded.panel).item() == pytest.approx(
        calibrated.model.loss(loaded.panel).item()
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"channel": "tvv"}, "Did you mean 'tv'"),
        ({"regoin": "region 1"}, "Did you mean 'region'"),
        ({"region": "nowhere"}, "not in the data"),
        ({"standard_error": 0}, "positive"),
        ({"spend_change": -1e9}, "take away more"),
        ({"measured_until": "2030-01-07"}, "outside the data"),
    ],
)
def test_a_bad_test_is_refused(frame, columns, message):
    with pytest.raises(ValueError, match=message):
        mix(frame, lift_tests=holdout(frame, 10, 25, **columns))
