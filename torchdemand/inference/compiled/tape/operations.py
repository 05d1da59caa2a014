"""A tape's operations on single numbers, and their derivatives."""

import math

from torchdemand.core.jit.compiled import inlined, no_allocation
from torchdemand.core.jit.tails import inverse_log_ndtr, log_ndtr, log_phi

#: `ONLY_IF` gives its first operand where the second is not zero, and otherwise zero.
ADD, MUL, DIV, MAX, AT_LEAST, ONLY_IF, EXP, LOG, SQRT, DETACH = range(10)
#: `ADD_PRODUCT` adds to its result in place. Those after it are never vectorised.
ADD_PRODUCT, POW, SIGMOID, SOFTPLUS, LOG_NDTR, NDTRI, LGAMMA, SIN, ATAN = range(10, 19)


@inlined
def result(operation: int, a: float, b: float, before: float) -> float:
    """`before` is what the result's slot held. A function of one operand ignores `b`."""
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
