"""Tables from any library, as pandas frames with plain types and text for names."""

import decimal
import functools
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import pandas as pd

F = TypeVar("F", bound=Callable[..., Any])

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
    frame = value if isinstance(value, pd.DataFrame) else _foreign(value)
    if frame is None:
        return value
    if any(map(_is_number, frame.columns)):
        frame = frame.rename(columns=as_name)
    for position in range(frame.shape[1]):
        column = frame.iloc[:, position]
        if (plain := _plain(column)) is not column:
            frame = frame.copy(deep=False)
            frame.isetitem(position, plain)
    return frame


def as_name(name: Any) -> Any:
    """Column 3 of a table without a header is called "3"."""
    return str(name) if _is_number(name) else name


def naming(*arguments: str, keys: tuple[str, ...] = ()) -> Callable[[F], F]:
    """Let these arguments, and the `keys` of those that are dicts, name columns by number."""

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


def _foreign(value: Any) -> pd.DataFrame | None:
    if type(value).__module__.partition(".")[0] in _NEVER_TABLES:
        return None
    import narwhals

    frame = narwhals.from_native(value, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    return frame.to_pandas() if isinstance(frame, narwhals.DataFrame) else None


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.array.__arrow_array__().to_pandas().set_axis(column.index)
    if column.dtype == object and isinstance(
        next(iter(column[:1000].dropna()), 0), decimal.Decimal
    ):
        whole = column.notna().all() and (column % 1 == 0).all()  # codes may be too long for floats
        return pd.to_numeric(column.map(int) if whole else column.map(float, na_action="ignore"))
    return column
