"""Retail demand and marketing response models in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchdemand import (
        analysis,
        inference,
        modules,
        penalties,
        priors,
        report,
        simulate,
        testing,
    )
    from torchdemand.data import Panel, ProductTree, read_table
    from torchdemand.errors import ConvergenceWarning, DataError, DataWarning
    from torchdemand.evaluation import Backtest, backtest, compare
    from torchdemand.fitting import Fit, fit, load
    from torchdemand.many import Fits, fit_many
    from torchdemand.models import (
        DemandSystem,
        MarketingMix,
        MultiStoreVAR,
        SparseDemand,
        ThresholdPricing,
    )
    from torchdemand.modules import Model, Param

__version__ = "0.1.0"

__all__ = [
    "Backtest",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DemandSystem",
    "Fit",
    "Fits",
    "MarketingMix",
    "Model",
    "MultiStoreVAR",
    "Panel",
    "Param",
    "ProductTree",
    "SparseDemand",
    "ThresholdPricing",
    "analysis",
    "backtest",
    "compare",
    "fit",
    "fit_many",
    "inference",
    "load",
    "modules",
    "penalties",
    "priors",
    "read_table",
    "report",
    "simulate",
    "testing",
]

# Names load on first use, so that the command line's help need not wait for torch.
_HOMES = {
    "errors": ["ConvergenceWarning", "DataError", "DataWarning"],
    "data": ["Panel", "ProductTree", "read_table"],
    "modules": ["Model", "Param"],
    "models": ["DemandSystem", "MarketingMix", "MultiStoreVAR", "SparseDemand", "ThresholdPricing"],
    "evaluation": ["Backtest", "backtest", "compare"],
    "many": ["Fits", "fit_many"],
    "fitting": ["Fit", "fit", "load"],
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'torchdemand' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"torchdemand.{home}"), name)
    return importlib.import_module(f"torchdemand.{name}")


def __dir__() -> list[str]:
    return __all__
