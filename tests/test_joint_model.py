import importlib.util
from pathlib import Path

import numpy as np

import torchdemand as td


def test_a_model_from_outside_recovers_its_truth_and_every_analysis_works(tmp_path):
    path = Path(__file__).parents[1] / "experiments" / "joint_model.py"
    spec = importlib.util.spec_from_file_location("joint_model", path)
    spec.loader.exec_module(script := importlib.util.module_from_spec(spec))
    frame, roi = script.simulate(regions=2, weeks=104, seed=1)
    panel = td.Panel.from_frame(frame, time="week", group="region")
    options = {"chains": 8, "min_ess": 100, "max_rhat": 1.05, "progress": False}
    td.fit(script.JointModel(panel), panel, **options).save(tmp_path)
    fit = td.load(tmp_path)
    assert (fit.method, fit.diagnostics.converged) == ("hmc", True)

    found = td.analysis.roi(fit, level=0.999)
    assert roi.between(found["lower"], found["upper"]).all()
    assert (found["upper"] < 3 * roi).all()
    regimes = td.analysis.price_regimes(fit)
    assert set(regimes["regime"]) == set(script.SLOPES)
    np.testing.assert_allclose(regimes["mean"], regimes["regime"].map(script.SLOPES), atol=0.3)
    controls = fit.summary()["mean"].filter(like="controls[")
    np.testing.assert_allclose(controls, [script.SIGNAL] + [0] * 7, atol=0.01)
    assert set(td.analysis.elasticities(fit)["mean"].between(-2.5, -1)) == {True}
    assert td.analysis.optimize_budget(fit).outcome["mean"]["gain"] > 0
    fit.report(tmp_path / "report.html")
    assert "in a large rise" in (tmp_path / "report.html").read_text()
