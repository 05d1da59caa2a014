"""How engines report progress, without knowing who listens."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")


class Progress:
    """The base of listeners to an engine's progress. It ignores every event."""

    steps = 0

    def say(self, notes: list[str]) -> None:
        """The engine has something to tell the user now."""

    def phase(self, name: str, steps: int | None) -> None:
        """A phase such as warm-up begins, or its expected number of steps changes."""

    def step(self, stats: Mapping[str, Tensor | float]) -> None:
        """One iteration ended. Tensors are by chain, and may still be on the device."""

    def check(self, metrics: Mapping[str, float], draws: Mapping[str, Tensor]) -> None:
        """The engine assessed its convergence on these draws, or on their monitored entries."""

    def resume(self, state: T) -> T:
        """What an interrupted run last gave to `checkpoint`, or else this fresh state."""
        return state

    def checkpoint(self, state: Any) -> None:
        """The run could continue from this state."""

    def stage(self, compute: Callable[[], T]) -> T:
        """Run the next of a fixed sequence of computations. A resumed run reuses its result."""
        return compute()
