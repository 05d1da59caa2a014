"""Replacing a function that is called thousands of times by its recorded graph."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchdemand.core import random
from torchdemand.core.replay.graph import SimplifiedGraph, noise_of
from torchdemand.core.replay.recording import Recording, in_brief
from torchdemand.errors import warn

# Recording and compiling each wait until the calls so far have cost about as much as they will.
RECORD_AFTER, COMPILE_AFTER = 30, 3000
#: The backend of `torch.compile`, by type of device. Other devices only replay.
BACKENDS: dict[str, Any] = {"cuda": "inductor"}


class Replayer:
    """Calls a function, and after `RECORD_AFTER` calls runs its recorded graph instead.

    Tensors among the arguments, which may be nested, are the graph's inputs. Each set of shapes and
    of other arguments gets a graph of its own. All else that the function reads must stay the same,
    though a tensor that changes in place is noticed. A graph is used only once it has reproduced a
    second call, so a function that cannot be recorded simply goes on being called.
    """

    def __init__(self) -> None:
        self.steps: dict[Any, Step] = {}

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        leaves, structure = tree_flatten(arguments)
        key = tuple((x.shape, x.dtype) if isinstance(x, Tensor) else x for x in leaves)
        try:
            step = self.steps.get(key)
        except TypeError:  # an argument, such as a NumPy array, cannot be part of a key
            return function(*arguments)
        if step is None or (step.graph is not None and step.graph.is_stale):
            step = self.steps[key] = Step()
        return step(lambda given: function(*tree_unflatten(given, structure)), leaves)


class Step:
    """The calls with one set of shapes: plain at first, then recorded, replayed and compiled."""

    def __init__(self) -> None:
        self.calls = 0
        self.graph: SimplifiedGraph | None = None
        #: Why the function cannot be replayed, if a reason has been found.
        self.obstacle: str | None = None

    def __call__(self, function: Callable[[list[Any]], Any], leaves: list[Any]) -> Any:
        self.calls += 1
        if self.obstacle or self.calls <= RECORD_AFTER:
            return function(leaves)
        if self.calls <= RECORD_AFTER + 2:
            return self._record(function, leaves)
        assert self.graph is not None
        inputs = [*_tensors(leaves), *self.graph.noise()]
        with torch.no_grad():
            if self.calls == COMPILE_AFTER:
                self._compile(self.graph, inputs)
            outputs = iter(self.graph.run(*inputs))
        results = [next(outputs) if each is Tensor else each for each in self._results]
        return tree_unflatten(results, self._structure)

    def _record(self, function: Callable[[list[Any]], Any], leaves: list[Any]) -> Any:
        """Call the function and record it. Whatever fails, the result is that of a plain call."""
        # Separate objects, since two arguments may be one tensor in this call and two in the next.
        detached = [x.detach() if isinstance(x, Tensor) else x for x in leaves]
        inputs = _tensors(detached)
        try:
            with _undone_on_error(inputs), random.redirected(), Recording(inputs) as recording:
                result = function(detached)
        except Exception as error:  # some code cannot run while recorded, such as `torch.cond`
            self.graph, self.obstacle = None, in_brief(error)
        else:
            try:
                self.obstacle = recording.obstacle or self._build_or_test(recording, inputs, result)
            except Exception as error:
                self.obstacle = in_brief(error)
            if self.obstacle:
                self.graph = None
            return result
        return function(leaves)  # if the error was the function's own, this raises it again

    @torch.no_grad()
    def _build_or_test(self, recording: Recording, inputs: list[Tensor], result: Any) -> str | None:
        """Build the graph from the first recording, or test it on the second. Gives an obstacle."""
        results, self._structure = tree_flatten(result)
        self._results = [Tensor if isinstance(each, Tensor) else each for each in results]
        recording.finish(outputs := _tensors(results))
        continuous = [x.value for x in recording.draws if not x.args and x.value.numel()]
        if self.graph is None:
            self.graph, self._first_draws = SimplifiedGraph(recording), continuous
            return recording.obstacle
        if any(map(torch.equal, self._first_draws, continuous)):
            return "it sets its own seed"
        again = self.graph.run(*inputs, *noise_of(recording))
        return None if _agree(again, outputs) else "its graph gives other results"

    def _compile(self, graph: SimplifiedGraph, inputs: list[Tensor]) -> None:
        backend = BACKENDS.get(inputs[0].device.type) if inputs else None
        if backend is None or _is_compiling_disabled():
            return

        def run(*given: Tensor) -> list[Tensor]:
            return compiled(*(x.contiguous() for x in given))  # other strides would compile again

        try:
            compiled = torch.compile(graph.run, fullgraph=True, dynamic=False, backend=backend)
            problem = "" if _agree(run(*inputs), graph.run(*inputs)) else "its results differ"
        except Exception as error:  # as when Triton or a C compiler is missing
            problem = in_brief(error)
        if problem:
            message = f"Sampling goes on without torch.compile, which failed ({problem})."
            warn(message, RuntimeWarning)
        else:
            graph.run = run


def _is_compiling_disabled() -> bool:
    """With `fullgraph=True`, torch raises an error when it has been told not to compile."""
    return os.environ.get("TORCH_COMPILE_DISABLE") == "1" or torch._dynamo.config.disable


@contextmanager
def _undone_on_error(inputs: list[Tensor]) -> Iterator[None]:
    """If the block raises, restore the random generators and any input that it changed in place."""
    states = {each: random.get_state(each) for each in {random.CPU, *(x.device for x in inputs)}}
    saved = [(x, x._version, x.clone()) for x in inputs]
    try:
        yield
    except Exception:
        for device, state in states.items():
            random.set_state(state, device)
        for x, version, values in saved:
            if x._version != version:
                x.copy_(values)
        raise


def _tensors(leaves: list[Any]) -> list[Tensor]:
    return [each for each in leaves if isinstance(each, Tensor)]


def _agree(ours: Sequence[Tensor], theirs: Sequence[Tensor]) -> bool:
    """Whether they are equal to the precision of the coarsest dtype. It waits for a GPU once."""
    eps = max(torch.finfo(x.dtype).eps for x in theirs if x.is_floating_point())
    verdicts = []
    for a, b in zip(ours, theirs, strict=True):
        if (a.shape, a.dtype) != (b.shape, b.dtype):
            return False
        a, b = a.double(), b.double()
        size = b.nan_to_num(0, 0, 0).abs().max() if b.numel() else 0
        close = (a - b).abs() <= eps**0.5 * (1 + size)
        verdicts.append((close | ~(a.isfinite() | b.isfinite())).all())
    return bool(torch.stack(verdicts).all())
