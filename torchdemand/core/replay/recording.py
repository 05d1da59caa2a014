"""One run of a step, written down as a graph of torch's operators.

The graph is a pure function of the step's inputs and of its random numbers. In each node's `meta`,
`value` is its recorded result, and `memory` is the node that allocated that result's storage. The
allocating node has `written` set if any operator changes the storage in place.
"""

from collections.abc import Sequence
from operator import getitem
from typing import Any, NamedTuple

import torch
from torch import Tag, Tensor
from torch.fx import Graph, Node
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchdemand.core import random

aten = torch.ops.aten

# A recording holds every intermediate result. A larger step would gain little from fewer calls.
_MOST_BYTES = 1 << 29
_STANDARD_SAMPLERS = {aten.rand.default: random.rand, aten.rand_like.default: random.rand}
_STANDARD_SAMPLERS |= {aten.randn.default: random.randn, aten.randn_like.default: random.randn}


class Draw(NamedTuple):
    """Random numbers that the step asked for, which the graph takes as an input."""

    node: Node
    value: Tensor
    operator: Any  # `rand` or `randn`, without `args`, for uniform or normal draws
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class Recording(TorchDispatchMode):
    """Records the operators that a block calls, without changing what they do.

    If the block cannot be recorded, it still runs to its end, and `obstacle` gives the reason.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.graph, self.draws = Graph(), list[Draw]()
        self.obstacle: str | None = None
        #: The tensors that the block read but neither made nor was given.
        self.constants: list[Tensor] = []
        self._nodes: dict[int, Node] = {}
        self._allocated_by: dict[int, Node] = {}  # by storage
        self._unaliased: set[Node] = set()  # made in the step, and with no views
        self._external: set[Node] = set()  # the storage of inputs and constants
        self._bytes = 0
        self.inputs = [self._placeholder(each) for each in inputs]
        self._external.update(node.meta["memory"] for node in self.inputs)

    def finish(self, outputs: Sequence[Tensor]) -> None:
        self.graph.output([self._node(each) for each in outputs])

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = operator(*args, **(kwargs or {}))
        try:
            self.obstacle = self.obstacle or self._obstacle(operator, args, kwargs or {}, result)
            if self.obstacle is None:
                self._add_call(operator, args, kwargs or {}, result)
        except Exception as error:  # such as from a sparse tensor, which has no storage
            self.obstacle = in_brief(error)
        return result

    def _obstacle(self, operator: Any, args: Any, kwargs: Any, result: Any) -> str | None:
        if operator.namespace != "aten" or operator is aten.as_strided.default:
            return f"it calls {operator}"
        if _reads_values(operator, args, result):
            return f"it reads values back, by {operator}"
        is_random = Tag.nondeterministic_seeded in operator.tags
        # Fused attention, cuDNN's RNNs and dropout mix their random numbers with other results.
        if is_random and (not isinstance(result, Tensor) or kwargs.get("generator") is not None):
            return f"it draws random numbers that a graph cannot supply, by {operator}"
        if self._bytes > _MOST_BYTES:
            return "it is too large"
        if operator._schema.is_mutable:
            written = [each.name for each in operator._schema.arguments if each.is_write]
            if written != ["self"] or is_random:
                return f"it writes by {operator}"
            if self._node(args[0]).meta["memory"] in self._external:
                return "it changes a tensor that it did not make"
        return None

    def _add_call(self, operator: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        args, kwargs = tree_map_only(Tensor, self._node, (args, kwargs))
        if Tag.nondeterministic_seeded in operator.tags:
            sampler = _STANDARD_SAMPLERS.get(operator)
            call = (sampler, (), {}) if sampler else (operator, args, kwargs)
            self.draws.append(Draw(node := self._placeholder(result), result.clone(), *call))
            self._unaliased.add(node)
            return
        if operator._schema.is_mutable:
            operator = self._out_of_place_if_safe(operator, args, result)
        node = self.graph.call_function(operator, args, kwargs)
        if isinstance(result, Tensor):
            self._bind(node, result)
            return
        node.meta.update(value=result, memory=node)
        for index, each in enumerate(result):
            if each is not None:
                self._bind(self.graph.call_function(getitem, (node, index)), each)

    def _out_of_place_if_safe(self, operator: Any, args: Any, result: Tensor) -> Any:
        """The out-of-place form of an in-place operator, unless a view would show the change."""
        memory, pure = args[0].meta["memory"], _out_of_place(operator)
        if pure is not None and Tag.inplace_view in operator.tags:
            return pure
        # An in-place result keeps its dtype, where an out-of-place one may be promoted.
        values = [each.meta["value"] for each in args if isinstance(each, Node)]
        same_type = all(torch.result_type(result, each) == result.dtype for each in values)
        if pure and pure is not aten.copy.default and memory in self._unaliased and same_type:
            del self._allocated_by[_storage(result)]
            return pure
        memory.meta["written"] = True
        return operator

    def _node(self, tensor: Tensor) -> Node:
        if id(tensor) not in self._nodes:
            memory = self._allocated_by.get(_storage(tensor))
            if memory is not None and memory not in self._external:
                self.obstacle = "it shares memory in a way that no operator shows"
            self._bind(node := constant(self.graph, tensor), tensor)
            self._external.add(node.meta["memory"])
            self.constants.append(tensor)
        return self._nodes[id(tensor)]

    def _placeholder(self, tensor: Tensor) -> Node:
        self._bind(node := self.graph.placeholder(f"given{len(self.graph.nodes)}"), tensor)
        return node

    def _bind(self, node: Node, tensor: Tensor) -> None:
        memory = self._allocated_by.setdefault(_storage(tensor), node)
        if memory is node:
            self._unaliased.add(node)
            self._bytes += tensor.untyped_storage().nbytes()
        else:
            self._unaliased.discard(memory)
        # Holding the tensor keeps its id from being reused. An alias keeps the shape it has now.
        node.meta.update(value=tensor.detach(), memory=memory, held=tensor)
        self._nodes[id(tensor)] = node


def constant(graph: Graph, value: Tensor) -> Node:
    node = graph.create_node("get_attr", "constant")
    node.meta.update(value=value, memory=node)
    return node


def in_brief(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".splitlines()[:2])[:200]


def _out_of_place(operator: Any) -> Any:
    """`add` for `add_`, in the overload with the same arguments, if there is one."""

    def types(each: Any) -> list[str]:
        return [str(argument.type) for argument in each._schema.arguments]

    packet = getattr(aten, operator.overloadpacket.__name__.removesuffix("_"), None)
    overloads = [getattr(packet, name) for name in packet.overloads()] if packet else []
    return next((each for each in overloads if types(each) == types(operator)), None)


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _reads_values(operator: Any, args: Any, result: Any) -> bool:
    """Whether values, or a shape that depends on them, reach Python, which could branch on them."""
    given = [each for each in tree_leaves(args) if isinstance(each, Tensor)]
    if operator is aten.index.Tensor:
        return any(each.dtype == torch.bool for each in given[1:])
    if Tag.dynamic_output_shape in operator.tags or not isinstance(result, Tensor | list | tuple):
        return True
    return isinstance(result, Tensor) and result.is_cpu and not all(x.is_cpu for x in given)
