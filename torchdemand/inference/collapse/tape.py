"""Small torch computations, recorded once as scalar steps that compiled code can replay.

A model's priors, constraints and adstock weights are a few hundred numbers, but as torch operations
they cost more than the whole likelihood, and hold Python's lock. A traced tensor holds the slots of
its elements in place of their values. Operations that only move elements run on the slots as they
are, arithmetic adds steps, and anything else, such as reading a value, is `Untraceable`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.jit.compiled import compiled
from torchdemand.inference.collapse.tails import log_ndtr, log_phi

_ADD, _MUL, _DIV, _POW, _MAX, _AT_LEAST, _ONLY_IF, _EXP, _LOG, _SIGMOID, _SOFTPLUS = range(11)
_LOG_NDTR = 11
_MOVES = {
    *("__getitem__", "split", "unbind", "select", "narrow", "index_select", "cat", "stack"),
    *("reshape", "view", "flatten", "unflatten", "squeeze", "unsqueeze", "expand", "expand_as"),
    *("broadcast_tensors", "movedim", "transpose", "permute", "mT", "contiguous", "clone"),
}
_LOOKS = {"shape", "dtype", "device", "ndim", "is_cpu", "dim", "size", "numel", "__len__"}
_LOOKS |= {"is_floating_point", "new_zeros", "new_ones", "new_full", "zeros_like", "ones_like"}


class Untraceable(Exception):
    """The computation has an operation that a tape cannot replay."""


class Steps(NamedTuple):
    """A finished tape. Its inputs are the first slots."""

    rows: np.ndarray  # [step, 4]: the operation, and the slots of its result and two operands
    slots: np.ndarray  # the constants, in their slots


class Tape:
    """Records what is computed from `inputs`, a traced vector."""

    def __init__(self, count: int) -> None:
        self._rows, self._slots = [np.zeros((0, 4))], list[np.ndarray]()
        self._size = 0
        self.inputs = self._traced(self._new(np.zeros(count)))

    def finished(self) -> Steps:
        return Steps(np.concatenate(self._rows).astype(np.uint64), np.concatenate(self._slots))

    def later(self, *shape: int) -> tuple[int, Tensor]:
        """The number of steps so far, and further inputs, which are set after those have run."""
        return sum(map(len, self._rows)), self._traced(self._new(np.zeros(shape)))

    def slots(self, value: Any) -> np.ndarray:
        """Where a traced tensor's elements are, or where a constant has been put."""
        if isinstance(value, _Traced):
            return value.as_subclass(Tensor).numpy().astype(np.uint64)
        return self._new(np.asarray(value.detach() if isinstance(value, Tensor) else value, float))

    def _new(self, values: np.ndarray) -> np.ndarray:
        self._slots.append(values.ravel())
        self._size += values.size
        return np.arange(self._size - values.size, self._size, dtype=np.uint64).reshape(
            values.shape
        )

    def _traced(self, slots: np.ndarray | Tensor) -> Tensor:
        if not isinstance(slots, Tensor):
            slots = torch.from_numpy(slots.astype(float))
        traced = slots.as_subclass(_Traced)
        traced.tape = self
        return traced

    def _step(self, operation: int, first: Any, second: Any = None) -> Tensor:
        a = self.slots(first)
        a, b = np.broadcast_arrays(a, a if second is None else self.slots(second))
        out = self._new(np.zeros(a.shape))
        self._rows.append(np.stack([np.full(a.shape, operation), out, a, b], -1).reshape(-1, 4))
        return self._traced(out)

    def _move(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        def plain(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return type(value)(map(plain, value))
            moved = isinstance(value, Tensor) and value.is_floating_point()
            return torch.from_numpy(self.slots(value).astype(float)) if moved else value

        result = function(*plain(args), **kwargs)
        return self._traced(result) if isinstance(result, Tensor) else (*map(self._traced, result),)


class _Traced(Tensor):
    tape: Tape

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        if func is Tensor.where:  # which takes the condition second
            args = args[1], args[0], *args[2:]
        flat = [x for each in args for x in (each if isinstance(each, list | tuple) else [each])]
        tape = next((x.tape for x in flat if isinstance(x, _Traced)), None)
        if tape is not None and name in _LOOKS:
            return func(args[0].as_subclass(Tensor), *args[1:], **(kwargs or {}))
        if tape is not None and name in _MOVES:
            return tape._move(func, args, kwargs or {})
        if tape is None or name.strip("_") not in _RULES or name.endswith("_") != ("__" in name):
            raise Untraceable(name)
        return _RULES[name.strip("_")](tape._step, *args, **(kwargs or {}))


def _fold(operation: int, step: Any, x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    dims = range(x.dim()) if dim in (None, (), []) else np.atleast_1d(dim).tolist()
    for axis in sorted((each % x.dim() for each in dims), reverse=True):
        while (length := x.shape[axis]) > 1:
            one, other, odd = x.split([length // 2, length // 2, length % 2], axis)
            x = torch.cat([step(operation, one, other), odd], axis)
        if not length:
            raise Untraceable("an empty reduction")
        x = x if keepdim else x.squeeze(axis)
    return x


def _where(step: Any, condition: Tensor, a: Any, b: Any) -> Tensor:
    return step(_ONLY_IF, a, condition) + step(_ONLY_IF, b, 1 - step(_ADD, condition, 0))


_RULES: dict[str, Callable[..., Tensor]] = {
    "add": lambda step, a, b: step(_ADD, a, b),
    "sub": lambda step, a, b: step(_ADD, a, step(_MUL, b, -1)),
    "rsub": lambda step, a, b: -a + b,
    "neg": lambda step, a: a * -1,
    "mul": lambda step, a, b: step(_MUL, a, b),
    "addcmul": lambda step, a, b, c: a + b * c,
    "div": lambda step, a, b: step(_DIV, a, b),
    "rdiv": lambda step, a, b: step(_DIV, b, a),
    "reciprocal": lambda step, a: 1 / a,
    "pow": lambda step, a, b: step(_POW, a, b),
    "rpow": lambda step, a, b: step(_POW, b, a),
    "square": lambda step, a: a * a,
    "sqrt": lambda step, a: a**0.5,
    "rsqrt": lambda step, a: a**-0.5,
    "exp": lambda step, a: step(_EXP, a),
    "log": lambda step, a: step(_LOG, a),
    "log1p": lambda step, a: (1 + a).log(),
    "sigmoid": lambda step, a: step(_SIGMOID, a),
    "softplus": lambda step, a: step(_SOFTPLUS, a),
    "special_log_ndtr": lambda step, a: step(_LOG_NDTR, a),
    "log_sigmoid": lambda step, a: -step(_SOFTPLUS, -a),
    "clamp_min": lambda step, a, b: step(_MAX, a, b),
    "abs": lambda step, a: step(_MAX, a, -a),
    "ge": lambda step, a, b: step(_AT_LEAST, a, b),
    "xlogy": lambda step, a, b: step(_ONLY_IF, step(_MUL, a, step(_LOG, b)), a),
    "where": _where,
    "sum": functools.partial(_fold, _ADD),
    "amax": functools.partial(_fold, _MAX),
}


@compiled
def replay(rows: np.ndarray, slots: np.ndarray) -> None:
    """Fill `slots`, whose inputs and constants are set."""
    for i in range(len(rows)):
        operation, a, b = rows[i, 0], slots[rows[i, 2]], slots[rows[i, 3]]
        if operation == _ADD:
            value = a + b
        elif operation == _MUL:
            value = a * b
        elif operation == _DIV:
            value = a / b
        elif operation == _POW:
            value = a**b
        elif operation == _MAX:
            value = b if a < b else a
        elif operation == _AT_LEAST:
            value = 1.0 if a >= b else 0.0
        elif operation == _ONLY_IF:
            value = a if b else 0.0
        elif operation == _EXP:
            value = math.exp(a)
        elif operation == _LOG:
            value = math.log(a)
        elif operation == _LOG_NDTR:
            value = log_ndtr(a)
        elif operation == _SIGMOID:
            value = 1 / (1 + math.exp(-a))
        else:
            value = max(a, 0.0) + math.log1p(math.exp(-abs(a)))
        slots[rows[i, 1]] = value


@compiled
def replay_backward(rows: np.ndarray, slots: np.ndarray, grad: np.ndarray) -> None:
    """Carry the gradient by some slots back to those that they were computed from."""
    for i in range(len(rows) - 1, -1, -1):
        operation, a, b = rows[i, 0], slots[rows[i, 2]], slots[rows[i, 3]]
        value = slots[rows[i, 1]]
        weight = grad[rows[i, 1]]
        by_a = 0.0
        by_b = 0.0
        if weight == 0:  # an unused step may be infinite
            continue
        if operation == _ADD:
            by_a, by_b = 1.0, 1.0
        elif operation == _MUL:
            by_a, by_b = b, a
        elif operation == _DIV:
            by_a, by_b = 1 / b, -value / b
        elif operation == _POW:
            by_a = b * a ** (b - 1) if b else 0.0
            by_b = value * math.log(a) if a > 0 else 0.0
        elif operation == _MAX:
            by_a, by_b = (0.0, 1.0) if a < b else (1.0, 0.0)
        elif operation == _ONLY_IF:
            by_a = 1.0 if b else 0.0
        elif operation == _EXP:
            by_a = value
        elif operation == _LOG:
            by_a = 1 / a
        elif operation == _LOG_NDTR:
            by_a = math.exp(log_phi(a) - value)
        elif operation == _SIGMOID:
            by_a = value * (1 - value)
        elif operation == _SOFTPLUS:
            by_a = 1 / (1 + math.exp(-a))
        grad[rows[i, 2]] += weight * by_a
        grad[rows[i, 3]] += weight * by_b
