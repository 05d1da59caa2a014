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
from torchdemand.priors.shrinkage import (
    HierarchicalHorseshoe,
    HierarchicalLasso,
    HierarchicalRidge,
    Horseshoe,
    Lasso,
    Ridge,
)
from torchdemand.priors.substitution import Substitution
from torchdemand.priors.wishart import InverseWishart

__all__ = [
    "Beta",
    "Gamma",
    "GaussianPrior",
    "HalfCauchy",
    "HalfNormal",
    "Hierarchical",
    "HierarchicalHorseshoe",
    "HierarchicalLasso",
    "HierarchicalRidge",
    "Horseshoe",
    "InverseGamma",
    "InverseWishart",
    "Lasso",
    "LogNormal",
    "LogitNormal",
    "Normal",
    "Prior",
    "Ridge",
    "RootInverseGamma",
    "StudentT",
    "Substitution",
    "Uniform",
]
