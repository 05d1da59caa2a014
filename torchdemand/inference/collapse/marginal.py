"""One differentiable call over the compiled and the batched collapse."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchdemand.inference.collapse.batched import BatchedCollapse
from torchdemand.inference.collapse.compiled import collapse
from torchdemand.inference.collapse.structure import Structure

_UNSEEDED = (np.zeros((0, 0, 0)), np.zeros((0, 0)))


class Marginal:
    """The collapsed likelihood of fixed data, as a function of everything else.

    It works in float64 whatever the model's dtype: the residual sum of squares is a small
    difference of large sums, which float32 would lose.
    """

    def __init__(self, structure: Structure, fixed: Tensor, mask: Tensor, varying: int) -> None:
        mask = mask.double().contiguous()
        fixed = (fixed.double() * mask[:, None]).contiguous()
        self.batched = BatchedCollapse(structure, fixed, mask, varying)
        self.compiled = fixed.device.type == "cpu"
        if self.compiled:
            self._data = (structure, fixed.numpy(), self.batched.fixed_gram.numpy(), mask.numpy())
        free_local = int((structure.local_sign == 0).sum())
        signed_local = free_local < len(structure.local_sign)
        # Signed local coefficients depend on every shared one, so none of those integrates out.
        self.first = (free_local, 0 if signed_local else int((structure.shared_sign == 0).sum()))

    def log_density(self, *inputs: Tensor) -> Tensor:
        """Takes varying, noise, local and shared as `compiled.collapse` does."""
        if self.compiled:
            return _Compiled.apply(self, *inputs)
        return self.batched(self.first, *(x.double() for x in inputs))[0]

    def with_coefficients(self, *inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The density, and the local and shared coefficients. Only those built from u are valid."""
        if self.compiled:
            return _WithCoefficients.apply(self, *inputs)
        return self.batched(self.first, *(x.double() for x in inputs))

    def coefficients(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Every local and shared coefficient, built from u."""
        if self.compiled:
            *_, local, shared = collapse(*self._data, *map(_array, inputs), 0, 0, False, *_UNSEEDED)
            return torch.from_numpy(local[0]), torch.from_numpy(shared[0])
        return self.batched((0, 0), *(x.double() for x in inputs))[1:]


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, marginal: Marginal, *inputs: Tensor) -> Tensor:
        density, *ctx.gradients = collapse(
            *marginal._data, *map(_array, inputs), *marginal.first, True, *_UNSEEDED
        )
        return torch.from_numpy(density)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_weighted(ctx.gradients, grad.numpy())


class _WithCoefficients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, marginal: Marginal, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.arguments = (*marginal._data, *map(_array, inputs), *marginal.first)
        density, *_, local, shared = collapse(*ctx.arguments, False, *_UNSEEDED)
        return tuple(map(torch.from_numpy, (density, local[0], shared[0])))

    @staticmethod
    @once_differentiable
    def backward(
        ctx: Any, grad: Tensor, local: Tensor, shared: Tensor
    ) -> tuple[Tensor | None, ...]:
        seeds = _array(local / grad[:, None, None]), _array(shared / grad[:, None])
        return None, *_weighted(collapse(*ctx.arguments, True, *seeds)[1:], grad.numpy())


def _weighted(gradients: Any, weight: np.ndarray) -> list[Tensor]:
    varying, noise, local, shared = gradients
    if (weight != 1).any():
        varying, local = (x * weight[:, None, None] for x in (varying, local))
        noise, shared = (x * weight[:, None] for x in (noise, shared))
    return [torch.from_numpy(x) for x in (varying, noise, local, shared)]


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy(), dtype=np.float64)
