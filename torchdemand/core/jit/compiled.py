"""The one way that scalar loops are compiled."""

import hashlib
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable
from torch import Tensor

# Reordering sums lets dot products vectorise; NaN and infinity must still propagate.
_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def _edition() -> str:
    """A hash of all compiled code. Numba alone would miss a change in another file's function."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py")))
    marked = (
        source for source in sources if re.search(rb"@(compiled|inner|inlined|pasted)\b", source)
    )
    return hashlib.sha256(b"".join(marked)).hexdigest()[:8]


_EDITION = _edition()


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, into a cache on disk. The call releases Python's lock."""
    function.__qualname__ += f"_{_EDITION}"  # the name of the cache's files
    options = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no folder is writable
        return numba.njit(function, **options)


def inner(function: Callable[..., Any]) -> Any:
    """For functions that only compiled code calls. They compile faster, and in Python run as is."""
    return register_jitable(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """As `inner`, and always part of its caller, so that a loop around it can vectorise."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def pasted(function: Callable[..., Any]) -> Any:
    """For a function that only joins large ones, which every layer of calls would optimise anew."""
    return numba.njit(function, inline="always", **_OPTIONS)


class _FirstCompile(event.Listener):
    def __init__(self, call: Callable[[], None]) -> None:
        self.call, self.called = call, False

    def on_start(self, event: Any) -> None:
        if not self.called and event.data["dispatcher"].py_func.__qualname__.endswith(_EDITION):
            self.called = True
            self.call()

    def on_end(self, event: Any) -> None:
        pass


def on_first_compile(call: Callable[[], None]) -> AbstractContextManager[None]:
    """Within this, `call` runs once if a `compiled` function is missing from the cache."""
    return event.install_listener("numba:compile", _FirstCompile(call))


@inlined
def span(start: int, stop: int) -> range:
    """A range that is known not to be negative, so that indexing by it needs no wrap-around."""
    return range(numba.uint64(start), numba.uint64(stop))


def as_array(tensor: Tensor) -> np.ndarray:
    """A CPU tensor as compiled loops take it: contiguous and float64, shared if it already is."""
    return np.ascontiguousarray(tensor.detach().numpy(), dtype=np.float64)
