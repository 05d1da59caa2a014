"""Least squares as a likelihood, for penalised regressions."""

from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.core.param import Param
from torchdemand.data.panel import Panel
from torchdemand.data.series import log_target
from torchdemand.errors import DataError
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale


class LeastSquares(Likelihood):
    """The loss is half the squared error of log y, with zeros masked.

    `noise` and `smearing`, the mean of exp(residual), are estimated from the residuals after a fit.
    Duan's smearing turns exp(predictor), a median, into a mean without assuming normal errors.

    Args:
        target: the column to explain, with no negative value.
    """

    mask_zeros = True
    series_axes: ClassVar = {}

    def setup(self, panel: Panel) -> None:
        values, ones = self.scaled(panel), np.ones(panel.shape[0])
        if np.isnan(values).all():
            raise DataError(f"Column {self.target!r} is always zero or blank.")
        known = panel.spread(~np.isnan(values), False)
        level, variation = ones * np.nanmean(values), float(np.nanstd(values))
        self.scale = TargetScale(ones, ones, level, variation, known)
        self.noise = Param(init=1.0, signs=1, fixed=True)
        self.smearing = Param(init=1.0, signs=1, fixed=True)

    def scaled(self, panel: Panel) -> np.ndarray:
        """log y in row order.

        Args:
            panel: any rows with the target column.
        """
        return np.log(log_target(panel, self.target, mask_zeros=True))

    def values_for(self, residuals: np.ndarray, size: int) -> dict[Param, float]:
        """The values of `noise` and `smearing` that a fit's residuals imply.

        Args:
            residuals: of log y, in the training rows.
            size: how many coefficients the fit used, besides the intercept.
        """
        # In-sample residuals are too small, so correct them for the degrees of freedom used.
        inflated = residuals * np.sqrt(len(residuals) / max(len(residuals) - size - 1, 1))
        noise = max(np.sqrt(np.mean(inflated**2)), 1e-12)
        return {self.noise: noise, self.smearing: np.exp(inflated).mean()}

    @torch.no_grad()
    def estimate_from(self, model: Any) -> None:
        batch = model.prepare(model.panel)
        residuals = (batch.target - model(batch))[batch.observed].double().cpu().numpy()
        size = sum(int(p().count_nonzero()) for p in model.params.values() if p.penalty is not None)
        for param, value in self.values_for(residuals, size).items():
            param.assign(constant(value))

    def prepare(self, panel: Panel) -> Tensor:
        return panel.tensor(panel.spread(self.scaled(panel), np.nan))

    def distribution(self, predictor: Tensor) -> dist.TorchDistribution:
        return dist.Normal(predictor, self.noise()[..., None, None], validate_args=False)

    def loss(self, predictor: Tensor, target: Tensor, observed: Tensor) -> Tensor:
        return 0.5 * torch.where(observed, target - predictor, 0).square().sum((-2, -1))

    def to_units(self, scaled: Tensor) -> Tensor:
        return scaled.exp()

    def log_slope(self, scaled: Tensor) -> Tensor:
        return scaled

    def expected(self, predictor: Tensor) -> Tensor:
        return predictor.exp() * self.smearing()[..., None, None]

    def _excess_mean(self) -> Tensor:
        return (self.smearing() / (self.noise() ** 2 / 2).exp())[..., None, None]
