import math

import numpy as np
import pytest
import scipy.special
import torch

import torchdemand as td
from torchdemand.core.domain import Box
from torchdemand.core.jit import tails
from torchdemand.core.normal import inverse_log_ndtr
from torchdemand.core.param import substitute


def test_box_maps_are_inverse_and_their_jacobian_is_right():
    limits = [(-math.inf, math.inf), (0, math.inf), (0, 1), (-math.inf, 0), (2, math.inf), (-3, 5)]
    raw = torch.randn(20, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for chosen in [limits, *([pair] * 6 for pair in limits)]:
        box = Box(*torch.tensor(chosen, dtype=torch.float64).T)
        value = box.constrain(raw.requires_grad_())
        assert ((value > box.lower) & (value < box.upper)).all()
        torch.testing.assert_close(box.unconstrain(value), raw)
        torch.testing.assert_close(
            box.log_jacobian(raw), torch.autograd.grad(value.sum(), raw)[0].abs().log()
        )


def test_normal_tails_match_scipy_far_past_underflow():
    x = np.concatenate([-np.logspace(-2, 4, 60), np.linspace(0, 30, 40)])
    log_p = scipy.special.log_ndtr(x)
    np.testing.assert_allclose([tails.log_ndtr(each) for each in x], log_p, rtol=1e-11)
    np.testing.assert_allclose(
        [tails.inverse_log_ndtr(each) for each in log_p], x, rtol=1e-9, atol=1e-10
    )
    np.testing.assert_allclose(inverse_log_ndtr(torch.from_numpy(log_p)), x, rtol=1e-9, atol=1e-10)


def test_substitution_is_undone_and_never_falls_back_in_silence():
    one, other = td.Param(init=1.0), td.Param(init=2.0)
    with substitute({one: torch.arange(3.0)}):
        assert one().shape == (3,)
        with pytest.raises(KeyError):
            other()
    assert one().item() == 1


def test_a_prior_outside_the_sign_is_refused():
    with pytest.raises(ValueError, match="no mass"):
        td.Param(prior=td.priors.LogNormal(), signs=-1)
