"""The all-pairs fusion penalty."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.core.penalty import is_penalty
from torchdemand.penalties.base import Penalty, effective_weights, is_built_in
from torchdemand.penalties.elementwise import L1
from torchdemand.penalties.fusion_prox import fuse

_MOST_ROUNDS = 2000


class Fusion(Penalty):
    """`strength Σ_{k<l} w[k, l] |x[k] - x[l]|` along `axis`, plus a convex `penalty`.

    Its prox makes values exactly equal. With `L1`, at any weights, it is exact; with another
    penalty it alternates between the two proxes.

    Args:
        strength: multiplies the differences, and is zero or more. It must be set before use.
        penalty: a convex one to add, such as `L1` or `GroupLasso`, or None.
        pair_weights: `w`, a symmetric matrix with none negative. None weighs all pairs by 1.
        axis: the one along which members, such as stores, are drawn together.
    """

    pair_weights: Tensor

    def __init__(
        self,
        strength: float | None = None,
        penalty: Any = None,
        *,
        pair_weights: Any = None,
        axis: int = 0,
    ) -> None:
        super().__init__()
        if strength is not None and not 0 <= strength < math.inf:
            raise ValueError(f"strength must be zero or positive, not {strength}.")
        if penalty is not None and not (is_penalty(penalty) and getattr(penalty, "alpha", 1) == 1):
            raise ValueError("Fusion combines with a convex penalty, such as L1 or GroupLasso.")
        self.strength, self.penalty, self.axis = strength, penalty, axis
        weights = constant(1.0 if pair_weights is None else pair_weights)
        square = weights.dim() == 2 and len(weights) == len(weights.T)
        symmetric = not weights.dim() or (square and torch.allclose(weights, weights.T))
        if not symmetric or not (weights.isfinite() & (weights >= 0)).all():
            raise ValueError(
                "pair_weights must be a symmetric matrix of finite weights, none negative."
            )
        self.register_buffer("pair_weights", weights)

    def value(self, x: Tensor) -> Tensor:
        return self.differences(x).sum() + (0 if self.penalty is None else self.penalty.value(x))

    def differences(self, x: Tensor) -> Tensor:
        """The fusion part for each element of the other axes.

        Args:
            x: a parameter's value, in internal units.
        """
        members, cost = x.movedim(self.axis, -1), pair_costs(self, x)
        if cost.dim():
            return ((members[..., None] - members[..., None, :]).abs() * cost).sum((-2, -1)) / 2
        # The gap above the i smallest of K values counts once for each of i (K - i) pairs.
        below = torch.arange(1, members.shape[-1], dtype=x.dtype, device=x.device)
        return cost * (members.sort(-1).values.diff() @ (below * below.flip(0)))

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        if self.penalty is None:
            return self._fused(x, step)
        if not needs_alternation(self):
            # Above zero the l1 term only shifts the input down, and below zero only up.
            shift = step * effective_weights(self.penalty, x)
            if not shift.dim():
                return self.penalty.prox(self._fused(x, step), step)
            above, below = self._fused(x - shift, step), self._fused(x + shift, step)
            return above.clamp_min(0) + below.clamp_max(0)
        dual = torch.zeros_like(x)
        for _ in range(_MOST_ROUNDS // 10):
            result, new = self.alternate(x, step, dual, 10)
            if (new - dual).abs().amax() <= 10 * torch.finfo(x.dtype).eps * x.abs().amax():
                break
            dual = new
        return result

    def alternate(
        self, x: Tensor, step: float | Tensor, dual: Tensor, rounds: int
    ) -> tuple[Tensor, Tensor]:
        """Rounds of Dykstra's method from `dual`. Returns the prox and the new dual.

        Args:
            x: the point to shrink.
            step: the step's length, a positive number or a tensor that broadcasts against `x`.
            dual: in the shape of `x`: zeros, or what the last call returned.
            rounds: how many times to apply the two proxes.
        """
        for _ in range(rounds):
            fused = self._fused(x - dual, step)
            sparse = self.penalty.prox(fused + dual, step)
            dual = dual + fused - sparse
        # A slightly longer step joins the values that differ only by rounding.
        return self._fused(x - dual, step * (1 + 1e-9)) * (sparse != 0), dual

    def _fused(self, x: Tensor, step: float | Tensor) -> Tensor:
        cost, members = step * pair_costs(self, x), x.movedim(self.axis, -1)
        if not self.strength or members.shape[-1] == 1:
            return x
        fused = fuse(members.reshape(-1, members.shape[-1]), cost)
        return fused.reshape(members.shape).movedim(-1, self.axis)


def needs_alternation(fusion: Fusion) -> bool:
    """Whether the prox has no closed form, and so needs Dykstra's method."""
    return fusion.penalty is not None and not is_built_in(fusion.penalty, L1)


def pair_costs(fusion: Fusion, like: Tensor) -> Tensor:
    """The strength times the pair weights: one number, or a matrix."""
    weights, members = fusion.pair_weights, like.shape[fusion.axis]
    if fusion.strength is None:
        raise ValueError("Fusion needs a strength here, as in strength=1.0.")
    if weights.dim() and len(weights) != members:
        raise ValueError(f"Fusion has weights for {len(weights)} members, not {members}.")
    return fusion.strength * weights.to(like)
