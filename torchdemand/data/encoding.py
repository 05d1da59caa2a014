"""Numeric and categorical columns, and their interactions, as a sparse design matrix."""

import itertools
from collections.abc import Iterator, Sequence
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
            if name == PREMIUM:
                continue
            column = panel.column(name)
            if name != price and (
                name in (*categorical, panel.group, panel.item)
                or column.dtype.kind == "M"
                or is_text(column)
            ):
                self.levels[name] = levels_of(column)
        self.blocks: list[Block] = []
        self.labels: list[str] = []
        for sources, (codes, values) in zip(
            blocks, self._codes_and_values(panel, blocks), strict=True
        ):
            factors = [name for name in sources if name in self.levels]
            seen, counts = np.unique(codes[codes >= 0], return_counts=True)
            if (
                factors
                and len(seen) > 1
                and len(factors) == len(sources)
                and (sources in with_baseline or len(seen) == 2)
            ):
                seen = np.delete(seen, 0 if len(seen) == 2 else counts.argmax())
            centre = 0.0 if factors or np.isnan(values).all() else float(np.nanmean(values))
            least = LOG_PRICE_ROUNDING if sources == (price,) else rounding_at(centre)
            flat = not (factors or (np.abs(values - centre) > least).any())
            self.blocks.append(Block(sources, seen, len(self.labels), centre, least * flat))
            indices = (
                zip(*np.unravel_index(seen, [len(self.levels[n]) for n in factors]), strict=True)
                if factors
                else [()]
            )
            self.labels += [
                self._label(sources, dict(zip(factors, each, strict=True))) for each in indices
            ]
        self.block_of = np.repeat(
            np.arange(len(blocks)), [len(block.combinations) for block in self.blocks]
        )

    @property
    def centres(self) -> np.ndarray:
        return np.array([block.centre for block in self.blocks])[self.block_of]

    def entries(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        """Each row's column and value in every block, `[row, block]`, with zero for none."""
        shape = len(panel), len(self.blocks)
        columns, entries = np.zeros(shape, np.int32), np.zeros(shape)
        for index, (codes, values) in enumerate(
            self._codes_and_values(panel, [block.sources for block in self.blocks])
        ):
            block = self.blocks[index]
            position = pd.Index(block.combinations).get_indexer(codes)
            columns[:, index] = np.where(position >= 0, block.first + position, 0)
            offset = np.nan_to_num(values - block.centre)
            entries[:, index] = offset * ((position >= 0) & (np.abs(offset) > block.rounding))
        return columns, entries

    def matrix(self, panel: Panel, rows: np.ndarray) -> scipy.sparse.csr_matrix:
        columns, values = (each[rows] for each in self.entries(panel))
        pointers = np.arange(len(rows) + 1) * len(self.blocks)
        matrix = scipy.sparse.csr_matrix(
            (values.ravel(), columns.ravel(), pointers), (len(rows), len(self.labels))
        )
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

    def _codes_and_values(
        self, panel: Panel, blocks: Sequence[tuple[str, ...]]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """By block, each row's combination of levels (-1 if unknown) and product of numbers."""
        known = {name: encode(panel.column(name), levels) for name, levels in self.levels.items()}
        for sources in blocks:
            codes = np.zeros(len(panel), np.int64)
            values = np.ones(len(panel))
            for name in sources:
                if name in known:
                    codes = np.where(
                        (codes < 0) | (known[name] < 0),
                        -1,
                        codes * len(self.levels[name]) + known[name],
                    )
                elif name == self.price:
                    logs = log_prices(panel, name)[panel.row_series, panel.row_period]
                    if self.usual:
                        values = values * self.usual.relative(panel, logs)
                    else:
                        values = values * np.where(
                            np.abs(logs) < LOG_PRICE_ROUNDING, 0, logs
                        )  # a price of 1
                elif name == PREMIUM and self.usual:
                    values = values * self.usual.premiums(panel)
                else:
                    values = values * panel.numbers(name)
            yield codes, values

    def _label(self, sources: tuple[str, ...], chosen: dict[str, int]) -> str:
        def part(name: str) -> str:
            if name in chosen:
                return f"{name}={str(self.levels[name][chosen[name]]).removesuffix(' 00:00:00')}"
            return f"log {name}" if name == self.price else name

        return " x ".join(map(part, sources))
