"""What every engine returns."""

from dataclasses import dataclass, field

from torch import Tensor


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


@dataclass(frozen=True)
class Result:
    """Draws by parameter, `[chain, draw, *shape]`, in internal units. A point estimate is one
    draw.
    """

    draws: dict[str, Tensor]
    diagnostics: Diagnostics
    rhat: dict[str, Tensor] = field(default_factory=dict)
    ess: dict[str, Tensor] = field(default_factory=dict)
    stats: dict[str, Tensor] = field(default_factory=dict)
