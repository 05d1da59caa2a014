"""Traits: fixed characteristics of each series, such as a store's size or a brand's tier."""

from typing import Any

import numpy as np
import pandas as pd

from torchdemand.data.frames import as_floats, with_pandas
from torchdemand.data.labels import is_text, plain
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, listing, suggestion, warn


def standardized_traits(panel: Panel, traits: pd.DataFrame) -> pd.DataFrame:
    """A row per series of the panel, with each trait at mean 0 and variance 1.

    `traits` has the panel's group column, its item column, or both. Text becomes indicators.
    """
    if not isinstance(traits := with_pandas(traits), pd.DataFrame):
        raise TypeError(f"traits must be a DataFrame, not {type(traits).__name__}.")
    table = traits.reset_index() if any(traits.index.names) else traits
    keys = [key for key in panel.keys[1:] if key in table]
    if not keys:
        hint = suggestion(panel.keys[-1], table.columns)
        names = " or ".join(map(repr, panel.keys[1:] or ["item"]))
        raise DataError(f"traits needs the key column {names}. {hint}")
    wanted, given = (
        pd.MultiIndex.from_frame(f[keys].astype(object).map(lambda v: str(plain(v))))
        for f in (panel.key_frame(np.arange(panel.shape[0])), table)
    )
    if given.has_duplicates:
        repeated = listing(map(", ".join, given[given.duplicated()]))
        raise DataError(f"Columns {listing(keys)} of traits repeat {repeated}. Keep one row each.")
    rows = given.get_indexer(wanted)
    labels = np.array(panel.series, dtype=object)
    if (rows < 0).any():
        raise DataError(
            f"Columns {listing(keys)} of traits have no row for series "
            f"{listing(labels[rows < 0])}. Add them, or drop their sales."
        )
    columns: dict[Any, Any] = {}
    for name, column in table.drop(columns=keys).iloc[rows].reset_index(drop=True).items():
        values = column if is_text(column) else pd.Series(as_floats(column))
        bad = values.isna() | values.isin([np.inf, -np.inf])
        if bad.any():
            raise DataError(
                f"Column {name!r} of traits has no usable value for series "
                f"{listing(labels[bad])}. Fill it in."
            )
        if values.nunique() < 2:
            warn(f"Trait {name!r} is the same for every series, and is left out.")
        elif is_text(column):
            flags = pd.get_dummies(column.astype(str), str(name), "=", drop_first=True, dtype=float)
            columns.update(flags.items())
        else:
            columns[str(name)] = values
    numbers = pd.DataFrame(columns, range(len(rows)))
    return (numbers - numbers.mean()) / numbers.std(ddof=0)
