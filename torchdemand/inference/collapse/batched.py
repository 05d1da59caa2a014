"""The collapsed density in plain torch, for any device. Autograd gives its gradient."""

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from torchdemand.core.covariance import half_log_det
from torchdemand.core.normal import above
from torchdemand.inference.collapse.structure import Structure


class BatchedCollapse:
    """Takes the varying rows and the sources as `Marginal` does, in float64."""

    def __init__(self, structure: Structure, fixed: Tensor, mask: Tensor, varying: int) -> None:
        self.structure, self.fixed, self.mask = structure, fixed, mask
        self.fixed_gram = fixed @ fixed.mT
        identity = np.eye(varying + fixed.shape[1])
        signs = np.concatenate([structure.local_sign, structure.shared_sign])
        parents = structure.local_parent[:, None] == np.arange(len(structure.shared_row))

        def moved(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values.astype(np.float64)).to(fixed.device)

        self.select = moved(identity[np.concatenate([structure.local_row, structure.shared_row])])
        self.target = moved(identity[structure.target_row])
        self.flip, self.parents = moved(np.where(signs < 0, -1, 1)), moved(parents)
        self.at = [moved(at).long() for at in (structure.local_at, structure.shared_at)]
        self.noise_at = moved(structure.noise_at).long()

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
        top, remainder, top_density = _factor(schur.sum(1), m)
        density = (density - self.mask.sum(-1) * noise.log()).sum(-1)
        density = density + top_density - 0.5 * remainder[:, 0, 0]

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
    factor: Tensor, first: int, sign: np.ndarray, room: Tensor, u: Tensor, v: Tensor
) -> tuple[Tensor, Tensor]:
    """Extend `v`, which holds the later coefficients, back to `first`, and pad it with zeros."""
    mass = factor.new_zeros(factor.shape[:-2])
    for j in range(len(sign) - 1, first - 1, -1):
        centre = factor[..., j, -1] - (factor[..., j, j + 1 : -1] * v).sum(-1)
        pivot = factor[..., j, j]
        noise = u[..., j]
        if sign[j]:
            limit = centre + pivot * room[..., j]
            noise = above(-limit, noise)
            mass = mass + log_ndtr(limit) - log_ndtr(room[..., j])
        v = torch.cat([((centre + noise) / pivot)[..., None], v], -1)
    return torch.nn.functional.pad(v, (first, 0)), mass
