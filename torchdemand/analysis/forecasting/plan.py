"""A user's plan, complete or partial, checked and matched to the forecast's rows."""

import difflib

import numpy as np
import pandas as pd

from torchdemand.data.column_names import comparable_name
from torchdemand.data.labels import check_filled, encode, is_text
from torchdemand.data.panel import Panel, check_frame
from torchdemand.errors import DataError, listing, suggestion, warn

_MISSPELT = 0.8  # difflib's ratio: "prcie" is "price", but "base_price" is not


class Plan:
    """Values of `inputs`. A row applies to every cell that agrees with the keys that it has."""

    def __init__(
        self, table: pd.DataFrame, panel: Panel, periods: int, inputs: list[str], targets: list[str]
    ) -> None:
        known = [*panel.keys, *inputs]
        check_frame(table, [])
        check_frame(table, [name for name in known if name in (*table, *table.index.names)])
        _check_other_columns(table, panel, inputs, targets)
        self.table, self.panel, self.periods = table, panel, periods
        self._series_codes, self._row_codes = self._labels()
        steps = self._steps() if panel.time in table else 0
        self._cells = pd.Index(self._row_codes * periods + steps)
        self._check_distinct()

    def revived(self, ongoing: np.ndarray) -> np.ndarray:
        """`[series]`: ended series that the plan brings back, by a row that matches no other.

        A row for a product that some stores still sell does not return it to the other stores.
        """
        if not any(key in self.table for key in self.panel.keys[1:]):
            return np.zeros_like(ongoing)
        idle = np.setdiff1d(self._row_codes, self._series_codes[ongoing])
        return np.isin(self._series_codes, idle)

    def at(self, series: np.ndarray, steps: np.ndarray) -> pd.DataFrame:
        """The plan's row for each cell, under the plan's own index, and blank where it has none."""
        cells = self._series_codes[series] * self.periods + steps * (self.panel.time in self.table)
        found = self._cells.get_indexer(cells)
        labels = np.array([*self.table.index, "default"], dtype=object)
        return self.table.reset_index(drop=True).reindex(found).set_axis(labels[found])

    def _labels(self) -> tuple[np.ndarray, np.ndarray]:
        """A code for each series and for each row, from the group and item that the plan has."""
        panel, table = self.panel, self.table
        of_series, of_rows = np.zeros(panel.shape[0], np.int64), np.zeros(len(table), np.int64)
        groups = (panel.group, panel.groups, panel.series_group)
        items = (panel.item, panel.items, panel.series_item)
        for key, levels, member in (groups, items):
            if key is None or key not in table:
                continue
            check_filled(table[key])
            codes = encode(table[key], levels)
            if len(unknown := table[key][codes < 0]):
                raise DataError(
                    f"The plan's column {key!r} holds {listing(unknown.unique())} (rows "
                    f"{listing(unknown.index)}), unknown in the training data. "
                    f"{suggestion(unknown.iloc[0], levels)}"
                )
            of_series, of_rows = of_series * len(levels) + member, of_rows * len(levels) + codes
        if (unsold := ~np.isin(of_rows, of_series)).any():
            pairs = table.loc[unsold, panel.keys[1:]].drop_duplicates().to_numpy().tolist()
            raise DataError(
                f"The plan's columns {listing(panel.keys[1:])} hold pairs that were not in the "
                f"training data: {listing(map(tuple, pairs))}. Drop them, or refit."
            )
        return of_series, of_rows

    def _steps(self) -> np.ndarray:
        """Each row's period, counted from the first after the data."""
        timeline, times = self.panel.timeline, self.table[self.panel.time]
        steps = timeline.locate(times) - timeline.length
        if (outside := (steps < 0) | (steps >= self.periods)).any():
            first, last = (timeline.label(timeline.length + x) for x in (0, self.periods - 1))
            labels = [timeline.label(timeline.length + x) for x in np.unique(steps[outside])]
            longer = f", or forecast {steps.max() + 1} periods" if steps.min() >= 0 else ""
            raise DataError(
                f"The plan's column {times.name!r} holds {listing(labels)} (rows "
                f"{listing(times.index[outside])}), outside the forecast from {first} to {last}. "
                f"Drop those rows{longer}."
            )
        return steps

    def _check_distinct(self) -> None:
        if not (repeated := self._cells.duplicated(keep=False)).any():
            return
        rows = listing(self.table.index[self._cells == self._cells[repeated][0]])
        absent = [key for key in self.panel.keys if key not in self.table]
        remedy = f", or add the column that tells them apart: {listing(absent)}" if absent else ""
        raise DataError(f"The plan has duplicate keys, first in rows {rows}. Keep one{remedy}.")


def overlaid(default: pd.Series, given: pd.Series) -> np.ndarray:
    """The given values, with the defaults where they are blank."""
    values = np.where(given.notna(), given.to_numpy(object), default.to_numpy(object))
    return pd.Series(values).infer_objects().to_numpy()


def _check_other_columns(
    table: pd.DataFrame, panel: Panel, inputs: list[str], targets: list[str]
) -> None:
    """A column that the model does not read is a mistake, unless the plan is a table of sales.

    A text column is taken as a remark and ignored, unless the plan lacks a key or a text input
    that it might be under another name.
    """
    keys, known = panel.keys, [*panel.keys, *inputs]
    absent = {comparable_name(name): name for name in known if name not in table}
    others = [name for name in table if name not in (*known, *targets)]
    for name in others:
        for near in difflib.get_close_matches(comparable_name(name), absent, 1, _MISSPELT):
            raise DataError(
                f"The plan's column {name!r} is not one that the model reads. Did you mean "
                f"{absent[near]!r}?"
            )
    if all(name in table for name in (*keys, *targets)):
        return
    if outcomes := [name for name in targets if name in table]:
        raise DataError(
            f"The model forecasts {listing(outcomes)}, so a plan cannot set it. Drop that column."
        )
    lacks_text = any(name in keys or is_text(panel.column(name)) for name in absent.values())
    suspects = [name for name in others if lacks_text or not _is_remark(table[name])]
    if suspects and absent:
        raise DataError(
            f"The plan's columns {listing(suspects)} are not among those that the model reads: "
            f"{listing(known, 20)}. Rename or drop them."
        )
    if others:
        warn(f"The model does not read the plan's columns {listing(others)}, so they are ignored.")


def _is_remark(column: pd.Series) -> bool:
    return is_text(column) or bool(column.isna().all())
