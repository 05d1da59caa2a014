"""One differentiable call over the compiled and the batched collapse."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchdemand.core.jit.compiled import as_array, enabled
from torchdemand.core.jit.threaded import run_in_threads
from torchdemand.inference.collapse.arrays import Constants
from torchdemand.inference.collapse.batched import BatchedCollapse
from torchdemand.inference.collapse.compiled import collapse
from torchdemand.inference.collapse.structure import Structure, first_built


class Marginal:
    """The collapsed likelihood of fixed data, as a function of everything else.

    Each method takes the varying rows, `[chain, row, series, period]`, and the sources,
    `[chain, source]`. It works in float64 whatever the model's dtype: the residual sum of squares
    is a small difference of large sums, which float32 would lose.
    """

    def __init__(self, structure: Structure, fixed: Tensor, mask: Tensor, varying: int) -> None:
        mask = mask.double().contiguous()
        fixed = (fixed.double() * mask[:, None]).contiguous()
        self.batched = BatchedCollapse(structure, fixed, mask, varying)
        self.first = first_built(structure.local_sign, structure.shared_sign)
        self.compiled = enabled() and fixed.device.type == "cpu"
        if self.compiled:
            row = np.concatenate([structure.local_row, structure.shared_row]).astype(np.uint64)
            gram, flip = self.batched.fixed_gram, self.batched.flip
            arrays = map(as_array, (fixed, gram, mask, mask.sum(-1), flip))
            self.data = structure, Constants(row, *arrays)
        self._shapes = structure.local_at.shape[1:], structure.shared_at.shape[1:]
        self.nanoseconds = len(mask) * (5 * varying * mask.shape[1] + 300 * len(self.batched.flip))

    def log_density(self, varying: Tensor, sources: Tensor) -> Tensor:
        if self.compiled:
            return _Compiled.apply(self, varying, sources)
        return self.batched(self.first, varying.double(), sources.double())[0]

    def with_coefficients(self, varying: Tensor, sources: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The density, and the local and shared coefficients. Only those built from u are valid."""
        if self.compiled:
            return _WithCoefficients.apply(self, varying, sources)
        return self.batched(self.first, varying.double(), sources.double())

    def coefficients(self, varying: Tensor, sources: Tensor) -> tuple[Tensor, ...]:
        """Every local and shared coefficient, built from u."""
        if self.compiled:
            return self.density_and_coefficients((as_array(varying), as_array(sources)), (0, 0))[1:]
        return self.batched((0, 0), varying.double(), sources.double())[1:]

    def density_and_coefficients(self, inputs: Any, first: tuple[int, int]) -> tuple[Tensor, ...]:
        built = self._blank(len(inputs[0]))
        no_gradient = np.zeros((len(inputs[0]), 0, 0, 0)), np.zeros((len(inputs[0]), 0))
        density = self._run(*inputs, first, *built, *no_gradient)
        return density, *map(torch.from_numpy, built)

    def density_and_gradients(self, inputs: Any, *seeds: np.ndarray) -> tuple[Tensor, Any]:
        """The density, and the gradients of the density plus Σ `seeds` × coefficients."""
        grads = [np.empty(inputs[0].shape), np.zeros(inputs[1].shape)]
        return self._run(*inputs, self.first, *(seeds or self._blank(len(grads[0]))), *grads), grads

    def _blank(self, chains: int) -> list[np.ndarray]:
        return [np.zeros((chains, *shape)) for shape in self._shapes]

    def _run(self, *arguments: Any) -> Tensor:
        chains = len(arguments[0])
        density = np.empty(chains)
        run_in_threads(collapse, chains, chains * self.nanoseconds, *self.data, *arguments, density)
        return torch.from_numpy(density)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, marginal: Marginal, varying: Tensor, sources: Tensor) -> Tensor:
        inputs = as_array(varying), as_array(sources)
        density, ctx.gradients = marginal.density_and_gradients(inputs)
        return density

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, Tensor]:
        return None, *_weighted(ctx.gradients, grad.numpy())


class _WithCoefficients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, marginal: Marginal, varying: Tensor, sources: Tensor) -> Any:
        ctx.marginal, ctx.inputs = marginal, (as_array(varying), as_array(sources))
        return marginal.density_and_coefficients(ctx.inputs, marginal.first)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor, local: Tensor, shared: Tensor) -> Any:
        seeds = as_array(local / grad[:, None, None]), as_array(shared / grad[:, None])
        gradients = ctx.marginal.density_and_gradients(ctx.inputs, *seeds)[1]
        return None, *_weighted(gradients, grad.numpy())


def _weighted(gradients: list[np.ndarray], weight: np.ndarray) -> tuple[Tensor, Tensor]:
    varying, sources = gradients
    if (weight != 1).any():
        varying, sources = varying * weight[:, None, None, None], sources * weight[:, None]
    return torch.from_numpy(varying), torch.from_numpy(sources)
