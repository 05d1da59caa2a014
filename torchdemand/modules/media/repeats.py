"""A total that a table repeats on several rows of a period, such as that of national TV."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from torchdemand.data.panel import Panel

_LEAST_SHARE = 0.8  # the share of a column's active periods that must repeat
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Repeats:
    """Blocks of series whose rows all hold one total, or zero where the channel did not run."""

    block: np.ndarray  # [series]
    size: np.ndarray  # [series] by which the total is split
    over: str  # the keys that differ within a block, in words
    across_groups: bool

    @classmethod
    def find(cls, panel: Panel, column: str, size: np.ndarray) -> Self | None:
        """The widest blocks within which the column repeats, if there are any."""
        values = np.nan_to_num(panel.array(column))
        keys = {panel.group: panel.series_group, panel.item: panel.series_item}
        varied = [key for key, codes in keys.items() if codes.any()]
        options = [(0 * panel.series_group, varied)] if varied else []
        if len(varied) == 2:
            options += [(panel.series_item, [panel.group]), (panel.series_group, [panel.item])]
        for block, over in options:
            rows, running = _total(1.0 * panel.present, block), _total(1.0 * (values > 0), block)
            repeated = _is_repeated(values, block) & (running > rows / 2)
            active = (running > 0) & (rows > 1)
            if active.any() and repeated[active].mean() >= _LEAST_SHARE:
                return cls(block, size, " and ".join(map(str, over)), panel.group in over)
        return None

    def split(self, values: np.ndarray) -> np.ndarray:
        """`[series, period]`, with each repeated total shared out by size."""
        weights = self.size[:, None] * (values > 0)
        shares = weights / _total(weights, self.block).clip(1e-300)
        return np.where(_is_repeated(values, self.block), values * shares, values)

    def joined(self, shares: np.ndarray, series: np.ndarray, period: np.ndarray) -> np.ndarray:
        """The inverse of `split`, for rows of these series and periods."""
        totals = pd.Series(shares).groupby([self.block[series], period]).transform("sum")
        return totals.to_numpy() * (shares > 0)


def _total(values: np.ndarray, block: np.ndarray) -> np.ndarray:
    return pd.DataFrame(values).groupby(block).transform("sum").to_numpy()


def _is_repeated(values: np.ndarray, block: np.ndarray) -> np.ndarray:
    """`[series, period]`: true where all positive values in the series' block are equal."""
    running = pd.DataFrame(values).where(values > 0).groupby(block)
    least, most = (running.transform(side).to_numpy() for side in ("min", "max"))
    return np.asarray(most <= least * (1 + _ROUNDING))
