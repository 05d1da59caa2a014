"""Where each collapsed coefficient sits among the rows, the levels and the sources."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.overrides import overrides
from torchdemand.core.param import SERIES, Param
from torchdemand.inference.collapse.sources import Sources
from torchdemand.inference.collapse.structure import Structure, first_built
from torchdemand.priors import Hierarchical


@dataclass
class _Level:
    """The local or the shared coefficients: parameters side by side, then sorted free first."""

    params: list[Param]
    rows: np.ndarray
    signs: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, first_row: dict[Param, int]) -> "_Level":
        rows, signs = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for param, first in first_row.items():
            count = param.shape[-1]
            rows.append(first + np.arange(count))
            own = np.zeros(count) if param.signs is None else param.signs.cpu().numpy()
            signs.append(np.broadcast_to(own, count).astype(np.int64))
        order = np.argsort(np.concatenate(signs) != 0, kind="stable")
        return cls(
            list(first_row), np.concatenate(rows)[order], np.concatenate(signs)[order], order
        )

    def indices(self, moments: Sequence[dict[int, np.ndarray]], u: np.ndarray) -> np.ndarray:
        """Where among the sources each coefficient's loc, scale and u are."""
        pairs = list(zip(self.params, moments, strict=True))
        loc, scale = (
            np.hstack([u[..., :0], *(np.broadcast_to(at[i], p.shape) for p, at in pairs)])
            for i in (0, 1)
        )
        return np.stack([loc[..., self.order], scale[..., self.order], u]).astype(np.uint64, "C")


class CoefficientIndex:
    """The rows are the features of the `varying` coefficients, the target, and the `fixed` ones.

    A varying feature depends on other parameters, and a fixed one does not.
    """

    def __init__(self, varying: list[Param], fixed: list[Param], series: int) -> None:
        local: dict[Param, int] = {}
        shared: dict[Param, int] = {}
        self.series, self.spreads = series, dict[Param, Param]()
        self.target_row = sum(param.shape[-1] for param in varying)
        row = 0
        for index, param in enumerate([*varying, *fixed]):
            row += index == len(varying)
            (local if SERIES in param.dims else shared)[param] = row
            prior: Any = param.prior
            if not overrides(prior, Hierarchical, "moments") and prior.mean.is_gaussian:
                shared[prior.mean] = row
                self.spreads[param] = prior.spread
            row += param.shape[-1]
        self.params = [*local, *shared]
        self.local, self.shared = _Level.of(local), _Level.of(shared)
        free_local, free_shared = first_built(self.local.signs, self.shared.signs)
        #: How many u the shared and the local level have in x, and how many integrate out.
        self.built = (
            len(self.shared.rows) - free_shared,
            (len(self.local.rows) - free_local) * series,
        )
        self.integrated = free_shared, free_local * series
        device = self.params[0].unit.device
        self._places = [
            torch.from_numpy(level.order.argsort()).to(device)
            for level in (self.local, self.shared)
        ]

    def moments(self, param: Param) -> tuple[Tensor, Tensor]:
        """The prior's mean and scale. A mean that is a shared coefficient itself is left out."""
        if param in self.spreads:
            return param.unit.new_zeros(()), self.spreads[param]()
        return param.moments()

    def structure(self, sources: Sources) -> Structure:
        """`sources` hold the noise and each parameter's moments. All u follow, the built first."""
        local, shared, series = self.local, self.shared, self.series
        noise, *moments = sources.positions
        ends = np.cumsum([*self.built, *self.integrated])
        u = np.split(sources.size + np.arange(ends[-1]), ends[:-1])
        local_u = np.hstack([each.reshape(series, len(each) // series) for each in (u[3], u[1])])
        position = {row: index for index, row in enumerate(shared.rows)}
        return Structure(
            self.target_row,
            local.rows,
            local.signs,
            np.array([position.get(row, -1) for row in local.rows], dtype=np.int64),
            shared.rows,
            shared.signs,
            np.broadcast_to(noise[0], (series, 1))[:, 0].astype(np.uint64),
            local.indices(moments[: len(local.params)], local_u),
            shared.indices(moments[len(local.params) :], np.hstack([u[2], u[0]])),
        )

    def named(self, built: Sequence[Tensor]) -> dict[Param, Tensor]:
        """The local and the shared coefficients, by parameter."""
        values = {}
        for level, place, each in zip((self.local, self.shared), self._places, built, strict=True):
            widths = [param.shape[-1] for param in level.params]
            pieces = each.index_select(-1, place).split(widths or [0], -1)
            for param, value in zip(level.params, pieces, strict=False):
                # Rounding can leave a value that sits on its bound a hair past it.
                values[param] = value.to(param.unit).clamp(param.domain.lower, param.domain.upper)
        return values
