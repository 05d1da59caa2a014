"""The target's mean and quantiles when a term reads lagged values that must be forecast too."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.overrides import overrides
from torchdemand.errors import warn
from torchdemand.modules.likelihoods.base import Gaussian, Likelihood
from torchdemand.modules.likelihoods.sampling import as_draws

#: A term's `propagate`: from the predictor and the noise to the target's mean and deviation.
Propagate = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def propagated_predictor(likelihood: Likelihood, predictor: Tensor, propagate: Propagate) -> Tensor:
    """The predictor whose `expected` is the mean, with forecasts for unknown lagged values."""
    if not isinstance(likelihood, Gaussian):
        return propagate(predictor, predictor.new_zeros(()))[0]
    mean, spread = propagate(predictor, likelihood.spread())
    return mean + 0.5 * (spread**2 - likelihood.spread() ** 2) if likelihood.log else mean


def lagged_outlook(
    likelihood: Likelihood, predictor: Tensor, probability: Tensor, propagate: Propagate
) -> tuple[Tensor, Tensor]:
    """The target's mean and a quantile, in the user's units."""
    propagated = propagated_predictor(likelihood, predictor, propagate)
    mean = likelihood.expected(propagated)
    if not isinstance(likelihood, Gaussian):
        if not torch.allclose(propagated, predictor):
            name = type(likelihood).__name__
            warn(f"{name}'s intervals take forecasts of lagged values as known.")
        return mean, likelihood.quantile(propagated, probability)
    if not simulates_errors(likelihood):
        centre, spread = propagate(predictor, likelihood.spread())
        return mean, likelihood.to_units(centre + spread * torch.special.ndtri(probability))
    # A sum of errors that are not normal has no closed form, so earlier errors are simulated. Their
    # quantile levels are a hash of `probability`, and do not depend on which rows are asked for.
    multipliers = np.random.default_rng(0).uniform(1e3, 1e6, predictor.shape[-1])
    levels = probability.double() * torch.from_numpy(multipliers).to(predictor.device) % 1
    levels = levels.clamp(5e-4, 1 - 5e-4).to(predictor)
    errors = errors_at(likelihood, predictor, levels, propagate)
    path, initial_spread = propagate(predictor + errors, predictor.new_zeros(()))
    before = path - errors + initial_spread * torch.special.ndtri(levels)
    return mean, likelihood.quantile(before, probability)


def errors_at(
    likelihood: Gaussian, predictor: Tensor, levels: Tensor, propagate: Propagate
) -> Tensor:
    """Each cell's error on the internal scale, at a random quantile level."""
    zero = torch.zeros_like(predictor)
    # Errors such as a gamma's grow with the mean.
    centre = zero if likelihood._shifts else propagate(predictor, predictor.new_zeros(()))[0]
    with as_draws():
        drawn = likelihood.quantile(centre, levels)
    return (drawn.log() if likelihood.log else drawn / likelihood.unit) - centre


def simulates_errors(likelihood: Likelihood) -> bool:
    """Whether `lagged_outlook` draws one path for each probability, and so needs many of them."""
    hooks = "distribution", "quantile"
    return isinstance(likelihood, Gaussian) and overrides(likelihood, Gaussian, *hooks)
