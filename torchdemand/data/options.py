"""How a message names an option of `read_table`: as an argument, or as a command's flag."""

from contextvars import ContextVar
from typing import Any

AS_FLAGS = ContextVar("as_flags", default=False)


def option(name: str, value: Any = None) -> str:
    """The option, with any value, as the user would write it."""
    if not AS_FLAGS.get():
        return f"{name}=" if value is None else f"{name}={value!r}"
    if name == "dayfirst":
        return "--dayfirst" if value else "--monthfirst"
    return f"--{name}" if value is None else f"--{name} {value!r}"
