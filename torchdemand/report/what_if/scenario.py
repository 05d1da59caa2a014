"""One set of sliders with the outcomes that they change, and how the page stores them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from torchdemand.analysis.future import NoPlanError
from torchdemand.data.panel import Panel
from torchdemand.report.packing import Json, json_value, packed_table
from torchdemand.report.what_if.surfaces import Curves, Elasticities

_LEAST_STEPS = 50  # of a slider
_LEAST_STATED_ERROR = 0.005


@dataclass(frozen=True)
class StartingPlan:
    """Today's plan or the recommended one. A button selects it, and the sliders then scale it."""

    values: np.ndarray  # [slider]
    data_range: np.ndarray  # [2, slider]: the least and the most that the data cover
    columns: dict[str, pd.DataFrame]  # [row]: `slope` times a `slider`, within `least` and `most`
    units: np.ndarray | None = None  # [draw, outcome] from the model, so that no curve is needed
    prices: np.ndarray | None = None  # [outcome]


@dataclass(frozen=True)
class Scenario:
    """Sliders, and the outcomes that they move."""

    kind: Literal["budget", "prices"]
    about: str  # what the figures cover, in sentences
    target: str
    panel: Panel
    sliders: pd.DataFrame  # each one's `name`, `low`, `high` and `step`
    outcomes: pd.DataFrame  # each one's `series`; any price's `slider`, `cost` or `value` per unit
    rows: pd.DataFrame  # today's plan, as a table for `fit.predict`
    surface: Curves | Elasticities
    today: StartingPlan
    advised: StartingPlan | None = None
    actual: np.ndarray | None = None  # [draw, outcome] today, if not what today's sliders give
    shares: np.ndarray | None = None  # [slider, series]: the split of each channel's budget
    is_money: bool = True  # whether the target is money, so that spend can be subtracted from it

    def __post_init__(self) -> None:
        if not self.surface.is_finite:
            raise NoPlanError("The model's expected sales are not finite at some slider values.")

    @property
    def caveat(self) -> str:
        """A warning for the reader, if the page's figures are noticeably approximate."""
        if (error := self.surface.error) < _LEAST_STATED_ERROR:
            return ""
        return (
            "In this model the sliders' effects depend on each other. The figures are exact for "
            "the recommended plan, and for one slider moved from today. In trials with all of them "
            f"moved, the totals were off by up to {error:.1%}."
        )

    def packed(self) -> Json:
        packed = {
            "kind": self.kind,
            "target": self.target,
            "sliders": packed_table(self.sliders),
            "surface": self.surface.packed() | {"draws": self.surface.kept_draws},
            "cells": packed_table(self._cells()),
            "today": self._packed_plan(self.today),
            "advised": self.advised and self._packed_plan(self.advised),
            "actual": None if self.actual is None else self.surface.effect_of(self.actual),
            "rows": packed_table(self.rows),
        }
        if self.shares is not None:
            groups = self.panel.series_group
            packed["shares"] = [np.bincount(groups, each).tolist() for each in self.shares]
        return packed

    def _cells(self) -> pd.DataFrame:
        """Each cell's keys, blank where it sums several labels, and its cost or value per unit."""
        series = self.outcomes["series"].to_numpy()
        group, item = self.panel.series_group[series], self.panel.series_item[series]
        keys = self.outcomes.filter(["slider"]).assign(group=group, item=item)
        by_cell = keys.groupby(self.surface.aggregation.cell)
        cells = by_cell.first().astype(object).where(by_cell.nunique() == 1)
        for name, amounts in self.outcomes.filter(["cost", "value"]).items():
            cells[name] = self._per_unit(amounts.to_numpy())
        return cells

    def _per_unit(self, amounts: np.ndarray) -> np.ndarray:
        """Each cell's mean, weighted by the expected units."""
        cell, weight = self.surface.aggregation.cell, np.abs(self.surface.expected).clip(1e-100)
        return np.bincount(cell, weight * amounts) / np.bincount(cell, weight)

    def _packed_plan(self, start: StartingPlan) -> Json:
        return {
            "values": start.values.tolist(),
            "data_range": start.data_range.tolist(),
            "effect": None if start.units is None else self.surface.effect_of(start.units),
            "prices": None if start.prices is None else self._per_unit(start.prices).tolist(),
            "columns": {name: packed_table(each) for name, each in start.columns.items()},
        }


def slider_table(names: list, low: np.ndarray, high: np.ndarray) -> pd.DataFrame:
    """Sliders whose steps are powers of ten, and whose ends are rounded outwards to a step."""
    step = 10 ** np.floor(np.log10((high - low) / _LEAST_STEPS))
    ends = {"low": np.floor(low / step) * step, "high": np.ceil(high / step) * step}
    return pd.DataFrame({"name": [str(json_value(each)) for each in names], **ends, "step": step})
