"""A wide, sparse design with one penalty on its coefficients."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.core.param import Param
from torchdemand.core.penalty import require_penalty
from torchdemand.data.collinearity import warn_if_price_is_unidentified
from torchdemand.data.encoding import PREMIUM, Encoding
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import centred_norms
from torchdemand.data.usual_prices import UsualPrices
from torchdemand.errors import check_flag, choose, warn
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, Signs, Term, sign_codes
from torchdemand.penalties import L1, Box, GroupLasso
from torchdemand.penalties.base import Scaled, box_like, is_built_in, replaced


class SparseFeatures(Term):
    """`mean + Σ_j coefficient[j] (x[j] - its mean)`, over features and their interactions.

    Internally each column has unit norm, which is the scale that the penalty sees.

    Args:
        features: the columns to select among.
        penalty: one from `td.penalties`, or any object with `value` and `prox`.
        price: a column that enters as its log.
        categorical: numeric columns to treat as levels. Text, dates, groups and items always are.
        interactions: tuples of columns to multiply.
        unpenalized: features, or interactions, to leave out of the penalty.
        signs: "+" or "-" by feature.
        keep: further columns for the fit to keep.
        fixed_effects: give every group and item an unpenalised effect, and take each price relative
            to its series' usual one, so that only price changes measure an elasticity.
    """

    capabilities = ("selection",)
    series_axes: ClassVar = {"columns": -2, "values": -2}
    centre: Tensor
    knows_series = False

    def __init__(
        self,
        features: Iterable[str],
        penalty: Any,
        *,
        price: str | None = None,
        categorical: Iterable[str] = (),
        interactions: Iterable[Sequence[str]] = (),
        unpenalized: Iterable[Any] = (),
        signs: Signs | None = None,
        keep: Iterable[str] = (),
        fixed_effects: bool = False,
    ) -> None:
        require_penalty(penalty)
        self.price = price
        self.categorical = column_list("categorical", categorical)
        self.keep = list(keep)
        self.fixed_effects = check_flag("fixed_effects", fixed_effects)
        singles = column_list("price", price) + column_list("features", features) + self.categorical
        products = [_block(each) for each in interactions]
        if any(len(each) < 2 for each in products):
            raise ValueError(
                "Each interaction lists two or more columns, as in [('price', 'brand')]."
            )
        self.blocks = list(dict.fromkeys([*map(_block, singles), *products]))
        super().__init__(dict.fromkeys(name for block in self.blocks for name in block))
        known = {" x ".join(sorted(block)): block for block in self.blocks}
        listed = [unpenalized] if isinstance(unpenalized, str) else unpenalized
        free_labels = (" x ".join(sorted(_block(each))) for each in listed)
        self.free = [choose("feature in unpenalized", label, known) for label in free_labels]
        self.signs = sign_codes([" x ".join(block) for block in self.blocks], signs)
        self._given = (penalty,)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        usable = self.usable(panel) & target.known
        rows = np.flatnonzero(usable[panel.row_series, panel.row_period])
        usual, self._effect_blocks = self._fixed_effects(panel, rows)
        blocks = list(dict.fromkeys([*self.blocks, *self._effect_blocks]))
        self.encoding = Encoding(panel, blocks, self.price, self.categorical, self.free, usual)
        matrix, count = self.matrix(panel, rows), max(len(rows), 1)
        sums, squares = (np.asarray(x.sum(0)).ravel() for x in (matrix, matrix.multiply(matrix)))
        norm, _ = centred_norms(sums, squares, count, self.encoding.centres)
        self.register_buffer("centre", constant(sums / count))
        free = np.array([block in (*self.free, *self._effect_blocks) for block in blocks])
        self.penalized = ~free[self.encoding.block_of]
        self._penalty = (self._full_penalty(np.ones_like(norm)),)
        self.mean = Param(init=target.level[0] * count**0.5, unit=count**-0.5)
        penalty = self._full_penalty(norm)
        self.coefficient = Param({"feature": self.encoding.labels}, penalty=penalty, unit=1 / norm)
        if self.price is not None:
            numeric = self.columns_with_range(panel)
            others = [name for name in numeric if name != self.price and (name,) in self.blocks]
            warn_if_price_is_unidentified(panel, self.price, others)

    def _fixed_effects(
        self, panel: Panel, rows: np.ndarray
    ) -> tuple[UsualPrices | None, list[tuple[str, ...]]]:
        """The usual prices, and the blocks of columns that hold the fixed effects."""
        if not self.fixed_effects or panel.shape[0] == 1:
            return None, []
        keys = (panel.group, panel.groups), (panel.item, panel.items)
        blocks = [_block(key) for key, labels in keys if key is not None and len(labels) > 1]
        if self.price is None:
            return None, blocks
        if np.bincount(panel.row_series[rows]).max(initial=0) == 1:
            warn(
                f"No series has two periods, so no change in {self.price!r} supports an "
                "elasticity. Pass fixed_effects=False to compare prices across series."
            )
        usual = UsualPrices(panel, self.price, rows)
        # A group that charges more for one item than for others may also sell less of it.
        return usual, [*blocks, (PREMIUM,)] if usual.has_premiums else blocks

    @property
    def penalty(self) -> Any:
        """The penalty with weights and groups filled in, and bounds in the columns' own units."""
        return self._penalty[0]

    def matrix(self, panel: Panel, rows: np.ndarray) -> Any:
        """The sparse design matrix, `[row, column]`, before the columns are scaled to unit norm.

        Args:
            panel: any data with the term's columns.
            rows: positions in the panel's row order.
        """
        return self.encoding.matrix(panel, rows)

    def values_for(self, intercept: float, coefficients: np.ndarray) -> dict[Param, Any]:
        """The internal values for a fit to `matrix`.

        Args:
            intercept: that fit's constant.
            coefficients: one for each column of `matrix`, in its units.
        """
        coefficients = coefficients.copy()
        for columns in self._effects_collinear_with_intercept():
            # Centred, so that a new group or item is an average one.
            shift = coefficients[columns].mean()
            coefficients[columns] -= shift
            intercept += shift
        centre, unit, mean_unit = (
            x.double().cpu().numpy() for x in (self.centre, self.coefficient.unit, self.mean.unit)
        )
        mean = (intercept + coefficients @ centre) / mean_unit
        return {self.mean: mean, self.coefficient: coefficients / unit}

    def _effects_collinear_with_intercept(self) -> Iterator[np.ndarray]:
        """The columns of each fixed effect that has no reference level."""
        signs = dict(zip(self.blocks, self.signs, strict=True))
        for index, block in enumerate(self.encoding.blocks):
            if block.sources in self._effect_blocks and not signs.get(block.sources):
                levels = self.encoding.levels.get(block.sources[0], ())
                if len(block.combinations) == len(levels):
                    yield np.flatnonzero(self.encoding.block_of == index)

    def prepare(self, panel: Panel) -> Data:
        self.encoding.warn_if_unseen(panel)
        columns, values = self._entries(panel)
        if self.price is not None and (price := panel[self.price]).requires_grad:
            # Entries are linear in the log price, which gives them its gradient.
            dearer = panel.assign({self.price: panel.numbers(self.price) * np.exp(1)})
            logs = price.nan_to_num(1.0).log()
            values = values + (self._entries(dearer)[1] - values) * (logs - logs.detach())
        return {"columns": columns, "values": values}

    def _entries(self, panel: Panel) -> list[Tensor]:
        """Each block's column and value, `[block, series, period]`."""
        return [
            panel.tensor(np.stack([panel.spread(each, 0) for each in part.T]))
            for part in self.encoding.entries(panel)
        ]

    def forward(self, data: Data) -> Tensor:
        coefficients = self.coefficient.in_units(self.coefficient())
        total = (self.mean.in_units(self.mean()) - coefficients @ self.centre)[..., None, None]
        for columns, values in zip(data["columns"], data["values"], strict=True):
            chosen = coefficients.index_select(-1, columns.flatten()).unflatten(-1, columns.shape)
            total = total + chosen * values
        return total

    def _full_penalty(self, norm: np.ndarray) -> Any:
        """The given penalty with its weights, groups and bounds, for columns with these norms."""
        blocks, block_of = self.encoding.blocks, self.encoding.block_of
        penalty = self._given[0]
        signs = np.pad(self.signs, (0, len(blocks) - len(self.blocks)))[block_of]
        lower, upper = np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
        if box := penalty if isinstance(penalty, Box) else None:
            fixed = np.array([block.sources in self._effect_blocks for block in blocks])[block_of]
            lower = np.where(fixed, lower, np.maximum(lower, penalty.lower.numpy()))
            upper = np.where(fixed, upper, np.minimum(upper, penalty.upper.numpy()))
            penalty = penalty.penalty or L1(0.0)
        if isinstance(penalty, Scaled):
            if penalty.weights.numel() not in (1, len(norm)):
                raise ValueError(
                    f"The penalty has {penalty.weights.numel()} weights for {len(norm)} columns."
                )
            penalty = replaced(penalty, weights=penalty.weights * constant(self.penalized))
            if isinstance(penalty, GroupLasso) and penalty.index is None:
                penalty.index = torch.from_numpy(self.encoding.block_of.copy())
        elif not self.penalized.all():
            penalty = _SubsetPenalty(penalty, np.flatnonzero(self.penalized).tolist())
        if box and not is_built_in(box, Box):
            return box_like(box, penalty, lower * norm, upper * norm)
        is_bounded = np.isfinite([lower, upper]).any()
        return Box(lower * norm, upper * norm, penalty) if is_bounded else penalty

    def columns_to_keep(self) -> list[str]:
        return [*self.columns, *self.keep]

    def columns_with_range(self, panel: Panel) -> list[str]:
        return [name for name in self.columns if name not in self.encoding.levels]


class _SubsetPenalty:
    """A user's penalty, applied only to the elements at `index`."""

    def __init__(self, penalty: Any, index: list[int]) -> None:
        self.penalty, self.index = penalty, index

    def value(self, x: Tensor) -> Tensor:
        return self.penalty.value(x[self.index])

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        result = x.clone()
        result[self.index] = self.penalty.prox(x[self.index], step)
        return result


def _block(names: str | Sequence[str]) -> tuple[str, ...]:
    """A feature or an interaction, as the tuple of the columns that it multiplies."""
    return (names,) if isinstance(names, str) else tuple(names)
