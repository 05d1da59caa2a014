"""The options of `read_table`, and how messages name them: as arguments, or as command flags."""

from collections.abc import Iterable
from contextvars import ContextVar
from typing import Any, NamedTuple

from torchdemand.errors import DataError

AS_FLAGS = ContextVar("as_flags", default=False)


class ReadOptions(NamedTuple):
    """The keyword arguments of `read_table`, which describes them."""

    sheet: str | int | None = None
    header: int | None = None
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    dates: Iterable[str] | None = None
    text: Iterable[str] | None = None


class MissingSheetError(DataError):
    """The file lacks the sheet that was named."""


class ContradictedOptionError(DataError):
    """The cells cannot be read with the `decimal` or `dayfirst` that was given."""


def option(name: str, value: Any = None) -> str:
    """The option, with any value, as the user would write it."""
    if not AS_FLAGS.get():
        return f"{name}=" if value is None else f"{name}={value!r}"
    if name == "dayfirst":
        return "--dayfirst" if value else "--monthfirst"
    return f"--{name}" if value is None else f"--{name} {value!r}"
