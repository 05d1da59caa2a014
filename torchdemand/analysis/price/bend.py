"""What a `Switching` term adds to constant elasticities, in closed form for lasting prices."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchdemand.analysis.discrete import incidence
from torchdemand.analysis.draws import Draws
from torchdemand.data.panel import Panel
from torchdemand.modules.price.shares import Shelf


@dataclass(frozen=True)
class Bend:
    """Changes are in logs, and are for the `series` that a plan prices."""

    shares: Any
    shelf: Shelf  # of one period, with all of the model's series
    series: np.ndarray
    coefficients: np.ndarray  # [effect, draw, series]

    @classmethod
    def of(cls, draws: Draws, future: Panel, series: np.ndarray) -> "Bend | None":
        """At the prices of the last period of `future`, or None if the model has no such term."""
        for term in draws.model.terms_with("switching").values():
            shelf = Shelf(*(x[:, -1:].to("cpu", torch.float64) for x in term.shelf(future)))
            values = draws.map(lambda _, x=term: x.settled(), 1)  # type: ignore[misc]
            by_series = values.transpose(2, 0, 1).take(future.series_item[series], 2)
            return cls(
                copy.deepcopy(term.shares).to("cpu", torch.float64), shelf, series, by_series
            )
        return None

    def moved_by(self, change: np.ndarray) -> "Bend":
        step = torch.zeros_like(self.shelf.price)
        step[self.series, 0] = torch.from_numpy(change)
        price, regular = self.shelf.price + step, self.shelf.regular + step
        return replace(self, shelf=self.shelf._replace(price=price, regular=regular))

    def effect(self, change: np.ndarray) -> np.ndarray:
        """`[draw, series]`: on log units."""
        return self._weighted(self.moved_by(change)._features - self._features)

    @cached_property
    def own(self) -> np.ndarray:
        """`[draw, series]` elasticities."""
        return self._weighted(self._slopes[0])

    def from_rivals(self, values: np.ndarray) -> Any:
        """Its cross elasticities times `[draw or 1, series]`."""
        _, indexed, rivalry = self._slopes
        return -sum(
            coefficient * rivalry[level] * self._others(level, values * slopes)
            for coefficient, by_level in zip(self.coefficients, indexed, strict=True)
            for level, slopes in enumerate(by_level)
        )

    def on_rivals(self, values: np.ndarray, summed: bool = False) -> Any:
        """Their transpose times `[draw or 1, series]`, or its sum over the draws."""
        _, indexed, rivalry = self._slopes
        weighted = (
            np.einsum("ds,ds->s", each, values) if summed else each * values
            for each in self.coefficients
        )
        return -sum(
            slopes * self._others(level, each * rivalry[level])
            for each, by_level in zip(weighted, indexed, strict=True)
            for level, slopes in enumerate(by_level)
        )

    def _weighted(self, features: np.ndarray) -> np.ndarray:
        return np.einsum("kds,ks->ds", self.coefficients, features)

    def _others(self, level: int, values: np.ndarray) -> np.ndarray:
        cell = self.shares.rivals.cell[level].numpy()[self.series]
        sums = values @ incidence(np.arange(len(cell)), cell, (len(cell), cell.max() + 1))
        return sums[..., cell] - values

    @cached_property
    def _features(self) -> np.ndarray:
        return self.shares(self.shelf).numpy()[:, self.series, 0]

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, ...]:
        parts = *self.shares.derivatives(self.shelf), self.shares.rivalry[..., 0]
        return tuple(each.numpy()[..., self.series] for each in parts)
