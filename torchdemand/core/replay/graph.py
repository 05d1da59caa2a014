"""A recording, simplified and ready to run again on other inputs."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node
from torch.fx.node import map_arg

from torchdemand.core import random
from torchdemand.core.replay.algebra import simplify
from torchdemand.core.replay.pruning import is_constant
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
        graph.eliminate_dead_code()

        pairs = zip(draws, arguments, strict=True)
        groups = _grouped([x._replace(args=args, kwargs=kwargs) for x, (args, kwargs) in pairs])
        self._samplers = [_sampler(group) for group in groups]
        self.module = _module(graph, recording.inputs, groups)
        self.run: Callable[..., list[Tensor]] = self.module.forward

    @property
    def is_stale(self) -> bool:
        """Whether a tensor recorded as a constant has since changed in place."""
        return any(tensor._version != version for tensor, version in self._versions)

    def noise(self) -> list[Tensor]:
        """Fresh random numbers for one run."""
        return [sample() for sample in self._samplers]


def noise_of(recording: Recording) -> list[Tensor]:
    """A recording's own random numbers, in the form that `SimplifiedGraph.noise` returns."""
    return [torch.cat([x.value.flatten() for x in group]) for group in _grouped(recording.draws)]


def _constant_value(node: Node) -> Tensor:
    if not is_constant(node):
        raise ValueError("the distribution of a random number depends on the inputs")
    return node.meta["value"]


def _grouped(draws: Sequence[Draw]) -> list[list[Draw]]:
    """The draws, grouped so that one call makes all the uniform, or all the normal, ones."""
    groups = defaultdict[Any, list[Draw]](list)
    for draw in draws:
        kind = draw.operator, draw.value.dtype, draw.value.device
        groups[draw.node if draw.args else kind].append(draw)
    return list(groups.values())


def _sampler(group: list[Draw]) -> Callable[[], Tensor]:
    _, like, operator, args, kwargs = group[0]
    if args:
        return random.redirected()(lambda: operator(*args, **kwargs).flatten())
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
