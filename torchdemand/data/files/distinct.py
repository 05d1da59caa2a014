"""A column's distinct cells, so that a value that repeats is parsed only once."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

_SAMPLE = 20_000
_MOST_DISTINCT = 0.75  # of the sample, above which looking for repeats costs more than it saves


@dataclass(frozen=True)
class DistinctCells:
    """`cells` are in the order of their first rows, and are indexed by position."""

    cells: pd.Series
    codes: np.ndarray | None  # each row's position among the cells; None if they are the rows

    @classmethod
    def of(cls, column: pd.Series) -> "DistinctCells":
        if not _has_many_repeats(column):
            return cls(column, None)
        codes, cells = pd.factorize(column)
        return cls(pd.Series(cells, name=column.name), codes)

    def by_row(self, values: pd.Series) -> pd.Series:
        """Expand a value for each distinct cell to a value for each row."""
        if self.codes is None:
            return values
        return pd.Series(values.array.take(self.codes), dtype=values.dtype, copy=False)

    def rows_of(self, some: pd.Series) -> pd.Index:
        """The rows that hold any of these distinct cells."""
        if self.codes is None:
            return some.index
        return pd.Index(np.flatnonzero(self.cells.index.isin(some.index)[self.codes]))


def _has_many_repeats(column: pd.Series) -> bool:
    # Among a workbook's cells 1, 1.0 and True would count as one, so only text is merged.
    if not isinstance(column.dtype, pd.StringDtype) or column.hasnans:
        return False
    return len(column) <= _SAMPLE or column[:_SAMPLE].nunique() <= _MOST_DISTINCT * _SAMPLE
