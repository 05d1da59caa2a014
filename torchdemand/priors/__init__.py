"""Priors. Any of them can replace a default, through a model's `priors=` argument."""

from torchdemand.core.prior import GaussianPrior, Prior
from torchdemand.priors.families import (
    Beta,
    Gamma,
    HalfCauchy,
    HalfNormal,
    InverseGamma,
    LogitNormal,
    LogNormal,
    Normal,
    RootInverseGamma,
    StudentT,
    Uniform,
)
from torchdemand.priors.hierarchical import Hierarchical

__all__ = [
    "Beta",
    "Gamma",
    "GaussianPrior",
    "HalfCauchy",
    "HalfNormal",
    "Hierarchical",
    "InverseGamma",
    "LogNormal",
    "LogitNormal",
    "Normal",
    "Prior",
    "RootInverseGamma",
    "StudentT",
    "Uniform",
]
