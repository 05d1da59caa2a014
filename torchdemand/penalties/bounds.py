"""Box and sign constraints, alone or on top of a penalty."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.errors import choose
from torchdemand.penalties.base import Penalty, Scaled


class Box(Penalty):
    """`penalty`, or nothing, where lower <= x <= upper, and infinity elsewhere."""

    lower: Tensor
    upper: Tensor

    def __init__(
        self, lower: Any = -math.inf, upper: Any = math.inf, penalty: Scaled | None = None
    ) -> None:
        super().__init__()
        if penalty is not None and not isinstance(penalty, Scaled):
            raise ValueError(
                "Bounds combine exactly only with the built-in penalties, not "
                f"{type(penalty).__name__}. Apply them inside its own prox."
            )
        self.penalty = penalty
        self.register_buffer("lower", constant(lower))
        self.register_buffer("upper", constant(upper))
        if not (self.lower <= self.upper).all():
            raise ValueError("Each lower bound must be at most its upper bound.")

    def value(self, x: Tensor) -> Tensor:
        inside = ((x >= self.lower.to(x)) & (x <= self.upper.to(x))).all()
        return torch.where(
            inside, x.new_zeros(()) if self.penalty is None else self.penalty.value(x), math.inf
        )

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        bounds = self.lower.to(x), self.upper.to(x)
        return (
            x.clamp(*bounds) if self.penalty is None else self.penalty._prox_within(x, step, bounds)
        )

    def _within(self, lower: Tensor, upper: Tensor) -> "Box":
        return Box(self.lower.maximum(lower), self.upper.minimum(upper), self.penalty)


class Sign(Box):
    """A sign for all elements, or one each: "+" or 1, "-" or -1, and "free" or 0."""

    def __init__(self, signs: Any = "+", penalty: Scaled | None = None) -> None:
        codes = {"+": 1, "-": -1, "free": 0, 1: 1, -1: -1, 0: 0}
        sign = np.vectorize(lambda each: choose("sign", each, codes))(np.array(signs, dtype=object))
        super().__init__(np.where(sign > 0, 0, -np.inf), np.where(sign < 0, 0, np.inf), penalty)
