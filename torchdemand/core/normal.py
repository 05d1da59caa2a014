"""Normal tail functions in log space, safe far beyond where Φ underflows."""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def inverse_log_ndtr(log_p: Tensor) -> Tensor:
    """The x with log Φ(x) = `log_p`. Differentiable."""
    tiny = torch.finfo(log_p.dtype).tiny
    log_p = log_p.clamp_max(-tiny)
    with torch.no_grad():
        near = torch.where(log_p > -math.log(2), -ndtri(-log_p.expm1()), ndtri(log_p.exp()))
        # Where p underflows, solve Φ(x) ≈ φ(x) / |x| by iteration.
        square = -2 * (log_p + HALF_LOG_2PI)
        far = -(square - (square - square.log()).log()).sqrt()
        x = torch.where(log_p > math.log(tiny), near, far)
    # One step of Newton's method refines x, and gives autograd the right gradient.
    mills = math.sqrt(math.pi / 2) * torch.special.erfcx(-x / math.sqrt(2))
    return x - (log_ndtr(x) - log_p) * mills


def above(limit: Tensor, normal: Tensor) -> Tensor:
    """Map a standard normal, monotonically, to a standard normal conditioned to exceed `limit`."""
    return -inverse_log_ndtr(log_ndtr(-limit) + log_ndtr(-normal))
