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

from torchdemand.core.jit import pieces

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
    dispatcher.compile = _uncollected()(dispatcher.compile)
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
        _give_library(self.state, _Library, function)
        result = super().compile_extra(function)
        pieces.load_for(result)
        return result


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


class _Library(codegen.JITCodeLibrary):
    """Code that is optimised only when it is whole."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):  # long, and only unpacks the arguments
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _PartLibrary(_Library):
    """Code that is only ever linked into its callers."""

    def finalize(self) -> None:
        self._finalized = True
        self.code = super()._get_module_for_linking()
        # Numba writes to each function's environment, so that alone goes into memory.
        variables = self._final_module.global_variables
        text = "\n".join(str(each) for each in variables if "NumbaEnv" in each.name)
        self._final_module = llvmlite.binding.parse_assembly(text)
        self._finalize_final_module()

    def _get_module_for_linking(self) -> Any:
        """With all that it calls. Only entry points ask, so no code is copied at every level."""
        whole = self.code.clone()
        for library in reversed(_callees_first(self._linking_libraries, [])):
            is_part = isinstance(library, _PartLibrary)
            code = library.code if is_part else library._get_module_for_linking()
            whole.link_in(code, preserve=True)
        return whole


def _callees_first(libraries: list[Any], found: list[Any]) -> list[Any]:
    """LLVM links a function only if a caller is there already, so the order matters."""
    for library in libraries:
        if library not in found:
            if isinstance(library, _PartLibrary):
                _callees_first(library._linking_libraries, found)
            found.append(library)
    return found


class _PartCompiler(_Compiler):
    def compile_extra(self, function: Any) -> Any:
        _give_library(self.state, _PartLibrary, function)
        return super().compile_extra(function)


def _give_library(state: Any, kind: type[_Library], function: Any) -> None:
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
