"""The group lasso."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchdemand.penalties.base import Scaled, effective_weights, largest_ratio

_BISECTIONS = 60


class GroupLasso(Scaled):
    """`strength Σ_group w √size ‖x[group]‖`, which keeps or drops each group whole.

    Args:
        groups: a label for each element of the last axis. With None, that axis is one group,
            except in `SparseDemand`, where each feature's levels form a group.
        strength: multiplies the penalty, and is zero or more. With None, the fit selects it.
        weights: one per element; a group's weight w is the mean over its elements.
    """

    index: Tensor | None

    def __init__(
        self,
        groups: Sequence[Any] | None = None,
        strength: float | None = None,
        *,
        weights: Any = None,
    ) -> None:
        super().__init__(strength, weights=weights)
        labels = groups.tolist() if isinstance(groups, Tensor) else groups
        if labels is not None and not pd.api.types.is_list_like(labels):
            raise ValueError(
                "GroupLasso's first argument is a list of group labels. Give strength= by name."
            )
        index = None if labels is None else torch.from_numpy(pd.Series(labels).factorize()[0])
        if index is not None and (index < 0).any():
            raise ValueError(
                f"GroupLasso has no label for element {int(index.argmin())}. Give an element that "
                "is in no group a label of its own."
            )
        self.register_buffer("index", index)

    def value_by_element(self, x: Tensor) -> Tensor:
        squares, size = self._group_sums(x**2), self._group_sums(torch.ones_like(x))
        norm = torch.where(squares > 0, squares, 1).sqrt() * (squares > 0)
        return self._group_weights(effective_weights(self, x), x) * norm / size

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        threshold = step * self._group_weights(effective_weights(self, x), x)
        norm = self._group_norms(x)
        return x * torch.where(norm > threshold, 1 - threshold / norm, 0)

    def prox_within(self, x: Tensor, step: float | Tensor, bounds: tuple[Tensor, Tensor]) -> Tensor:
        threshold = step * self._group_weights(effective_weights(self, x), x)
        # The solution is y = clamp(s x). Bisect for s in [0, 1] with (1 - s) ‖y‖ = s threshold.
        low, high = torch.zeros_like(x), torch.ones_like(x)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            norm = self._group_norms((middle * x).clamp(*bounds))
            too_small = (1 - middle) * norm > middle * threshold
            low, high = torch.where(too_small, middle, low), torch.where(too_small, high, middle)
        return torch.where(threshold > 0, low * x, x).clamp(*bounds)

    def path_strengths(self, gradient: Tensor, ratios: Tensor) -> Tensor:
        weights = self._group_weights(self.weights.to(gradient), gradient)
        return largest_ratio(self._group_norms(gradient), weights) * ratios

    def _group_norms(self, x: Tensor) -> Tensor:
        return self._group_sums(x**2).sqrt()

    def _group_weights(self, weights: Tensor, x: Tensor) -> Tensor:
        return self._group_sums(weights.expand_as(x)) / self._group_sums(torch.ones_like(x)).sqrt()

    def _group_sums(self, x: Tensor) -> Tensor:
        """For each element, the sum over its group."""
        if self.index is None:
            return x.sum(-1, keepdim=True).expand_as(x)
        if len(self.index) != x.shape[-1]:
            raise ValueError(f"GroupLasso has {len(self.index)} labels for {x.shape[-1]} elements.")
        index = self.index.to(x.device)
        return torch.zeros_like(x).index_add(-1, index, x).index_select(-1, index)
