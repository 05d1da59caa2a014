import io
import itertools

import numpy as np
import pytest
import scipy.sparse
import torch
from skglm import GeneralizedLinearEstimator
from skglm.datafits import Quadratic
from skglm.penalties import L0_5, L2_3
from skglm.solvers import AndersonCD
from sklearn.linear_model import ElasticNet, Lasso

import torchdemand as td
from tests.helpers import mix, quick, sales
from torchdemand.inference import ProximalGradient, penalized_path

N = td.penalties


def regression(rows=120, columns=40, seed=0, noise=3.0):
    """Correlated columns on their own scales, of which the first five matter."""
    rng, index = np.random.default_rng(seed), np.arange(columns)
    x = (
        rng.standard_normal((rows, columns))
        @ np.linalg.cholesky(0.6 ** (np.abs(index[:, None] - index) / 3)).T
    )
    return x * rng.uniform(0.1, 10, columns) + 3, 5 * x[:, :5].sum(1) + noise * rng.standard_normal(
        rows
    ) + 7


def standard(x, y):
    norm = np.linalg.norm(x - x.mean(0), axis=0)
    return (x - x.mean(0)) / norm, y - y.mean(), norm


@pytest.mark.parametrize("solver", ["coordinate", "proximal"])
@pytest.mark.parametrize("shape", [(120, 40), (12, 60)], ids=["Gram", "residual"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_the_lasso_and_elastic_net_equal_scikit_learns(solver, shape, form):
    x, y = regression(*shape)
    z, centred, norm = standard(x, y)
    exact = {"tol": 1e-14, "max_iter": 10**6}
    pairs = [
        (N.L1(2.0), Lasso(2 / len(y), **exact)),
        (
            N.Sign("+", N.ElasticNet(2.0, 0.7)),
            ElasticNet(2 / len(y), l1_ratio=0.7, positive=True, **exact),
        ),
    ]
    for penalty, peer in pairs:
        ours = penalized_path(form(x), y, penalty, [2.0], solver=solver, tolerance=1e-10)
        theirs = peer.fit(z, centred).coef_
        assert ours.table["converged"].all()
        assert 0 < np.count_nonzero(theirs) < x.shape[1]
        np.testing.assert_allclose(ours.coefficients[0] * norm, theirs, atol=1e-6)
        np.testing.assert_allclose(
            ours.intercepts[0] + x @ ours.coefficients[0], y.mean() + z @ theirs, atol=1e-6
        )


@pytest.mark.parametrize(("alpha", "kind"), [(1 / 2, L0_5), (2 / 3, L2_3)])
def test_the_path_is_as_low_as_skglms_and_the_batched_solvers(alpha, kind):
    gaps, batched = [], []
    for seed in range(3):
        x, y = regression(150, 60, seed)
        z, centred, _ = standard(x, y)
        ours = penalized_path(x, y, N.AlphaNorm(alpha), folds=3).table
        solver = AndersonCD(ws_strategy="fixpoint", fit_intercept=False, warm_start=True, tol=1e-8)
        peer = GeneralizedLinearEstimator(Quadratic(), kind(1.0), solver)
        for strength, objective in zip(ours["strength"], ours["objective"], strict=True):
            peer.penalty = kind(strength / len(y))
            beta = peer.fit(z, centred).coef_
            gaps.append(
                objective
                / (
                    0.5 * ((centred - z @ beta) ** 2).sum()
                    + strength * (np.abs(beta) ** alpha).sum()
                )
                - 1
            )
        other = penalized_path(x, y, N.AlphaNorm(alpha), ours["strength"], solver="proximal").table
        assert other["converged"].all()
        batched += list(other["objective"] / ours["objective"] - 1)
    assert np.mean(gaps) < 1e-3
    assert np.mean(batched) < 1e-3


@pytest.mark.parametrize("solver", ["coordinate", "proximal"])
@pytest.mark.parametrize("alpha", [0, 0.3, 0.9, 1])
@pytest.mark.parametrize("rows", [100, 10])
def test_a_cold_start_leaves_zero_exactly_when_a_coordinate_can_gain(solver, alpha, rows):
    x, y = regression(rows, 60)
    largest = penalized_path(x, y, N.AlphaNorm(alpha)).table["strength"][0]
    z, centred, norm = standard(x, y)
    for share in (1.001, 0.999, 0.01):
        penalty = N.AlphaNorm(alpha, share * largest)
        beta = (
            penalized_path(
                x, y, penalty, [penalty.strength], solver=solver, tolerance=1e-9
            ).coefficients[0]
            * norm
        )
        assert beta.any() == (share < 1)
        step = penalty.prox(torch.from_numpy(beta + z.T @ (centred - z @ beta)), 1.0)
        np.testing.assert_allclose(step, beta, atol=1e-6)


@pytest.mark.parametrize("solver", ["coordinate", "proximal"])
def test_no_step_raises_the_objective_and_each_point_reports_its_own_status(solver):
    x, y = regression()
    runs = [
        penalized_path(x, y, N.AlphaNorm(0.5), [1.0], solver=solver, max_steps=n).table
        for n in range(1, 80, 4)
    ]
    assert (np.diff([run["objective"][0] for run in runs]) <= 1e-9).all()
    assert penalized_path(x, y, N.L1(), [1e6, 0.1], solver=solver, max_steps=1).table[
        "converged"
    ].tolist() == [True, False]


@pytest.mark.parametrize("penalty", [N.L1(), N.Adaptive()], ids=repr)
def test_cross_validation_learns_scaling_and_weights_inside_each_fold(penalty):
    x, y = regression()
    x[:40] *= 5
    folds, strengths = np.arange(120) // 40, [20.0, 2.0]
    errors = []
    for fold in range(3):
        path = penalized_path(
            x[folds != fold], y[folds != fold], penalty, strengths, tolerance=1e-10
        )
        errors.append(
            (
                (y[folds == fold, None] - path.intercepts - x[folds == fold] @ path.coefficients.T)
                ** 2
            ).mean(0)
        )
    np.testing.assert_allclose(
        penalized_path(x, y, penalty, strengths, folds=folds, tolerance=1e-10).table["error"],
        np.mean(errors, 0),
        rtol=1e-6,
    )


def test_the_group_lasso_meets_its_optimality_conditions():
    x, y = regression()
    z, centred, norm = standard(x, y)
    beta = (
        penalized_path(x, y, N.GroupLasso(np.arange(40) // 4, 5.0), tolerance=1e-10).coefficients[
            -1
        ]
        * norm
    )
    groups, slopes = beta.reshape(10, 4), (z.T @ (centred - z @ beta)).reshape(10, 4)
    used = groups.any(1)
    assert 0 < used.sum() < 10
    np.testing.assert_allclose(
        slopes[used],
        10 * groups[used] / np.linalg.norm(groups[used], axis=1, keepdims=True),
        atol=1e-6,
    )
    assert (np.linalg.norm(slopes[~used], axis=1) <= 10).all()
    with pytest.raises(ValueError, match="Use 'proximal'"):
        penalized_path(x, y, N.GroupLasso(), solver="coordinate")


def linear_module(penalty):
    z, y, _ = (torch.from_numpy(each) for each in standard(*regression()))
    layer = torch.nn.Linear(40, 1, dtype=torch.float64)
    torch.nn.init.ones_(layer.weight), torch.nn.init.ones_(layer.bias)
    optimizer = ProximalGradient(
        [{"params": [layer.weight], "penalty": penalty}, {"params": [layer.bias], "lr": 0.01}]
    )

    def closure():
        optimizer.zero_grad()
        loss = 0.5 * (layer(z)[:, 0] - y).square().sum()
        loss.backward()
        return loss

    return layer, optimizer, closure


def test_the_optimiser_solves_the_lasso_on_any_module():
    layer, optimizer, closure = linear_module(N.L1(2.0))
    for _ in range(300):
        optimizer.step(closure)
    z, y, _ = standard(*regression())
    np.testing.assert_allclose(
        layer.weight.detach()[0],
        Lasso(2 / 120, tol=1e-14, max_iter=10**6).fit(z, y).coef_,
        atol=1e-4,
    )


def test_the_optimiser_is_monotone_and_resumes_from_its_state_dict():
    layer, optimizer, closure = linear_module(N.AlphaNorm(0.3, 5.0))
    objectives, file = [optimizer.step(closure) for _ in range(20)], io.BytesIO()
    torch.save([layer.state_dict(), optimizer.state_dict()], file)
    objectives += [optimizer.step(closure) for _ in range(60)]
    assert all(b <= a for a, b in itertools.pairwise(objectives))
    other, resumed, closure = linear_module(N.AlphaNorm(0.3, 5.0))
    for target, state in zip(
        (other, resumed), torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True
    ):
        target.load_state_dict(state)
    assert [resumed.step(closure) for _ in range(60)] == objectives[20:]


def test_a_step_without_a_closure_is_one_proximal_gradient_step():
    x = torch.tensor([1.0, -0.2], requires_grad=True)
    x.grad = torch.tensor([1.0, 0.0])
    ProximalGradient([x], lr=0.1, penalty=N.L1(3.0)).step()
    assert x.tolist() == pytest.approx([0.6, 0])


def test_proximal_finds_the_mode_of_a_marketing_mix_and_a_penalty_selects():
    frame = sales(1, 80).assign(idle=np.random.default_rng(0).standard_normal(80))
    mode, proximal = (quick(*mix(frame), method, max_steps=5000) for method in ("map", "proximal"))
    assert proximal.diagnostics.converged
    np.testing.assert_allclose(proximal.summary()["mean"], mode.summary()["mean"], rtol=0.01)
    model, panel = mix(
        frame,
        controls=["price", "idle"],
        signs={"price": "-"},
        priors={"controls": N.AlphaNorm(0.5, 60.0)},
    )
    means = td.fit(model, panel, progress=False).summary()["mean"]
    assert means["controls[price]"] < 0 == means["controls[idle]"]
    with pytest.raises(ValueError, match="Use method='proximal'"):
        td.fit(model, panel, "hmc")
