"""A column's distinct cells, so that a value that repeats is parsed only once."""

import numpy as np
import pandas as pd

_SAMPLE = 20_000
_MOST_DISTINCT = 0.75  # of the sample, above which looking for repeats costs more than it saves


class DistinctCells:
    """`cells` are in the order of their first rows, and are indexed by position."""

    def __init__(self, column: pd.Series) -> None:
        self.cells = column
        self._codes: np.ndarray | slice = slice(None)  # each row's position among the cells
        if _has_many_repeats(column):
            self._codes, cells = pd.factorize(column)
            self.cells = pd.Series(cells, name=column.name)

    def by_row(self, values: pd.Series) -> pd.Series:
        """Expand a value for each distinct cell to a value for each row."""
        return pd.Series(values.array[self._codes], dtype=values.dtype, copy=False)

    def rows_of(self, some: pd.Series) -> pd.Index:
        """The rows that hold any of these distinct cells."""
        return pd.Index(np.flatnonzero(self.cells.index.isin(some.index)[self._codes]))


def _has_many_repeats(column: pd.Series) -> bool:
    # Among a workbook's cells 1, 1.0 and True would count as one, so only text is merged.
    if not isinstance(column.dtype, pd.StringDtype) or column.hasnans:
        return False
    return len(column) <= _SAMPLE or column[:_SAMPLE].nunique() <= _MOST_DISTINCT * _SAMPLE
