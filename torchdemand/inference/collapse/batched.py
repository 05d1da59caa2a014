"""The collapsed density in plain torch, for any device. Autograd gives its gradient."""

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from torchdemand.core.covariance import half_log_det
from torchdemand.core.normal import inverse_log_ndtr
from torchdemand.inference.collapse.structure import Structure


class BatchedCollapse:
    """Takes the varying rows and the sources as `Marginal` does, in float64."""

    def __init__(self, structure: Structure, fixed: Tensor, mask: Tensor, varying: int) -> None:
        self.structure, self.fixed, self.mask = structure, fixed, mask
        self.fixed_gram = fixed @ fixed.mT
        identity = np.eye(varying + fixed.shape[1])
        signs = np.concatenate([structure.local_sign, structure.shared_sign])
        parents = structure.local_parent[:, None] == np.arange(len(structure.shared_row))

        def on_device(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values.astype(np.float64)).to(fixed.device)

        self.select = on_device(
            identity[np.concatenate([structure.local_row, structure.shared_row])]
        )
        self.target = on_device(identity[structure.target_row])
        self.flip, self.parents = on_device(np.where(signs < 0, -1, 1)), on_device(parents)
        self.at = [on_device(at).long() for at in (structure.local_at, structure.shared_at)]
        self.noise_at = on_device(structure.noise_at).long()

    def __call__(
        self, first: tuple[int, int], varying: Tensor, sources: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The log density by chain, and the local and shared coefficients."""
        noise = sources[:, self.noise_at]
        local, shared = (sources[:, at].transpose(0, 1) for at in self.at)
        k, m, series = local.shape[-1], shared.shape[-1], local.shape[-2]
        loc, scale, _ = torch.cat([local, shared[:, :, None].expand(-1, -1, series, -1)], -1)
        step = self.flip * scale
        residual = self.target - loc @ self.select
        mixing = torch.cat([step[..., None] * self.select, residual[..., None, :]], -2)
        a = mixing @ self._gram(varying) @ mixing.mT / noise[..., None, None] ** 2
        factor, schur, density = _factor(a, k)
        top, squares, top_density = _factor(schur.sum(1), m)
        density = (density - self.mask.sum(-1) * noise.log()).sum(-1)
        density = density + top_density - 0.5 * squares[:, 0, 0]

        top_step = step[:, 0, k:]
        top_v, top_mass = _construct(
            top,
            first[1],
            self.structure.shared_sign,
            shared[0] / top_step,
            shared[2],
            shared[2, :, :0],
        )
        value = shared[0] + top_step * top_v
        mean = local[0] + (value @ self.parents.T)[:, None]
        later = top_v[:, None].expand(-1, series, -1)
        v, mass = _construct(
            factor, first[0], self.structure.local_sign, mean / step[..., :k], local[2], later
        )
        return density + top_mass + mass.sum(-1), mean + step[..., :k] * v[..., :k], value

    def _gram(self, varying: Tensor) -> Tensor:
        rows = varying.transpose(1, 2) * self.mask[:, None]
        cross = torch.einsum("cgit,gjt->cgij", rows, self.fixed)
        lower = torch.cat([cross.mT, self.fixed_gram.expand(len(rows), -1, -1, -1)], -1)
        return torch.cat([torch.cat([rows @ rows.mT, cross], -1), lower], -2)


def _factor(a: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The first `count` rows of the upper factor, the Schur complement, and -log determinant."""
    eye = torch.eye(count, dtype=a.dtype, device=a.device)
    lower, failed = torch.linalg.cholesky_ex(a[..., :count, :count] + eye)
    border = torch.linalg.solve_triangular(lower, a[..., :count, count:], upper=False)
    density = -half_log_det(lower)
    schur = a[..., count:, count:] - border.mT @ border
    return torch.cat([lower.mT, border], -1), schur, density.masked_fill(failed > 0, torch.nan)


def _construct(
    factor: Tensor, first: int, sign: np.ndarray, margin: Tensor, u: Tensor, v: Tensor
) -> tuple[Tensor, Tensor]:
    """Extend `v`, which holds the later coefficients, back to `first`, and pad it with zeros."""
    count = len(sign)
    if first == count:
        return torch.nn.functional.pad(v, (first, 0)), factor.new_zeros(factor.shape[:-2])
    # All that needs no earlier coefficient is done at once, since each operator costs a call.
    own, margin, u = factor[..., first:, first:count], margin[..., first:], u[..., first:]
    centres = factor[..., first:, -1] - (factor[..., first:, count:-1] * v[..., None, :]).sum(-1)
    pivots = own.diagonal(dim1=-2, dim2=-1)
    parts = own, pivots, pivots * margin, u, log_ndtr(-u)
    steps = zip(sign[first:], *(part.unbind(-1) for part in parts), strict=True)
    built, masses = [], []
    for j, (signed, column, pivot, shift, noise, log_u) in reversed(list(enumerate(steps))):
        centre = centres[..., j]
        if signed:
            masses.append(log_ndtr(centre + shift))
            noise = -inverse_log_ndtr(masses[-1] + log_u)
        built.append((centre + noise) / pivot)
        centres = centres - column * built[-1][..., None]
    v = torch.cat([torch.stack(built[::-1], -1), v], -1)
    mass = factor.new_zeros(factor.shape[:-2])
    if masses:
        of_prior = log_ndtr(margin)
        signed = (
            [of_prior]
            if sign[first:].all()
            else [of_prior[..., j, None] for j in np.flatnonzero(sign[first:])]
        )
        mass = torch.stack(masses, -1).sum(-1) - torch.cat(signed, -1).sum(-1)
    return torch.nn.functional.pad(v, (first, 0)), mass
