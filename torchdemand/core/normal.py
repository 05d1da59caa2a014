"""Normal tail functions in log space, safe far beyond where Φ underflows."""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def inverse_log_ndtr(log_p: Tensor) -> Tensor:
    """The x with log Φ(x) = `log_p`. Differentiable."""
    upper = log_p > -math.log(2)
    tiny = torch.finfo(log_p.dtype).tiny
    tail = torch.where(upper, (-torch.expm1(log_p)).clamp_min(tiny).log(), log_p)
    with torch.no_grad():
        # Abramowitz and Stegun 26.2.23 is within 5e-4, which Newton's method then squares.
        t = (-2 * tail).sqrt()
        numerator = 2.515517 + t * (0.802853 + t * 0.010328)
        x = numerator / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    for _ in range(3):
        x = x.detach()
        current = log_ndtr(x)
        mills = math.sqrt(math.pi / 2) * torch.special.erfcx(-x / math.sqrt(2))
        x = x - (current - tail) * mills
    return torch.where(upper, -x, x)


def above(limit: Tensor, normal: Tensor) -> Tensor:
    """Map a standard normal, monotonically, to a standard normal conditioned to exceed `limit`."""
    return -inverse_log_ndtr(log_ndtr(-limit) + log_ndtr(-normal))
