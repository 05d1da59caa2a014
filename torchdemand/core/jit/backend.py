"""Numba, set up to compile and to load with as little work as it can."""

import gc
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import numba
from numba.core import caching, compiler, event
from numba.core.runtime import rtsys
from numba.extending import overload

from torchdemand.core.jit import pieces
from torchdemand.core.jit.linking import Library, PartLibrary

DISABLED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]

# Reordering sums lets dot products vectorise; NaN and infinity must still propagate.
_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
# Passes for closures, `with`, array expressions and the like, which our loops do without.
_UNUSED = {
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


def entry(function: Callable[..., Any], **options: Any) -> Any:
    every = options | _OPTIONS | {"pipeline_class": _EntryCompiler, "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(function, nogil=True, **every)
    with suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = _Cache(function)
    dispatcher.compile = _uncollected()(_with_room(dispatcher.compile))
    return dispatcher


def piece(function: Callable[..., Any], edition: str, forked: bool, **options: Any) -> None:
    def dispatcher(twin: Callable[..., Any]) -> Any:
        twin.__qualname__ += f"_{edition}"
        return entry(twin, no_cpython_wrapper=True, **options)

    pieces.recipes[function] = pieces.Recipe(dispatcher, forked)
    pieces.register(function, lambda *_: function)


def one_of(name: Callable[..., Any], cases: dict[type, Callable[..., Any]]) -> None:
    def choose(first: Any, *others: Any) -> Any:
        return cases[first.instance_class]

    if all(case in pieces.recipes for case in cases.values()):
        pieces.register(name, choose)
    else:
        part(name, choose, _nrt=False)


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _UNUSED]
        pipeline.finalize()
        return [pipeline]


class _EntryCompiler(_Compiler):
    def compile_extra(self, function: Any) -> Any:
        _give_library(self.state, Library, function)
        result = super().compile_extra(function)
        pieces.load_for(result)
        return result


class _Cache(caching.FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import its whole compiler, of which cached code needs the allocator."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def _with_room(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """CPython keeps frames in blocks of 16 KB, and maps a new one whenever a call crosses an end.

    A compiler does so all the time. A frame that claims 0.5 MB gets a block with as much to spare.
    """

    def call(argument: Any) -> Any:
        return function(argument)

    call.__code__ = call.__code__.replace(co_stacksize=2**16)
    return call


@contextmanager
def _uncollected() -> Iterator[None]:
    """Compiling makes millions of objects, and Python would search them all for cycles, often."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on and not gc.get_freeze_count():
            gc.freeze()  # with the next line, makes them old without a search
            gc.unfreeze()
        if was_on:
            gc.enable()


def has_compiled(dispatcher: Any, arguments: tuple[Any, ...]) -> bool:
    try:
        return tuple(map(numba.typeof, arguments)) in dispatcher.signatures
    except Exception:
        return False


def part(name: Callable[..., Any], choose: Callable[..., Any], **options: Any) -> None:
    """In compiled code, let `name` be the function that `choose` gives for its arguments' types."""
    every: Any = options | _OPTIONS | {"pipeline_class": _PartCompiler, "no_cfunc_wrapper": True}
    overload(name, jit_options=every, strict=False)(choose)


class _PartCompiler(_Compiler):
    def compile_extra(self, function: Any) -> Any:
        _give_library(self.state, PartLibrary, function)
        return super().compile_extra(function)


def _give_library(state: Any, kind: type[Library], function: Any) -> None:
    state.library = kind(state.targetctx.codegen(), function.__qualname__)
    state.library.enable_object_caching()


class _FirstCompile(event.Listener):
    def __init__(self, call: Callable[[], None], suffix: str) -> None:
        self.call, self.suffix, self.called = call, suffix, False

    def on_start(self, event: Any) -> None:
        if not self.called and event.data["dispatcher"].py_func.__qualname__.endswith(self.suffix):
            self.called = True
            self.call()

    def on_end(self, event: Any) -> None:
        pass


def on_first_compile(call: Callable[[], None], suffix: str) -> AbstractContextManager[None]:
    """Within this, `call` runs once if a function whose name ends so has to be compiled."""
    return event.install_listener("numba:compile", _FirstCompile(call, suffix))
