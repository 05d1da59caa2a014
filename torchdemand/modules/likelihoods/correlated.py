"""Errors that are correlated across the items of a group."""

import torch
from torch import Tensor

from torchdemand.core.component import keep_indices
from torchdemand.core.normal import HALF_LOG_2PI
from torchdemand.core.param import Param
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError
from torchdemand.modules.likelihoods.base import Gaussian
from torchdemand.priors import InverseWishart


class CorrelatedGaussian(Gaussian):
    """A group's items have `N(0, covariance)` errors each period. Missing cells integrate out.

    Args:
        target: the column to explain.
        log: take the target's log, so effects multiply. It must be positive, but see `mask_zeros`.
        covariance: the prior of the `[item, item]` matrix. By default a weak `InverseWishart`, set
            from the target's variation.
        mask_zeros: under a log target, treat zeros as missing.
    """

    series_group: Tensor
    joins_items = True

    def __init__(
        self,
        target: str,
        *,
        log: bool = False,
        covariance: Prior | None = None,
        mask_zeros: bool = False,
    ) -> None:
        super().__init__(target, log=log, noise=covariance, by_size=False, mask_zeros=mask_zeros)

    def _declare_noise(self, panel: Panel) -> None:
        items = len(panel.items)
        rows = len(set(zip(panel.series_group[panel.row_series], panel.row_period, strict=True)))
        if rows <= items:
            raise DataError(
                f"A full covariance needs more periods of {panel.time!r} ({rows}) than products "
                f"({items}). Use the diagonal one."
            )
        self.grid = len(panel.groups), items
        keep_indices(self, panel, "series_group")
        axes = {"item": panel.items, "other": panel.items}
        prior = self._priors[0] or InverseWishart(items + 2, 0.25 * self.scale.variation**2)
        self.covariance = Param(axes, prior=prior, unit=self.scale.unit[0] ** 2)

    def spread(self) -> Tensor:
        return self.covariance().diagonal(dim1=-2, dim2=-1).sqrt()[..., self.series_item, None]

    def log_density(self, predictor: Tensor, target: Tensor, observed: Tensor) -> Tensor:
        """Each cell's density given the items before it, so that the cells sum to the joint."""
        errors = self.to_grid(torch.where(observed, target - predictor, 0))
        patterns = self.to_grid(observed).flatten(0, 1)
        if torch.compiler.is_compiling():  # a graph's shapes cannot depend on the data
            which = torch.arange(len(patterns), device=patterns.device)
        else:
            patterns, which = patterns.unique(dim=0, return_inverse=True)
        both = patterns[:, :, None] & patterns[:, None, :]
        covariance = torch.where(both, self.covariance()[..., None, :, :], (~patterns).diag_embed())
        factor = torch.linalg.cholesky_ex(covariance).L
        if len(patterns) == 1:
            white = torch.linalg.solve_triangular(factor, errors.mT, upper=False).mT
        else:
            by_row = factor[..., which, :, :].unflatten(-3, errors.shape[-3:-1])
            white = torch.linalg.solve_triangular(by_row, errors[..., None], upper=False)[..., 0]
        spread = factor.diagonal(dim1=-2, dim2=-1)[..., which, :].unflatten(-2, errors.shape[-3:-1])
        density = (-0.5 * white**2 - spread.log() - HALF_LOG_2PI).mT
        return torch.where(observed, density[..., self.series_group, self.series_item, :], 0)

    def correlated(self, white: Tensor) -> Tensor:
        factor = torch.linalg.cholesky(self.covariance())[..., None, :, :]
        errors = (self.to_grid(white) @ factor.mT).mT
        return errors[..., self.series_group, self.series_item, :] / self.spread()

    def to_grid(self, cells: Tensor) -> Tensor:
        """`[..., series, period]` as `[..., group, period, item]`, padded with zeros.

        Args:
            cells: in the target's layout.
        """
        grid = cells.new_zeros(*cells.shape[:-2], *self.grid, cells.shape[-1])
        grid[..., self.series_group, self.series_item, :] = cells
        return grid.mT
