"""The linear map that makes the posterior look like a standard normal to the sampler."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Metric:
    """x = z F', where F is `dense` on the leading coordinates and `diagonal` on the rest."""

    dense: Tensor
    diagonal: Tensor

    def unwhiten(self, z: Tensor) -> Tensor:
        """A step in z, as a step in x."""
        return self._apply(z, self.dense.T, self.diagonal)

    def whiten_gradient(self, grad: Tensor) -> Tensor:
        """A gradient by x, as a gradient by z."""
        return self._apply(grad, self.dense, self.diagonal)

    def whiten(self, x: Tensor) -> Tensor:
        return self._apply(x, torch.linalg.inv(self.dense).T, 1 / self.diagonal)

    def refined(self, x: Tensor, grad: Tensor) -> "Metric":
        """The metric whose covariance S solves S Cov(grad) S = Cov(x), from pooled draws.

        That minimises the Fisher divergence from a normal (Seyboldt's nutpie). For a normal
        posterior it is exact from few draws, as the errors in the two covariances cancel.
        """
        count = len(self.dense)
        z, g = (
            v.double() - v.double().mean(0) for v in (self.whiten(x), self.whiten_gradient(grad))
        )
        # A few pseudo-draws from the current metric keep unexplored directions as they were.
        prior = 1e-3 * len(z) + 0.05 * count
        eye = prior * torch.eye(count, dtype=z.dtype, device=z.device)
        spread, curvature = (v[:, :count].T @ v[:, :count] + eye for v in (z, g))
        root, inverse_root = _power(curvature, 0.5), _power(curvature, -0.5)
        covariance = inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root
        ratio = (z[:, count:].square().sum(0) + prior) / (g[:, count:].square().sum(0) + prior)
        return Metric(
            self.dense @ _power(covariance, 0.5).to(x.dtype),
            self.diagonal * (ratio**0.25).to(x.dtype),
        )

    def widest(self, x: Tensor) -> float:
        """The largest standard deviation of the whitened draws in any direction.

        The direction is found on one half of the draws and measured on the other, since the top
        eigenvalue of a sample covariance is mostly noise in many dimensions.
        """
        z = self.whiten(x - x.mean(0))
        halves = z.chunk(2)
        widths = [z.square().mean(0).quantile(0.95).sqrt()]
        for one, other in (halves, halves[::-1]):
            direction = one.square().sum(0)
            for _ in range(20):
                direction = torch.nn.functional.normalize((one @ direction) @ one, dim=0)
            widths.append((other @ direction).square().mean().sqrt())
        return float(torch.stack(widths).max())

    def _apply(self, x: Tensor, matrix: Tensor, diagonal: Tensor) -> Tensor:
        count = len(matrix)
        if not len(diagonal):
            return x @ matrix
        return torch.cat([x[..., :count] @ matrix, x[..., count:] * diagonal], -1)


def _power(symmetric: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(symmetric)
    return vectors * values.clamp_min(1e-12) ** exponent @ vectors.T
