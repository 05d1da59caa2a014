"""The decorators that compile scalar loops with Numba, and the fallback if Numba fails."""

import functools
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import numpy as np
from torch import Tensor

from torchdemand.errors import warn

F = TypeVar("F", bound=Callable[..., Any])

_is_enabled = False


class CompileError(RuntimeError):
    """Numba failed, and has been switched off."""


def _switch_off(error: Exception) -> None:
    global _is_enabled
    _is_enabled, reason = False, str(error).strip().partition("\n")[0]
    version = getattr(sys.modules.get("numba"), "__version__", "")
    warn(
        f"Numba {version} failed ({type(error).__name__}: {reason}), so fits take the much slower "
        "tensor path. Their results are as good. Another version of numba may work.",
        RuntimeWarning,
    )


try:
    from torchdemand.core.jit import backend, vectors  # noqa: F401

    _is_enabled = not backend.DISABLED
except Exception as error:  # we use Numba's internals, which may fail in any way
    _switch_off(error)


def enabled() -> bool:
    """Whether Numba is in use. After a failure or under NUMBA_DISABLE_JIT=1, loops are Python."""
    return _is_enabled


def falling_back(function: F) -> F:
    """Decorate a function so that, if Numba fails inside it, it runs again with Numba off."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except CompileError:
            return function(*args, **kwargs)

    return cast(F, call)


def compiled(function: Callable[..., Any], *, allocates: bool = True) -> Any:
    """Compile a function that Python calls, on first use. The call releases the GIL."""
    if not enabled():
        return function
    dispatcher = backend.entry_point(function, _nrt=allocates)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not enabled():
            return function(*args)
        try:
            return dispatcher(*args)
        except Exception as error:
            if backend.has_compiled(dispatcher, args):  # the function itself raised the error
                raise
            _switch_off(error)
            raise CompileError(str(error)) from error

    return call


def compiled_no_allocation(function: Callable[..., Any]) -> Any:
    """Like `compiled`, for a function that creates no arrays."""
    return compiled(function, allocates=False)


def _as_inner(function: Callable[..., Any], **options: Any) -> Any:
    if enabled():
        backend.register_inner(function, lambda *_: function, **options)
    return function


def inner(function: Callable[..., Any]) -> Any:
    """Mark a function for compiled code to call. Called from Python, it runs as plain Python."""
    return _as_inner(function, _nrt=True)


def no_allocation(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a function that creates no arrays, and so needs no reference counting."""
    return _as_inner(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Like `no_allocation`, and always inlined, so that a loop around the call can vectorise."""
    return _as_inner(function, forceinline=True, _nrt=False)


def cached_separately(function: Callable[..., Any]) -> Any:
    """Like `no_allocation`, but compiled once for all callers. It must return a float or None."""
    if enabled():
        backend.register_separate(function, in_subprocess=False, allocates=False)
    return function


def compiled_in_subprocess(function: Callable[..., Any], *, allocates: bool = True) -> Any:
    """Like `cached_separately`, but compiled in a forked process. It may create arrays."""
    if enabled():
        backend.register_separate(function, in_subprocess=True, allocates=allocates)
    return function


def by_type(cases: dict[type, Callable[..., Any]]) -> Any:
    """A `no_allocation` function that picks a case by its first argument's named-tuple class."""

    def call(first: Any, *others: Any) -> Any:
        return cases[type(first)](first, *others)

    if enabled():
        backend.register_inner(call, lambda first, *_: cases[first.instance_class], _nrt=False)
    return call


def on_first_compile(call: Callable[[], None]) -> AbstractContextManager[None]:
    """Within this context, `call` runs once if a `compiled` function is not in the cache."""
    return backend.on_first_compile(call) if enabled() else nullcontext()


@inlined
def span(start: int, stop: int) -> range:
    """A range of unsigned integers, so that indexing by them needs no check for negatives."""
    return range(np.uint64(start), np.uint64(stop))


def as_array(tensor: Tensor) -> np.ndarray:
    """A CPU tensor as a contiguous float64 array, which shares its memory where possible."""
    return np.ascontiguousarray(tensor.detach().numpy(), dtype=np.float64)
