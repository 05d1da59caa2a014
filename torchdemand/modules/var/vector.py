"""The likelihood of several series per group, with errors correlated within the group."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.core.normal import HALF_LOG_2PI
from torchdemand.core.param import Param
from torchdemand.data.collinearity import correlated_pairs
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.series import log_target
from torchdemand.errors import DataError, listing, one_of
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale

_SAME = 1 - 1e-9


def labels_by_item(columns: list[str], panel: Panel) -> list[str]:
    """A label for each column and item, such as "cola price"."""
    return [name if item is None else f"{item} {name}" for name in columns for item in panel.items]


class VectorGaussian(Likelihood):
    """Targets `[..., column, series, period]`, whose errors in a group are `N(0, precision⁻¹)`.

    Each column and item is one variable. It is optionally logged and differenced, then divided by
    one spread for all groups, so that coefficients which are equal stay equal in the user's units.

    Args:
        columns: the ones to explain together.
        log: true, or the columns to take logs of. Forecasts undo it.
        difference: true, or the columns to model as changes, after any log. Forecasts undo it.
    """

    unit: Tensor
    joins_items = True

    def __init__(
        self,
        columns: Iterable[str],
        *,
        log: bool | Iterable[str] = False,
        difference: bool | Iterable[str] = False,
    ) -> None:
        names = column_list("series", columns)
        if not names:
            raise DataError("series must name at least one column.")
        super().__init__(names[0])
        self.names = names
        self.logged = self._flags("log", log)
        self.differenced = self._flags("difference", difference)

    @property
    def targets(self) -> list[str]:
        return self.names

    def setup(self, panel: Panel) -> None:
        self.groups, self.items = len(panel.groups), len(panel.items)
        if len(panel.series) < self.groups * self.items:
            every = itertools.product(panel.groups, panel.items)
            seen = set((panel.series_group * self.items + panel.series_item).tolist())
            pairs = [f"{group}, {item}" for i, (group, item) in enumerate(every) if i not in seen]
            raise DataError(
                f"Every {panel.group!r} needs every {panel.item!r}, but {listing(pairs)} have no "
                "rows. Drop the store or the item."
            )
        self.variables = labels_by_item(self.names, panel)
        self.register_buffer("unit", constant(np.ones(len(self.variables))))
        values = self.to_grid(torch.from_numpy(self._changes(panel))).numpy()
        centred = np.ma.masked_invalid(values) - np.ma.masked_invalid(values).mean(1, keepdims=True)
        self.unit = constant(np.sqrt((centred**2).mean((0, 1)).filled(1))).clamp_min(1e-100)
        ones = np.ones(panel.shape[0])
        self.scale = TargetScale(ones, ones, 0 * ones, 1.0, ~np.isnan(self._changes(panel)).any(0))
        dims: Any = {"group": panel.groups, "response": self.variables, "other": self.variables}
        squares = self.unit[:, None] * self.unit
        self.precision = Param(dims, init=np.eye(len(squares)), unit=1 / squares, fixed=True)
        self.covariance = Param(dims, init=np.eye(len(squares)), unit=squares, fixed=True)

    def check_distinct(self, panel: Panel, values: np.ndarray, rows: np.ndarray) -> None:
        """Refuse a constant or repeated variable in `[group, period, variable]`.

        Args:
            panel: the training data, for the labels in the message.
            values: the variables in that layout.
            rows: `[group, period]`, true where a period counts.
        """
        for group, own, used in zip(panel.groups, values, rows, strict=True):
            where = "" if group is None else f" in {panel.group} {group!r}"
            centred = own[used] - own[used].mean(0)
            size = np.linalg.norm(centred, axis=0)
            names = np.array(self.variables, dtype=object)
            flat = size <= 1e-9 * np.abs(own[used]).max(0).clip(1)
            if flat.any():
                raise DataError(
                    f"Series {listing(names[flat])} never varies{where}. Leave it out, or drop "
                    "that store."
                )
            first, second = correlated_pairs(centred.T, _SAME)
            if len(first):
                raise DataError(
                    f"Series {names[first[0]]!r} and {names[second[0]]!r} are duplicates{where}. "
                    "Keep one."
                )

    def levels(self, panel: Panel) -> np.ndarray:
        """`[column, series, period]` after any log, and NaN for a column that the panel lacks.

        Args:
            panel: any rows on the training series.
        """
        levels = np.full((len(self.names), *panel.shape), np.nan)
        for level, name, logged in zip(levels, self.names, self.logged, strict=True):
            if name in panel.columns:
                values = np.log(log_target(panel, name, False)) if logged else panel.numbers(name)
                level[:] = panel.spread(values, np.nan)
        return levels

    def prepare(self, panel: Panel) -> Tensor:
        return panel.tensor(self._changes(panel)) / self.unit_by_cell()

    def unit_by_cell(self) -> Tensor:
        """What each variable was divided by, `[column, series, 1]`."""
        return self.from_grid(self.unit.expand(self.groups, 1, -1))

    def to_grid(self, cells: Tensor) -> Tensor:
        """`[..., column, series, period]` as `[..., group, period, variable]`.

        Args:
            cells: in the target's layout.
        """
        return cells.unflatten(-2, (self.groups, self.items)).movedim(-4, -3).flatten(-3, -2).mT

    def from_grid(self, grid: Tensor) -> Tensor:
        """Undo `to_grid`.

        Args:
            grid: `[..., group, period, variable]`.
        """
        return grid.mT.unflatten(-2, (-1, self.items)).movedim(-3, -4).flatten(-3, -2)

    def loss(self, predictor: Tensor, target: Tensor, observed: Tensor) -> Tensor:
        """The paper's generalised sum of squares: the quadratic part of -2 log likelihood."""
        errors = self.to_grid(torch.where(observed, target - predictor, 0))
        return (errors @ self.precision() * errors).sum((-3, -2, -1))

    def log_density(self, predictor: Tensor, target: Tensor, observed: Tensor) -> Tensor:
        """Each variable's density given the later ones, so a period's sum is its joint density."""
        factor = torch.linalg.cholesky(self.precision())
        white = self.to_grid(torch.where(observed, target - predictor, 0)) @ factor
        log_diagonal = factor.diagonal(dim1=-2, dim2=-1).log()[..., None, :]
        density = log_diagonal - 0.5 * white**2 - HALF_LOG_2PI
        return torch.where(observed, self.from_grid(density), 0)

    def log_slope(self, scaled: Tensor) -> Tensor:
        """The log Jacobian from scaled units to those of the logged and differenced series."""
        return self.unit_by_cell().log().expand_as(scaled)

    @torch.no_grad()
    def estimate_from(self, model: Any) -> None:
        batch = model.prepare(model.panel)
        errors = self.to_grid(torch.where(batch.observed, batch.target - model(batch), 0))
        count = self.to_grid(batch.observed).all(-1).sum(-1)
        self.covariance.assign(errors.mT @ errors / count[:, None, None])
        self.precision.assign(torch.linalg.pinv(self.covariance(), hermitian=True))

    def _changes(self, panel: Panel) -> np.ndarray:
        levels = self.levels(panel)
        return np.where(self.differenced[:, None, None], np.diff(levels, prepend=np.nan), levels)

    def _flags(self, argument: str, chosen: bool | Iterable[str]) -> np.ndarray:
        if isinstance(chosen, bool):
            return np.full(len(self.names), chosen)
        names = column_list(argument, chosen)
        return np.isin(self.names, [one_of(f"column in {argument}", x, self.names) for x in names])
