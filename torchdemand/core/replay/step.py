"""A step that an accelerator runs thousands of times, with fewer calls as it goes on."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchdemand.core.replay.program import Program
from torchdemand.core.replay.recording import Recording
from torchdemand.errors import warn

# Recording and compiling each wait until the calls so far have cost about as much as they will.
RECORD_AFTER, COMPILE_AFTER = 30, 3000
#: The backend of `torch.compile`, by type of device. Other devices only replay.
BACKENDS: dict[str, Any] = {"cuda": "inductor"}


class Replayer:
    """Calls a function, and in time its recorded graph instead.

    Tensors among the arguments, which may be nested, are the graph's inputs. Each set of shapes and
    of other arguments gets a graph of its own. All else that the function reads must stay the same,
    though a tensor that changes in place is noticed. A graph is used only once it has reproduced a
    second call, so a function that cannot be recorded simply goes on being called.
    """

    def __init__(self) -> None:
        self.steps: dict[Any, Step] = {}

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        leaves, layout = tree_flatten(arguments)
        key = tuple((x.shape, x.dtype) if isinstance(x, Tensor) else x for x in leaves)
        step = self.steps.get(key)
        if step is None or (step.program is not None and step.program.is_stale):
            step = self.steps[key] = Step()
        return step(lambda given: function(*tree_unflatten(given, layout)), leaves)


class Step:
    """The calls of one shape: plain, then recorded, checked, replayed, and at last compiled."""

    def __init__(self) -> None:
        self.calls = 0
        self.program: Program | None = None
        #: Why it is not replayed, once that is known.
        self.obstacle: str | None = None

    def __call__(self, function: Callable[[list[Any]], Any], leaves: list[Any]) -> Any:
        self.calls += 1
        if self.obstacle or self.calls <= RECORD_AFTER:
            return function(leaves)
        if self.calls <= RECORD_AFTER + 2:
            return self._record(function, leaves)
        assert self.program is not None
        inputs = [*_tensors(leaves), *self.program.noise()]
        with torch.no_grad():
            if self.calls == COMPILE_AFTER and inputs[0].device.type in BACKENDS:
                self._compile(self.program, inputs)
            outputs = iter(self.program.run(*inputs))
        results = [next(outputs) if each is Tensor else each for each in self._results]
        return tree_unflatten(results, self._layout)

    def _record(self, function: Callable[[list[Any]], Any], leaves: list[Any]) -> Any:
        """The first recording becomes the program, and the second is its test."""
        # Two arguments may be one tensor today and differ tomorrow.
        leaves = [x.detach() if isinstance(x, Tensor) else x for x in leaves]
        with Recording(_tensors(leaves)) as recording:
            result = function(leaves)
        results, self._layout = tree_flatten(result)
        self._results = [Tensor if isinstance(each, Tensor) else each for each in results]
        recording.finish(outputs := _tensors(results))
        try:
            with torch.no_grad():
                self.obstacle = recording.obstacle or self._use(recording, leaves, outputs)
        except Exception as error:  # the function itself has run, and can go on doing so
            self.obstacle = _in_brief(error)
        if self.obstacle:
            self.program = None
        return result

    def _use(self, recording: Recording, leaves: list[Any], outputs: list[Tensor]) -> str | None:
        if self.program is None:
            self.program = Program(recording)
            return None
        again = self.program.run(*_tensors(leaves), *self.program.noise_of(recording.draws))
        return None if _agree(again, outputs) else "its graph gives other results"

    def _compile(self, program: Program, inputs: list[Tensor]) -> None:
        backend = BACKENDS[inputs[0].device.type]
        try:
            compiled = torch.compile(program.run, fullgraph=True, dynamic=False, backend=backend)
            run = _contiguous(compiled)
            problem = "" if _agree(run(*inputs), program.run(*inputs)) else "its results differ"
        except Exception as error:  # as when Triton or a C compiler is missing
            problem = _in_brief(error)
        if problem:
            warn(
                f"Sampling goes on without torch.compile, which failed ({problem}).", RuntimeWarning
            )
        else:
            program.run = run


def _contiguous(compiled: Callable[..., list[Tensor]]) -> Callable[..., list[Tensor]]:
    """An input with other strides would be compiled for anew."""
    return lambda *inputs: compiled(*(each.contiguous() for each in inputs))


def _in_brief(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".splitlines()[:2])[:200]


def _tensors(leaves: list[Any]) -> list[Tensor]:
    return [each for each in leaves if isinstance(each, Tensor)]


def _agree(ours: Sequence[Tensor], theirs: Sequence[Tensor]) -> bool:
    """To the rounding of the coarsest type among them, and with one read from the device."""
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
