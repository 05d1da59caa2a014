"""Terms, layers and likelihoods, and the model that composes them."""

from torchdemand.core.param import Param
from torchdemand.modules.adstock import Adstock, DelayedAdstock, GeometricAdstock, WeibullAdstock
from torchdemand.modules.calendar import Events, Seasonality, Trend
from torchdemand.modules.controls import Controls, Intercept
from torchdemand.modules.correlated import CorrelatedGaussian
from torchdemand.modules.cycle import CyclicSeason
from torchdemand.modules.error_correction import ErrorCorrection
from torchdemand.modules.least_squares import LeastSquares
from torchdemand.modules.likelihood import Gaussian, Likelihood
from torchdemand.modules.media import Media
from torchdemand.modules.model import Model
from torchdemand.modules.robust import NegativeBinomial, StudentTErrors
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
from torchdemand.modules.transition import SmoothTransition
from torchdemand.modules.var import Autoregression
from torchdemand.modules.vector import VectorGaussian

__all__ = [
    "Adstock",
    "Autoregression",
    "Controls",
    "CorrelatedGaussian",
    "CyclicSeason",
    "DelayedAdstock",
    "ErrorCorrection",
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
    "NegativeBinomial",
    "NoSaturation",
    "Param",
    "PriceSystem",
    "Saturation",
    "Seasonality",
    "SmoothTransition",
    "SparseFeatures",
    "StudentTErrors",
    "Term",
    "Trend",
    "VectorGaussian",
    "WeibullAdstock",
    "WeibullSaturation",
]
