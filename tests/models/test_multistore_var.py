import itertools
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.tsa.api import VAR

import torchdemand as td
from tests.helpers import chain, var
from torchdemand.cli import main
from torchdemand.inference.var.bootstrap import drawn_periods
from torchdemand.inference.var.errors import Across, Within
from torchdemand.inference.var.estimator import Estimator

A = td.analysis
NAMES = ["y0", "y1", "y2"]
FREE = {"fusion": 0, "sparsity": 0, "precision_fusion": 0, "precision_sparsity": 0}
MILD = {"fusion": 3, "sparsity": 1, "precision_fusion": 2, "precision_sparsity": 2}
DISTANCES = pd.DataFrame(
    [[0, 1, 4], [1, 0, 2], [4, 2, 0]], index=[1, 2, 3], columns=["1", "2", "3"]
)


def fitted(frame, arguments, **options):
    return td.fit(*var(frame, **arguments), progress=False, **options)


def matrices(table, size=3):
    return table["mean"].to_numpy().reshape(table["group"].nunique(dropna=False), -1, size, size)


@pytest.mark.parametrize(
    ("arguments", "layout"),
    [
        ({"penalty": "lasso"}, Within),
        ({}, Within),
        ({"distances": DISTANCES}, Within),
        ({"penalty": "group", "zeros": [("y1", "y0")]}, Within),
        ({}, Across),
    ],
    ids=["lasso", "adaptive", "distances", "group and mask", "across"],
)
def test_each_convex_step_reaches_cvxpys_optimum(arguments, layout):
    model, panel = var(chain(3, 25), **arguments)
    term, batch = model.terms["var"], model.prepare(panel)
    data = term.regression(
        batch.terms["var"],
        batch.terms["var"]["values"],
        term.vector.to_grid(batch.observed).all(-1),
    )
    estimator = Estimator(term, layout(data))
    pairs = 4 / DISTANCES.to_numpy().clip(1) if "distances" in arguments else np.ones((3, 3))

    def fusion(blocks):
        return sum(
            pairs[a, b] * cp.sum(cp.abs(blocks[a] - blocks[b]))
            for a, b in itertools.combinations(range(3), 2)
        )

    start = estimator.start()
    at = estimator.precision(start, (1.0, 2.0), 1e-8)
    omegas = [cp.Variable(each.shape, symmetric=True) for each in at.omega]
    blocks = omegas if layout is Within else [omegas[0][k : k + 3, k : k + 3] for k in (0, 3, 6)]
    loss = sum(
        cp.trace(s.numpy() @ o) - 24 * cp.log_det(o) + 2 * cp.sum(cp.abs(o))
        for s, o in zip(estimator.errors.squares(at.b), omegas, strict=True)
    )
    best = cp.Problem(cp.Minimize(loss + fusion(blocks))).solve(cp.CLARABEL)
    assert estimator.objective(at, (0, 0), (1.0, 2.0)).item() == pytest.approx(best, rel=1e-6)

    bs, roots = [cp.Variable((3, 3)) for _ in range(3)], torch.linalg.cholesky(at.omega).numpy()
    errors = [y - x @ b.T for x, y, b in zip(data.x.numpy(), data.y.numpy(), bs, strict=True)]
    loss = sum(
        cp.sum_squares(e @ root)
        for e, root in zip(errors if layout is Within else [cp.hstack(errors)], roots, strict=True)
    )
    for b, weights in zip(bs, estimator.weights.numpy(), strict=True):
        loss += 0.7 * (
            3**0.5 * weights[:, 0] @ cp.norm(b, axis=1)
            if "zeros" in arguments
            else cp.sum(cp.multiply(weights, cp.abs(b)))
        )
    best = cp.Problem(
        cp.Minimize(loss + 2 * fusion(bs)), [b[1, 0] == 0 for b in bs if "zeros" in arguments]
    ).solve(cp.CLARABEL)
    found = estimator.coefficients(at, (2.0, 0.7), 1e-8)
    constant = 24 * at.omega.logdet().sum()
    assert (estimator.objective(found, (2.0, 0.7), (0, 0)) + constant).item() == pytest.approx(
        best, rel=1e-6
    )


def test_without_penalties_everything_equals_statsmodels():
    frame = chain(2, 80).assign(y1=lambda f: 100 * f["y1"] + 50)
    fit = fitted(frame, FREE | {"lags": 2})
    ahead = A.forecast(fit, 5)
    for store in (0, 1):
        peer = VAR(frame[NAMES][frame["store"] == store + 1].to_numpy()).fit(2)
        np.testing.assert_allclose(matrices(A.effects(fit))[store], peer.coefs, atol=1e-8)
        np.testing.assert_allclose(
            matrices(A.impulse_responses(fit, 4, cumulative=True))[store],
            peer.irf(4).cum_effects,
            atol=1e-8,
        )
        ours = (
            ahead[ahead["store"] == store + 1][["mean", "lower", "upper"]]
            .to_numpy()
            .reshape(3, 5, 3)
            .T
        )
        np.testing.assert_allclose(
            ours, peer.forecast_interval(peer.endog[-2:], 5, alpha=0.1), rtol=1e-6
        )
        test = peer.test_whiteness(10, adjusted=True)
        np.testing.assert_allclose(
            A.portmanteau(fit).loc[store, ["statistic", "p_value"]].astype(float),
            [test.test_statistic, test.pvalue],
            rtol=1e-6,
        )
        assert A.stability(fit)["radius"][store] == pytest.approx(1 / np.abs(peer.roots).min())
        np.testing.assert_allclose(
            fit.predict()[["mean", "y1_mean", "y2_mean"]][80 * store + 2 : 80 * store + 80],
            peer.fittedvalues,
            atol=1e-6,
        )


def test_logs_differences_and_exogenous_columns_are_undone_in_forecasts():
    frame = chain(1, 85).drop(columns="store")
    levels = frame.assign(y0=np.exp(0.1 * frame["y0"].cumsum()))
    fit = fitted(levels[:80], FREE | {"log": ["y0"], "difference": "y0", "exogenous": ["y3"]})
    changes = frame[NAMES].to_numpy() * [0.1, 1, 1]
    peer = VAR(changes[1:80], frame["y3"].to_numpy()[1:80]).fit(1)
    steps = peer.forecast(changes[79:80], 5, frame[["y3"]].to_numpy()[80:])
    ahead = fit.predict(levels[80:][["week", "y3"]])
    np.testing.assert_allclose(ahead["median"], levels["y0"][79] * np.exp(steps[:, 0].cumsum()))
    total = peer.ma_rep(4).cumsum(0)[:, 0]
    variance = np.einsum("ti,ij,tj->t", total, peer.sigma_u, total).cumsum()
    np.testing.assert_allclose(ahead["mean"], ahead["median"] * np.exp(variance / 2))


def test_strong_fusion_makes_stores_exactly_equal_and_the_objective_never_rises():
    for arguments in ({}, {"distances": DISTANCES}, {"penalty": "group"}, {"errors": "across"}):
        fit = fitted(chain(), MILD | arguments | {"fusion": 1e6, "precision_fusion": 1e6})
        assert fit.diagnostics.converged
        assert (A.effects(fit)["cluster"] == 1).all()
        assert A.effects(fit)["mean"].abs().max() > 0.3
        assert (fit.result.draws["precision"][0, 0].diff(dim=0) == 0).all()
        assert np.diff(fit.result.details["objectives"]).max() <= 0


def test_smoothing_comes_close_but_never_fuses():
    exact, smooth = (
        A.effects(fitted(chain(), MILD, **options)) for options in ({}, {"smoothing": 0.01})
    )
    np.testing.assert_allclose(smooth["mean"], exact["mean"], atol=0.01)
    assert smooth["cluster"].sum() > exact["cluster"].sum()


@pytest.mark.parametrize("criterion", ["bic", "aicc"])
def test_selection_beats_least_squares_by_far(criterion):
    simulation = td.simulate.multistore_var(2, 6, 100, seed=50)
    every = {"series": [f"y{i}" for i in range(10)]}
    fits = (
        fitted(simulation.frame, every, criterion=criterion),
        fitted(simulation.frame, every | FREE),
    )
    selected, plain = (
        (A.effects(fit)["mean"] - simulation.truth["effect"]).abs().mean() for fit in fits
    )
    assert selected < 0.4 * plain


def test_a_choice_on_the_edge_warns_and_bic_finds_the_order():
    with pytest.warns(td.DataWarning, match="sparsity, 50, lies on the edge"):
        fitted(chain(), MILD | {"sparsity": [50, 100]})
    frame = chain(3, 200)
    assert var(frame, lags="bic")[0].memory == 1
    frame["y2"] += 0.8 * frame["y1"].shift(3, fill_value=0)
    assert var(frame, lags="bic")[0].memory >= 3


def test_the_bootstrap_matches_least_squares_standard_errors():
    frame = chain(1, 300)
    table = A.effects(fitted(frame, FREE, bootstrap=400))
    np.testing.assert_allclose(
        table["sd"],
        VAR(frame[NAMES].to_numpy()).fit(1).stderr[1:].T.ravel(),
        rtol=0.05 + 4 / 800**0.5,
    )


def test_items_give_networks_and_similarity():
    frame = chain(3, 200).melt(["week", "store"], NAMES, "category", "sales")
    panel = td.Panel.from_frame(frame, time="week", group="store", item="category")
    fit = td.fit(td.MultiStoreVAR(panel, ["sales"], **MILD), panel, progress=False, bootstrap=30)
    edges = A.networks(fit, "sales", "sales", level=0.999)
    assert set(zip(edges["source"], edges["target"], strict=True)) == {("y1", "y0"), ("y2", "y0")}
    shared = A.similarity(fit, "sales", "sales", level=0.999).to_numpy()
    assert (shared.diagonal() == 1).all()
    assert shared.min() >= 0.6
    assert len(td.report.plot_forecast(fit).axes) == 4


def test_more_coefficients_than_weeks_gaps_and_unequal_lengths_fit():
    frame = chain(4, 20).drop([5, 6, *range(20, 28)])
    with pytest.warns(td.DataWarning, match="Masked"):
        model, panel = var(frame, [f"y{i}" for i in range(10)], lags=2)
    assert model.prepare(panel).observed[0].sum(-1).tolist() == [14, 10, 18, 18]
    fit = td.fit(model, panel, progress=False)
    assert fit.diagnostics.converged
    assert np.isfinite(fit.predict(frame)[["mean", "lower", "y9_upper"]]).all().all()
    with pytest.raises(td.DataError, match="too few periods"), pytest.warns(td.DataWarning):
        fitted(frame, FREE | {"series": [f"y{i}" for i in range(10)], "lags": 2})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda f: f.assign(y1=f["y1"].where(f["store"] != 2, 4.0)),
            "'y1' never varies in store 2",
        ),
        (lambda f: f.assign(y2=3 * f["y0"]), "'y0' and 'y2' are duplicates"),
        (lambda f: f[(f["store"] != 3) | (f["week"] < 3)], "store 3 has too few"),
    ],
)
def test_degenerate_series_are_named(change, message):
    with pytest.raises(td.DataError, match=message):
        var(change(chain()))


@pytest.mark.filterwarnings("default")
@pytest.mark.needs("wilms_multistore")
def test_the_papers_data_from_the_command_line(shared_data, tmp_path):
    spec = (Path(__file__).parents[2] / "examples" / "multistore.toml").read_text()
    (tmp_path / "spec.toml").write_text(
        spec.replace("../../shared/data", str(shared_data)).replace("200", "5")
    )
    main(["fit", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "run")])
    assert len(pd.read_csv(tmp_path / "run" / "effects.csv")) == 15**3
    assert {"store_clusters", "networks", "similarity"} <= {
        path.stem for path in (tmp_path / "run").glob("*.png")
    }


def test_the_bootstrap_of_fused_stores_allows_for_the_shocks_that_they_share():
    """Resampling each store by itself would give less than half of the true spread."""

    def frame(seed):
        return td.simulate.multistore_var(2, 8, 100, seed=seed, series=3, shared=0.9).frame

    pooled = []
    for seed in range(200):
        values = frame(seed)[NAMES].to_numpy().reshape(8, 100, 3)
        x, y = (v - v.mean(1, keepdims=True) for v in (values[:, :-1], values[:, 1:]))
        pooled += [np.linalg.lstsq(x.reshape(-1, 3), y.reshape(-1, 3))[0]]
    fit = fitted(frame(0), FREE | {"fusion": 1e4}, bootstrap=100)
    assert A.effects(fit)["sd"].mean() == pytest.approx(np.std(pooled, 0).mean(), rel=0.2)


def test_the_bootstrap_draws_whole_periods_and_never_one_that_a_store_lacks():
    rows = torch.tensor([[0, 1, 1, 1, 1], [0, 1, 1, 1, 1], [0, 0, 1, 0, 1]]).bool()
    torch.manual_seed(0)
    drawn = drawn_periods(rows, 2000)
    assert (drawn[:, 0] == drawn[:, 1]).all()
    shares = [drawn[:, store].flatten().bincount(minlength=5) / 10_000 for store in range(3)]
    np.testing.assert_allclose(torch.stack(shares), rows / rows.sum(1, keepdim=True), atol=0.02)


def by_category(arguments, **simulated):
    frame = td.simulate.multistore_var(4, 3, 200, series=3, **simulated).frame
    frame = frame.melt(["week", "store"], NAMES, "category", "sales")
    panel = td.Panel.from_frame(frame, time="week", group="store", item="category")
    return td.fit(td.MultiStoreVAR(panel, ["sales"], **arguments), panel, progress=False)


@pytest.mark.parametrize("fused", [True, False])
def test_a_fused_fit_says_so_wherever_it_is_shown(fused, tmp_path):
    fit = by_category(MILD | {"fusion": 1e4 if fused else 0}, gap=0.8)
    assert ("All 3 stores are fused" in repr(fit)) == fused
    for plot in ("store_clusters", "networks", "similarity", "impulse_responses"):
        figure = getattr(td.report, f"plot_{plot}")(fit)
        assert any("fuses all 3 stores" in each.get_text() for each in figure.texts) == fused
    assert len(td.report.plot_networks(fit).axes) == (1 if fused else 3)
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert ("fuses all 3 stores" in page) == fused
    assert "3 of 3 pairs of stores differ" in page


def test_networks_of_cumulative_responses_sum_the_powers_of_the_effects():
    fit = by_category(FREE)
    b = matrices(A.effects(fit))[0, 0]
    edges = A.networks(fit, "sales", "sales", periods=2).query("group == 1")
    np.testing.assert_allclose(edges["mean"], (b + b @ b)[~np.eye(3, dtype=bool)])
