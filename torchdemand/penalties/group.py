"""The group lasso."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchdemand.penalties.base import Scaled, largest_ratio

_BISECTIONS = 60


class GroupLasso(Scaled):
    """`strength Σ_group w √size ‖x[group]‖`, which keeps or drops each group whole.

    Args:
        groups: a label for each element of the last axis. Without them the whole last axis is one
            group, and `SparseDemand` groups each feature's levels.
        strength: multiplies the penalty, and is zero or more. With None, a model selects it.
        weights: one per element; a group's weight is their mean.
    """

    index: Tensor | None

    def __init__(
        self,
        groups: Sequence[Any] | None = None,
        strength: float | None = None,
        *,
        weights: Any = None,
    ) -> None:
        super().__init__(strength, weights)
        labels = groups.tolist() if isinstance(groups, Tensor) else groups
        if labels is not None and not pd.api.types.is_list_like(labels):
            raise ValueError(
                "GroupLasso takes a group label per element first. Give strength by name."
            )
        self.register_buffer(
            "index", None if labels is None else torch.from_numpy(pd.Series(labels).factorize()[0])
        )

    def _each(self, x: Tensor) -> Tensor:
        squares, size = self._total(x**2), self._total(torch.ones_like(x))
        norm = torch.where(squares > 0, squares, 1).sqrt() * (squares > 0)
        return self._per_group(self._weights(x), x) * norm / size

    def _prox_within(
        self, x: Tensor, step: float | Tensor, bounds: tuple[Tensor, Tensor] | None
    ) -> Tensor:
        limit = step * self._per_group(self._weights(x), x)
        if bounds is None:
            norm = self._norm(x)
            return x * torch.where(norm > limit, 1 - limit / norm, 0)
        # The solution is the clamp of s x, for the s in [0, 1] with (1 - s) ‖solution‖ = s limit.
        low, high = torch.zeros_like(x), torch.ones_like(x)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            norm = self._norm((middle * x).clamp(*bounds))
            short = (1 - middle) * norm > middle * limit
            low, high = torch.where(short, middle, low), torch.where(short, high, middle)
        return torch.where(limit > 0, low * x, x).clamp(*bounds)

    def _entry(self, slope: Tensor, ratios: Tensor) -> Tensor:
        weights = self._per_group(self.weights.to(slope), slope)
        return largest_ratio(self._norm(slope), weights) * ratios

    def _norm(self, x: Tensor) -> Tensor:
        return self._total(x**2).sqrt()

    def _per_group(self, weights: Tensor, x: Tensor) -> Tensor:
        return self._total(weights.expand_as(x)) / self._total(torch.ones_like(x)).sqrt()

    def _total(self, x: Tensor) -> Tensor:
        """Each element's group's sum."""
        if self.index is None:
            return x.sum(-1, keepdim=True).expand_as(x)
        if len(self.index) != x.shape[-1]:
            raise ValueError(f"GroupLasso has {len(self.index)} labels for {x.shape[-1]} elements.")
        index = self.index.to(x.device)
        return torch.zeros_like(x).index_add(-1, index, x).index_select(-1, index)
