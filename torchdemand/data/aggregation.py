"""Merging rows that share their keys."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from torchdemand.data.frames import as_floats
from torchdemand.data.labels import column_list
from torchdemand.errors import DataError, listing, one_of, warn

_ROLES = ("units", "price", "sum", "mean")


def aggregated(frame: pd.DataFrame, keys: list[str], how: Mapping[str, Any]) -> pd.DataFrame:
    """A row per value of `keys`. A column that `how` leaves out is kept if merged rows agree."""
    if not isinstance(how, Mapping):
        raise TypeError("aggregate must be a dict, as in {'units': 'quantity', 'price': 'price'}.")
    given = {one_of("key in aggregate", role, _ROLES): how[role] for role in how}
    units, prices, sums, means = (column_list(role, given.get(role)) for role in _ROLES)
    if len(units) > 1 or (prices and not units):
        raise ValueError("aggregate needs one 'units' column, by which prices are weighted.")
    for name in column_list("aggregate", [*units, *prices, *sums, *means]):
        one_of("column in aggregate", name, (column for column in frame if column not in keys))
        if pd.api.types.infer_dtype(frame[name]) == "integer" and frame[name].dtype == object:
            frame = frame.assign(**{name: as_floats(frame[name])})  # too large for int64
        if frame[name].dtype.kind not in "fiub":
            raise DataError(f"Column {name!r} cannot be aggregated, since it is not all numbers.")
    key_values = [frame[key].to_numpy() for key in keys]
    grouped = frame.groupby(key_values, sort=False, dropna=False, observed=True)
    result = grouped.first().reset_index(drop=True)
    row = grouped.ngroup().to_numpy()
    for name in [*units, *sums]:
        # If any merged row is blank, the total is blank too.
        whole = frame[name].notna().groupby(row).all()
        result[name] = frame[name].astype("float64").groupby(row).sum().where(whole)
    for name in [*prices, *means]:
        result[name] = frame[name].groupby(row).mean()
    for name in prices:
        weight = frame[units[0]].astype("float64").clip(lower=0).where(frame[name].notna())
        weighted = (frame[name] * weight).groupby(row).sum() / weight.groupby(row).sum()
        result[name] = weighted.where(grouped.size().to_numpy() > 1).fillna(result[name])
    stated = {*units, *prices, *sums, *means}
    if mixed := [c for c in frame if c not in stated and frame[c].groupby(row).nunique().max() > 1]:
        warn(
            f"Columns {listing(mixed, 12)} differ between the merged rows, and were dropped. To "
            "keep one, list it in aggregate under 'sum' or 'mean'."
        )
    return result.drop(columns=mixed)
