"""The likelihood of a tree prior's finest group means, with the elasticities integrated out."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchdemand.inference.gibbs.demand.equations import Equations, matvec
from torchdemand.inference.gibbs.demand.solvers import Factor, Solver, Spectral
from torchdemand.priors.nesting import Nesting


class GroupDesign:
    """The regressors of the group means: each equation's prices, summed within each group."""

    def __init__(self, equations: Equations, nesting: Nesting, solver: Solver) -> None:
        self.nesting, self.solver = nesting, solver
        self.summed = nesting.up_along(1, equations.rotated.prices, 2)
        self.own: Any = None
        if equations.complete:
            # The shared basis holds every price, so each equation's own is taken out again.
            self.own = equations.rotated.prices[0].mT[equations.item]
            own_group = nesting.parents(1)[equations.item]
            self.own_group = one_hot(own_group, self.summed.shape[-1]).to(self.own)
            if not isinstance(solver, Spectral):
                self.dense = self.summed - self.own[..., None] * self.own_group[:, None]
        else:
            self.dense = self.summed
        # Each row group's equations, padded to one length so that one matmul sums over them.
        member = one_hot(nesting.parents(0)).T.bool()
        largest = int(member.sum(1).max())
        order = member.int().argsort(dim=1, descending=True, stable=True)[:, :largest]
        self.members = order.masked_fill(~member.gather(1, order), member.shape[1])

    def predict(self, means: Tensor) -> Tensor:
        """The fitted values when every cross elasticity equals its group's mean."""
        rows = self.nesting.down_along(0, means, 1)
        total = matvec(self.summed, rows)
        if self.own is None:
            return total
        return total - self.own * (rows * self.own_group).sum(-1, keepdim=True)

    def likelihood(self, factor: Factor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The log likelihood's precision and gradient for each row of means, at their values."""
        if hasattr(self, "dense"):
            columns = torch.cat([self.dense.expand(*residual.shape, -1), residual[..., None]], -1)
            gram = self.nesting.up_along(0, self.solver.inner_products(factor, columns), 1)
            return gram[..., :-1, :-1], gram[..., :-1, -1]
        solved = self.solver.solve(factor, residual[..., None])[..., 0]
        slope = solved @ self.summed[0] - self.own_group * (solved * self.own).sum(-1, keepdim=True)
        return self._spectral_precision(factor), self.nesting.up_along(0, slope, 1)

    def _spectral_precision(self, factor: Factor) -> Tensor:
        """That precision as a diagonal form plus low-rank terms, with no matrix per equation."""
        summed, weighted = self.summed[0], factor.matrix * self.own
        with_own = weighted @ summed
        without = with_own - self.own_group * (weighted * self.own).sum(-1, keepdim=True)
        own_group = self.own_group.expand_as(without)
        left = self._by_row_group(with_own, factor.correction[..., None] * without - own_group)
        right = self._by_row_group(-own_group, without)
        diagonal = self.nesting.up_along(0, factor.matrix, 1)
        return (summed.T * diagonal[:, :, None]) @ summed + left.mT @ right

    def _by_row_group(self, *vectors: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(torch.stack(vectors, 2), (0, 0, 0, 0, 0, 1))
        return padded[:, self.members].flatten(2, 3)
