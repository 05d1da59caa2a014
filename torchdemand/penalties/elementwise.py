"""Penalties that are a sum over elements."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdemand.penalties.base import Scaled, effective_weights, largest_ratio

_NEWTON_STEPS = 8
_NEWTON_STEPS_NEAR_DOUBLE_ROOT = 40
_LARGEST_RIDGE_STRENGTH = 300.0


class Elementwise(Scaled):
    """strength Σ w (share |x|^α + (1 - share) x² / 2). An α below one needs a share of one."""

    alpha: Any = 1.0
    share = 1.0

    def value_by_element(self, x: Tensor) -> Tensor:
        # The power is never taken at zero, where its derivative is infinite and 0⁰ is one.
        size = x.abs()
        if self.alpha != 1:
            size = torch.where(x == 0, 1, size) ** self._alpha() * (x != 0)
        if self.share != 1:
            size = self.share * size + (1 - self.share) / 2 * x**2
        return effective_weights(self, x) * size

    def _alpha(self) -> float:
        if isinstance(self.alpha, list):
            raise ValueError(
                "AlphaNorm needs a single alpha here. A list is for SparseDemand to select from."
            )
        return self.alpha

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        size = step * effective_weights(self, x)
        shrunk = x.sign() * (x.abs() - size * self.share).clamp_min(0)
        return shrunk / (1 + size * (1 - self.share))

    def path_strengths(self, gradient: Tensor, ratios: Tensor) -> Tensor:
        if not self.share:
            return _LARGEST_RIDGE_STRENGTH * ratios**1.5
        # The threshold is a multiple of strength^(1 / (2 - α)).
        alpha = self._alpha()
        weights = self.weights.to(gradient) ** (1 / (2 - alpha))
        threshold = largest_ratio(gradient.abs(), weights) * ratios
        return (threshold / threshold_factor(alpha)) ** (2 - alpha) / self.share


def threshold_factor(alpha: float) -> float:
    """The prox is zero below this factor times (step strength)^(1 / (2 - α)). The paper's h."""
    return 1.0 if alpha == 1 else (2 - alpha) * (2 * (1 - alpha)) ** ((alpha - 1) / (2 - alpha))


class L1(Elementwise):
    """`strength Σ w |x|`: the lasso.

    Args:
        strength: multiplies the penalty, and is zero or more. With None, a model selects it.
        weights: `w`, for all elements or one each. 0 leaves an element unpenalised. None is 1.
    """


class Ridge(Elementwise):
    """`strength Σ w x² / 2`.

    Args:
        strength: multiplies the penalty, and is zero or more. With None, a model selects it.
        weights: `w`, for all elements or one each. 0 leaves an element unpenalised. None is 1.
    """

    share = 0.0

    @classmethod
    def _saved_name(cls) -> str:
        name = super()._saved_name()
        return "RidgePenalty" if name == "Ridge" else name  # "Ridge" is the prior


class ElasticNet(Elementwise):
    """`strength Σ w (l1_ratio |x| + (1 - l1_ratio) x² / 2)`.

    Args:
        strength: multiplies the penalty, and is zero or more. With None, a model selects it.
        l1_ratio: the lasso's share, from 0 (ridge) to 1 (lasso).
        weights: `w`, for all elements or one each. 0 leaves an element unpenalised. None is 1.
    """

    def __init__(
        self, strength: float | None = None, l1_ratio: float = 0.5, *, weights: Any = None
    ) -> None:
        super().__init__(strength, weights=weights)
        if not 0 <= l1_ratio <= 1:
            raise ValueError(f"l1_ratio must lie between 0 (ridge) and 1 (lasso), not {l1_ratio}.")
        self.share = l1_ratio


class Adaptive(L1):
    """The adaptive lasso: weights `1 / |pilot|^power`, from a ridge pilot that the model fits.

    For weights of your own, give any penalty `weights=`.

    Args:
        strength: multiplies the penalty, and is zero or more. With None, a model selects it.
        power: positive. A larger one spares the large coefficients more.
    """

    def __init__(self, strength: float | None = None, power: float = 1.0) -> None:
        super().__init__(strength)
        if not power > 0:
            raise ValueError(f"power must be positive, not {power}.")
        self.power = power


class AlphaNorm(Elementwise):
    """`strength Σ w |x|^alpha`: the lasso at 1, and a count of non-zeros at 0 (Feng and others).

    Args:
        alpha: from 0 to 1, or a list for a model to select from.
        strength: multiplies the penalty, and is zero or more. With None, a model selects it.
        weights: `w`, for all elements or one each. 0 leaves an element unpenalised. None is 1.
    """

    def __init__(
        self,
        alpha: float | Sequence[float] = 0.5,
        strength: float | None = None,
        *,
        weights: Any = None,
    ) -> None:
        super().__init__(strength, weights=weights)
        options = torch.tensor(alpha, dtype=torch.float64, device="cpu").flatten().tolist()
        if not options or not all(0 <= each <= 1 for each in options):
            raise ValueError(
                f"alpha must lie between 0 and 1, not {alpha}. For alpha = 2 use Ridge; the size "
                "of the penalty is strength=."
            )
        self.alpha = options[0] if len(options) == 1 else options

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, strength={self.strength}"

    def prox(self, x: Tensor, step: float | Tensor, current: Tensor | None = None) -> Tensor:
        """The proximal map. At the threshold there are two minimisers, and `current` chooses.

        Args:
            x: the point to shrink.
            step: the step's length, a positive number or a tensor that broadcasts against `x`.
            current: the present value, in the shape of `x`. A tie gives zero where this is zero,
                and everywhere if it is None.
        """
        alpha = self._alpha()
        if alpha == 1:
            return super().prox(x, step)
        size = step * effective_weights(self, x)
        threshold = threshold_factor(alpha) * size ** (1 / (2 - alpha))
        kept = x.abs() > threshold
        if current is not None:
            kept = kept | ((x.abs() == threshold) & (current != 0))
        root = _larger_root(x.abs().maximum(threshold), size, alpha, _NEWTON_STEPS)
        return torch.where(kept, x.sign() * root, 0)

    def prox_within(self, x: Tensor, step: float | Tensor, bounds: tuple[Tensor, Tensor]) -> Tensor:
        if self.alpha == 1:
            return super().prox_within(x, step, bounds)
        # The minimum is at zero, at the other local minimum, or on the bound nearest to either.
        size = step * effective_weights(self, x)
        root = _larger_root(x.abs(), size, self._alpha(), _NEWTON_STEPS_NEAR_DOUBLE_ROOT)
        minima = torch.zeros_like(x), x.sign() * root.nan_to_num(0, 0, 0)
        options = [each.clamp(*bounds) for each in minima]
        near, far = (0.5 * (each - x) ** 2 + step * self.value_by_element(each) for each in options)
        return torch.where(far < near, options[1], options[0])


def _larger_root(target: Tensor, size: Tensor, alpha: float, steps: int) -> Tensor:
    """The larger root b of b + size α b^(α - 1) = target, by Newton's method from above."""
    root = target
    for _ in range(steps if alpha else 0):
        shrinkage = size * alpha * root ** (alpha - 1)
        root = root - (root + shrinkage - target) / (1 + (alpha - 1) * shrinkage / root)
    return root
