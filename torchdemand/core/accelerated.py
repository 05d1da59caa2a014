"""Nesterov's accelerated gradient, around any gradient or proximal step."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


@dataclass
class Accelerated:
    """An iterate, the one before it, and the steps since its momentum last restarted.

    A batch of problems has a `count` for each, in the dtype of `x`, which broadcasts against it.
    """

    x: Tensor
    previous: Tensor
    count: Tensor | int = 0

    def ahead(self) -> Tensor:
        """The iterate extrapolated by its momentum, which is where the next step starts."""
        return self.x.lerp(self.previous, -self.count / (self.count + 3))

    def run(self, step: Callable[[Tensor], tuple[Tensor, Tensor | bool]], steps: int) -> None:
        """`step` maps `ahead()` to the next iterate, and to flags that are false for a restart."""
        for _ in range(steps):
            new, keep = step(self.ahead())
            self.x, self.previous, self.count = new, self.x, (self.count + 1) * keep
