"""Numba, set up so that each piece of code is optimised once.

By itself it optimises and assembles every function, and then again within each of its callers, so
that a deep function is compiled five times. Here only the entry point is.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import llvmlite.binding
import numba
from numba.core import caching, codegen, compiler, event
from numba.core.runtime import rtsys
from numba.extending import overload

DISABLED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]

# Reordering sums lets dot products vectorise; NaN and infinity must still propagate.
_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def entry(function: Callable[..., Any], allocates: bool) -> Any:
    options = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True, "_nrt": allocates}
    dispatcher: Any = numba.njit(function, **options)
    with suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = _Cache(function)
    dispatcher.compile = _uncollected()(dispatcher.compile)
    return dispatcher


class _Cache(caching.FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import its whole compiler, of which cached code needs the allocator."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


@contextmanager
def _uncollected() -> Iterator[None]:
    """Compiling makes millions of objects, and Python would search them all for cycles, often."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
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


class _PartLibrary(codegen.JITCodeLibrary):
    """Code that is only ever linked into its callers."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._shared_module = self._get_module_for_linking()
        # Numba writes to each function's environment, so that alone goes into memory.
        variables = self._final_module.global_variables
        text = "\n".join(str(each) for each in variables if "NumbaEnv" in each.name)
        self._final_module = llvmlite.binding.parse_assembly(text)
        super()._finalize_final_module()


class _PartCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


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
