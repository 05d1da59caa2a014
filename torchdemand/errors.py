"""The errors and warnings that users see, and the wording they share."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")


class DataError(ValueError):
    """The data cannot be used. The message names the column, the first rows and the remedy."""


class DataWarning(UserWarning):
    """The data was used, but something about it limits what the result means."""

    _checked = False  # whether one of the named checks reports the same problem
    _handled = False


class CheckWarning(DataWarning):
    """One of a fit's checks has failed."""


class Handled(str):
    """A message on something that the model allows for, and that is no reason for doubt."""

    is_handled = True


class ConvergenceWarning(UserWarning):
    """A fit stopped before it met its convergence criterion, or its sampler diverged."""


def warn(message: str, category: type[Warning] = DataWarning, *, checked: bool = False) -> None:
    """Warn at the first caller outside this package."""
    package = str(Path(__file__).parent)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warning = category(message)
    vars(warning).update(_checked=checked, _handled=isinstance(message, Handled))
    warnings.warn(warning, stacklevel=level)


def listing(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, with a count of the rest."""
    shown = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence with the nearest known name, or else the known names."""
    names = [str(option) for option in known]
    folded = {option.casefold(): option for option in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f"Did you mean {folded[near[0]]!r}?" if near else f"Choose from {listing(names, 12)}."


def choose(what: str, name: Any, options: Mapping[Any, T]) -> T:
    """Look up a named option. A column that was numbered is named by its number's text."""
    if type(name) is int and name not in options and str(name) in options:
        name = str(name)
    if isinstance(name, list | dict) or name not in options:
        raise ValueError(f"Unknown {what} {name!r}. {suggestion(name, options)}")
    return options[name]


def one_of(what: str, name: Any, options: Iterable[T]) -> T:
    """The option that equals `name`."""
    return choose(what, name, {option: option for option in options})


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    """Return `value` if it is a flag. The text "false" would otherwise count as true."""
    if value not in (True, False):
        raise ValueError(f"{name} must be true or false, not {value!r}.")
    return bool(value)
