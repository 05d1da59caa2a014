"""Coordinates for a baseline that is sampled, under a likelihood that is not normal."""

from typing import Any

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from torchdemand.modules.baseline.process import (
    LEVEL,
    PASSING,
    PERSISTENCE,
    SMOOTH,
    TREND,
    WHITE,
)
from torchdemand.modules.predictor import Batch


class Modes:
    """The path's cosine modes, each measured from its mean in its standard deviations.

    Those moments are the ones it would have if the modes were independent and the errors normal.
    They only change the variables, so the posterior stays exact.
    """

    def __init__(self, term: Any, likelihood: Any, batch: Batch, size: Tensor) -> None:
        self.term, self.likelihood, self.size, self.observed = (
            term,
            likelihood,
            size,
            batch.observed,
        )
        data, _, everywhere = term._sampled()
        grid, periods = term.grid(data, everywhere)[0], everywhere.shape[1]
        basis = scipy.fft.dct(np.eye(periods), norm="ortho", axis=0)
        seasons = len(grid.waves)
        by_season = basis @ np.eye(seasons)[grid.season]
        yearly = grid.spectra @ np.abs(np.fft.fft(by_season)).T ** 2 / seasons
        cosines = np.cos(np.pi * np.arange(periods) / periods)
        level = 1 / np.maximum(2 - 2 * cosines, 3 / periods**2)
        fixed = np.vstack([yearly, (basis @ grid.clock) ** 2])
        same = term.cluster[:, None] == term.cluster
        self.count = same.sum(-1, keepdim=True).to(size)
        self.average = same / self.count
        self.basis, self.cosines, self.level, self.fixed = (
            torch.from_numpy(each).to(size) for each in (basis, cosines, level, fixed)
        )
        self.working = batch.target if likelihood.additive_errors else (batch.target + 0.5).log()
        self.usual = size.new_tensor(likelihood.scale.level)[:, None]

    def natural(self, z: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        """The path given the other terms' sum, and the log Jacobian."""
        own, shared, noise = self.term.settings().tensor_split(
            [PERSISTENCE + 1, 2 * PERSISTENCE + 2], -1
        )
        apart = self._spectrum(own) * noise[..., None] ** 2
        together = apart + self.count * self._spectrum(shared)
        errors = self._error_variance()
        pull = torch.where(self.observed, (self.working - rest) / self.size, 0) @ self.basis.T
        mean_pull, mean_z = self.average @ pull, self.average @ z
        modes, stretch = 0 * z, 0 * z
        for spectrum, seen, free, weight in (
            (together, mean_pull, mean_z, 1 / self.count),
            (apart, pull - mean_pull, z - mean_z, 1 - 1 / self.count),
        ):
            share = spectrum / (spectrum + errors)
            width = (share * errors).sqrt()
            modes, stretch = modes + share * seen + width * free, stretch + weight * width.log()
        return modes @ self.basis, stretch.sum((-2, -1))

    def _spectrum(self, v: Tensor) -> Tensor:
        """The variance of each mode, `[chain, 1, mode]`."""
        v, phi = v[:, None], v[:, None, PERSISTENCE, None]
        passing = (1 - phi**2) / (1 + phi**2 - 2 * phi * self.cosines)
        moving = v[..., LEVEL, None] * self.level + v[..., PASSING, None] * passing
        return v[..., WHITE, None] + moving + v[..., SMOOTH : TREND + 1] @ self.fixed

    def _error_variance(self) -> Tensor:
        """On the predictor's scale, over all series."""
        if hasattr(self.likelihood, "spread"):
            variance = self.likelihood.spread() ** 2
        else:
            law = self.likelihood.distribution(self.usual)
            variance = (
                law.variance if self.likelihood.additive_errors else law.variance / law.mean**2
            )
        return variance.mean((-2, -1), keepdim=True)
