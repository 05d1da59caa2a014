"""Replaying a tape, forwards for its values and backwards for their gradient.

Steps are joined into runs, which vectorise. That makes a step for every cell of a panel affordable.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from torchdemand.core.jit.algebra import dot
from torchdemand.core.jit.compiled import (
    cached_separately,
    compiled_in_subprocess,
    no_allocation,
    span,
)
from torchdemand.core.jit.elementary import exp, log
from torchdemand.inference.compiled.tape import operations as op

#: The shortest run that is worth vectorising.
LONG = 12
_LONGEST = 1024  # so that a run's operands stay in the fastest cache


class Runs(NamedTuple):
    """A finished tape. Its inputs are the first slots, and the last are scratch.

    A row is a run: its operation; the first slots of its result and of its two operands; its
    length; whether each operand advances from step to step; and whether each needs a gradient.
    """

    rows: np.ndarray
    sections: np.ndarray  # [section + 1] the row at which each begins
    slots: np.ndarray  # the constants, in their slots
    varying: np.ndarray  # [stretch, 2] the start and end of slots that are read and not constant

    @classmethod
    def of(cls, sections: list[np.ndarray], slots: np.ndarray, varying: np.ndarray) -> "Runs":
        """From each section's steps, `[step, 4]`, and a mask of the slots that are not constant."""
        joined = [_joined(rows, varying) for rows in sections]
        edges = np.flatnonzero(np.diff(varying, prepend=False, append=False)).reshape(-1, 2)
        starts = np.cumsum([0, *map(len, joined)])
        return cls(np.concatenate(joined), starts, np.r_[slots, np.zeros(2 * _LONGEST)], edges)

    def steps(self) -> int:
        return int(self.rows[:, 4].sum())


class Replay(NamedTuple):
    """A tape with one thread's memory: the value in each slot, and the gradient by it."""

    tape: Runs
    slots: np.ndarray
    d_slots: np.ndarray


def _joined(rows: np.ndarray, varying: np.ndarray) -> np.ndarray:
    if not len(rows):
        return np.zeros((0, 9), np.int64)
    change = np.diff(rows, axis=0, append=rows[-1:])
    needs = varying[rows[:, 2:]]
    linked = (change[:, 0] == 0) & (change[:, 1] == 1) & ((change[:, 2:] & ~1) == 0).all(1)
    linked &= (needs == np.roll(needs, -1, 0)).all(1)
    # A run ends where an operand starts or stops advancing, and the next starts right after.
    turns = np.r_[False, False, False, linked[:-1] & (change[1:, 2:] != change[:-1, 2:]).any(1)]
    linked &= ~turns[2:] | (turns[1:-1] & ~turns[:-2])
    first = np.flatnonzero(np.r_[True, ~linked[:-1]])
    length = np.diff(first, append=len(rows))
    advance = change[first, 2:] * (length > 1)[:, None]
    # A step that reads an earlier one of its own run cannot be vectorised with it.
    limit = np.full(len(first), _LONGEST)
    for side in range(2):
        gap = rows[first, 1] - rows[first, 2 + side]
        reads_own = (gap > 0) & (gap < length) & (advance[:, side] == 1)
        limit = np.where(reads_own, np.minimum(limit, gap), limit)

    splits = -(-length // limit)
    run = np.repeat(np.arange(len(first)), splits)
    offset = (np.arange(len(run)) - np.repeat(splits.cumsum() - splits, splits)) * limit[run]
    at = first[run] + offset
    sizes = np.minimum(length[run] - offset, limit[run])
    return np.ascontiguousarray(np.c_[rows[at], sizes, advance[run], needs[at]], np.int64)


@partial(compiled_in_subprocess, allocates=False)  # this evens out the work of two cores
def replay(tape: Runs, section: int, slots: np.ndarray) -> None:
    """Fill a section's slots, once its placeholders and the earlier sections are set."""
    rows, spare = tape.rows, len(slots) - 2 * _LONGEST
    for i in span(tape.sections[section], tape.sections[section + 1]):
        operation, out, a, b, length = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3], rows[i, 4]
        if length < LONG or operation > op.ADD_PRODUCT:
            for t in range(length):
                first, second = slots[np.uint64(a)], slots[np.uint64(b)]
                at = np.uint64(out + t)
                slots[at] = op.result(operation, first, second, slots[at])
                a, b = a + rows[i, 5], b + rows[i, 6]
        elif operation == op.ADD_PRODUCT and rows[i, 5] != rows[i, 6]:
            single, many = (a, b) if rows[i, 6] else (b, a)
            _add_multiple(slots[out : out + length], slots[single], slots[many:])
        else:
            a = _broadcast(slots, a, rows[i, 5], length, spare)
            b = _broadcast(slots, b, rows[i, 6], length, spare + _LONGEST)
            _results(operation, slots[a:], slots[b:], slots[out : out + length])


@no_allocation
def _broadcast(slots: np.ndarray, at: int, advances: int, length: int, spare: int) -> int:
    """The first of an operand's consecutive slots. A single number is copied to `spare` first."""
    if advances:
        return at
    value = slots[at]
    for t in span(spare, spare + length):
        slots[t] = value
    return spare


@no_allocation
def _add_multiple(out: np.ndarray, weight: float, x: np.ndarray) -> None:
    for t in span(0, len(out)):
        out[t] += weight * x[t]


@no_allocation
def _results(operation: int, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """`operations.result`, with the choice outside the loop."""
    cells = span(0, len(out))
    if operation == op.ADD:
        for t in cells:
            out[t] = a[t] + b[t]
    elif operation == op.MUL:
        for t in cells:
            out[t] = a[t] * b[t]
    elif operation == op.ADD_PRODUCT:
        for t in cells:
            out[t] += a[t] * b[t]
    elif operation == op.DIV:
        for t in cells:
            out[t] = a[t] / b[t]
    elif operation == op.EXP:
        for t in cells:
            out[t] = exp(a[t])
    elif operation == op.LOG:
        for t in cells:
            out[t] = log(a[t]) if a[t] > 0 else -np.inf if a[t] == 0 else np.nan
    elif operation == op.SQRT:
        for t in cells:
            out[t] = math.sqrt(a[t])
    else:
        for t in cells:
            x, y = a[t], b[t]
            chosen = (x if y else 0.0) if operation == op.ONLY_IF else (1.0 if x >= y else 0.0)
            larger = y if x < y and operation == op.MAX else x
            out[t] = larger if operation == op.MAX or operation == op.DETACH else chosen


@cached_separately
def replay_backward(tape: Runs, section: int, slots: np.ndarray, grad: np.ndarray) -> None:
    """Carry the gradient by a section's slots back to the slots that they were computed from."""
    rows, spare = tape.rows, len(slots) - 2 * _LONGEST
    for i in range(tape.sections[section + 1] - 1, tape.sections[section] - 1, -1):
        operation, out, length = rows[i, 0], rows[i, 1], rows[i, 4]
        if operation == op.AT_LEAST or operation == op.DETACH:
            continue
        if length < LONG or operation > op.ADD_PRODUCT:
            for t in range(length - 1, -1, -1):
                a, b = (
                    np.uint64(rows[i, 2] + t * rows[i, 5]),
                    np.uint64(rows[i, 3] + t * rows[i, 6]),
                )
                at = np.uint64(out + t)
                if grad[at] != 0:
                    by_a, by_b = op.slopes(operation, slots[a], slots[b], slots[at])
                    grad[a] += grad[at] * by_a
                    grad[b] += grad[at] * by_b
            continue
        weight, is_unary = grad[out : out + length], op.EXP <= operation <= op.SQRT
        for side in range(1 if is_unary or operation == op.ONLY_IF else 2):
            if not rows[i, 7 + side]:
                continue
            own, other = rows[i, 2 + side], rows[i, 3 - side]
            if operation == op.ADD_PRODUCT and not rows[i, 5 + side] and rows[i, 6 - side]:
                grad[own] += dot(weight, slots[other:])
                continue
            mine = _broadcast(slots, own, rows[i, 5 + side] or operation < op.DIV, length, spare)
            other = _broadcast(slots, other, rows[i, 6 - side], length, spare + _LONGEST)
            # An operand that does not advance collects its gradient in spare slots first.
            into = own if rows[i, 5 + side] else spare
            for t in span(spare, spare + length * (into == spare)):
                grad[t] = 0.0
            _add_gradient(
                operation, side, weight, slots[mine:], slots[other:], slots[out:], grad[into:]
            )
            if into == spare:
                total = 0.0
                for t in span(spare, spare + length):
                    total += grad[t]
                grad[own] += total


@no_allocation
def _add_gradient(
    operation: int,
    side: int,
    weight: np.ndarray,
    own: np.ndarray,
    other: np.ndarray,
    value: np.ndarray,
    grad: np.ndarray,
) -> None:
    """Add the gradient by one operand. A zero `weight` adds nothing, even at an infinite slope."""
    cells = span(0, len(weight))
    if operation == op.ADD:
        for t in cells:
            grad[t] += weight[t]
    elif operation == op.MUL or operation == op.ADD_PRODUCT or operation == op.EXP:
        factor = value if operation == op.EXP else other
        for t in cells:
            product = weight[t] * factor[t]
            grad[t] += product if weight[t] else 0.0
    elif operation == op.MAX:
        for t in cells:
            is_chosen = other[t] < own[t] or (side == 0 and other[t] == own[t])
            grad[t] += weight[t] if is_chosen else 0.0
    elif operation == op.ONLY_IF:
        for t in cells:
            grad[t] += weight[t] if other[t] else 0.0
    else:
        divisor = (
            value if operation == op.SQRT else other if operation == op.DIV and not side else own
        )
        constant = 0.5 if operation == op.SQRT else 1.0
        for t in cells:
            above = -value[t]
            quotient = weight[t] * (above if side else constant) / divisor[t]
            grad[t] += quotient if weight[t] else 0.0


@no_allocation
def clear(tape: Runs, grad: np.ndarray) -> None:
    """Set the gradient to zero in every slot that is not constant."""
    for stretch in range(len(tape.varying)):
        for i in span(tape.varying[stretch, 0], tape.varying[stretch, 1]):
            grad[i] = 0.0
