"""The intercept, and numeric and categorical controls."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.core.prior import Prior
from torchdemand.data.arguments import Names
from torchdemand.data.labels import Label, column_list, encode, is_text, levels_of
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean, rounding_at, series_scales
from torchdemand.errors import DataError, choose, listing, one_of, warn
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, LinearTerm, Pooling, Signs, complete_cells, sign_codes


def reference_level(panel: Panel, name: str, given: Label | float) -> Label | float:
    """A level of a text column, or a number, or the "min", "mean" or "max" of the column."""
    column = panel.column(name)
    if is_text(column):
        return one_of(f"reference level of {name!r}", given, [*levels_of(column), ""])
    if isinstance(given, str):
        summaries: dict[str, Any] = {"min": np.nanmin, "mean": np.nanmean, "max": np.nanmax}
        return float(choose(f"reference level of {name!r}", given, summaries)(panel.numbers(name)))
    if not (isinstance(given, numbers.Real) and np.isfinite(float(given))):
        raise ValueError(f"The reference level of {name!r} must be a number, not {given!r}.")
    return given


class Intercept(LinearTerm):
    """A constant per series: the target with no media, at average controls.

    Args:
        sign: "+" or "-" to hold it to one side of zero. None or "free" does not.
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
    """

    capabilities = ("baseline",)
    proportional = True

    def __init__(
        self, *, sign: str | None = None, prior: Prior | None = None, pooling: Pooling = "none"
    ) -> None:
        super().__init__(prior=prior, pooling=pooling)
        self.signs = sign_codes(["intercept"], {"intercept": sign})

    def setup(self, panel: Panel, target: TargetScale) -> None:
        separate = self.pooling == "none" and len(target.level) > 1
        centre = target.level[:, None] if separate else target.level.mean()
        size = max(1.0, 2 * target.variation, 0 if separate else 2 * target.level.std())
        self.declare(panel, target, [None], size=size, centre=centre, signs=self.signs)

    def prepare(self, panel: Panel) -> Data:
        return {"features": panel.tensor(np.ones((1, *panel.shape)))}


class Controls(LinearTerm):
    """`Σ_j γ_j z_j`, with numeric columns centred within each series.

    Text columns, and those in `categorical`, get an indicator for each level except the reference,
    which is the commonest text level or the lowest number.

    Args:
        columns: the drivers, `z`. A row that is blank in one is masked.
        categorical: numeric columns whose values are levels, each with an effect of its own.
        events: categorical columns in which a blank means "no event" rather than a missing value.
        signs: "+", "-" or "free" by column. The others are free.
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
        references: by column, the level that its contribution counts from: a value, "min", "mean"
            or "max". This changes the reported contributions, and not the fit.
    """

    proportional = True
    centre: Tensor
    scale: Tensor

    def __init__(
        self,
        columns: Names,
        *,
        categorical: Names = (),
        events: Names = (),
        signs: Signs | None = None,
        prior: Prior | None = None,
        pooling: Pooling = "partial",
        references: Mapping[str, Label | float] | None = None,
    ) -> None:
        self.events = column_list("events", events)
        self.categorical = [*column_list("categorical", categorical), *self.events]
        names = dict.fromkeys([*column_list("controls", columns), *self.categorical])
        super().__init__(names, prior=prior, pooling=pooling)
        self.signs = dict(zip(names, sign_codes(names, signs), strict=True))
        self.references = {one_of("lever", k, names): x for k, x in (references or {}).items()}
        self.levels: dict[str, list[Label]] = {}

    def setup(self, panel: Panel, target: TargetScale) -> None:
        self.sources: list[str] = []
        labels = []
        for name in self.columns:
            if name in self.categorical or is_text(panel.column(name)):
                self.levels[name] = self._levels(panel, name)
                labels += [f"{name}={level}" for level in self.levels[name][1:]]
            else:
                labels.append(name)
            self.sources += [name] * (len(labels) - len(self.sources))
        for name, reference in self.references.items():
            reference_level(panel, name, reference)
        values = self._design(panel.to("cpu", torch.float64)).numpy()
        seen = ~np.isnan(values)
        if not seen.any((1, 2)).all():
            blank = self.sources[seen.any((1, 2)).argmin()]
            raise DataError(f"Column {blank!r} is blank in every row. Leave it out.")
        mean = masked_mean(values, seen)
        spread = np.sqrt(masked_mean((values - mean[..., None]) ** 2, seen))
        spread[spread <= rounding_at(mean)] = 0
        fixed = [label for label, each in zip(labels, spread, strict=True) if not each.any()]
        if fixed:
            warn(
                f"Controls {listing(fixed)} never vary over time, so only the prior informs them.",
                checked=True,
            )
        numeric = np.array([name not in self.levels for name in self.sources])
        scale = np.stack([series_scales(each, target.size) for each in spread])
        self.register_buffer("centre", constant(mean * numeric[:, None])[..., None])
        self.register_buffer("scale", constant(scale)[..., None])
        signs = [self.signs[name] for name in self.sources]
        self.declare(
            panel, target, labels, size=target.variation, scale=scale.T, signs=signs, axis="control"
        )

    def prepare(self, panel: Panel) -> Data:
        values = (self._design(panel) - self.centre) / self.scale
        return {"features": values.nan_to_num(0.0)}

    def usable(self, panel: Panel) -> np.ndarray:
        return complete_cells(panel, (name for name in self.columns if name not in self.events))

    def parts(self, data: Data) -> dict[str, Tensor]:
        weighted = self.weighted(data)
        ends = np.cumsum([self.sources.count(name) for name in self.columns]).tolist()
        pieces = torch.tensor_split(weighted, ends[:-1], dim=-3)
        return {name: piece.sum(-3) for name, piece in zip(self.columns, pieces, strict=True)}

    def columns_with_range(self, panel: Panel) -> list[str]:
        return [name for name in self.columns if name not in self.levels]

    def _category(self, panel: Panel, name: str) -> pd.Series:
        column = panel.column(name)
        if name not in self.events:
            return column
        known = self.levels.get(name) or levels_of(column)
        nothing = "" if any(isinstance(level, str) for level in known) else 0
        return column.astype(object).where(column.notna(), nothing).replace({True: 1, False: 0})

    def _levels(self, panel: Panel, name: str) -> list[Label]:
        """The column's levels, with the reference level first."""
        column = self._category(panel, name)
        levels = levels_of(column)
        if len(levels) < 2:
            raise DataError(f"Column {name!r} has fewer than two levels. Leave it out.")
        if "" not in levels and isinstance(levels[-1], str):
            codes = encode(column, levels)
            levels.insert(0, levels.pop(np.bincount(codes[codes >= 0]).argmax()))
        return levels

    def _design(self, panel: Panel) -> Tensor:
        """`[feature, series, period]` in the user's units, with NaN in missing cells."""
        rows = []
        for name in self.columns:
            if name not in self.levels:
                rows.append(panel[name])
                continue
            column, levels = self._category(panel, name), self.levels[name]
            codes, blank = encode(column, levels), column.isna().to_numpy()
            unseen = column[(codes < 0) & ~blank].unique()
            if len(unseen):
                warn(
                    f"Column {name!r} holds {listing(unseen)}, unseen in training, and treated "
                    f"as the baseline {levels[0]!r}."
                )
            flags = (np.where(blank, np.nan, codes == index) for index in range(1, len(levels)))
            rows += [panel.tensor(panel.spread(flag, np.nan)) for flag in flags]
        return torch.stack(rows)


class SharedEvents(LinearTerm):
    """An effect for each value of a column that names events, and is blank in other periods.

    Unlike `Controls`, it needs no memory for each series where they all have the same events.

    Args:
        column: of the events' names.
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
    """

    def __init__(
        self, column: str, *, prior: Prior | None = None, pooling: Pooling = "item"
    ) -> None:
        super().__init__([column], prior=prior, pooling=pooling)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        self.levels = levels_of(panel.column(self.columns[0]).dropna())
        self.declare(panel, target, self.levels, size=target.variation, axis="event")

    def prepare(self, panel: Panel) -> Data:
        column = panel.column(name := self.columns[0])
        named, codes = column.notna().to_numpy(), np.full(len(column), -1)
        codes[named] = encode(column[named], self.levels)
        if len(unseen := column[named & (codes < 0)].unique()):
            warn(
                f"Column {name!r} holds {listing(unseen)}, unseen in training, and treated "
                "as no event."
            )
        cells = panel.spread(codes, -1)
        if (cells.max(0)[panel.row_period] == codes).all():
            cells = cells.max(0, keepdims=True)
        flags = cells == np.arange(len(self.levels))[:, None, None]
        return {"features": panel.tensor(flags.astype(float)).expand(-1, *panel.shape)}

    def usable(self, panel: Panel) -> np.ndarray:
        return panel.present

    def parts(self, data: Data) -> dict[str, Tensor]:
        return {self.columns[0]: self(data)}

    def columns_with_range(self, panel: Panel) -> list[str]:
        return []
