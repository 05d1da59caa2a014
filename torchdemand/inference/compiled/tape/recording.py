"""Recording a tape.

A traced tensor holds the slots of its elements in place of their values. An operation that only
rearranges elements runs on the slots as they are, arithmetic adds steps, and anything else, such as
reading a value, is `Untraceable`. A repeated step is recorded once, and a step that no result needs
is dropped.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.inference.compiled.tape.interpreter import LONG, Runs
from torchdemand.inference.compiled.tape.operations import ADD, ADD_PRODUCT, MUL, ONLY_IF
from torchdemand.inference.compiled.tape.rules import METADATA, REARRANGING, RULES, Untraceable

_MOST_SLOTS = 8_000_000  # beyond that the tape leaves the caches, and torch is as fast
_READS = {"bool", "float", "int", "index", "item", "tolist", "numpy", "array"}
_IGNORED_OPTIONS = {"inplace", "_stacklevel"}
_NUMPY_SPELLINGS = {"axis": "dim", "keepdims": "keepdim"}


class Tape:
    """Records what is computed from `inputs`, a traced vector."""

    def __init__(self, count: int) -> None:
        self._size = 0
        self._constants = np.full(1024, np.nan)  # and NaN in every other slot
        self._sections: list[list[np.ndarray]] = [[]]
        self._read: list[np.ndarray] = []
        self._known: dict[Any, np.ndarray] = {}
        self.inputs = self.traced(self._new((count,)))
        self.slots(self.inputs)

    def begin_section(self) -> None:
        self._sections.append([])

    def placeholder(self, *shape: int) -> Tensor:
        """A traced tensor that other compiled code fills, before its section is replayed."""
        return self.traced(self.slots(self.traced(self._new(shape))))

    def slots(self, value: Any) -> np.ndarray:
        """The slots of a result or of a constant. The steps that lead to them are kept."""
        self._read.append(found := self._places(value))
        return np.array(found, np.uint64, order="C")

    def finished(self) -> Runs:
        """The steps that something in `slots` depends on, ready to replay."""
        needed, constants = np.zeros(self._size, dtype=bool), self._constants[: self._size]
        for places in self._read:
            needed[places] = True
        sections: list[np.ndarray] = []
        for batches in reversed(self._sections):
            kept = []
            for rows in reversed(batches):
                kept.append(rows[needed[rows[:, 1]]])
                needed[kept[-1][:, 2:]] = True
            sections.insert(0, np.concatenate([np.zeros((0, 4), np.int64), *reversed(kept)]))
        return Runs.of(sections, constants, needed & np.isnan(constants))

    def traced(self, slots: np.ndarray | Tensor) -> Tensor:
        if not isinstance(slots, Tensor):
            slots = torch.from_numpy(np.array(slots, float))
        traced = slots.as_subclass(_Traced)
        traced.tape = self
        return traced

    def as_traced(self, value: Any) -> Tensor:
        """A traced tensor as it is, or a constant in slots of its own."""
        return value if isinstance(value, _Traced) else self.traced(self._places(value))

    def is_long(self, *operands: Any) -> bool:
        """Whether a step on these will be vectorised."""
        shape = np.broadcast_shapes(*(_shape(each) for each in operands))
        return max(shape, default=1) >= LONG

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
        """Σ first × second over their common leading axis, with no slots for the products."""
        terms = [self._operands(x, y) for x, y in zip(first.unbind(), second.unbind(), strict=True)]

        def record() -> np.ndarray:
            inner, a, b = terms[0]
            out = self._new(np.broadcast_shapes(a.shape, b.shape), inner)
            for index, (_, a, b) in enumerate(terms):
                self._add(ADD_PRODUCT if index else MUL, out, a, b, inner, True)
            return out

        return self.traced(self._once(tuple((*_key(a), *_key(b)) for _, a, b in terms), record))

    def move(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Apply a function that only rearranges elements."""

        def plain(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return type(value)(map(plain, value))
            is_numbers = isinstance(value, Tensor) and value.is_floating_point()
            return _plain(self.as_traced(value)) if is_numbers else value

        result = function(*plain(args), **kwargs)
        return self.traced(result) if isinstance(result, Tensor) else (*map(self.traced, result),)

    def _operands(self, first: Any, second: Any) -> tuple[int, np.ndarray, np.ndarray]:
        """The axis along which steps will be joined into runs, and both operands' slots.

        It is the longest axis along which no traced operand skips slots, counted from the end.
        """
        shape = np.broadcast_shapes(_shape(first), _shape(second))
        traced = [self._places(each) for each in (first, second) if isinstance(each, _Traced)]
        axes = sorted(range(-len(shape), 0), key=lambda axis: (shape[axis], axis), reverse=True)
        consecutive = (
            axis for axis in axes if all(_is_consecutive(places, axis) for places in traced)
        )
        inner = next(consecutive, -1)
        return inner, self._places(first, inner), self._places(second, inner)

    def _places(self, value: Any, inner: int = -1) -> np.ndarray:
        if isinstance(value, _Traced):
            return value.as_subclass(Tensor).numpy().astype(np.int64)
        numbers = np.asarray(value.detach() if isinstance(value, Tensor) else value, float)
        if np.isnan(numbers).any():
            raise Untraceable("a constant that is NaN")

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
            raise Untraceable(f"a computation of more than {_MOST_SLOTS:,} numbers")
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
        self._sections[-1].append(rows[rows[:, 4] > 0, :4])

    def _simplified(self, operation: int, a: np.ndarray, b: np.ndarray, inner: int) -> np.ndarray:
        """The slot of each result that a constant 0 or 1 decides, and otherwise -1."""
        x, y, found = self._constants[a], self._constants[b], np.full(a.shape, -1)
        if operation == ADD:
            found = np.where(x == 0, b, np.where(y == 0, a, found))
        elif operation == MUL:
            found = np.where((x == 0) | (y == 1), a, np.where((y == 0) | (x == 1), b, found))
        elif operation == ONLY_IF:
            found = np.where((y == 0), b, np.where(np.isnan(y) & (x != 0), found, a))
        if not (a.ndim and a.shape[inner] >= LONG):
            return found
        # Leaving out scattered steps would only break up the runs.
        breaks = np.diff(found >= 0, axis=inner).sum(inner, keepdims=True)
        return np.where(breaks * 2 * LONG <= a.shape[inner], found, -1)


def _shape(value: Any) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))


def _key(array: np.ndarray) -> tuple[Any, ...]:
    return array.shape, array.tobytes()


def _is_consecutive(places: np.ndarray, axis: int) -> bool:
    if places.ndim < -axis or not places.size:
        return True
    line = np.moveaxis(places, axis, -1)[(-1,) * (places.ndim - 1)]
    return bool(2 * (np.diff(line) & ~1 != 0).sum() <= len(line) - 1)


class _Traced(Tensor):
    tape: Tape

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        kwargs = kwargs or {}
        if func is Tensor.where:  # which takes the condition second
            args = args[1], args[0], *args[2:]
        groups = (x if isinstance(x, list | tuple) else [x] for x in (*args, *kwargs.values()))
        tape = next((x.tape for group in groups for x in group if isinstance(x, _Traced)), None)
        if tape is None:
            raise Untraceable(name)
        if name in METADATA:
            return func(*(_plain(x) if isinstance(x, _Traced) else x for x in args), **kwargs)
        if name in REARRANGING:
            return tape.move(func, args, kwargs)
        if name != "__setitem__" and (not name.endswith("_") or name.endswith("__")):
            return _by_rule(tape, name, args, kwargs)
        if not isinstance(args[0], _Traced):
            raise Untraceable(f"{name}, which changes a constant tensor in place")
        # Writing the new slots over the old ones reaches every view, as in torch.
        if name == "__setitem__":
            return func(_plain(args[0]), args[1], _plain(tape.as_traced(args[2])))
        _plain(args[0]).copy_(_plain(_by_rule(tape, name, args, kwargs)))
        return args[0]


def _plain(traced: Tensor) -> Tensor:
    return traced.as_subclass(Tensor)


def _by_rule(tape: Tape, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    name = name.strip("_").removeprefix("special_").removeprefix("linalg_")
    if name in _READS:
        raise Untraceable(f"reading a value into Python, by {name}")
    if name not in RULES:
        raise Untraceable(name)
    given = {k: x for k, x in kwargs.items() if x is not None and k not in _IGNORED_OPTIONS}
    try:
        return RULES[name](tape, *args, **{_NUMPY_SPELLINGS.get(k, k): x for k, x in given.items()})
    except TypeError as error:
        raise Untraceable(f"{name} with these arguments") from error
