"""Tables and draws as compact JSON, which `assets/data.js` reads back."""

import base64
import json
from typing import Any

import numpy as np
import pandas as pd

Json = dict[str, Any]

_MOST_LISTED = 500  # distinct decimals in a column; with more, it is stored as float32
_LARGEST_EXACT = 2**53  # of JavaScript's whole numbers


def as_script_text(data: Any) -> str:
    """JSON in which no label can end the script element that holds it."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def json_value(cell: Any) -> Any:
    """A table's cell as None, a number, a Boolean or a string."""
    cell = cell.item() if isinstance(cell, np.number | np.bool_) else cell
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return None
    if isinstance(cell, float):
        return float(f"{cell:.12g}") if np.isfinite(cell) else str(cell)
    if isinstance(cell, int) and abs(cell) < _LARGEST_EXACT:
        return cell
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, pd.Timestamp) else str(cell)


def packed_array(values: Any, dtype: Any = np.float32) -> Json:
    array = np.ascontiguousarray(values, np.dtype(dtype).newbyteorder("<"))
    return {"type": array.dtype.name, "bytes": base64.b64encode(array.tobytes()).decode()}


def packed_column(values: Any) -> Json:
    """A column as its distinct values and a code for each row, or as an array of many decimals."""
    column = pd.Series(values)
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    if column.dtype.kind == "f" and len(distinct) > _MOST_LISTED:
        return packed_array(column.to_numpy(float, na_value=np.nan))
    smallest = np.min_scalar_type(max(len(distinct) - 1, 0))
    return packed_array(codes, smallest) | {"levels": [json_value(each) for each in distinct]}


def packed_table(table: pd.DataFrame) -> list[Json]:
    return [
        packed_column(column) | {"name": str(name), "decimal": column.dtype.kind == "f"}
        for name, column in table.items()
    ]


def packed_draws(draws: np.ndarray, kept: int) -> Json:
    """`kept` of the `[draw, ...]` as `[..., draw]`, in 256 steps over each quantity's range.

    The rounding error is about a hundredth of a standard deviation. Each quantity is then shifted
    to the mean of all of its draws, so that neither rounding nor dropping draws changes a mean.
    """
    flat = draws.reshape(len(draws), -1)
    chosen = flat[np.arange(kept) * len(flat) // kept]
    step = np.ptp(chosen, axis=0) / 255
    codes = np.rint((chosen - chosen.min(0)) / np.where(step > 0, step, 1))
    return {
        "codes": packed_array(codes.T, np.uint8),
        "step": packed_array(step),
        "origin": packed_array(flat.mean(0) - step * codes.mean(0)),
    }
