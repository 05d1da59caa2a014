"""Where a parameter may lie, and the smooth map to it from unconstrained numbers."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Transform, biject_to, constraints, transform_to
from torch.nn.functional import logsigmoid


class Box(nn.Module):
    """Elementwise bounds `lower <= value <= upper`; either may be infinite."""

    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Tensor, upper: Tensor, bounded: bool = False) -> None:
        super().__init__()
        self.bounded = bounded  # the user gave bounds, beyond signs and the prior's support
        self.register_buffer("lower", lower, persistent=False)
        self.register_buffer("upper", upper, persistent=False)
        # Decided once here, so that the maps need not read the bounds back from a device.
        common = {"real": (-math.inf, math.inf), "positive": (0, math.inf), "unit": (0, 1)}
        matches = (k for k, (a, b) in common.items() if (lower == a).all() and (upper == b).all())
        self.kind = next(matches, "mixed")

    def constrain(self, raw: Tensor) -> Tensor:
        """Map any real numbers into the box: by a sigmoid for two bounds, and by exp for one."""
        if self.kind == "real":
            return raw
        if self.kind != "mixed":
            return raw.exp() if self.kind == "positive" else raw.sigmoid()
        both, one, edge, width = self._affine_parts()
        step = torch.where(both, raw.sigmoid(), torch.where(one, (raw * one).exp(), raw))
        return edge + width * step

    def unconstrain(self, value: Tensor) -> Tensor:
        both, one, edge, width = self._affine_parts()
        step, info = (value - edge) / width, torch.finfo(value.dtype)
        inside = step.clamp(info.tiny, 1 - info.eps).logit()
        return torch.where(both, inside, torch.where(one, step.clamp_min(info.tiny).log(), step))

    def log_jacobian(self, raw: Tensor) -> Tensor:
        """log |d value / d raw|, elementwise."""
        if self.kind in ("real", "positive"):
            return raw if self.kind == "positive" else torch.zeros_like(raw)
        slope = 2 * logsigmoid(raw) - raw
        if self.kind == "unit":
            return slope
        both, one, _, width = self._affine_parts()
        return torch.where(both, slope + width.abs().log(), raw * one)

    def _affine_parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Where both bounds are finite, where exactly one is, and the map's offset and factor."""
        below, above = self.lower.isfinite(), self.upper.isfinite()
        edge = torch.where(below, self.lower, torch.where(above, self.upper, 0))
        direction = 1 - 2 * (above & ~below).to(edge.dtype)
        width = torch.where(below & above, self.upper - self.lower, direction)
        return below & above, below ^ above, edge, width


class BoxConstraint(constraints.Constraint):
    """A `Box` as a torch constraint, which Pyro's engines need."""

    def __init__(self, domain: Box) -> None:
        super().__init__()
        self.domain = domain

    def check(self, value: Tensor) -> Tensor:
        return (value >= self.domain.lower) & (value <= self.domain.upper)


@biject_to.register(BoxConstraint)
@transform_to.register(BoxConstraint)
class DomainTransform(Transform):
    """The map into a constraint's `domain`, as a torch transform."""

    bijective = True
    domain: constraints.Constraint = constraints.real

    def __init__(self, constraint: Any) -> None:
        super().__init__()
        self.codomain, self.map = constraint, constraint.domain

    def _call(self, x: Tensor) -> Tensor:
        return self.map.constrain(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return self.map.unconstrain(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.map.log_jacobian(x)
