"""The sweep for a price system whose errors are correlated across products."""

import torch
from torch import Tensor

from torchdemand.core.param import Param
from torchdemand.inference.gibbs import conjugate
from torchdemand.inference.gibbs.block import Block, State
from torchdemand.inference.gibbs.demand.equations import Equations, times
from torchdemand.inference.gibbs.shrinkage import stretch
from torchdemand.priors import InverseWishart
from torchdemand.priors.shrinkage import GlobalLocal
from torchdemand.priors.wishart import InverseWishartLaw


class CorrelatedSystemBlock(Block):
    """One equation at a time given the others' errors, which avoids a p² by p² matrix.

    The errors of missing cells are drawn too, so that the covariance stays conjugate.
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

    def carried(self) -> list[tuple[object, str]]:
        return [(self, "errors")]

    def update(self, state: State, adapting: bool) -> None:
        equations, (chains, items, _) = self.equations, state[self.cross].shape
        others = equations.gather([state[param] for param in equations.params], chains)
        values = torch.cat([state[self.cross], others], -1)
        errors = self.target - times(self.design, values)
        errors = errors if self.errors is None else torch.where(self.observed, errors, self.errors)
        inverse = torch.linalg.inv_ex(state[self.covariance]).inverse
        weight = inverse.diagonal(dim1=-2, dim2=-1)

        pairs = zip(self.cross.moments(), equations.prior(chains), strict=True)
        loc, scale = (torch.cat([a.expand(chains, items, items), b], -1) for a, b in pairs)
        precision = self.gram * weight[..., None, None] + (scale**-2).diag_embed()
        factor = torch.linalg.cholesky_ex(precision).L
        # A normal with covariance `precision`, added to the linear term, makes the solve a draw.
        linear = loc / scale**2 + (factor @ conjugate.normal_like(loc)[..., None])[..., 0]
        unseen = conjugate.normal_like(errors) * weight[..., None].rsqrt()
        for i in range(items):
            expected = errors[:, i] - (inverse[:, i, None] @ errors)[:, 0] / weight[:, i, None]
            right = linear[:, i] + weight[:, i, None] * (
                (self.target[..., i, :] - expected) @ self.design[i]
            )
            values[:, i] = torch.cholesky_solve(right[..., None], factor[:, i])[..., 0]
            errors[:, i] = torch.where(
                self.observed[i],
                self.target[..., i, :] - values[:, i] @ self.design[i].T,
                expected + unseen[:, i],
            )
        state[self.cross] = values[..., :items] * self.cross.get_buffer("mask")
        state |= equations.scatter(values[..., items:])
        self.errors = errors = self._stretch(state, errors, inverse)

        squares, rows = errors @ errors.mT, errors.shape[-1]
        state[self.covariance] = InverseWishartLaw(
            self.prior.df + rows, self.prior.scale + squares
        ).sample()
        self.log_likelihood = 0.5 * (rows * inverse.logdet() - (inverse * squares).sum((-2, -1)))

    def _stretch(self, state: State, errors: Tensor, inverse: Tensor) -> Tensor:
        """Rescale the cross elasticities' deviations together with their global scale."""
        prior = self.cross.prior
        if not isinstance(prior, GlobalLocal) or (scale := prior.levels[-1].scale) is None:
            return errors
        deviation = (state[self.cross] - prior.centre()) * self.cross.get_buffer("mask")
        effect = times(self.design[..., : deviation.shape[-1]], deviation)
        weighted = inverse @ effect
        factor = stretch(
            scale, state[scale], (weighted * errors).sum((1, 2)), (weighted * effect).sum((1, 2))
        )
        state[scale] = state[scale] * factor
        change = (factor - 1)[:, None, None]
        state[self.cross] = state[self.cross] + change * deviation
        return errors - change * effect
