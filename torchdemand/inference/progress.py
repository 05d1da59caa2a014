"""How engines report progress, without knowing who listens."""

from collections.abc import Mapping

from torch import Tensor


class Progress:
    """Ignores every event. Listeners override what they need."""

    def phase(self, name: str, steps: int | None) -> None:
        """A stage begins, or its expected number of steps changes."""

    def step(self, stats: Mapping[str, Tensor | float]) -> None:
        """One iteration ended. Tensors are by chain, and may still be on the device."""

    def check(self, metrics: Mapping[str, float], draws: Mapping[str, Tensor]) -> None:
        """The engine assessed its convergence on these draws: whole, or its monitored entries."""
