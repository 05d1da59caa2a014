"""Numba, set up to compile and to load code with as little work as possible.

An entry point is a function with machine code and a cache of its own. An inner function is only
ever linked into the entry points that call it.
"""

import functools
import gc
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import compiler, event
from numba.extending import overload

from torchdemand.core.jit import separate
from torchdemand.core.jit.cache import DiskCache
from torchdemand.core.jit.linking import InnerLibrary, Library
from torchdemand.core.jit.source_hash import source_hash

Function = Callable[..., Any]

DISABLED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
_SOURCE_HASH = source_hash(Path(__file__).parents[2])

# Reordering sums lets dot products vectorise; NaN and infinity must still propagate.
_OPTIONS: Any = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
}
# Passes for closures, `with`, array expressions and the like, which our loops do not use.
_UNUSED_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "inline_overloads",
    "nopython_rewrites",
}


def entry_point(function: Function, **options: Any) -> Any:
    """A Numba dispatcher that compiles `function` on first use, into the cache on disk."""
    function.__qualname__ += f"_{_SOURCE_HASH}"  # Numba names cache files by this
    options |= _OPTIONS | {"pipeline_class": _EntryPointCompiler}
    dispatcher: Any = numba.njit(function, nogil=True, **options)
    with suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = DiskCache(function)
    dispatcher.compile = _gc_paused()(_in_large_frame(dispatcher.compile))
    return dispatcher


def register_inner(name: Function, choose: Function, **options: Any) -> None:
    """In compiled code, let `name` call the function that `choose` gives for the argument types."""
    jit_options: Any = options | _OPTIONS | {"pipeline_class": _Compiler}
    overload(name, jit_options=jit_options, strict=False)(choose)


def register_separate(function: Function, in_subprocess: bool, allocates: bool) -> None:
    """Let compiled code call `function`, which is cached separately from its callers."""
    make_dispatcher = functools.partial(entry_point, no_cpython_wrapper=True, _nrt=allocates)
    separate.register(function, make_dispatcher, in_subprocess)


def has_compiled(dispatcher: Any, arguments: tuple[Any, ...]) -> bool:
    """Whether the dispatcher has machine code for the types of these arguments."""
    try:
        return tuple(map(numba.typeof, arguments)) in dispatcher.signatures
    except Exception:
        return False


class _Compiler(compiler.Compiler):
    """Numba's compiler without the passes that our loops do not need, for an inner function."""

    library_class: type[Library] = InnerLibrary

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library_class(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _EntryPointCompiler(_Compiler):
    library_class = Library

    def compile_extra(self, function: Any) -> Any:
        result = super().compile_extra(function)
        separate.load_callees(result)
        return result


def _in_large_frame(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Call `function` from a frame of 0.5 MB, for which CPython allocates as much again to spare.

    CPython otherwise keeps frames in blocks of 16 KB, and maps a new block whenever a call crosses
    the end of one, which a compiler's deep recursion does all the time.
    """

    def call(argument: Any) -> Any:
        return function(argument)

    call.__code__ = call.__code__.replace(co_stacksize=2**16)
    return call


@contextmanager
def _gc_paused() -> Iterator[None]:
    """Pause garbage collection, which would keep scanning the compiler's millions of objects."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on and not gc.get_freeze_count():
            gc.freeze()  # with the next line, moves them to the oldest generation without a scan
            gc.unfreeze()
        if was_on:
            gc.enable()


class _FirstCompile(event.Listener):
    def __init__(self, call: Callable[[], None]) -> None:
        self.call_once = functools.cache(call)

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"].py_func.__qualname__.endswith(_SOURCE_HASH):
            self.call_once()

    def on_end(self, event: Any) -> None:
        pass


def on_first_compile(call: Callable[[], None]) -> AbstractContextManager[None]:
    """Within this context, `call` runs once if any of our entry points is compiled."""
    return event.install_listener("numba:compile", _FirstCompile(call))
