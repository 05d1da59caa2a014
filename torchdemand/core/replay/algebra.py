"""Rewriting a recorded graph's arithmetic into fewer operators, with the same result to rounding.

A scalar factor, such as -1, is moved towards the outputs until it can merge with a constant or with
the `alpha` of a sum. Then each product that is only added to something becomes an `addcmul`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_arg

from torchdemand.core.replay.pruning import is_constant, is_pure, operator_family, prune, replace
from torchdemand.core.replay.recording import constant

aten = torch.ops.aten

_TIMES, _OVER = (aten.mul.Tensor, aten.mul.Scalar), (aten.div.Tensor, aten.div.Scalar)
_PLUS, _MINUS = (aten.add.Tensor, aten.add.Scalar), (aten.sub.Tensor, aten.sub.Scalar)
_PRODUCTS = (*_TIMES, *_OVER, aten.mm.default, aten.bmm.default)
# These are linear in their first argument, so a scalar factor can move past them.
_LINEAR = {aten.sum, aten.reshape, aten.expand, aten.unsqueeze, aten.squeeze, aten.select}
_LINEAR |= {aten.slice, aten.transpose, aten.permute, aten.t, aten.tril}
_ROUNDS = 2


def simplify(graph: Graph) -> None:
    prune(graph)
    for rule in [_move_factor] * _ROUNDS + [_fuse_product_with_sum]:
        _apply(graph, rule)
        prune(graph)


def _apply(graph: Graph, rule: Callable[[Node], Node | None]) -> None:
    for node in list(graph.nodes):
        if _is_float_arithmetic(node):
            with graph.inserting_before(node):
                new = rule(node)
            if new is not None:
                operands = node.all_input_nodes
                replace(node, new)
                for each in operands:  # the rules count a node's users, so remove the dead ones
                    if not each.users and _is_float_arithmetic(each):
                        graph.erase_node(each)


def _is_float_arithmetic(node: Any) -> bool:
    """Whether the node is a pure operation on floats of one dtype, on one device."""
    if not (isinstance(node, Node) and node.op == "call_function" and is_pure(node)):
        return False
    values = [each.meta["value"] for each in (node, *node.all_input_nodes)]
    floats = all(isinstance(each, Tensor) and each.is_floating_point() for each in values)
    return floats and len({(each.dtype, each.device) for each in values}) == 1


def _factored(node: Any) -> tuple[Any, float]:
    """`(x, k)` if the node is `x` times the number `k`, and otherwise `(node, 1)`."""
    if not _is_float_arithmetic(node):
        return node, 1
    if node.target is aten.neg.default:
        return node.args[0], -1
    if node.target in (*_TIMES, *_OVER) and _is_number(node.args[1]) and node.args[1] != 0:
        return node.args[0], node.args[1] if node.target in _TIMES else 1 / node.args[1]
    return node, 1


def _factored_if_unshared(node: Any) -> tuple[Any, float]:
    """`_factored`, if nothing else needs the product."""
    return _factored(node) if isinstance(node, Node) and len(node.users) == 1 else (node, 1)


def _summands(node: Node) -> list[tuple[Any, float]] | None:
    """The two terms of a sum or a difference, each with its factor."""
    if node.target not in (*_PLUS, *_MINUS, aten.rsub.Scalar):
        return None
    given: Any = (*node.args, node.kwargs.get("alpha", 1))
    first, second, alpha = given[:3]
    if node.target is aten.rsub.Scalar:
        first, second = second, first
    return [(first, 1), (second, alpha if node.target in _PLUS else -alpha)]


def _move_factor(node: Node) -> Node | None:
    """An equal node with its operands' scalar factors moved out or merged, if there is one."""
    inner, factor = _factored(node)
    if inner is not node:
        base, more = _factored(inner)
        return _scaled(base, factor * more) if base is not inner or factor == 1 else None
    if node.target is aten.pow.Tensor_Scalar and node.args[1] == 1:
        return node.all_input_nodes[0]
    if terms := _summands(node):
        return _absorbed_by_sum(terms)
    if node.target in _PRODUCTS:
        return _moved_past_product(node)
    if operator_family(node) in _LINEAR:
        base, factor = _factored_if_unshared(node.args[0])
        if factor != 1 and base.meta["value"].numel() >= node.meta["value"].numel():
            return _scaled(_call(node.target, base, *node.args[1:], **node.kwargs), factor)
    return None


def _absorbed_by_sum(terms: list[tuple[Any, float]]) -> Node | None:
    (first, a), (second, b) = ((_factored(x)[0], k * _factored(x)[1]) for x, k in terms)
    if _is_number(second) or (b == 1 and not _is_number(first)):
        (first, a), (second, b) = (second, b), (first, a)
    if _is_number(first) and first == 0:
        return _scaled(second, b)
    if {first, second} == {x for x, _ in terms} or b == 0:
        return None
    if _is_number(first):
        return _call(aten.rsub.Scalar, second, a * first, -b)
    return _scaled(_call(aten.add.Tensor, first, second, alpha=b / a), a) if a else None


def _moved_past_product(node: Node) -> Node | None:
    (first, a), (second, b) = map(_factored_if_unshared, node.args)
    if a == b == 1:
        return None
    factor = a / b if node.target in _OVER else a * b
    if is_constant(first):
        return _call(node.target, _scaled(first, factor), second)
    if is_constant(second):
        return _call(node.target, first, _scaled(second, 1 / a if node.target in _OVER else a))
    return _scaled(_call(node.target, first, second), factor)


def _fuse_product_with_sum(node: Node) -> Node | None:
    """Rewrite `a + k * b * c` as one `addcmul`, and `a + k * b / c` as one `addcdiv`."""
    inner, factor = _factored(node)
    terms = _summands(node) or ([(0.0, 1), (inner, factor)] if inner is not node else [])
    for (rest, a), (product, b) in (terms, terms[::-1]) if terms else ():
        if (a == 1 or _is_number(rest)) and (parts := _fused_call(product)):
            if _is_number(rest):
                rest = constant(node.graph, node.meta["value"].new_full((), a * rest))
            return _call(parts[0], rest, *parts[1:], value=b)
    return None


def _fused_call(node: Any) -> tuple[Any, ...] | None:
    """The operator that adds this product to a sum, and its operands."""
    if not (_is_float_arithmetic(node) and len(node.users) == 1):
        return None
    if node.target is aten.pow.Tensor_Scalar and node.args[1] == 2:
        return aten.addcmul.default, node.args[0], node.args[0]
    if node.target in (*_TIMES, *_OVER) and all(isinstance(each, Node) for each in node.args):
        return aten.addcmul.default if node.target in _TIMES else aten.addcdiv.default, *node.args
    return None


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def _scaled(node: Node, factor: float) -> Node:
    return node if factor == 1 else _call(aten.mul.Tensor, node, factor)


def _call(operator: Any, *args: Any, **kwargs: Any) -> Node:
    graph = next(each.graph for each in args if isinstance(each, Node))
    node = graph.call_function(operator, args, kwargs)
    value = operator(*map_arg(args, lambda each: each.meta["value"]), **kwargs)
    node.meta.update(value=value, memory=node)
    return node
