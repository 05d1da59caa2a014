import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import torchdemand as td
from tests.helpers import chain, var
from torchdemand.analysis.var.differences import _step_down

A = td.analysis
FREE = {"fusion": 0, "sparsity": 0, "precision_fusion": 0, "precision_sparsity": 0}
FUSED = {"fusion": 1e4, "sparsity": 1, "precision_fusion": 2, "precision_sparsity": 2}


def fitted(frame, **arguments):
    return td.fit(*var(frame, **arguments), progress=False)


def test_differences_and_their_errors_match_a_stacked_regression_in_the_users_units():
    frame = td.simulate.multistore_var(4, 2, 600, shared=0.6).frame
    frame["y1"] *= 100
    found = A.store_differences(fitted(frame, **FUSED), response="y0", replicates=499).effects
    values = frame[["y0", "y1", "y2"]].to_numpy().reshape(2, 600, 3)
    x = np.concatenate([values[:, :-1], np.ones((2, 599, 1))], -1)
    # The last four coefficients are the first store's less the second's.
    stacked = np.c_[x.reshape(-1, 4), (x * [[[1]], [[0]]]).reshape(-1, 4)]
    peer = sm.OLS(values[:, 1:, 0].ravel(), stacked).fit(
        cov_type="cluster", cov_kwds={"groups": np.tile(np.arange(599), 2)}
    )
    np.testing.assert_allclose(found["mean"], peer.params[4:7])
    np.testing.assert_allclose(found["upper"] - found["mean"], 1.645 * peer.bse[4:7], rtol=0.08)


def test_clusters_are_found_under_a_fit_that_fuses_them():
    simulation = td.simulate.multistore_var(4, 6, 200, series=3, gap=0.6, shared=0.5)
    fit = fitted(simulation.frame, **FUSED)
    assert (A.effects(fit)["cluster"] == 1).all()
    found = A.store_differences(fit, replicates=199)
    assert found.clusters["cluster"].tolist() == [1, 1, 2, 2, 3, 3]
    assert found.pairs["differs"].sum() == 12
    differing = found.effects.query("differs")
    assert set(differing["response"] + differing["impulse"]) == {"y0y1", "y0y2"}
    assert (differing["upper"] < 0).all()
    assert not A.store_differences(fit, response="y1", replicates=199).pairs["differs"].any()


def test_many_series_on_few_weeks_give_even_p_values():
    """With the observed lags kept in the bootstrap, these average about 0.3."""
    names = [f"y{i}" for i in range(15)]
    frames = (
        td.simulate.multistore_var(4, 8, 76, seed=seed, series=15, gap=0).frame for seed in range(8)
    )
    pairs = pd.concat(
        A.store_differences(fitted(frame, series=names, **FREE), replicates=59).pairs
        for frame in frames
    )
    assert 0.4 < pairs["p_value"].mean() < 0.65
    assert (pairs["adjusted_p_value"] >= pairs["p_value"]).all()


def test_the_step_down_agrees_with_a_case_worked_by_hand():
    scores = np.array([[5.0, 6, 0, 0, 0], [1, 0, 2, 0, 0], [3, 0, 4, 4, 0]])
    np.testing.assert_allclose(_step_down(scores), [2 / 5, 3 / 5, 3 / 5])


def test_gaps_lags_exogenous_columns_and_zeros_are_respected():
    frame = chain(3, 80).drop([5, 6, *range(80, 95)])
    with pytest.warns(td.DataWarning, match="Masked"):
        fit = fitted(frame, lags=2, exogenous=["y3"], zeros=[("y1", "y0")], **FUSED)
    with pytest.warns(td.DataWarning, match="Masked"):
        own = A.effects(fitted(frame, lags=2, exogenous=["y3"], **FREE))
    keys = ["lag", "response", "impulse"]
    own = own.pivot(index=keys, columns="group", values="mean")
    found = A.store_differences(fit, replicates=39).effects.query("group == 1 and other == 2")
    assert len(found) == 16
    found = found.set_index(keys)["mean"]
    np.testing.assert_allclose(found, (own[1] - own[2])[found.index], atol=1e-7)


def test_a_store_and_its_copy_do_not_differ():
    one = chain(1)
    fit = fitted(pd.concat([one, one.assign(store=2)]), **FUSED)
    assert A.store_differences(fit, replicates=39).pairs["p_value"].tolist() == [1]


@pytest.mark.parametrize(
    ("frame", "arguments", "message"),
    [
        (chain(1), {}, "at least two"),
        (chain(2, 12), {}, "needs 14 complete periods"),
        (chain(2).eval("y2 = y0 + y1"), {}, "collinear in store 1, 2"),
        (chain(2), {"impulse": "y11"}, "Did you mean 'y1'"),
        (chain(2), {"alpha": 5}, "alpha must lie"),
        (chain(2), {"alpha": 0.001, "replicates": 99}, "at least 999"),
    ],
)
def test_what_cannot_be_tested_is_explained(frame, arguments, message):
    fit = fitted(frame, **FUSED)
    with pytest.raises(ValueError, match=message):
        A.store_differences(fit, **arguments)
