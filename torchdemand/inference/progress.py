"""How engines report progress, without knowing who listens."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")


class Progress:
    """Ignores every event. Listeners override what they need."""

    steps = 0

    def phase(self, name: str, steps: int | None) -> None:
        """A stage begins, or its expected number of steps changes."""

    def step(self, stats: Mapping[str, Tensor | float]) -> None:
        """One iteration ended. Tensors are by chain, and may still be on the device."""

    def check(self, metrics: Mapping[str, float], draws: Mapping[str, Tensor]) -> None:
        """The engine assessed its convergence on these draws: whole, or its monitored entries."""

    def resume(self, state: T) -> T:
        """What an interrupted run last gave to `checkpoint`, or else this fresh state."""
        return state

    def checkpoint(self, state: Any) -> None:
        """The run could continue from this state."""

    def stage(self, compute: Callable[[], T]) -> T:
        """One of a fixed sequence of steps, whose result a resumed run need not compute again."""
        return compute()
