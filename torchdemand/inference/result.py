"""What every engine returns."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

#: Keys of `Result.details`: sentences on what the intervals leave out, and whether draws from
#: outside `td.fit` sufficed to decide if they converged.
CAVEATS, JUDGED = "caveats", "judged"
#: More keys, where elasticities are held below zero: the rows of the price term whose sales rise
#: with price, and those for which a lasting change has no clear sign.
RISING, UNCLEAR = "rising", "unclear"


@dataclass(frozen=True)
class Diagnostics:
    """Whether a fit can be trusted. Fields that do not apply to its method are None."""

    converged: bool
    message: str
    iterations: int
    min_ess: float | None = None
    max_rhat: float | None = None
    divergences: int | None = None
    objective: float | None = None


def optimality(objective: float, gap: float, steps: int, tolerance: float) -> Diagnostics:
    """The diagnostics of an optimiser, which has converged if its gap is within the tolerance."""
    message = f"objective {objective:.6g}, optimality gap {gap:.2g}, {steps} steps"
    advice = "" if gap <= tolerance else ". Raise max_steps, or use tighter priors"
    return Diagnostics(gap <= tolerance, message + advice, steps, objective=objective)


@dataclass(frozen=True)
class Result:
    """Draws by parameter, `[chain, draw, *shape]`, in internal units.

    A point estimate is one draw. When a parameter is very large, `draws` are thinned, `traces` has
    every draw of the monitored `entries`, and `moments` has its mean and standard deviation.
    `rhat` and `ess` are by monitored entry.
    """

    draws: dict[str, Tensor]
    diagnostics: Diagnostics
    rhat: dict[str, Tensor] = field(default_factory=dict)
    ess: dict[str, Tensor] = field(default_factory=dict)
    stats: dict[str, Tensor] = field(default_factory=dict)
    traces: dict[str, Tensor] = field(default_factory=dict)
    entries: dict[str, Tensor] = field(default_factory=dict)
    moments: dict[str, Tensor] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)  # whatever else one engine found

    def mean(self, name: str) -> Tensor:
        return self.moments[name][0] if name in self.moments else self.draws[name].mean((0, 1))
