"""Priors across series: a regression on their traits, and a scale for each."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.core.domain import Box
from torchdemand.core.param import SERIES, Param
from torchdemand.core.prior import GaussianPrior, JointPrior, Prior
from torchdemand.priors.families import Normal
from torchdemand.priors.wishart import InverseWishart

INTERCEPT = "intercept"


class TraitRegression(JointPrior):
    """β[series, :] ~ N(traits[series] @ effects, covariance). The paper's symbols are θ and Σ.

    Args:
        traits: a row per series, in the panel's order, used as it is. An intercept is added.
    """

    design: Tensor

    def __init__(
        self,
        traits: pd.DataFrame | None = None,
        effects: Prior | None = None,
        covariance: Prior | None = None,
    ) -> None:
        super().__init__(relative=True)
        self.traits, self._priors = traits, (effects, covariance)

    def setup(self, param: Param) -> None:
        if len(param.shape) != 2 or SERIES not in param.dims or param.signs is not None:
            raise ValueError("A trait regression needs unsigned coefficients that vary by series.")
        (axis, labels), traits = list(param.dims.items())[1], self.traits
        traits = pd.DataFrame(index=range(param.shape[0])) if traits is None else traits
        design = np.c_[np.ones(len(traits)), traits.to_numpy(float)]
        self.register_buffer("design", constant(design))
        by_trait = {"trait": [INTERCEPT, *traits.columns], axis: labels}
        self.effects = Param(by_trait, prior=self._priors[0] or Normal(0.0, 10.0))
        covariance_prior = self._priors[1] or InverseWishart(len(labels) + 3, 1.0)
        self.covariance = Param({axis: labels, "other": labels}, prior=covariance_prior)

    def distribution(self) -> dist.TorchDistribution:
        factor = torch.linalg.cholesky_ex(self.covariance()).L[..., None, :, :]
        mean = self.design @ self.effects()
        return dist.MultivariateNormal(mean, scale_tril=factor, validate_args=False)

    def domain_and_start(self) -> tuple[Box, Tensor]:
        start = (self.design @ self.effects()).detach()
        return Box(start - torch.inf, start + torch.inf), start

    def location_params(self) -> list[Param]:
        return [self.effects]


class SeriesScale(GaussianPrior):
    """x[series, ...] ~ N(0, scale[series]²), for a parameter of one or two axes."""

    def __init__(self, scale: Prior) -> None:
        super().__init__(relative=True)
        self._priors = (scale,)

    def setup(self, param: Param) -> None:
        self._inner = (None,) * (len(param.shape) - 1)
        unit = param.unit.expand(param.shape).reshape(param.shape[0], -1)[:, 0]
        self.scale = Param({SERIES: param.dims[SERIES]}, prior=self._priors[0], signs=1, unit=unit)

    def moments(self) -> tuple[Tensor, Tensor]:
        scale = self.scale()[(..., *self._inner)]
        return scale.new_zeros(()), scale
