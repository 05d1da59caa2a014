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


#: False under NUMBA_DISABLE_JIT=1, where the loops would run as Python, and some not at all.
ENABLED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def _edition(package: Path) -> str:
    """A hash of all compiled code, and of every module whose functions or constants it may use.

    Numba alone would miss a change in another file.
    """
    sources = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path.read_bytes()
        for path in sorted(package.rglob("*.py"))
    }
    marked = rb"@(compiled|inner|bare|inlined|pasted)\b|import .*\bintrinsic\b|\bintrinsic\("
    pending = [name for name, source in sources.items() if re.search(marked, source)]
    reached = set(pending)
    while pending:
        for home, names in re.findall(
            rb"(?m)^from (\S+) import (\([^)]*|.*)", sources[pending.pop()]
        ):
            modules = [b"", *(b"." + name for name in re.findall(rb"\w+", names))]
            found = {(home + each).decode() for each in modules} & sources.keys() - reached
            reached |= found
            pending += found
    return hashlib.sha256(b"".join(sources[name] for name in sorted(reached))).hexdigest()[:8]


_EDITION = _edition(Path(__file__).parents[2])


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


def bare(function: Callable[..., Any]) -> Any:
    """As `inner`, for one that makes no array. Passing it many costs no reference counts."""
    return register_jitable(_nrt=False, **_OPTIONS)(function)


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
