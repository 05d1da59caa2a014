"""The distributions that engines get from a parameter's prior, in its internal units."""

import contextlib
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.special import log_ndtr

from torchdemand.core.domain import Box, BoxConstraint
from torchdemand.core.normal import HALF_LOG_2PI, above
from torchdemand.core.shapes import broadcast_shapes

_REJECTION_ROUNDS = 1000


class _OnBox(TorchDistribution):
    """The base of distributions whose support is a `Box`."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, box: Box, *shapes: torch.Size) -> None:
        self.box = box
        super().__init__(broadcast_shapes(box.lower.shape, *shapes), validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return BoxConstraint(self.box)


class SignedNormal(_OnBox):
    """N(loc, scale²), truncated at zero and renormalised where the sign is ±1."""

    def __init__(self, loc: Tensor, scale: Tensor, signs: Tensor | None, box: Box) -> None:
        self.loc, self.scale, self.signs = loc, scale, signs
        super().__init__(box, loc.shape, scale.shape)

    def log_prob(self, value: Tensor) -> Tensor:
        density = -0.5 * ((value - self.loc) / self.scale) ** 2 - (self.scale.log() + HALF_LOG_2PI)
        if self.signs is None:
            return density
        return density - self.signs.abs() * log_ndtr(self.signs * self.loc / self.scale)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            normal = self.loc.new_empty(self._extended_shape(sample_shape)).normal_()
            if self.signs is not None:
                cut = self.signs * above(-self.signs * self.loc / self.scale, normal)
                normal = torch.where(self.signs == 0, normal, cut)
            return (self.loc + self.scale * normal).clamp(self.box.lower, self.box.upper)


class Restricted(_OnBox):
    """The distribution of x when `unit` times x follows `base`, truncated to `box`.

    The density is not renormalised. The missing factor is constant unless `base` has learned
    hyperparameters, and `Param` refuses to truncate such a prior.
    """

    def __init__(self, base: Distribution, unit: Tensor | None, box: Box) -> None:
        self.base, self.unit = base, unit
        super().__init__(box, base.batch_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        if self.unit is None:
            return self.base.log_prob(value)
        return self.base.log_prob(value * self.unit) + self.unit.log()

    def sample(self, sample_shape: Any = ()) -> Tensor:
        base = self.base.expand(self.batch_shape)
        unit = 1.0 if self.unit is None else self.unit

        def draw() -> Tensor:
            return base.sample(sample_shape).to(self.box.lower.dtype) / unit

        value = draw()
        for _ in range(_REJECTION_ROUNDS):
            inside = self.support.check(value)
            if inside.all():
                return value
            value = torch.where(inside, value, draw())
        raise ValueError("A prior has almost no mass within its parameter's sign or bounds.")

    def middle(self) -> Tensor:
        """The median or else the mean, if known and inside the box. Otherwise a sample median."""
        half = torch.full_like(self.box.lower, 0.5)
        for guess in (lambda: self.base.icdf(half), lambda: self.base.mean):
            with contextlib.suppress(NotImplementedError):
                value = guess() / (1.0 if self.unit is None else self.unit)
                if ((value > self.box.lower) & (value < self.box.upper)).all():
                    return value
        return self.sample((51,)).median(0).values


class Flat(_OnBox):
    """The improper flat prior. Sampling gives `start`, which Pyro uses as a starting point."""

    def __init__(self, box: Box, start: Tensor) -> None:
        self.start = start
        super().__init__(box)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.zeros_like(value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.start.expand(self._extended_shape(sample_shape)).clone()
