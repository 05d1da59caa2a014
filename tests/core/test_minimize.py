import math

import pytest
import torch

from torchdemand.core.minimize import minimize


def objective(x):
    """Least at 4, with no value below zero and no gradient at it."""
    return (x - 4 * x.sqrt()).sum(), 1 - 2 / x.sqrt()


@pytest.mark.parametrize("method", ["L-BFGS-B", "SLSQP"])
def test_success_needs_a_finite_start(method):
    for start in (-1.0, 0.0):
        result = minimize(objective, torch.tensor([start]), method=method)[1]
        assert (result.success, result.fun) == (False, math.inf)
    x, result = minimize(objective, torch.tensor([1.0]).double(), method=method)
    assert result.success
    assert x.item() == pytest.approx(4, abs=0.01)
