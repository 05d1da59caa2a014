"""torch's operations in terms of a tape's steps. Each rule takes the tape first."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.inference.compiled.tape import operations as op

#: Operations that only rearrange elements.
REARRANGING = {
    *("__getitem__", "split", "unbind", "select", "narrow", "index_select", "cat", "stack"),
    *("reshape", "view", "flatten", "unflatten", "squeeze", "unsqueeze", "expand", "expand_as"),
    *("broadcast_tensors", "movedim", "transpose", "permute", "mT", "contiguous", "clone"),
    *("tensor_split", "chunk", "unfold", "flip", "roll", "repeat", "gather", "T", "broadcast_to"),
    *("concat", "concatenate", "hstack", "vstack", "tile", "repeat_interleave", "take_along_dim"),
    *("t", "swapaxes", "moveaxis", "ravel", "view_as", "reshape_as", "diagonal", "atleast_1d"),
}
#: Operations that read no value.
METADATA = {
    *("shape", "dtype", "device", "ndim", "is_cpu", "dim", "size", "numel", "__len__"),
    *("is_floating_point", "new_zeros", "new_ones", "new_full", "new_tensor"),
    *("zeros_like", "ones_like", "full_like", "is_cuda", "is_complex"),
}


class Untraceable(Exception):
    """The computation has an operation that a tape cannot replay."""


def _fold(operation: int, tape: Any, x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    """A reduction, by combining the two halves of an axis until one element is left."""
    dims = range(x.dim()) if dim in (None, (), []) else np.atleast_1d(dim).tolist()
    for axis in sorted((each % x.dim() for each in dims), reverse=True):
        if not x.shape[axis]:
            raise Untraceable("an empty reduction")
        leftover: list[Tensor] = []  # kept aside, so that the halves stay consecutive
        while (length := x.shape[axis]) > 1:
            one, other, odd = x.split([length // 2, length // 2, length % 2], axis)
            x, leftover = tape.step(operation, one, other), leftover + [odd] * (length % 2)
        for odd in leftover:
            x = tape.step(operation, x, odd)
        x = x if keepdim else x.squeeze(axis)
    return x


def _mean(tape: Any, x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    total = x.sum(dim, keepdim)
    return total * (total.numel() / x.numel())


def _variance(
    tape: Any, x: Tensor, dim: Any = None, unbiased: bool = True, keepdim: bool = False
) -> Tensor:
    if isinstance(dim, bool):  # torch also takes `unbiased` first
        dim, unbiased = None, dim
    squares = (x - x.mean(dim, True)).square().sum(dim, keepdim)
    return squares / (x.numel() // squares.numel() - unbiased)


def _logsumexp(tape: Any, x: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
    top = x.detach().amax(dim, True)
    total = (x - top).exp().sum(dim, keepdim).log()
    return total + top.reshape(total.shape)


def _extreme(reduce: Any, choose: Any, tape: Any, x: Tensor, other: Any = None) -> Tensor:
    """`max` or `min`, of a whole tensor or of two. Along an axis they also give indices."""
    if isinstance(other, int):
        raise Untraceable(f"max or min along an axis, in place of {reduce.__name__}")
    return reduce(x) if other is None else choose(x, other)


def _cumulative(operation: int, tape: Any, x: Tensor, dim: int) -> Tensor:
    x = x.movedim(dim, -1)
    for lag in (2**power for power in range((x.shape[-1] - 1).bit_length())):
        x = torch.cat([x[..., :lag], tape.step(operation, x[..., lag:], x[..., :-lag])], -1)
    return x.movedim(-1, dim)


def _where(tape: Any, condition: Tensor, a: Any, b: Any) -> Tensor:
    is_known = condition.dtype == torch.bool
    otherwise = ~condition if is_known else 1 - condition
    return tape.step(op.ONLY_IF, a, condition) + tape.step(op.ONLY_IF, b, otherwise)


def _power(tape: Any, a: Any, b: Any) -> Tensor:
    if isinstance(b, int | float) and b in (-2, -1, -0.5, 0.5, 1, 2, 3):
        size = (
            tape.step(op.SQRT, a) if abs(b) == 0.5 else math.prod([a] * (int(abs(b)) - 1), start=a)
        )
        return size if b > 0 else 1 / size
    # A constant exponent may be whole, and its base negative. A constant base may be zero.
    if type(a) is type(b) and tape.is_long(a, b):
        return (b * a.clamp_min(1e-300).log()).exp()
    return tape.step(op.POW, a, b)


def _sigmoid(tape: Any, a: Tensor) -> Tensor:
    return 1 / (1 + (-a).exp()) if tape.is_long(a) else tape.step(op.SIGMOID, a)


def _softplus(tape: Any, a: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    if beta != 1:
        return _softplus(tape, beta * a) / beta
    if not tape.is_long(a):
        return tape.step(op.SOFTPLUS, a)
    # Far below zero, 1 + e would round to one.
    small = (-a.abs()).exp()
    return a.clamp_min(0) + torch.where(small >= 1e-6, small.log1p(), small * (1 - 0.5 * small))


def _clamp(tape: Any, a: Tensor, min: Any = None, max: Any = None) -> Tensor:
    a = a if min is None else tape.step(op.MAX, a, min)
    return a if max is None else -tape.step(op.MAX, -a, -max)


def _pad(tape: Any, x: Tensor, pad: Any, mode: str = "constant", value: Any = None) -> Tensor:
    if mode != "constant":
        raise Untraceable(f"{mode} padding")
    filler = float(tape.slots(value or 0.0))
    return tape.move(lambda slots: torch.nn.functional.pad(slots, pad, value=filler), [x], {})


def _contracted(tape: Any, a: Tensor, b: Tensor) -> Tensor:
    """Σ a × b over their common last axis."""
    if a.shape[-1] > math.prod(torch.broadcast_shapes(a.shape[:-1], b.shape[:-1])):
        return (a * b).sum(-1)
    return tape.sum_of_products(a.movedim(-1, 0), b.movedim(-1, 0))


def _matmul(tape: Any, a: Tensor, b: Tensor) -> Tensor:
    if b.dim() == 1:
        return _contracted(tape, a, b)
    return _contracted(
        tape, a if a.dim() == 1 else a[..., None, :], b.mT[..., None, :, :] if a.dim() > 1 else b.mT
    )


def _einsum(tape: Any, equation: str, *operands: Any) -> Tensor:
    """For two operands, with an explicit result, and with any ellipsis at the front."""
    inputs, arrow, result = equation.replace(" ", "").partition("->")
    names = [each.removeprefix("...") for each in (*inputs.split(","), result)]
    if len(operands) != 2 or not arrow or any(len(set(x)) < len(x) or "." in x for x in names):
        raise Untraceable(f"einsum {equation}")
    summed = sorted(set(names[0] + names[1]) - set(names[2]))
    aligned = []
    for own, x in zip(names, operands, strict=False):
        order = [*names[2], *summed]
        x = x[(..., *[None] * (len(order) - len(own)))]
        every = [*own, *(name for name in order if name not in own)]
        axes = range(-len(order), 0)
        aligned.append(x.movedim([axes[every.index(name)] for name in order], list(axes)))
    if not summed:
        return aligned[0] * aligned[1]
    sizes = torch.broadcast_shapes(*(x.shape[-len(summed) :] for x in aligned))
    a, b = (x.expand(*x.shape[: -len(summed)], *sizes).flatten(-len(summed)) for x in aligned)
    return _contracted(tape, a, b)


def _conv1d(
    tape: Any,
    x: Tensor,
    weight: Tensor,
    bias: Any = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor:
    if isinstance(padding, str):
        raise Untraceable(f"conv1d with {padding} padding")
    stride, padding, dilation = (int(np.ravel(each)[0]) for each in (stride, padding, dilation))
    x, width = torch.nn.functional.pad(x, (padding, padding)), (weight.shape[-1] - 1) * dilation + 1
    windows = x.unflatten(-2, (groups, -1)).unfold(-1, width, stride)[..., ::dilation]
    out = _einsum(tape, "...gctk,gock->...got", windows, weight.unflatten(0, (groups, -1)))
    return out.flatten(-3, -2) + (0 if bias is None else bias[:, None])


def _gelu(tape: Any, a: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "tanh":
        return a * (math.sqrt(8 / math.pi) * (a + 0.044715 * a**3)).sigmoid()
    return a * torch.special.ndtr(a)


def _converted(tape: Any, x: Tensor, *to: Any, **options: Any) -> Tensor:
    """A tape works in float64 on the CPU."""
    kinds = [getattr(each, "dtype", each) for each in (*to, *options.values())]
    if any(isinstance(kind, torch.dtype) and not kind.is_floating_point for kind in kinds):
        raise Untraceable("a conversion to whole numbers")
    return x if x.dtype == torch.float64 else x.double()


def _unary(operation: int) -> Callable[..., Tensor]:
    return lambda tape, a: tape.step(operation, a)


RULES: dict[str, Callable[..., Tensor]] = {
    "add": lambda tape, a, b, alpha=1: tape.step(op.ADD, a, b if alpha == 1 else b * alpha),
    "sub": lambda tape, a, b, alpha=1: tape.step(op.ADD, a, b * -alpha),
    "rsub": lambda tape, a, b: -a + b,
    "neg": lambda tape, a: a * -1,
    "mul": lambda tape, a, b: tape.step(op.MUL, a, b),
    "addcmul": lambda tape, a, b, c, value=1: a + b * c * value,
    "lerp": lambda tape, a, b, weight: a + weight * (b - a),
    "hypot": lambda tape, a, b: (a * a + b * b).sqrt(),
    "div": lambda tape, a, b: tape.step(op.DIV, a, b),
    "rdiv": lambda tape, a, b: tape.step(op.DIV, b, a),
    "reciprocal": lambda tape, a: 1 / a,
    "pow": _power,
    "rpow": lambda tape, a, b: tape.step(op.POW, b, a),
    "square": lambda tape, a: a * a,
    "sqrt": _unary(op.SQRT),
    "rsqrt": lambda tape, a: 1 / a.sqrt(),
    "exp": _unary(op.EXP),
    "exp2": lambda tape, a: (a * math.log(2)).exp(),
    "expm1": lambda tape, a: a.exp() - 1,
    "log": _unary(op.LOG),
    "log2": lambda tape, a: a.log() / math.log(2),
    "log10": lambda tape, a: a.log() / math.log(10),
    "logit": lambda tape, a: (a / (1 - a)).log(),
    "logaddexp": lambda tape, a, b: a.maximum(b) + _softplus(tape, -(a - b).abs()),
    "xlog1py": lambda tape, a, b: torch.xlogy(a, 1 + b),
    "log1p": lambda tape, a: (1 + a).log(),
    "xlogy": lambda tape, a, b: tape.step(op.ONLY_IF, a * tape.step(op.LOG, b), a),
    "lgamma": _unary(op.LGAMMA),
    "sin": _unary(op.SIN),
    "cos": lambda tape, a: (a + math.pi / 2).sin(),
    "tan": lambda tape, a: a.sin() / a.cos(),
    "atan": _unary(op.ATAN),
    "tanh": lambda tape, a: 2 * (2 * a).sigmoid() - 1,
    "sinh": lambda tape, a: (a.exp() - (-a).exp()) / 2,
    "cosh": lambda tape, a: (a.exp() + (-a).exp()) / 2,
    "asinh": lambda tape, a: (2 * (a >= 0) - 1) * (a.abs() + (a * a + 1).sqrt()).log(),
    "atanh": lambda tape, a: ((1 + a) / (1 - a)).log() / 2,
    "erf": lambda tape, a: 2 * torch.special.ndtr(a * 2**0.5) - 1,
    "erfc": lambda tape, a: 2 * torch.special.ndtr(a * -(2**0.5)),
    "erfinv": lambda tape, a: torch.special.ndtri((a + 1) / 2) / 2**0.5,
    "ndtr": lambda tape, a: tape.step(op.LOG_NDTR, a).exp(),
    "sigmoid": _sigmoid,
    "softplus": _softplus,
    "log_sigmoid": lambda tape, a: -_softplus(tape, -a),
    "log_ndtr": _unary(op.LOG_NDTR),
    "ndtri": _unary(op.NDTRI),
    "erfcx": lambda tape, a: 2 * (a * a + tape.step(op.LOG_NDTR, a * -(2**0.5))).exp(),
    "detach": _unary(op.DETACH),
    "abs": lambda tape, a: tape.step(op.MAX, a, -a),
    "sign": lambda tape, a: (a >= 0) - (a <= 0),
    "relu": lambda tape, a: a.clamp_min(0),
    "leaky_relu": lambda tape, a, negative_slope=0.01: torch.where(a > 0, a, negative_slope * a),
    "elu": lambda tape, a, alpha=1: torch.where(a > 0, a, alpha * a.clamp_max(0).expm1()),
    "silu": lambda tape, a: a * a.sigmoid(),
    "softsign": lambda tape, a: a / (1 + a.abs()),
    "gelu": _gelu,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda tape, a, b: _clamp(tape, a, max=b),
    "maximum": _clamp,
    "minimum": lambda tape, a, b: _clamp(tape, a, max=b),
    "ge": lambda tape, a, b: tape.step(op.AT_LEAST, a, b),
    "le": lambda tape, a, b: tape.step(op.AT_LEAST, b, a),
    "gt": lambda tape, a, b: 1 - tape.step(op.AT_LEAST, b, a),
    "lt": lambda tape, a, b: 1 - tape.step(op.AT_LEAST, a, b),
    "eq": lambda tape, a, b: (a >= b) * (a <= b),
    "ne": lambda tape, a, b: 1 - (a == b),
    "and": lambda tape, a, b: tape.step(op.MUL, a, b),
    "or": lambda tape, a, b: tape.step(op.MAX, a, b),
    "invert": lambda tape, a: 1 - a,
    "where": _where,
    "masked_fill": lambda tape, a, mask, value: _where(tape, mask, value, a),
    "sum": functools.partial(_fold, op.ADD),
    "amax": functools.partial(_fold, op.MAX),
    "amin": lambda tape, x, dim=None, keepdim=False: -_fold(op.MAX, tape, -x, dim, keepdim),
    "max": functools.partial(_extreme, torch.amax, torch.maximum),
    "min": functools.partial(_extreme, torch.amin, torch.minimum),
    "prod": functools.partial(_fold, op.MUL),
    "mean": _mean,
    "var": _variance,
    "std": lambda tape, *args, **options: _variance(tape, *args, **options).sqrt(),
    "logsumexp": _logsumexp,
    "log_softmax": lambda tape, x, dim: x - x.logsumexp(dim, True),
    "softmax": lambda tape, x, dim: x.log_softmax(dim).exp(),
    "cumsum": functools.partial(_cumulative, op.ADD),
    "cumprod": functools.partial(_cumulative, op.MUL),
    "diff": lambda tape, x, dim=-1: (x - x.roll(1, dim)).narrow(dim, 1, x.shape[dim] - 1),
    "tril": lambda tape, x, diagonal=0: x * torch.ones_like(x).tril(diagonal),
    "triu": lambda tape, x, diagonal=0: x * torch.ones_like(x).triu(diagonal),
    "pad": _pad,
    "matmul": _matmul,
    "outer": lambda tape, a, b: a[:, None] * b,
    "conv1d": _conv1d,
    "linear": lambda tape, x, weight, bias=None: x @ weight.mT + (0 if bias is None else bias),
    "einsum": _einsum,
    "to": _converted,
}
_ALIASES = {
    "matmul": "bmm mm mv dot",
    "to": "double type_as cpu",
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide true_divide",
    "neg": "negative",
    "pow": "float_power",
    "clamp": "clip",
    "sigmoid": "expit",
    "lgamma": "gammaln",
    "atan": "arctan",
    "and": "logical_and",
    "or": "logical_or",
    "invert": "logical_not",
}
RULES |= {alias: RULES[name] for name, aliases in _ALIASES.items() for alias in aliases.split()}
