"""Tables from any library, as pandas frames with plain types and text for names."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

F = TypeVar("F", bound=Callable[..., Any])

_EXACT = (Decimal, Fraction)
_NEVER_TABLES = ("builtins", "numpy", "pandas", "torch", "torchdemand")


def as_frame(table: Any) -> pd.DataFrame:
    """Polars, Arrow and the others come through Narwhals. A plain frame is returned as it is."""
    frame = with_pandas(table)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"Expected a DataFrame, of pandas, Polars or Arrow, not {type(table).__name__}."
        )
    return frame


def with_pandas(value: Any) -> Any:
    """A table as `as_frame` gives it, and anything else unchanged."""
    frame = value if isinstance(value, pd.DataFrame) else _from_other_library(value)
    if frame is None:
        return value
    if any(map(_is_number, frame.columns)):
        frame = frame.rename(columns=as_name)
    for position in range(frame.shape[1]):
        column = frame.iloc[:, position]
        if (plain := _with_plain_dtype(column)) is not column:
            frame = frame.copy(deep=False)
            frame.isetitem(position, plain)
    return frame


def as_name(name: Any) -> Any:
    """Column 3 of a table without a header is called "3"."""
    return str(name) if _is_number(name) else name


def accepts_column_numbers(*arguments: str, keys: tuple[str, ...] = ()) -> Callable[[F], F]:
    """Let `arguments`, and the keys of the dict arguments in `keys`, name columns by number."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def named(*args: Any, **kwargs: Any) -> Any:
            call = signature.bind(*args, **kwargs)
            for name, value in call.arguments.items():
                if name in arguments:
                    call.arguments[name] = _names(value)
                elif name in keys and isinstance(value, Mapping):
                    call.arguments[name] = {as_name(key): each for key, each in value.items()}
            return function(*call.args, **call.kwargs)

        return cast(F, named)

    return decorate


def _names(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {as_name(key): _names(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_names, value))
    if pd.api.types.is_list_like(value):
        return list(map(_names, value))
    return as_name(value)


def _is_number(name: Any) -> bool:
    return isinstance(name, numbers.Integral) and not isinstance(name, bool)


def _from_other_library(value: Any) -> pd.DataFrame | None:
    if type(value).__module__.partition(".")[0] in _NEVER_TABLES:
        return None
    import narwhals

    frame = narwhals.from_native(value, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return None
    # Polars' 128-bit integers have no Arrow type, and so cannot reach pandas as they are.
    wide = [name for name, dtype in frame.schema.items() if "Int128" in str(dtype)]
    table = frame.with_columns(frame[name].cast(narwhals.String) for name in wide).to_pandas()
    return table.assign(**{name: table[name].map(Decimal, na_action="ignore") for name in wide})


def _with_plain_dtype(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.array.__arrow_array__().to_pandas().set_axis(column.index)
    return plain_numbers(column) if column.dtype == object else column


def plain_numbers(column: pd.Series) -> pd.Series:
    """A column of objects, with its Decimals and Fractions as integers if all are whole, or floats.

    Whole numbers that int64 or float64 would round stay Python integers, since they may be codes.
    """
    if pd.api.types.infer_dtype(column) not in ("decimal", "mixed", "mixed-integer"):
        return column
    if not any(isinstance(cell, _EXACT) for cell in column):
        return column
    cells = [_plain_number(cell) if isinstance(cell, _EXACT) else cell for cell in column]
    plain = pd.Series(cells, column.index, object, column.name)
    kind = pd.api.types.infer_dtype(known := plain.dropna())
    if kind == "integer":
        largest = known.abs().max()
        if len(known) == len(plain) and largest < 2**63:
            return plain.astype("int64")
        if largest > 2**53:
            return plain
    elif kind not in ("floating", "mixed-integer-float", "empty"):
        return plain
    return pd.Series(as_floats(plain), column.index, name=column.name)


def as_floats(column: pd.Series) -> np.ndarray:
    """float64 values, with NaN for blanks and text, and infinity for a number beyond the range."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    try:
        return pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    except OverflowError:
        cells = [_as_float(cell) if isinstance(cell, int) else cell for cell in column]
        return as_floats(pd.Series(cells, dtype=object))


def _plain_number(number: Decimal | Fraction) -> int | float:
    rounded = _as_float(number)
    return int(number) if math.isfinite(rounded) and int(number) == number else rounded


def _as_float(number: int | Decimal | Fraction) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf
    except ValueError:  # a signalling NaN
        return math.nan
