import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchdemand as td
from torchdemand.penalties.fusion_prox import fuse, fuse_in_torch

N = td.penalties


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("inner", ["none", "l1", "adaptive", "group"])
def test_the_prox_reaches_cvxpys_optimum_and_fuses_exactly(weighted, inner):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((6, 8))
    weights = rng.exponential(1, (6, 8))
    pairs = rng.exponential(0.5, (6, 6))
    pairs = pairs + pairs.T if weighted else np.ones((6, 6))
    v = cp.Variable(x.shape)
    extra, penalty = {
        "none": (0, None),
        "l1": (0.3 * cp.sum(cp.abs(v)), N.L1(0.3)),
        "adaptive": (0.3 * cp.sum(cp.multiply(weights, cp.abs(v))), N.L1(0.3, weights=weights)),
        "group": (
            0.3 * 2**0.5 * sum(cp.sum(cp.norm(v[:, j : j + 2], axis=1)) for j in range(0, 8, 2)),
            N.GroupLasso(np.arange(8) // 2, 0.3),
        ),
    }[inner]
    fused = sum(
        0.15 * pairs[a, b] * cp.norm1(v[a] - v[b]) for a, b in itertools.combinations(range(6), 2)
    )
    best = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(v - x) + 0.8 * (fused + extra))).solve(
        cp.CLARABEL
    )
    fusion = N.Fusion(0.15, penalty, pair_weights=pairs if weighted else None)
    ours = fusion.prox(torch.from_numpy(x), 0.8)
    assert 0.5 * ((ours.numpy() - x) ** 2).sum() + 0.8 * fusion.value(ours).item() == pytest.approx(
        best, rel=1e-7
    )
    gaps = ours.sort(0).values.diff(dim=0)
    assert (gaps == 0).any()
    assert gaps[gaps > 0].min() > 1e-6


@pytest.mark.parametrize("members", [2, 7, 30])
@pytest.mark.parametrize("strength", [0.01, 0.1, 1e9])
def test_the_torch_only_path_equals_the_compiled_one(members, strength):
    torch.manual_seed(0)
    x = torch.randn(20, members, dtype=torch.float64).round(decimals=1)
    pairs = torch.rand(members, members, dtype=torch.float64)
    for cost in (x.new_tensor(strength), strength * (pairs + pairs.T)):
        torch.testing.assert_close(fuse_in_torch(x, cost), fuse(x, cost), atol=1e-6, rtol=0)
        assert (fuse_in_torch(x, cost).diff() == 0).all() == (strength > 1)
