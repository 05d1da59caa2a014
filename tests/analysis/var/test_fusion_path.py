import numpy as np
import pytest
import scipy.stats
from statsmodels.tsa.api import VAR

import torchdemand as td
from tests.helpers import chain, var

A = td.analysis
NAMES = ["y0", "y1", "y2"]
FREE = {"fusion": 0, "sparsity": 0, "precision_fusion": 0, "precision_sparsity": 0}
MILD = {"fusion": 3, "sparsity": 0.2, "precision_fusion": 2, "precision_sparsity": 2}


def fitted(frame, arguments, **options):
    return td.fit(*var(frame, **arguments), progress=False, **options)


def test_the_separate_end_has_the_scores_of_least_squares():
    frame = chain(3, 60)
    path = A.fusion_path(fitted(frame, FREE | {"fusion": 1e4}), [0], holdout=10)
    assert path[["distinct", "differing", "clusters"]].to_numpy().tolist() == [
        [9, 0, 1],
        [27, 9, 3],
    ]
    assert path["chosen"].tolist() == [True, False]
    values = frame[NAMES].to_numpy().reshape(3, 60, 3)
    spread = np.sqrt(values[:, :50].var(1).mean(0))
    errors, deviance = [], 0.0
    for store in values:
        early = VAR(store[:50]).fit(1)
        errors += [store[50:] - early.intercept - store[49:59] @ early.coefs[0].T]
        whole = VAR(store / np.sqrt(values.var(1).mean(0))).fit(1)
        deviance += -2 * whole.llf - 59 * 3 * np.log(2 * np.pi)
    expected = np.sqrt(np.mean((np.array(errors) / spread) ** 2))
    assert path["holdout_error"][1] == pytest.approx(expected)
    assert path["cost"][1] == pytest.approx(expected / path["holdout_error"][0] - 1)
    assert path["bic"][1] == pytest.approx(deviance + np.log(59) * 3 * (9 + 6))


def test_the_default_path_runs_from_fused_to_separate_and_shows_when_parting_pays():
    frame = td.simulate.multistore_var(4, 3, 1000, series=3, gap=0.8).frame
    path = A.fusion_path(fitted(frame, FREE | {"fusion": 1e5}))
    assert path["differing"].tolist()[:2] == [0, 0]
    assert path["distinct"].iloc[-1] == 27
    assert path["cost"].iloc[-1] < scipy.stats.norm.ppf(0.05) * path["cost_sd"].iloc[-1] < 0
    drawn = td.report.plot_fusion_path(path).axes[-1].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, path["cost"])


def test_a_point_on_the_path_is_the_fit_with_those_strengths():
    fit = fitted(chain(), MILD | {"sparsity": None})
    held = fit.result.details["strengths"] | {"fusion": 0.5}
    found = A.effects(A.at_fusion(fit, 0.5, bootstrap=5))
    np.testing.assert_allclose(found["mean"], A.effects(fitted(chain(), held))["mean"])
    assert found["sd"].notna().all()
    assert "bootstrap" not in fit.settings
    anew = A.effects(A.at_fusion(fit, 0, reselect=True))
    direct = fitted(chain(), MILD | {"sparsity": None, "fusion": 0})
    np.testing.assert_allclose(anew["mean"], A.effects(direct)["mean"])


def test_bad_input_is_explained():
    fit = fitted(chain(), MILD)
    with pytest.raises(ValueError, match="zero or positive"):
        A.at_fusion(fit, -1)
    with pytest.raises(ValueError, match="list of strengths"):
        A.fusion_path(fit, 2.0)
    with pytest.raises(td.DataError, match="smaller holdout"):
        A.fusion_path(fit, [0], holdout=60)
    with pytest.raises(td.DataError, match="two stores"):
        A.fusion_path(fitted(chain(1), MILD))
    with pytest.raises(TypeError, match="takes the table"):
        td.report.plot_fusion_path(fit)
