"""Large functions that are compiled and cached on their own, for all entry points to share.

Callers reach a piece through a pointer, so they can be compiled before it. Numba compiles on one
core, mostly in Python. So the largest pieces go to a forked process meanwhile, which leaves them in
the cache on disk. Whatever is not there by then is compiled after its caller.
"""

import ctypes
import functools
import hashlib
import multiprocessing
import os
import sys
import types
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import llvmlite.binding
import numba
from numba.core import caching, cgutils
from numba.core.typing import templates
from numba.extending import lower_builtin

from torchdemand.core.threads import usable_cores

_PATIENCE = 120  # seconds. A forked process hangs if another thread held a lock that it needs.
_RESULTS = {None: numba.types.none, float: numba.types.float64}

Function = Callable[..., Any]


class Recipe(NamedTuple):
    dispatcher: Callable[[Function], Any]
    forked: bool


recipes: dict[Function, Recipe] = {}
_pieces: dict[str, "_Piece"] = {}


def register(name: Function, choose: Callable[..., Function]) -> None:
    """In compiled code, let `name` be the piece that `choose` gives for its arguments' types."""

    class Typing(templates.AbstractTemplate):
        key = name

        def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
            piece = _piece(choose(*arguments), tuple(map(numba.types.unliteral, arguments)))
            if recipes[piece.function].forked:
                piece.begin()
            return piece.signature

    templates.infer_global(name, numba.types.Function(Typing))

    @lower_builtin(name, numba.types.VarArg(numba.types.Any))
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _piece(choose(*signature.args), signature.args).call(context, builder, values)


def load_for(result: Any) -> None:
    """Load the pieces that new code calls, now and whenever it comes back from the cache."""
    names = [variable.name for variable in result.library._final_module.global_variables]
    called = [_pieces[name] for name in names if name in _pieces]
    for piece in sorted(called, key=lambda piece: piece.process is not None):  # wait last
        piece.load()
        result.reload_init.append(functools.partial(_load, piece.function, piece.signature.args))


def _load(function: Function, arguments: tuple[Any, ...]) -> None:
    _piece(function, arguments).load()


def _piece(function: Function, arguments: tuple[Any, ...]) -> "_Piece":
    identity = f"{function.__module__}.{function.__qualname__}{arguments}"
    name = f"{function.__name__}_{hashlib.sha256(identity.encode()).hexdigest()[:12]}"
    if name not in _pieces:
        _pieces[name] = _Piece(name, function, arguments)
    return _pieces[name]


class _Piece:
    """One function for one set of argument types."""

    def __init__(self, name: str, function: Function, arguments: tuple[Any, ...]) -> None:
        self.name, self.function = name, function
        self.signature = _RESULTS[function.__annotations__["return"]](*arguments)
        # Under its own name it has its own files, so two processes never write to one index.
        twin = types.FunctionType(function.__code__, function.__globals__)
        twin.__qualname__ = name
        self.dispatcher = recipes[function].dispatcher(twin)
        self.process: Any = None
        self.pointer = ctypes.c_void_p()
        llvmlite.binding.add_symbol(name, ctypes.addressof(self.pointer))

    def begin(self) -> None:
        """Start to compile in another process, if that can help."""
        if self.pointer or self.process or isinstance(self.dispatcher._cache, caching.NullCache):
            return
        if sys.platform != "linux" or usable_cores() < 2:  # elsewhere, a fork is not safe
            return
        process = multiprocessing.get_context("fork").Process(target=self._alone, daemon=True)
        # A pool's worker may have no children, and the system may refuse one.
        with suppress(AssertionError, OSError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of other threads, none of whose work the child needs
            process.start()
            self.process = process

    def _alone(self) -> None:
        """A failure is silent here, since `load` will meet it again."""
        try:
            self.dispatcher.compile(self.signature)
        finally:
            os._exit(0)

    def load(self) -> None:
        if self.pointer:
            return
        process, self.process = self.process, None
        if process in multiprocessing.active_children():
            process.join(_PATIENCE)
            process.kill()
        self.dispatcher.compile(self.signature)
        result = self.dispatcher.overloads[self.signature.args]
        self.pointer.value = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)

    def call(self, context: Any, builder: Any, values: Any) -> Any:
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
