"""A subclass's own `value` and `prox` are used everywhere, and one without them loses nothing."""

from unittest import mock

import numpy as np
import pytest
import torch

import torchdemand as td
from tests.helpers import chain, var
from torchdemand.inference import penalized_path
from torchdemand.inference.penalized.solver import Settings
from torchdemand.penalties.base import Scaled

N = td.penalties
W = [1, 2, 1, 0]
X = 2 * torch.randn(5, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class Twice:
    def value(self, x):
        return 2 * super().value(x)

    def prox(self, x, step):
        return super().prox(x, 2 * step)


class TwiceL1(Twice, N.L1): ...


class TwiceGroup(Twice, N.GroupLasso): ...


class TwiceBox(Twice, N.Box): ...


class TwiceFusion(Twice, N.Fusion): ...


class Soft(Scaled):
    def value(self, x):
        return (self.strength * self.weights * x.abs()).sum()

    def prox(self, x, step):
        limit = step * self.strength * self.weights
        return x - x.clamp(-limit, limit)


class Renamed(N.AlphaNorm): ...


def regression():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((60, 4)) * [1, 5, 0.3, 2]
    return x, x @ [1, -0.4, 0, 0.1] + rng.standard_normal(60)


@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        (TwiceL1(1.0, weights=W), N.L1(2.0, weights=W)),
        (TwiceGroup([0, 0, 1, 1], 1.0), N.GroupLasso([0, 0, 1, 1], 2.0)),
        (N.Sign("+", TwiceL1(1.0)), N.Sign("+", N.L1(2.0))),
        (TwiceBox(-0.2, 0.5, N.L1(1.0)), N.Box(-0.2, 0.5, N.L1(2.0))),
        (Soft(2.0), N.L1(2.0)),
    ],
    ids=["L1", "group", "in a sign", "box", "scaled"],
)
def test_a_path_ends_where_the_equivalent_built_in_does(own, built_in):
    ours, theirs = (
        penalized_path(*regression(), each, folds=3, tolerance=1e-9) for each in (own, built_in)
    )
    np.testing.assert_allclose(ours.coefficients[-1], theirs.coefficients[-1], atol=1e-6)
    for column in ("objective", "error"):
        assert ours.table[column].iloc[-1] == pytest.approx(theirs.table[column].iloc[-1])


@pytest.mark.parametrize(
    ("own", "built_in", "limits"),
    [
        (N.Fusion(0.1, TwiceL1(0.3, weights=W)), N.Fusion(0.1, N.L1(0.6, weights=W)), {}),
        (TwiceL1(0.3), N.L1(0.6), {"signs": 1}),
        (TwiceBox(-1, 1, N.L1(0.3)), N.Box(-1, 1, N.L1(0.6)), {"bounds": (-0.5, 3)}),
    ],
    ids=["in a fusion", "signed", "box in bounds"],
)
def test_a_parameters_prox_is_that_of_the_equivalent_built_in(own, built_in, limits):
    ours, theirs = (
        td.Param({"row": range(5), "column": range(4)}, penalty=each, **limits).penalty
        for each in (own, built_in)
    )
    best = theirs.prox(X, 0.8)
    torch.testing.assert_close(ours.prox(X, 0.8), best)
    torch.testing.assert_close(ours.value(best), theirs.value(best))


def test_what_cannot_call_an_override_refuses_it():
    with pytest.raises(ValueError, match="TwiceL1 cannot be combined"):
        N.Box(-1, 1, TwiceL1(1.0)).prox(X, 1.0)
    for penalty in (TwiceL1(1.0), N.Sign("+", TwiceL1(1.0)), TwiceBox(0, 1, N.L1(1.0))):
        with pytest.raises(ValueError, match="not Twice"):
            penalized_path(*regression(), penalty, solver="coordinate")


def test_a_subclass_that_changes_nothing_stays_compiled():
    for penalty in (Renamed(0.5), N.Box(-1, 1, Renamed(0.5))):
        assert Settings.of(penalty, "auto", None, 1e-4, 100).compiled


@pytest.mark.parametrize(
    "penalty_for",
    [
        lambda _, fusion, sparsity, weights: TwiceFusion(fusion / 2, N.L1(sparsity / 2), axis=-3),
        lambda _, fusion, sparsity, weights: N.Fusion(fusion, TwiceL1(sparsity / 2), axis=-3),
    ],
    ids=["fusion", "inner"],
)
def test_a_var_uses_its_terms_own_penalty(penalty_for):
    def fitted():
        strengths = {"fusion": 3, "sparsity": 4, "precision_fusion": 2, "precision_sparsity": 2}
        return td.fit(*var(chain(3, 25), penalty="lasso", **strengths), progress=False)

    theirs = fitted()
    patch = mock.patch.object(td.modules.Autoregression, "penalty_for", autospec=True)
    with patch as hook:
        hook.side_effect = penalty_for
        ours = fitted()
    assert hook.called
    assert ours.diagnostics.objective == pytest.approx(theirs.diagnostics.objective)
    np.testing.assert_allclose(ours.summary()["mean"], theirs.summary()["mean"], atol=1e-3)
