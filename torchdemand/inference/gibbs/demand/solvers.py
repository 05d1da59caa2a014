"""Three ways to integrate out the cross elasticities, and to draw them.

With the cross elasticities integrated out, the rotated target of each chain and equation has the
covariance V = noise² I + scale² X diag(local²) X'. Call `set_local` with the local scales, and then
`factor` for each global scale and noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemand.core.covariance import half_log_det
from torchdemand.core.threads import across_threads
from torchdemand.inference.gibbs.conjugate import normal_like
from torchdemand.inference.gibbs.demand.equations import Equations, matvec

_CHUNK_NUMBERS = 4_000_000
_SMALL_SYSTEM = 30_000


class Factor(NamedTuple):
    """A factorisation of V for each `[chain, equation]`, so each can accept a proposal alone.

    `matrix` is a Cholesky factor, or for `Spectral` the inverse of V's diagonal part. `correction`
    is the weight of the Sherman-Morrison term, which only `Spectral` reads.
    """

    scale: Tensor
    noise: Tensor
    log_det: Tensor
    correction: Tensor
    matrix: Tensor

    def updated(self, keep: Tensor, other: "Factor") -> "Factor":
        """Take `other` where `keep` is true. On the CPU, this overwrites `matrix` in place."""
        small = (torch.where(keep, new, old) for new, old in zip(other[:4], self[:4], strict=True))
        mask = keep.reshape(*keep.shape, *[1] * (self.matrix.dim() - keep.dim()))
        out = self.matrix if mask.is_cpu else None
        return Factor(*small, torch.where(mask, other.matrix, self.matrix, out=out))  # type: ignore[call-arg]


class Solver:
    """Linear algebra with V, given the local scales."""

    #: The Metropolis steps on the scales in one sweep: more where factoring is cheap.
    steps = 1

    def __init__(self, equations: Equations) -> None:
        self.equations, self.prices = equations, equations.rotated.prices
        self.local = equations.system.cross.get_buffer("mask").to(self.prices)
        if self.local.numel() * self.prices.shape[1] < _SMALL_SYSTEM:
            self.steps = 4

    def set_local(self, local: Tensor) -> None:
        """`[chain, equation, price]` or broadcastable to it, with zero for own prices."""
        self.local = local

    def factor(self, scale: Tensor, noise: Tensor, proposal: bool = False) -> Factor:
        """Factor V, for a scale and a noise that are `[chain, equation]`.

        The next call with the same `proposal` flag overwrites the result.
        """
        raise NotImplementedError

    def solve(self, factor: Factor, right: Tensor) -> Tensor:
        """V⁻¹ times `[chain, equation, row, column]`, which `inner_products` and `draw` use."""
        raise NotImplementedError

    def quadratic_form(self, factor: Factor, residual: Tensor) -> Tensor:
        """r'V⁻¹r for `[chain, equation, row]`."""
        raise NotImplementedError

    def inner_products(self, factor: Factor, columns: Tensor) -> Tensor:
        """C'V⁻¹C for `[equation, row, column]`, with or without a chain axis first."""
        return columns.mT @ self.solve(factor, columns.expand(len(factor.noise), -1, -1, -1))

    def draw(self, factor: Factor, residual: Tensor) -> Tensor:
        """Draw the elasticities' deviations from their prior mean, given the residual there.

        This is the sampler of Bhattacharya, Chakraborty and Mallick, whose cost is linear in the
        number of prices.
        """
        spread = factor.scale[..., None] * self.local
        prior = normal_like(spread).mul_(spread)
        noise = factor.noise[..., None] * normal_like(residual)
        gap = residual - matvec(self.prices, prior) - noise
        pulled = matvec(self.prices.mT, self.solve(factor, gap[..., None])[..., 0])
        return prior.addcmul_(spread.square_(), pulled)


class Spectral(Solver):
    """For ridge priors: V is diagonal, minus one outer product that removes the own price."""

    steps = 4

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self.eigenvalues = equations.rotated.eigenvalues
        self.own = torch.zeros_like(self.eigenvalues)
        if equations.complete:
            self.own = self.prices[0].mT[equations.item]
        self.own_squared = self.own.square()

    def factor(self, scale: Tensor, noise: Tensor, proposal: bool = False) -> Factor:
        variance = scale**2
        diagonal = torch.addcmul(noise[..., None] ** 2, variance[..., None], self.eigenvalues)
        inverse = diagonal.reciprocal()
        left = 1 - variance * (inverse * self.own_squared).sum(-1)
        return Factor(scale, noise, diagonal.log_().sum(-1) + left.log(), variance / left, inverse)

    def solve(self, factor: Factor, right: Tensor) -> Tensor:
        towards = (factor.matrix * self.own)[..., None]
        along = (towards * right).sum(-2, keepdim=True) * factor.correction[..., None, None]
        return (factor.matrix[..., None] * right).addcmul_(towards, along)

    def quadratic_form(self, factor: Factor, residual: Tensor) -> Tensor:
        weighted = factor.matrix * residual
        along = (weighted * self.own).sum(-1)
        return (weighted * residual).sum(-1) + factor.correction * along**2


class _CholeskySolver(Solver):
    """A solver that factors a matrix per chain and equation."""

    formed: Tensor

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self._buffers: dict[object, Tensor] = {}

    def _buffer(self, key: object, *shape: int) -> Tensor:
        """CPU memory reused between sweeps: fresh pages would cost as much as the arithmetic."""
        if key not in self._buffers:
            self._buffers[key] = self.prices.new_empty(shape)
        return self._buffers[key]

    def _cholesky(self, ridge: Tensor, proposal: bool) -> tuple[Tensor, Tensor]:
        """The factor of `formed` + `ridge` I, and its log determinant, which is NaN on failure."""
        if ridge.is_cpu:
            # Column-major and in place, as LAPACK wants it, which spares two copies.
            buffer = self._buffer(proposal, *ridge.shape[:2], *self.formed.shape[-2:])
            lower = buffer.copy_(self.formed).mT
            lower.diagonal(dim1=-2, dim2=-1).add_(ridge)
            failed = torch.empty(ridge.shape[:2], dtype=torch.int32, device=ridge.device)
            batches = lower.flatten(0, 1), failed.flatten()
            across_threads(lambda a, info: torch.linalg.cholesky_ex(a, out=(a, info)), *batches)
        else:
            ridge = ridge.expand(-1, -1, self.formed.shape[-1])
            lower, failed = torch.linalg.cholesky_ex(self.formed + ridge.diag_embed())
        return lower, (2 * half_log_det(lower)).masked_fill(failed > 0, torch.nan)


class Wide(_CholeskySolver):
    """For local scales and more prices than rows: factor V itself."""

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        if equations.complete:
            self.outer = (self.prices[0].mT[:, :, None] * self.prices[0].mT[:, None, :]).flatten(1)

    def set_local(self, local: Tensor) -> None:
        self.local, rows = local, self.prices.shape[1]
        if self.equations.complete:
            shape = *local.shape[:-1], rows * rows
            formed = self._buffer("formed", *shape) if local.is_cpu else None
            flat = torch.matmul(local.square(), self.outer, out=formed)
            self.formed = flat.unflatten(-1, (rows, rows))
            return
        size = max(_CHUNK_NUMBERS // self.prices[0].numel(), 1)
        pieces = zip(self.prices.split(size), local.split(size, -2), strict=True)
        scaled = (prices * part[..., None, :] for prices, part in pieces)
        self.formed = torch.cat([each @ each.mT for each in scaled], -3)

    def factor(self, scale: Tensor, noise: Tensor, proposal: bool = False) -> Factor:
        lower, log_det = self._cholesky((noise / scale)[..., None] ** 2, proposal)
        return Factor(scale, noise, log_det + 2 * lower.shape[-1] * scale.log(), scale, lower)

    def solve(self, factor: Factor, right: Tensor) -> Tensor:
        return _backward(factor, _forward(factor, right)) / factor.scale[..., None, None] ** 2

    def quadratic_form(self, factor: Factor, residual: Tensor) -> Tensor:
        return _forward(factor, residual[..., None]).square().sum((-2, -1)) / factor.scale**2

    def inner_products(self, factor: Factor, columns: Tensor) -> Tensor:
        white = _forward(factor, columns)
        return white.mT @ white / factor.scale[..., None, None] ** 2


class Tall(_CholeskySolver):
    """For local scales and more rows than prices: factor the coefficients' precision."""

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self.gram = self.prices.mT @ self.prices

    def set_local(self, local: Tensor) -> None:
        self.local, self.formed = local, self.gram * local[..., None] * local[..., None, :]

    def factor(self, scale: Tensor, noise: Tensor, proposal: bool = False) -> Factor:
        lower, log_det = self._cholesky((noise / scale)[..., None] ** 2, proposal)
        prices, rows = self.prices.shape[2], self.prices.shape[1]
        log_det = log_det + 2 * prices * (scale / noise).log() + 2 * rows * noise.log()
        return Factor(scale, noise, log_det, scale, lower)

    def inner_products(self, factor: Factor, columns: Tensor) -> Tensor:
        white = _forward(factor, self.prices.mT @ columns * self.local[..., None])
        return (columns.mT @ columns - white.mT @ white) / factor.noise[..., None, None] ** 2

    def quadratic_form(self, factor: Factor, residual: Tensor) -> Tensor:
        white = _forward(factor, (matvec(self.prices.mT, residual) * self.local)[..., None])
        return (residual.square().sum(-1) - white.square().sum((-2, -1))) / factor.noise**2

    def draw(self, factor: Factor, residual: Tensor) -> Tensor:
        white = _forward(factor, (matvec(self.prices.mT, residual) * self.local)[..., None])
        white = white + factor.noise[..., None, None] * normal_like(white)
        return _backward(factor, white)[..., 0] * self.local


def _forward(factor: Factor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.matrix, right, upper=False)


def _backward(factor: Factor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.matrix.mT, right, upper=True)
