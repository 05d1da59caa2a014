"""Numeric and categorical columns, and their interactions, as a sparse design matrix."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse

from torchdemand.data.labels import Label, encode, is_text, levels_of
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import rounding_at
from torchdemand.data.series import LOG_PRICE_ROUNDING, log_prices
from torchdemand.data.usual_prices import UsualPrices
from torchdemand.errors import listing, warn

#: A block may name this in place of a column, for `UsualPrices.premiums`.
PREMIUM = "(usual price premium)"


@dataclass(frozen=True)
class Block:
    """The columns of one feature or interaction: one for each combination of levels seen."""

    sources: tuple[str, ...]
    combinations: np.ndarray
    first: int  # the position of its first column in the matrix
    centre: float  # subtracted from a numeric column, so that its variance keeps its precision
    rounding: float  # smaller values count as zero, so that scaling does not magnify rounding


class Encoding:
    """The columns of a design matrix, learned from a panel and then applied to any rows.

    Each row has at most one entry per block. The price enters as its log.

    Args:
        blocks: a tuple of column names for each feature or interaction.
        with_baseline: blocks that leave out their commonest level. Those with two levels always do.
        usual: if given, each price is taken relative to its series' usual one.
    """

    def __init__(
        self,
        panel: Panel,
        blocks: Sequence[tuple[str, ...]],
        price: str | None,
        categorical: Sequence[str],
        with_baseline: Sequence[tuple[str, ...]],
        usual: UsualPrices | None = None,
    ) -> None:
        self.price, self.usual = price, usual
        self.levels: dict[str, list[Label]] = {}
        for name in dict.fromkeys(itertools.chain(*blocks)):
            if name in (PREMIUM, price):
                continue
            column = panel.column(name)
            is_declared = name in (*categorical, panel.group, panel.item)
            if is_declared or column.dtype.kind == "M" or is_text(column):
                self.levels[name] = levels_of(column)
        self.blocks: list[Block] = []
        self.labels: list[str] = []
        level_codes = self._level_codes(panel)
        for sources in blocks:
            codes, values = self._codes_and_values(panel, sources, level_codes)
            is_factor = [name in self.levels for name in sources]
            seen, counts = np.unique(codes[codes >= 0], return_counts=True)
            if all(is_factor) and (len(seen) == 2 or (len(seen) > 2 and sources in with_baseline)):
                seen = np.delete(seen, 0 if len(seen) == 2 else counts.argmax())
            centre = 0.0 if any(is_factor) or np.isnan(values).all() else float(np.nanmean(values))
            least = LOG_PRICE_ROUNDING if sources == (price,) else rounding_at(centre)
            flat = not (any(is_factor) or (np.abs(values - centre) > least).any())
            self.blocks.append(Block(sources, seen, len(self.labels), centre, least * flat))
            self.labels += self._labels(sources, seen)
        widths = [len(block.combinations) for block in self.blocks]
        self.block_of = np.repeat(np.arange(len(blocks)), widths)

    @property
    def centres(self) -> np.ndarray:
        return np.array([block.centre for block in self.blocks])[self.block_of]

    def entries(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        """Each row's column and value in every block, `[row, block]`, with zero for none."""
        shape = len(panel), len(self.blocks)
        columns, entries = np.zeros(shape, np.int32), np.zeros(shape)
        level_codes = self._level_codes(panel)
        for index, block in enumerate(self.blocks):
            codes, values = self._codes_and_values(panel, block.sources, level_codes)
            position = pd.Index(block.combinations).get_indexer(codes)
            columns[:, index] = np.where(position >= 0, block.first + position, 0)
            offset = np.nan_to_num(values - block.centre)
            entries[:, index] = offset * ((position >= 0) & (np.abs(offset) > block.rounding))
        return columns, entries

    def matrix(self, panel: Panel, rows: np.ndarray) -> scipy.sparse.csr_matrix:
        columns, values = (each[rows] for each in self.entries(panel))
        pointers = np.arange(len(rows) + 1) * len(self.blocks)
        shape = len(rows), len(self.labels)
        matrix = scipy.sparse.csr_matrix((values.ravel(), columns.ravel(), pointers), shape)
        matrix.eliminate_zeros()
        return matrix

    def warn_if_unseen(self, panel: Panel) -> None:
        for name, levels in self.levels.items():
            column = panel.column(name)
            unseen = levels_of(column[(encode(column, levels) < 0) & column.notna()])
            if unseen:
                warn(
                    f"Column {name!r} holds {listing(unseen)}, unseen in training, and treated as "
                    "the baseline."
                )

    def _level_codes(self, panel: Panel) -> dict[str, np.ndarray]:
        return {name: encode(panel.column(name), levels) for name, levels in self.levels.items()}

    def _codes_and_values(
        self, panel: Panel, sources: tuple[str, ...], level_codes: dict[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """In one block, each row's combination of levels (-1 if unknown) and product of numbers."""
        codes, values = np.zeros(len(panel), np.int64), np.ones(len(panel))
        for name in sources:
            if name in level_codes:
                combined = codes * len(self.levels[name]) + level_codes[name]
                codes = np.where((codes < 0) | (level_codes[name] < 0), -1, combined)
            elif name == self.price:
                logs = log_prices(panel, name)[panel.row_series, panel.row_period]
                if self.usual:
                    values *= self.usual.relative(panel, logs)
                else:
                    values *= np.where(np.abs(logs) < LOG_PRICE_ROUNDING, 0, logs)  # a price of 1
            elif name == PREMIUM and self.usual:
                values *= self.usual.premiums(panel)
            else:
                values *= panel.numbers(name)
        return codes, values

    def _labels(self, sources: tuple[str, ...], combinations: np.ndarray) -> list[str]:
        """The names of a block's columns, such as "log price x store=3"."""

        def parts(name: str) -> list[str]:
            if name in self.levels:
                return [f"{name}={x}".removesuffix(" 00:00:00") for x in self.levels[name]]
            return [f"log {name}" if name == self.price else name]

        choices = [np.array(parts(name), object) for name in sources]
        indices = np.unravel_index(combinations, [len(each) for each in choices])
        return [" x ".join(row) for row in zip(*map(np.take, choices, indices), strict=True)]
