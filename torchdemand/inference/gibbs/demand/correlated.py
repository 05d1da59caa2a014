"""The sweep for a price system whose errors are correlated across products."""

import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.core.param import Param
from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.inference.gibbs.demand.equations import Equations, matvec
from torchdemand.priors import InverseWishart
from torchdemand.priors.shrinkage import GlobalLocal
from torchdemand.priors.wishart import InverseWishartDistribution


class CorrelatedSystemBlock(Block):
    """Seemingly unrelated regressions, drawn one equation at a time given the others' errors.

    That avoids a p² by p² matrix for p products. The errors of missing cells are imputed, so that
    the covariance has a conjugate inverse Wishart draw.
    """

    def __init__(self, equations: Equations, covariance: Param) -> None:
        if not isinstance(covariance.prior, InverseWishart):
            raise ValueError(
                "Gibbs needs an InverseWishart prior on the covariance. Use method='nuts'."
            )
        self.equations, self.covariance, self.prior = equations, covariance, covariance.prior
        self.cross, rows = equations.system.cross, equations.observed.any(0)
        design = torch.cat([equations.prices(slice(None)), equations.columns[..., :-1]], -1)
        self.design = design[:, rows]
        self.target = equations.columns[:, rows, -1]
        self.observed = equations.observed[:, rows] > 0
        self.gram = self.design.mT @ self.design
        self.errors: Tensor | None = None

    def carried_attributes(self) -> list[tuple[object, str]]:
        return [(self, "errors")]

    def update(self, state: State, adapting: bool) -> None:
        equations, (chains, items, _) = self.equations, state[self.cross].shape
        values = torch.cat([state[self.cross], equations.others(state)], -1)
        errors = self.target - matvec(self.design, values)
        errors = errors if self.errors is None else torch.where(self.observed, errors, self.errors)
        inverse = torch.linalg.inv_ex(state[self.covariance]).inverse
        weight = inverse.diagonal(dim1=-2, dim2=-1)

        pairs = zip(self.cross.moments(), equations.prior(chains), strict=True)
        loc, scale = (torch.cat([a.expand(chains, items, items), b], -1) for a, b in pairs)
        precision = self.gram * weight[..., None, None] + (scale**-2).diag_embed()
        factor = torch.linalg.cholesky_ex(precision).L
        # A normal with covariance `precision`, added to the linear term, makes the solve a draw.
        linear = loc / scale**2 + (factor @ conjugate.normal_like(loc)[..., None])[..., 0]
        missing_errors = conjugate.normal_like(errors) * weight[..., None].rsqrt()
        for i in range(items):
            expected = errors[:, i] - (inverse[:, i, None] @ errors)[:, 0] / weight[:, i, None]
            projected = (self.target[..., i, :] - expected) @ self.design[i]
            right = linear[:, i] + weight[:, i, None] * projected
            values[:, i] = torch.cholesky_solve(right[..., None], factor[:, i])[..., 0]
            residual = self.target[..., i, :] - values[:, i] @ self.design[i].T
            errors[:, i] = torch.where(self.observed[i], residual, expected + missing_errors[:, i])
        state[self.cross] = values[..., :items] * self.cross.get_buffer("mask")
        state |= equations.scatter(values[..., items:])
        self.errors = errors = self._update_scale_noncentred(state, errors, inverse)

        squares, rows = errors @ errors.mT, errors.shape[-1]
        posterior = InverseWishartDistribution(self.prior.df + rows, self.prior.scale + squares)
        with random.redirected():
            state[self.covariance] = posterior.sample()
        self.log_likelihood = 0.5 * (rows * inverse.logdet() - (inverse * squares).sum((-2, -1)))

    def _update_scale_noncentred(self, state: State, errors: Tensor, inverse: Tensor) -> Tensor:
        """Rescale the global scale and the elasticities' deviations together. Returns the errors.

        With the centred draw in `ShrinkageBlock`, this is interweaving (Yu and Meng).
        """
        prior = self.cross.prior
        if not isinstance(prior, GlobalLocal) or (scale := prior.levels[-1].scale) is None:
            return errors
        deviation = (state[self.cross] - prior.centre()) * self.cross.get_buffer("mask")
        effect = matvec(self.design[..., : deviation.shape[-1]], deviation)
        weighted = inverse @ effect
        slope, curvature = (weighted * errors).sum((1, 2)), (weighted * effect).sum((1, 2))
        factor = _scale_factor(scale, state[scale], slope, curvature)
        state[scale] = state[scale] * factor
        change = (factor - 1)[:, None, None]
        state[self.cross] = state[self.cross] + change * deviation
        return errors - change * effect


def _scale_factor(param: Param, current: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
    """Two Metropolis steps on a factor for a scale, given a log likelihood quadratic in it."""

    def log_prior(factor: Tensor | float) -> Tensor:
        return conjugate.log_scale_density(param, current * factor)

    def density(x: Tensor) -> Tensor:
        return log_prior(x) + (x - 1) * (slope - 0.5 * curvature * (x - 1))

    # Proposing from the likelihood suits informative data, and the random walk suits weak data.
    proposal = 1 + (slope + conjugate.normal_like(slope) * curvature.sqrt()) / curvature
    gain = log_prior(proposal) - proposal.log() - log_prior(1.0)
    factor = torch.where(conjugate.accept(gain), proposal, 1.0)
    proposal = factor * conjugate.normal_like(factor).exp()
    return torch.where(conjugate.accept(density(proposal) - density(factor)), proposal, factor)
