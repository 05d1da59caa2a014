"""Draws from standard full conditionals, and Metropolis steps, batched over leading axes."""

from typing import Any

import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.core.param import Param
from torchdemand.priors import HalfCauchy, RootInverseGamma
from torchdemand.priors.shrinkage import Rayleigh

_SMALLEST, _LARGEST = 1e-12, 1e12  # keep products of scales, and their squares, finite


def normal_like(x: Tensor) -> Tensor:
    """Standard normals. Large CPU draws are made in float32, which torch does five times faster."""
    if x.numel() < 10_000 or x.device.type != "cpu":
        return random.randn(x.shape, dtype=x.dtype, device=x.device)
    return random.randn(x.shape, dtype=torch.float32, device=x.device).to(x.dtype)


def draw_gaussian(precision: Tensor, linear: Tensor) -> Tensor:
    """A draw from the density ∝ exp(linear'x - x' precision x / 2)."""
    if precision.shape[-1] == 1:
        return (linear + normal_like(linear) * precision[..., 0].sqrt()) / precision[..., 0]
    return draw_from_factor(torch.linalg.cholesky_ex(precision).L, linear)


def draw_from_factor(factor: Tensor, linear: Tensor) -> Tensor:
    """`draw_gaussian`, given the precision's lower Cholesky factor."""
    white = torch.linalg.solve_triangular(factor, linear[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, white + normal_like(white), upper=True)[..., 0]


def accept(log_ratio: Tensor) -> Tensor:
    """The Metropolis decision. NaN is a rejection."""
    return random.rand_like(log_ratio).log() < log_ratio


def log_scale_density(param: Param, value: Tensor) -> Tensor:
    """The prior density of the log of a positive parameter, elementwise, up to a constant."""
    prior: Any = param.prior
    if _has_fixed_positive_prior(param) and type(prior) in (HalfCauchy, RootInverseGamma):
        stated = value if prior.unit is None else value * prior.unit
        if type(prior) is HalfCauchy:
            return (stated / torch.addcmul(prior.scale**2, stated, stated)).log()
        return -2 * prior.shape * stated.log() - prior.rate / stated.square()
    density = param.distribution().log_prob(value) + value.log()
    if param.domain.kind == "positive":
        return density
    outside = (value < param.domain.lower) | (value > param.domain.upper)
    return density.masked_fill(outside, -torch.inf)


def draw_scale(param: Param, current: Tensor, count: Tensor | float, squares: Tensor) -> Tensor:
    """Update a standard deviation, given `count` normal deviations with this sum of `squares`.

    The draw is conjugate under the half-Cauchy, inverse gamma and Laplace-mixing priors. Any other
    prior takes Metropolis steps.
    """
    prior, single = param.prior, isinstance(count, float) and count == 1
    exact = _has_fixed_positive_prior(param)
    unit = 1.0 if prior is None or prior.unit is None else prior.unit
    if exact and type(prior) is HalfCauchy:
        # The half-Cauchy is an inverse gamma whose rate is gamma (Makalic and Schmidt).
        rate = _exponential(current) / ((unit / prior.scale) ** 2 + current**-2)
        gamma = _exponential(current) if single else _gamma((count + 1) / 2, current)
        new = ((rate + squares / 2) / gamma).sqrt()
    elif exact and type(prior) is RootInverseGamma:
        rate = prior.rate / unit**2 + squares / 2
        new = (rate / _gamma(prior.shape + count / 2, current)).sqrt()
    elif exact and type(prior) is Rayleigh and single:
        new = _laplace_scale(squares.sqrt())
    else:
        new = _metropolis_scale(param, current, count + torch.zeros_like(current), squares)
    return new.clamp(_SMALLEST, _LARGEST)


def _has_fixed_positive_prior(param: Param) -> bool:
    return param.domain.kind == "positive" and not param.has_learned_prior


def _exponential(like: Tensor) -> Tensor:
    return random.rand_like(like).neg_().log1p_().neg_()


def _gamma(shape: Tensor | float, like: Tensor) -> Tensor:
    return random.standard_gamma(shape + torch.zeros_like(like))


def _laplace_scale(size: Tensor) -> Tensor:
    """The Bayesian lasso's λ (Park and Casella): λ⁻² is inverse Gaussian with mean 1 / size.

    This form of the draw stays accurate as `size` goes to zero.
    """
    half = 0.5 * normal_like(size).square()
    larger = size + half + (half * (half + 2 * size)).sqrt()
    take_larger = random.rand_like(size) * (larger + size) < larger
    return torch.where(take_larger, larger, size**2 / larger).sqrt()


def _metropolis_scale(param: Param, current: Tensor, count: Tensor, squares: Tensor) -> Tensor:
    """An independence step that proposes from the likelihood, then a random walk on the log."""

    def likelihood(x: Tensor) -> Tensor:
        return -count * x.log() - squares / (2 * x**2)

    proposal = (squares / (2 * _gamma(count.clamp_min(1) / 2, current))).sqrt()
    gain = log_scale_density(param, proposal) - log_scale_density(param, current)
    current = torch.where(accept(gain) & (count >= 1), proposal, current)
    step = normal_like(current) * random.rand_like(current) * 2.5 / (count + 1).sqrt()
    proposal = current * step.exp()
    gain = log_scale_density(param, proposal) - log_scale_density(param, current)
    return torch.where(accept(gain + likelihood(proposal) - likelihood(current)), proposal, current)


class RandomWalk:
    """Random-walk proposals on a log scale, whose step size adapts during warm-up.

    Use `step` and `decide` for a Metropolis step, or `candidates` and `choose` for a Gibbs draw
    among several points. Nothing is read back from the device.
    """

    def __init__(self, size: Tensor) -> None:
        self.size, self.count = size, 0

    def step(self, chains: int) -> Tensor:
        return self.size * normal_like(self.size.expand(chains, *self.size.shape))

    def decide(self, log_ratio: Tensor, adapting: bool) -> Tensor:
        """Accept or reject, and adapt toward an acceptance rate of 0.44."""
        if adapting:
            self._tune(log_ratio.nan_to_num(-torch.inf).clamp_max(0).exp().mean(0) - 0.44)
        return accept(log_ratio)

    def candidates(self, count: int, chains: int) -> tuple[Tensor, Tensor]:
        """Factors `[count, chain, ...]`, evenly spaced in the log, and the index of the factor 1.

        That index is uniformly random, which makes a draw among the candidates reversible.
        """
        size = self.size.expand(chains, *self.size.shape)
        current_index = random.randint(count, (1, *size.shape), device=size.device)
        places = torch.arange(count, device=size.device).view(-1, *[1] * size.dim())
        steps = (places - current_index) * size * (0.5 + random.rand_like(size))
        return steps.exp(), current_index

    def choose(
        self, factors: Tensor, current_index: Tensor, log_density: Tensor, adapting: bool
    ) -> Tensor:
        """Draw one of each chain's `candidates` by its density. For two, use a Metropolis step."""
        log_density = log_density.nan_to_num(-torch.inf)
        if len(factors) == 2:
            other = 1 - current_index
            gain = (log_density.gather(0, other) - log_density.gather(0, current_index))[0]
            return torch.where(self.decide(gain, adapting), factors.gather(0, other)[0], 1)
        if adapting:
            staying = log_density.softmax(0).gather(0, current_index).nan_to_num(1)
            self._tune(0.3 - staying.mean((0, 1)))
        chosen = (log_density - _exponential(factors).log()).argmax(0, keepdim=True)
        return factors.gather(0, chosen)[0]

    def _tune(self, excess: Tensor) -> None:
        self.count += 1
        self.size = (self.size * (excess * 2 / self.count**0.5).exp()).clamp_max(3)
