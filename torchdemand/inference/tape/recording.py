"""Recording a tape.

A traced tensor holds the slots of its elements in place of their values. Operations that only move
elements run on the slots as they are, arithmetic adds steps, and anything else, such as reading a
value, is `Untraceable`. A step that was taken before is not taken again, and one that no result
needs is dropped.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.inference.tape.rules import LOOKS, MOVES, RULES, Untraceable
from torchdemand.inference.tape.runs import LONG, Runs
from torchdemand.inference.tape.steps import ADD, ADD_PRODUCT, MUL, ONLY_IF, Steps

_MOST_SLOTS = 8_000_000  # beyond that the tape leaves the caches, and torch is as fast


class Tape:
    """Records what is computed from `inputs`, a traced vector.

    A `vectorised` tape suits steps on whole panels, and takes longer to compile.
    """

    def __init__(self, count: int, *, vectorised: bool = False) -> None:
        self.vectorised, self._size = vectorised, 0
        self._constants = np.full(1024, np.nan)  # and NaN in every other slot
        self._parts: list[list[np.ndarray]] = [[]]
        self._read: list[np.ndarray] = []
        self._known: dict[Any, np.ndarray] = {}
        self.inputs = self.traced(self._new((count,)))
        self.slots(self.inputs)

    def later(self, *shape: int) -> Tensor:
        """Begin the next part, with further inputs, which are set after the earlier parts ran."""
        self._parts.append([])
        return self.outside(*shape)

    def outside(self, *shape: int) -> Tensor:
        """Slots that compiled code fills."""
        return self.traced(self.slots(self.traced(self._new(shape))))

    def slots(self, value: Any) -> np.ndarray:
        """Where a result's elements will be, or where a constant has been put."""
        self._read.append(found := self._places(value))
        return np.array(found, np.uint64, order="C")

    def finished(self) -> Steps | Runs:
        needed, constants = np.zeros(self._size, dtype=bool), self._constants[: self._size]
        for places in self._read:
            needed[places] = True
        parts: list[np.ndarray] = []
        for batches in reversed(self._parts):
            kept = []
            for rows in reversed(batches):
                kept.append(rows[needed[rows[:, 1]]])
                needed[kept[-1][:, 2:]] = True
            parts.insert(0, np.concatenate([np.zeros((0, 4), np.int64), *reversed(kept)]))
        if self.vectorised:
            return Runs.of(parts, constants, needed & np.isnan(constants))
        starts = np.cumsum([0, *map(len, parts)])
        return Steps(np.concatenate(parts).astype(np.uint64), starts, constants.copy())

    def traced(self, slots: np.ndarray | Tensor) -> Tensor:
        if not isinstance(slots, Tensor):
            slots = torch.from_numpy(np.array(slots, float))
        traced = slots.as_subclass(_Traced)
        traced.tape = self
        return traced

    def is_long(self, *operands: Any) -> bool:
        """Whether a step on these will be vectorised."""
        shape = np.broadcast_shapes(*(_shape(each) for each in operands))
        return self.vectorised and max(shape, default=1) >= LONG

    def step(self, operation: int, first: Any, second: Any = None) -> Tensor:
        """One step for each element of the broadcast operands."""
        inner, a, b = self._operands(first, first if second is None else second)

        def record() -> np.ndarray:
            out, (x, y) = self._new(shape, inner), (a, b) if is_alike else np.broadcast_arrays(a, b)
            simple = self._simplified(operation, x, y, inner)
            self._add(operation, out, x, y, inner, simple < 0)
            return np.where(simple < 0, out, simple)

        is_alike = a.shape == b.shape
        shape = a.shape if is_alike else np.broadcast_shapes(a.shape, b.shape)
        return self.traced(self._once((operation, *_key(a), *_key(b)), record))

    def sum_of_products(self, first: Any, second: Any) -> Tensor:
        """Over the leading axis, which both have in full. Its terms take no slots."""
        terms = [self._operands(x, y) for x, y in zip(first.unbind(), second.unbind(), strict=True)]

        def record() -> np.ndarray:
            inner, a, b = terms[0]
            out = self._new(np.broadcast_shapes(a.shape, b.shape), inner)
            for index, (_, a, b) in enumerate(terms):
                self._add(ADD_PRODUCT if index else MUL, out, a, b, inner, True)
            return out

        return self.traced(self._once(tuple((*_key(a), *_key(b)) for _, a, b in terms), record))

    def move(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Apply a function that only moves elements."""

        def plain(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return type(value)(map(plain, value))
            moved = isinstance(value, Tensor) and value.is_floating_point()
            return torch.from_numpy(np.array(self._places(value), float)) if moved else value

        result = function(*plain(args), **kwargs)
        return self.traced(result) if isinstance(result, Tensor) else (*map(self.traced, result),)

    def _operands(self, first: Any, second: Any) -> tuple[int, np.ndarray, np.ndarray]:
        """The axis along which to run, counted from the end, and both operands' slots.

        That is the longest along which no traced operand skips slots.
        """
        if not self.vectorised:
            return -1, self._places(first), self._places(second)
        shape = np.broadcast_shapes(_shape(first), _shape(second))
        traced = [self._places(each) for each in (first, second) if isinstance(each, _Traced)]
        axes = sorted(range(-len(shape), 0), key=lambda axis: (shape[axis], axis), reverse=True)
        smooth = (axis for axis in axes if all(_is_smooth(places, axis) for places in traced))
        inner = next(smooth, -1)
        return inner, self._places(first, inner), self._places(second, inner)

    def _places(self, value: Any, inner: int = -1) -> np.ndarray:
        if isinstance(value, _Traced):
            return value.as_subclass(Tensor).numpy().astype(np.int64)
        numbers = np.asarray(value.detach() if isinstance(value, Tensor) else value, float)
        if np.isnan(numbers).any():
            raise Untraceable("a constant that is not a number")

        def record() -> np.ndarray:
            places = self._new(numbers.shape, inner)
            self._constants[places] = numbers
            return places

        return self._once((inner if numbers.ndim > 1 else -1, *_key(numbers)), record)

    def _once(self, key: Any, record: Callable[[], np.ndarray]) -> np.ndarray:
        if key not in self._known:
            self._known[key] = record()
        return self._known[key]

    def _new(self, shape: tuple[int, ...], inner: int = -1) -> np.ndarray:
        """Fresh slots, which are consecutive along the `inner` axis."""
        start, self._size = self._size, self._size + math.prod(shape)
        if self._size > _MOST_SLOTS:
            raise Untraceable(f"more than {_MOST_SLOTS:,} numbers")
        if self._size > len(self._constants):
            self._constants = np.r_[self._constants, np.full(self._size, np.nan)]
        places = np.arange(start, self._size)
        if inner == -1 or len(shape) < -inner:
            return places.reshape(shape)
        others = np.delete(shape, inner)
        return np.moveaxis(places.reshape(*others, shape[inner]), -1, inner)

    def _add(
        self, operation: int, out: np.ndarray, a: np.ndarray, b: np.ndarray, inner: int, taken: Any
    ) -> None:
        steps = np.empty((*(out.shape or [1]), 5), np.int64)
        for column, values in enumerate((operation, out, a, b, taken)):
            steps[..., column] = values
        rows = (steps if inner == -1 else np.moveaxis(steps, inner - 1, -2)).reshape(-1, 5)
        self._parts[-1].append(rows[rows[:, 4] > 0, :4])

    def _simplified(self, operation: int, a: np.ndarray, b: np.ndarray, inner: int) -> np.ndarray:
        """The slot of each result that a constant 0 or 1 decides, and otherwise -1."""
        x, y, found = self._constants[a], self._constants[b], np.full(a.shape, -1)
        if operation == ADD:
            found = np.where(x == 0, b, np.where(y == 0, a, found))
        elif operation == MUL:
            found = np.where((x == 0) | (y == 1), a, np.where((y == 0) | (x == 1), b, found))
        elif operation == ONLY_IF:
            found = np.where((y == 0), b, np.where(np.isnan(y) & (x != 0), found, a))
        if not (self.vectorised and a.ndim and a.shape[inner] >= LONG):
            return found
        # Scattered savings would only break up the runs.
        breaks = np.diff(found >= 0, axis=inner).sum(inner, keepdims=True)
        return np.where(breaks * 2 * LONG <= a.shape[inner], found, -1)


def _shape(value: Any) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))


def _key(array: np.ndarray) -> tuple[Any, ...]:
    return array.shape, array.tobytes()


def _is_smooth(places: np.ndarray, axis: int) -> bool:
    if places.ndim < -axis or not places.size:
        return True
    line = np.moveaxis(places, axis, -1)[(-1,) * (places.ndim - 1)]
    return bool(2 * (np.diff(line) & ~1 != 0).sum() <= len(line) - 1)


class _Traced(Tensor):
    tape: Tape

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        if func is Tensor.where:  # which takes the condition second
            args = args[1], args[0], *args[2:]
        flat = [x for each in args for x in (each if isinstance(each, list | tuple) else [each])]
        tape = next((x.tape for x in flat if isinstance(x, _Traced)), None)
        if tape is not None and name in LOOKS:
            plain = (x.as_subclass(Tensor) if isinstance(x, _Traced) else x for x in args)
            return func(*plain, **(kwargs or {}))
        if tape is not None and name in MOVES:
            return tape.move(func, args, kwargs or {})
        rule = RULES.get(name.strip("_"))
        if tape is None or rule is None or name.endswith("_") != ("__" in name):
            raise Untraceable(name)
        return rule(tape, *args, **(kwargs or {}))
