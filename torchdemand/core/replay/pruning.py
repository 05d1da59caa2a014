"""Taking out of a recorded graph what is constant, repeated or unused."""

from operator import getitem
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_arg

from torchdemand.core.replay.recording import constant

aten = torch.ops.aten

# These read only the shape of their first argument.
_FILLS = {aten.zeros_like, aten.new_zeros, aten.ones_like, aten.new_ones}
_FILLS |= {aten.full_like, aten.new_full}
_COMMUTATIVE = {aten.mul.Tensor, aten.add.Tensor}
_RESHAPES = {aten.view.default, aten._unsafe_view.default, aten.reshape.default}
# These change nothing if they leave the shape as it is.
_POSSIBLE_IDENTITIES = {aten.detach, aten.alias, aten.lift_fresh, aten.clone, aten.expand}
_POSSIBLE_IDENTITIES |= {aten.slice, aten.reshape, aten.sum, aten.slice_backward}


def is_constant(value: Any) -> bool:
    return isinstance(value, Node) and value.op == "get_attr"


def is_pure(node: Node) -> bool:
    """Whether the node and its arguments are never changed in place, so it can move or merge."""
    nodes = [node, *node.all_input_nodes]
    nodes += [user for user in node.users if user.target is getitem]
    return not any(each.meta["memory"].meta.get("written") for each in nodes)


def replace(node: Node, new: Node) -> None:
    node.replace_all_uses_with(new)
    node.graph.erase_node(node)


def prune(graph: Graph) -> None:
    """Remove identities, common subexpressions and dead code, and fold constants."""
    seen: dict[Any, Node] = {}
    for node in list(graph.nodes):
        if node.op != "call_function" or not is_pure(node):
            continue
        if node.target in _RESHAPES:  # a view would fail if a rewrite changed the strides
            node.target = aten.reshape.default
        if _is_identity(node):
            replace(node, node.all_input_nodes[0])
        elif (key := _key(node)) in seen:
            replace(node, seen[key])
        elif (value := _constant_result(node)) is not None:
            with graph.inserting_before(node):
                seen[key] = constant(graph, value)
            replace(node, seen[key])
        else:
            seen[key] = node
    graph.eliminate_dead_code()


def operator_family(node: Node) -> Any:
    """The node's operator without its overload, such as `aten.sum` for `aten.sum.default`."""
    return getattr(node.target, "overloadpacket", None)


def _is_identity(node: Node) -> bool:
    if operator_family(node) not in _POSSIBLE_IDENTITIES:
        return False
    old, new = node.all_input_nodes[0].meta["value"], node.meta["value"]
    return (old.shape, old.dtype) == (new.shape, new.dtype)


def _key(node: Node) -> Any:
    """Nodes with equal keys compute the same value."""
    args = [repr(each) for each in node.args]  # as text, since 1 == 1.0 == True
    either_way = node.target in _COMMUTATIVE and node.kwargs.get("alpha", 1) == 1
    return node.target, *(sorted(args) if either_way else args), repr(node.kwargs)


def _constant_result(node: Node) -> Tensor | None:
    if operator_family(node) not in _FILLS and not all(map(is_constant, node.all_input_nodes)):
        return None
    args, kwargs = map_arg((node.args, node.kwargs), lambda each: each.meta["value"])
    return node.target(*args, **kwargs)  # type: ignore[operator]
