"""A vector autoregression as least squares, with its unpenalised regressors partialled out."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

_RIDGES = [10 ** (power / 2) for power in range(-6, 3)]  # per observation
_LEAST_PILOT = 1e-4


def lagged(values: Tensor, lags: int) -> Tensor:
    """`[..., period, variable]` as `[..., period, lag and variable]`, with NaN before the start."""
    padded = (pad(values, (0, 0, lag, 0), value=torch.nan) for lag in range(1, lags + 1))
    return torch.cat([each[..., : values.shape[-2], :] for each in padded], -1)


class Regression:
    """y = x B' + errors by group, `[..., group, period, column]`, with zeros in unused periods."""

    def __init__(self, y: Tensor, lags: int, others: Tensor, rows: Tensor) -> None:
        x = lagged(y, lags)
        both = torch.where(rows[..., None], torch.cat([x, y], -1), 0)
        others = torch.where(rows[..., None], others, 0)
        # [..., group, regressor, x and y]: their fit to the intercept and exogenous columns
        self.partialled = torch.linalg.pinv(others, rtol=1e-9) @ both
        self.x, self.y = (both - others @ self.partialled).tensor_split([x.shape[-1]], -1)
        self.count = rows.sum(-1).to(self.x)  # [group]

    @cached_property
    def gram(self) -> Tensor:
        return self.x.mT @ self.x

    @cached_property
    def cross(self) -> Tensor:
        return self.y.mT @ self.x

    def residuals(self, b: Tensor) -> Tensor:
        return self.y - self.x @ b.mT

    def others(self, b: Tensor) -> Tensor:
        """The unpenalised coefficients that go with `b`, `[..., group, variable, regressor]`."""
        width = b.shape[-1]
        return self.partialled[..., width:].mT - b @ self.partialled[..., :width].mT

    def ridge(self, size: float) -> Tensor:
        """The ridge estimate of B, at a penalty of `size` per observation."""
        eye = torch.eye(self.gram.shape[-1], dtype=self.x.dtype, device=self.x.device)
        penalized = self.gram + size * self.count[:, None, None] * eye
        return torch.linalg.solve(penalized, self.cross.mT).mT

    def pooled(self) -> Tensor:
        """Least squares with one B for all groups, `[group, variable, regressor]`."""
        common = self.cross.sum(0) @ torch.linalg.pinv(self.gram.sum(0), hermitian=True)
        return common.expand_as(self.cross)

    def best_ridge(self) -> float:
        """The ridge penalty that generalised cross-validation over all groups prefers."""
        eigenvalues = torch.linalg.eigvalsh(self.gram)

        def score(size: float) -> float:
            used = (eigenvalues / (eigenvalues + size * self.count[:, None])).sum()
            spare = self.count.sum() - (used + len(self.count) * self.partialled.shape[-2])
            squares = self.residuals(self.ridge(size)).square().sum()
            return float(squares / spare.clamp_min(1e-6) ** 2)

        return min(_RIDGES, key=score)

    def adaptive_weights(self, size: float, groups: Tensor | None) -> Tensor:
        """One over the ridge estimate's size, or over its root mean square in each of `groups`."""
        squares = self.ridge(size) ** 2
        if groups is not None:
            sums = torch.zeros_like(squares).index_add(-1, groups, squares)
            squares = sums[..., groups] / groups.bincount()[groups]
        return squares.sqrt().clamp_min(_LEAST_PILOT).reciprocal()
