"""A tape's operations on single numbers, and their derivatives."""

import math
from typing import NamedTuple

import numpy as np

from torchdemand.core.jit.compiled import cached_separately, inlined, no_allocation, span
from torchdemand.core.jit.tails import inverse_log_ndtr, log_ndtr, log_phi

ADD, MUL, DIV, MAX, AT_LEAST, ONLY_IF, EXP, LOG, SQRT, DETACH = range(10)
#: The first adds a product to its result, in place. The others are never vectorised.
ADD_PRODUCT, POW, SIGMOID, SOFTPLUS, LOG_NDTR, NDTRI, LGAMMA, SIN, ATAN = range(10, 19)


class Steps(NamedTuple):
    """A finished tape. Its inputs are the first slots."""

    rows: np.ndarray  # [step, 4]: the operation, and the slots of its result and two operands
    parts: np.ndarray  # [part + 1] the row at which each part begins
    slots: np.ndarray  # the constants, in their slots


@inlined
def result(operation: int, a: float, b: float, before: float) -> float:
    if operation == ADD:
        return a + b
    if operation == MUL:
        return a * b
    if operation == DIV:
        return a / b
    if operation == MAX:
        return b if a < b else a
    if operation == AT_LEAST:
        return 1.0 if a >= b else 0.0
    if operation == ONLY_IF:
        return a if b else 0.0
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == SQRT:
        return math.sqrt(a)
    if operation == ADD_PRODUCT:
        return before + a * b
    if operation == POW:
        return a**b
    if operation == SIGMOID:
        return 1 / (1 + math.exp(-a))
    if operation == SOFTPLUS:
        return (a if a > 0 else 0.0) + math.log1p(math.exp(-abs(a)))
    if operation == LOG_NDTR:
        return log_ndtr(a)
    if operation == NDTRI:
        return inverse_log_ndtr(math.log(a))
    if operation == LGAMMA:
        return math.lgamma(a)
    if operation == SIN:
        return math.sin(a)
    return math.atan(a) if operation == ATAN else a


@inlined
def slopes(operation: int, a: float, b: float, value: float) -> tuple[float, float]:
    """The result's derivatives by both operands."""
    if operation == ADD:
        return 1.0, 1.0
    if operation == MUL or operation == ADD_PRODUCT:  # noqa: SIM109
        return b, a
    if operation == DIV:
        return 1 / b, -value / b
    if operation == MAX:
        return (0.0, 1.0) if a < b else (1.0, 0.0)
    if operation == ONLY_IF:
        return 1.0 if b else 0.0, 0.0
    if operation == EXP:
        return value, 0.0
    if operation == LOG:
        return 1 / a, 0.0
    if operation == SQRT:
        return 0.5 / value, 0.0
    if operation == POW:
        if a > 0:
            return b * value / a, value * math.log(a)
        return b * a ** (b - 1) if b else 0.0, 0.0
    if operation == SIGMOID:
        return value * (1 - value), 0.0
    if operation == SOFTPLUS:
        return 1 / (1 + math.exp(-a)), 0.0
    if operation == LOG_NDTR:
        return math.exp(log_phi(a) - value), 0.0
    if operation == NDTRI:
        return math.exp(-log_phi(value)), 0.0
    if operation == LGAMMA:
        return _digamma(a), 0.0
    if operation == SIN:
        return math.cos(a), 0.0
    return 1 / (1 + a * a) if operation == ATAN else 0.0, 0.0


@no_allocation
def _digamma(x: float) -> float:
    """For positive x, by the recurrence and then the asymptotic series."""
    total = 0.0
    while 0 < x < 10:
        total, x = total - 1 / x, x + 1
    r = 1 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return total + math.log(x) - 0.5 / x - series


@cached_separately
def replay(tape: Steps, part: int, slots: np.ndarray) -> None:
    """Fill a part's slots, once its inputs and the earlier parts are set."""
    rows = tape.rows
    for i in span(tape.parts[part], tape.parts[part + 1]):
        out = rows[i, 1]
        slots[out] = result(rows[i, 0], slots[rows[i, 2]], slots[rows[i, 3]], slots[out])


@cached_separately
def replay_backward(tape: Steps, part: int, slots: np.ndarray, grad: np.ndarray) -> None:
    """Carry the gradient by a part's slots back to those that they were computed from."""
    rows = tape.rows
    for i in range(tape.parts[part + 1] - 1, tape.parts[part] - 1, -1):
        out, a, b = rows[i, 1], rows[i, 2], rows[i, 3]
        weight = grad[out]
        if weight != 0:  # an unused step may be infinite
            by_a, by_b = slopes(rows[i, 0], slots[a], slots[b], slots[out])
            grad[a] += weight * by_a
            grad[b] += weight * by_b


@no_allocation
def clear(tape: Steps, grad: np.ndarray) -> None:
    for i in span(0, len(grad)):
        grad[i] = 0.0
