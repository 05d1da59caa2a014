"""The one way that scalar loops are compiled, and the way out if Numba fails."""

import functools
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from torch import Tensor

from torchdemand.core.jit.edition import edition
from torchdemand.errors import warn

F = TypeVar("F", bound=Callable[..., Any])

_EDITION = edition(Path(__file__).parents[2])
_backend: Any = None


class CompileError(RuntimeError):
    """Numba failed, and has been switched off."""


def _switch_off(error: Exception) -> None:
    global _backend
    _backend, reason = None, str(error).strip().partition("\n")[0]
    version = getattr(sys.modules.get("numba"), "__version__", "")
    warn(
        f"Numba {version} failed ({type(error).__name__}: {reason}), so fits take the much slower "
        "tensor path. Their results are as good. Another version of numba may work.",
        RuntimeWarning,
    )


try:
    from torchdemand.core.jit import backend, vectors  # noqa: F401

    _backend = None if backend.DISABLED else backend
except Exception as error:  # it leans on private parts, which may fail in any way
    _switch_off(error)


def enabled() -> bool:
    """False after a failure or under NUMBA_DISABLE_JIT=1. Loops then run as Python, if at all."""
    return _backend is not None


def falling_back(function: F) -> F:
    """Call it again if Numba fails within it. By then nothing is `enabled`."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except CompileError:
            return function(*args, **kwargs)

    return cast(F, call)


def compiled(function: Callable[..., Any], *, allocates: bool = True) -> Any:
    """Compile on first use, into a cache on disk. The call releases Python's lock."""
    if not enabled():
        return function
    function.__qualname__ += f"_{_EDITION}"  # the name of the cache's files
    entry, has_compiled = _backend.entry(function, _nrt=allocates), _backend.has_compiled

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not enabled():
            return function(*args)
        try:
            return entry(*args)
        except Exception as error:
            if has_compiled(entry, args):
                raise
            _switch_off(error)
            raise CompileError(str(error)) from error

    return call


def compiled_no_allocation(function: Callable[..., Any]) -> Any:
    """As `compiled` and `no_allocation`."""
    return compiled(function, allocates=False)


def _part(function: Callable[..., Any], **options: Any) -> Any:
    if enabled():
        _backend.part(function, lambda *_: function, **options)
    return function


def inner(function: Callable[..., Any]) -> Any:
    """For functions that only compiled code calls. They compile faster, and in Python run as is."""
    return _part(function, _nrt=True)


def no_allocation(function: Callable[..., Any]) -> Any:
    """As `inner`, for one that makes no array. Passing it many costs no reference counts."""
    return _part(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """As `inner`, and always part of its caller, so that a loop around it can vectorise."""
    return _part(function, forceinline=True, _nrt=False)


def cached_separately(function: Callable[..., Any]) -> Any:
    """As `no_allocation`, but compiled once for all its callers. It returns a float or nothing."""
    if enabled():
        _backend.piece(function, _EDITION, forked=False, _nrt=False)
    return function


def compiled_in_subprocess(function: Callable[..., Any]) -> Any:
    """As `cached_separately`, for a large function, which may allocate. A fork compiles it."""
    if enabled():
        _backend.piece(function, _EDITION, forked=True, _nrt=True)
    return function


def by_type(cases: dict[type, Callable[..., Any]]) -> Any:
    """A `no_allocation` function that picks a case by its first argument's named-tuple class.

    Only the case that is used gets compiled, and it is `cached_separately` if all are.
    """

    def call(first: Any, *others: Any) -> Any:
        return cases[type(first)](first, *others)

    if enabled():
        _backend.one_of(call, cases)
    return call


def on_first_compile(call: Callable[[], None]) -> AbstractContextManager[None]:
    """Within this, `call` runs once if a `compiled` function is missing from the cache."""
    return _backend.on_first_compile(call, _EDITION) if enabled() else nullcontext()


@inlined
def span(start: int, stop: int) -> range:
    """A range that is known not to be negative, so that indexing by it needs no wrap-around."""
    return range(np.uint64(start), np.uint64(stop))


def as_array(tensor: Tensor) -> np.ndarray:
    """A CPU tensor as compiled loops take it: contiguous and float64, shared if it already is."""
    return np.ascontiguousarray(tensor.detach().numpy(), dtype=np.float64)
