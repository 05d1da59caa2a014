"""Terms, layers and likelihoods, and the model that composes them."""

from torchdemand.core.param import Param
from torchdemand.modules.baseline.availability import Availability
from torchdemand.modules.baseline.calendar import Seasonality, Trend
from torchdemand.modules.baseline.controls import Controls, Intercept
from torchdemand.modules.baseline.days import MonthDays, Weekdays
from torchdemand.modules.baseline.events import Events
from torchdemand.modules.baseline.holidays import Holidays
from torchdemand.modules.baseline.moving import MovingBaseline
from torchdemand.modules.baseline.stores.term import StoreBaseline
from torchdemand.modules.likelihoods.base import Gaussian, Likelihood
from torchdemand.modules.likelihoods.correlated import CorrelatedGaussian
from torchdemand.modules.likelihoods.least_squares import LeastSquares
from torchdemand.modules.likelihoods.robust import NegativeBinomial, StudentTErrors
from torchdemand.modules.media.adstock import (
    Adstock,
    DelayedAdstock,
    GeometricAdstock,
    WeibullAdstock,
)
from torchdemand.modules.media.saturation import (
    HillSaturation,
    LogisticSaturation,
    NoSaturation,
    Saturation,
    WeibullSaturation,
)
from torchdemand.modules.media.term import Media
from torchdemand.modules.model import Model
from torchdemand.modules.neural import Neural
from torchdemand.modules.price.cycle import CyclicSeason
from torchdemand.modules.price.deals import Deals
from torchdemand.modules.price.error_correction import ErrorCorrection
from torchdemand.modules.price.instruments import ControlFunction
from torchdemand.modules.price.rivals import AbsentRivals
from torchdemand.modules.price.switching import Switching
from torchdemand.modules.price.system import PriceSystem
from torchdemand.modules.price.transition import SmoothTransition
from torchdemand.modules.price.tree import TreePrices
from torchdemand.modules.sparse import SparseFeatures
from torchdemand.modules.term import LinearTerm, Term
from torchdemand.modules.var.term import Autoregression
from torchdemand.modules.var.vector import VectorGaussian
from torchdemand.modules.what_if import WhatIf

__all__ = [
    "AbsentRivals",
    "Adstock",
    "Autoregression",
    "Availability",
    "ControlFunction",
    "Controls",
    "CorrelatedGaussian",
    "CyclicSeason",
    "Deals",
    "DelayedAdstock",
    "ErrorCorrection",
    "Events",
    "Gaussian",
    "GeometricAdstock",
    "HillSaturation",
    "Holidays",
    "Intercept",
    "LeastSquares",
    "Likelihood",
    "LinearTerm",
    "LogisticSaturation",
    "Media",
    "Model",
    "MonthDays",
    "MovingBaseline",
    "NegativeBinomial",
    "Neural",
    "NoSaturation",
    "Param",
    "PriceSystem",
    "Saturation",
    "Seasonality",
    "SmoothTransition",
    "SparseFeatures",
    "StoreBaseline",
    "StudentTErrors",
    "Switching",
    "Term",
    "TreePrices",
    "Trend",
    "VectorGaussian",
    "Weekdays",
    "WeibullAdstock",
    "WeibullSaturation",
    "WhatIf",
]
