"""Terms, layers and likelihoods, and the model that composes them."""

from torchdemand.core.param import Param
from torchdemand.modules.adstock import Adstock, DelayedAdstock, GeometricAdstock, WeibullAdstock
from torchdemand.modules.calendar import Events, Seasonality, Trend
from torchdemand.modules.controls import Controls, Intercept
from torchdemand.modules.correlated import CorrelatedGaussian
from torchdemand.modules.least_squares import LeastSquares
from torchdemand.modules.likelihood import Gaussian, Likelihood
from torchdemand.modules.media import Media
from torchdemand.modules.model import Model
from torchdemand.modules.saturation import (
    HillSaturation,
    LogisticSaturation,
    NoSaturation,
    Saturation,
    WeibullSaturation,
)
from torchdemand.modules.sparse import SparseFeatures
from torchdemand.modules.sur import PriceSystem
from torchdemand.modules.term import LinearTerm, Term

__all__ = [
    "Adstock",
    "Controls",
    "CorrelatedGaussian",
    "DelayedAdstock",
    "Events",
    "Gaussian",
    "GeometricAdstock",
    "HillSaturation",
    "Intercept",
    "LeastSquares",
    "Likelihood",
    "LinearTerm",
    "LogisticSaturation",
    "Media",
    "Model",
    "NoSaturation",
    "Param",
    "PriceSystem",
    "Saturation",
    "Seasonality",
    "SparseFeatures",
    "Term",
    "Trend",
    "WeibullAdstock",
    "WeibullSaturation",
]
