"""A recording, simplified and ready to run again on other inputs."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node
from torch.fx.node import map_arg

from torchdemand.core.replay.algebra import simplify
from torchdemand.core.replay.pruning import drop_unused, is_constant
from torchdemand.core.replay.recording import Draw, Recording

aten = torch.ops.aten


class SimplifiedGraph:
    """A step as a pure function: `run(*inputs, *noise())` gives the step's outputs."""

    def __init__(self, recording: Recording) -> None:
        self._versions = [(each, each._version) for each in recording.constants]
        graph, draws = recording.graph, recording.draws
        # The distributions' parameters must be folded to constants too, so they become outputs.
        (output,) = graph.find_nodes(op="output")
        output.args = (output.args[0], [(draw.args, draw.kwargs) for draw in draws])
        simplify(graph)
        arguments: Any = map_arg(output.args[1], _constant_value)
        output.args = output.args[:1]
        drop_unused(graph)

        self._groups = _grouped(draws)
        self._samplers = [
            _sampler([draws[at] for at in group], *arguments[group[0]]) for group in self._groups
        ]
        self.module = _module(graph, recording.inputs, self._in_groups(draws))
        self.run: Callable[..., list[Tensor]] = self.module.forward

    @property
    def is_stale(self) -> bool:
        """Whether a tensor recorded as a constant has since changed in place."""
        return any(tensor._version != version for tensor, version in self._versions)

    def noise(self) -> list[Tensor]:
        """Fresh random numbers for one run."""
        return [sample() for sample in self._samplers]

    def noise_of(self, draws: Sequence[Draw]) -> list[Tensor]:
        """The draws of another recording of the step, in the form that `noise` returns."""
        return [torch.cat([x.value.flatten() for x in group]) for group in self._in_groups(draws)]

    def _in_groups(self, draws: Sequence[Draw]) -> list[list[Draw]]:
        return [[draws[at] for at in group] for group in self._groups]


def _constant_value(node: Node) -> Tensor:
    if not is_constant(node):
        raise ValueError("the distribution of a random number depends on the inputs")
    return node.meta["value"]


def _grouped(draws: Sequence[Draw]) -> list[list[int]]:
    """The draws' positions, grouped so that one call makes all uniform, or all normal, draws."""
    groups = defaultdict[Any, list[int]](list)
    for at, (_, value, operator, args, _) in enumerate(draws):
        groups[at if args else (operator, value.dtype, value.device)].append(at)
    return list(groups.values())


def _sampler(group: list[Draw], args: Any, kwargs: Any) -> Callable[[], Tensor]:
    operator, like = group[0].operator, group[0].value
    if args:
        return lambda: operator(*args, **kwargs).flatten()
    size = sum(draw.value.numel() for draw in group)
    return partial(operator, size, dtype=like.dtype, device=like.device)


def _module(recorded: Graph, inputs: list[Node], groups: list[list[Draw]]) -> GraphModule:
    """A copy of the graph that takes the inputs, then the noise, and holds no recorded values."""
    graph, constants = Graph(), dict[str, Tensor]()
    nodes = {node: graph.placeholder(node.name) for node in inputs}
    pools = [graph.placeholder(f"noise{at}") for at in range(len(groups))]
    for pool, group in zip(pools, groups, strict=True):
        end = 0
        for draw in group:
            start, end = end, end + draw.value.numel()
            piece = graph.call_function(aten.slice.Tensor, (pool, 0, start, end))
            piece = graph.call_function(aten.view.default, (piece, list(draw.value.shape)))
            if draw.node.meta.get("written"):
                piece = graph.call_function(aten.clone.default, (piece,))
            nodes[draw.node] = piece
    for node in recorded.nodes:
        if is_constant(node):
            constants[name := f"constant{len(constants)}"] = node.meta["value"].detach()
            nodes[node] = graph.create_node("get_attr", name)
        elif node not in nodes:
            nodes[node] = graph.node_copy(node, nodes.__getitem__)
            nodes[node].meta = {}
    return GraphModule(constants, graph)
