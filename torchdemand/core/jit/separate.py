"""Large functions that are compiled and cached separately, so that all their callers share them.

A caller reaches such a function through a pointer, so the caller can be compiled first. Numba
compiles on one core, so meanwhile a forked process compiles the largest functions into the cache on
disk. A function that is still missing from the cache is compiled after its caller.
"""

import ctypes
import functools
import hashlib
import types
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import lower_builtin

from torchdemand.core.jit import forking
from torchdemand.core.jit.cache import DiskCache, full_type_name

_RETURN_TYPES = {None: numba.types.none, float: numba.types.float64}

Function = Callable[..., Any]

_make_dispatcher: dict[Function, Callable[[Function], Any]] = {}
_specializations: dict[str, "_Specialization"] = {}


def register(function: Function, make_dispatcher: Function, in_subprocess: bool) -> None:
    """Let compiled code call `function`, which gets a dispatcher for each set of argument types."""
    _make_dispatcher[function] = make_dispatcher

    class Typing(templates.AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
            callee = _specialize(function, tuple(map(numba.types.unliteral, arguments)))
            if in_subprocess:
                callee.start_compiling()
            return callee.signature

    templates.infer_global(function, numba.types.Function(Typing))

    @lower_builtin(function, numba.types.VarArg(numba.types.Any))
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _specialize(function, signature.args).emit_call(context, builder, values)


def load_callees(result: Any) -> None:
    """Load the functions that newly compiled code calls, now and whenever it is read from disk."""
    names = [variable.name for variable in result.library._final_module.global_variables]
    callees = [_specializations[name] for name in names if name in _specializations]
    for callee in sorted(callees, key=lambda each: each.child is not None):  # wait for forks last
        callee.load()
        result.reload_init.append(functools.partial(_load, callee.function, callee.signature.args))


def _load(function: Function, arguments: tuple[Any, ...]) -> None:
    _specialize(function, arguments).load()


def _specialize(function: Function, arguments: tuple[Any, ...]) -> "_Specialization":
    identity = repr([function.__module__, function.__qualname__, *map(full_type_name, arguments)])
    name = f"{function.__name__}_{hashlib.sha256(identity.encode()).hexdigest()[:12]}"
    if name not in _specializations:
        _specializations[name] = _Specialization(name, function, arguments)
    return _specializations[name]


class _Specialization:
    """One function for one set of argument types, and the pointer to its machine code."""

    def __init__(self, name: str, function: Function, arguments: tuple[Any, ...]) -> None:
        self.name, self.function = name, function
        self.signature = _RETURN_TYPES[function.__annotations__["return"]](*arguments)
        renamed = types.FunctionType(function.__code__, function.__globals__)
        renamed.__qualname__ = name
        self.dispatcher = _make_dispatcher[function](renamed)
        self.child: int | None = None
        self.pointer = ctypes.c_void_p()
        llvmlite.binding.add_symbol(name, ctypes.addressof(self.pointer))

    def start_compiling(self) -> None:
        """Compile in a forked process, unless the code is on disk or there is no cache."""
        cache = self.dispatcher._cache
        if self.pointer or self.child or not isinstance(cache, DiskCache):
            return
        if cache.read(self.signature, self.dispatcher.targetctx.codegen()) is None:
            self.child = forking.start(lambda: self.dispatcher.compile(self.signature))

    def load(self) -> None:
        """Set the pointer, from the cache or else by compiling here."""
        if self.pointer:
            return
        if self.child:
            forking.wait(self.child)
            self.child = None
        self.dispatcher.compile(self.signature)
        result = self.dispatcher.overloads[self.signature.args]
        self.pointer.value = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)

    def emit_call(self, context: Any, builder: Any, values: Any) -> Any:
        """Add to the caller's LLVM code a call through the pointer."""
        convention, signature = context.call_conv, self.signature
        kind = convention.get_function_type(signature.return_type, signature.args)
        variable = builder.module.globals.get(self.name)
        if variable is None:
            variable = cgutils.add_global_variable(builder.module, kind.as_pointer(), self.name)
        address = builder.load(variable)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
            convention.return_user_exc(builder, RuntimeError, (f"{self.name} is not loaded.",))
        status, value = convention.call_function(
            builder, address, signature.return_type, signature.args, values
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value
