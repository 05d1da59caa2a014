"""One run of a step, written down as a graph of torch's operators.

The graph is a pure function of the step's inputs and of its random numbers. Each node's `meta` has
the `value` that it took, and the node that made its `memory`. That one says if it is `written` to.
"""

from collections.abc import Sequence
from operator import getitem
from typing import Any, NamedTuple

import torch
from torch import Tag, Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_aggregate
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten

# A recording holds every intermediate result. A larger step is bound by arithmetic, not by calls.
_MOST_BYTES = 1 << 29
_UNIFORM = {aten.rand.default, aten.rand_like.default}
_NORMAL = {aten.randn.default, aten.randn_like.default}


class Draw(NamedTuple):
    """Random numbers that the step asked for, which the graph takes as an input."""

    node: Node
    value: Tensor
    operator: Any  # `torch.rand` or `torch.randn` for those laws, which need no arguments
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class Recording(TorchDispatchMode):
    """Watches the block run as it would anyway. `obstacle` then says if the graph is unusable."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.graph, self.draws = Graph(), list[Draw]()
        self.obstacle: str | None = None
        #: The tensors that it read from outside, which the graph takes as constants.
        self.outside: list[Tensor] = []
        self._nodes: dict[int, Node] = {}
        self._makers: dict[int, Node] = {}  # by storage
        self._private: set[Node] = set()  # made in the step, and seen through no view
        self._foreign: set[Node] = set()
        self._bytes = 0
        self.inputs = [self._given(each) for each in inputs]
        self._foreign.update(node.meta["memory"] for node in self.inputs)

    def finish(self, outputs: Sequence[Tensor]) -> None:
        self.graph.output([self._node(each) for each in outputs])

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = operator(*args, **(kwargs or {}))
        if self.obstacle is None:
            self.obstacle = self._obstacle(operator, args, result)
        if self.obstacle is None:
            self._note(operator, args, kwargs or {}, result)
        return result

    def _obstacle(self, operator: Any, args: Any, result: Any) -> str | None:
        if operator.namespace != "aten" or operator is aten.as_strided.default:
            return f"it calls {operator}"
        if _reads_values(operator, args, result):
            return f"it reads values back, by {operator}"
        if self._bytes > _MOST_BYTES:
            return "it is too large"
        if operator._schema.is_mutable:
            written = [each.name for each in operator._schema.arguments if each.is_write]
            if written != ["self"] or Tag.nondeterministic_seeded in operator.tags:
                return f"it writes by {operator}"
            if self._node(args[0]).meta["memory"] in self._foreign:
                return "it changes a tensor that it did not make"
        return None

    def _note(self, operator: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        args, kwargs = map_aggregate((args, kwargs), self._argument)
        if Tag.nondeterministic_seeded in operator.tags:
            law = (
                torch.rand if operator in _UNIFORM else torch.randn if operator in _NORMAL else None
            )
            call = (law, (), {}) if law else (operator, args, kwargs)
            self.draws.append(Draw(node := self._given(result), result.clone(), *call))
            self._private.add(node)
            return
        if operator._schema.is_mutable:
            operator = self._unless_in_place(operator, args, result)
        node = self.graph.call_function(operator, args, kwargs)
        if isinstance(result, Tensor):
            self._bind(node, result)
            return
        node.meta.update(value=result, memory=node)
        for index, each in enumerate(result):
            if each is not None:
                self._bind(self.graph.call_function(getitem, (node, index)), each)

    def _unless_in_place(self, operator: Any, args: Any, result: Tensor) -> Any:
        """The operator's twin that makes a new tensor, if nothing could tell the difference."""
        memory, twin = args[0].meta["memory"], _twin(operator)
        if twin is not None and Tag.inplace_view in operator.tags:
            return twin
        # In place, the result keeps its own type, where the twin's would be promoted.
        values = [each.meta["value"] for each in args if isinstance(each, Node)]
        same_type = all(torch.result_type(result, each) == result.dtype for each in values)
        if twin and twin is not aten.copy.default and memory in self._private and same_type:
            del self._makers[_storage(result)]
            return twin
        memory.meta["written"] = True
        return operator

    def _argument(self, value: Any) -> Any:
        return self._node(value) if isinstance(value, Tensor) else value

    def _node(self, tensor: Tensor) -> Node:
        if id(tensor) not in self._nodes:
            if _storage(tensor) in self._makers and not self._is_outside(tensor):
                self.obstacle = "it shares memory in a way that no operator shows"
            self._bind(node := constant(self.graph, tensor), tensor)
            self._foreign.add(node.meta["memory"])
            self.outside.append(tensor)
        return self._nodes[id(tensor)]

    def _is_outside(self, tensor: Tensor) -> bool:
        return self._makers[_storage(tensor)] in self._foreign

    def _given(self, tensor: Tensor) -> Node:
        self._bind(node := self.graph.placeholder(f"given{len(self.graph.nodes)}"), tensor)
        return node

    def _bind(self, node: Node, tensor: Tensor) -> None:
        memory = self._makers.setdefault(_storage(tensor), node)
        if memory is node:
            self._private.add(node)
            self._bytes += tensor.untyped_storage().nbytes()
        else:
            self._private.discard(memory)
        # Holding the tensor keeps its id from being reused. An alias keeps the shape it has now.
        node.meta.update(value=tensor.detach(), memory=memory, held=tensor)
        self._nodes[id(tensor)] = node


def constant(graph: Graph, value: Tensor) -> Node:
    node = graph.create_node("get_attr", "constant")
    node.meta.update(value=value, memory=node)
    return node


def _twin(operator: Any) -> Any:
    """`add` for `add_`, in the overload with the same arguments, if there is one."""

    def types(each: Any) -> list[str]:
        return [str(argument.type) for argument in each._schema.arguments]

    packet = getattr(aten, operator.overloadpacket.__name__.removesuffix("_"), None)
    overloads = [getattr(packet, name) for name in packet.overloads()] if packet else []
    return next((each for each in overloads if types(each) == types(operator)), None)


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _reads_values(operator: Any, args: Any, result: Any) -> bool:
    """Whether the host learns something from the data, which might steer the step elsewhere."""
    given = [each for each in tree_leaves(args) if isinstance(each, Tensor)]
    if operator is aten.index.Tensor:
        return any(each.dtype == torch.bool for each in given[1:])
    if Tag.dynamic_output_shape in operator.tags or not isinstance(result, Tensor | list | tuple):
        return True
    return isinstance(result, Tensor) and result.is_cpu and not all(x.is_cpu for x in given)
