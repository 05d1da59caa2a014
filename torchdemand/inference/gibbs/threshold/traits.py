"""The second level of a threshold model: slopes regressed on traits."""

from typing import Any

import torch
from torch import Tensor

from torchdemand.core.param import Param
from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import State
from torchdemand.priors.wishart import InverseWishartDistribution

_ROUNDS = 3


def draw_slopes(param: Param, state: State, precision: Tensor, linear: Tensor) -> Tensor:
    """Update a `TraitRegression` and its coefficients, given each series' Gaussian likelihood.

    The traits' effects are drawn with the coefficients integrated out. The coefficients and their
    covariance are then drawn in turn a few times, which costs little compared with a sweep.
    """
    prior: Any = param.prior
    wishart, series = prior.covariance.prior, linear.shape[1]
    for turn in range(_ROUNDS):
        inverse = torch.linalg.inv_ex(state[prior.covariance]).inverse[:, None]
        factor = torch.linalg.cholesky_ex(precision + inverse).L
        if not turn:
            state[prior.effects] = _draw_effects(prior, inverse, factor, linear)
            mean = prior.design @ state[prior.effects]
        errors = conjugate.draw_from_factor(factor, linear + mean @ inverse[:, 0]) - mean
        df, squares = wishart.df + series, wishart.scale + errors.mT @ errors
        posterior = InverseWishartDistribution(df, squares)
        state[prior.covariance] = posterior.sample()
        state[param] = mean + _update_covariance_noncentred(
            prior.covariance, state, errors, mean, precision, linear
        )
    return state[param]


def _draw_effects(prior: Any, inverse: Tensor, factor: Tensor, linear: Tensor) -> Tensor:
    """`inverse` is the slopes' prior precision, and `factor` the root of their posterior one."""
    design, (chains, _, size) = prior.design, linear.shape
    loc, scale = (x.expand(prior.effects.shape).flatten() for x in prior.effects.moments())
    right = torch.cat([inverse.expand_as(factor), linear[..., None]], -1)
    white = torch.linalg.solve_triangular(factor, right, upper=False)
    used = white[..., :-1].mT @ white
    weights = torch.einsum("sa,sb,csij->caibj", design, design, inverse - used[..., :-1])
    precision = weights.reshape(chains, len(loc), -1) + (scale**-2).diag_embed()
    pull = (design.T @ used[..., -1]).flatten(1) + loc / scale**2
    return conjugate.draw_gaussian(precision, pull).reshape(chains, -1, size)


def _update_covariance_noncentred(
    covariance: Param, state: State, errors: Tensor, mean: Tensor, precision: Tensor, linear: Tensor
) -> Tensor:
    """A Metropolis step that maps all `errors` by one matrix A, and their covariance Σ to AΣA'.

    If each series is only weakly informative, this moves Σ much further than its conjugate draw
    does. A is proposed from the likelihood, which is normal in A, so the acceptance ratio involves
    only the prior. Returns the new errors.
    """
    chains, _, size = errors.shape
    outer = (errors[..., :, None] * errors[..., None, :]).flatten(2)
    curvature = (precision.flatten(2).mT @ outer).view(chains, *[size] * 4).transpose(2, 3)
    slope = (linear - (precision * mean[..., None, :]).sum(-1)).mT @ errors
    matrix = conjugate.draw_gaussian(curvature.reshape(chains, size**2, -1), slope.flatten(1))
    matrix = matrix.view(chains, size, size)
    old = state[covariance]
    new = matrix @ old @ matrix.mT
    gain = covariance.log_prior(new) - covariance.log_prior(old) + matrix.slogdet().logabsdet
    keep = conjugate.accept(gain)[:, None, None]
    state[covariance] = torch.where(keep, new, old)
    return torch.where(keep, errors @ matrix.mT, errors)
