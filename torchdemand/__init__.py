"""Retail demand and marketing response models in PyTorch."""

import importlib
import itertools
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchdemand import analysis as analysis
    from torchdemand import inference as inference
    from torchdemand import modules as modules
    from torchdemand import penalties as penalties
    from torchdemand import priors as priors
    from torchdemand import report as report
    from torchdemand import simulate as simulate
    from torchdemand import testing as testing
    from torchdemand.analysis.checks.review import check_data as check_data
    from torchdemand.analysis.experiments.design import design_experiment as design_experiment
    from torchdemand.analysis.experiments.measurement import (
        measure_experiment as measure_experiment,
    )
    from torchdemand.data import Combined as Combined
    from torchdemand.data import Export as Export
    from torchdemand.data import Panel as Panel
    from torchdemand.data import ProductTree as ProductTree
    from torchdemand.data import combine_exports as combine_exports
    from torchdemand.data import read_table as read_table
    from torchdemand.errors import ConvergenceWarning as ConvergenceWarning
    from torchdemand.errors import DataError as DataError
    from torchdemand.errors import DataWarning as DataWarning
    from torchdemand.evaluation import Backtest as Backtest
    from torchdemand.evaluation import backtest as backtest
    from torchdemand.evaluation import compare as compare
    from torchdemand.fitting import Fit as Fit
    from torchdemand.fitting import fit as fit
    from torchdemand.fitting import load as load
    from torchdemand.many import Fits as Fits
    from torchdemand.many import fit_many as fit_many
    from torchdemand.models import DemandSystem as DemandSystem
    from torchdemand.models import MarketingMix as MarketingMix
    from torchdemand.models import MultiStoreVAR as MultiStoreVAR
    from torchdemand.models import SparseDemand as SparseDemand
    from torchdemand.models import ThresholdPricing as ThresholdPricing
    from torchdemand.modules import Model as Model
    from torchdemand.modules import Param as Param
    from torchdemand.modules.dataset import SeriesDataset as SeriesDataset

__version__ = "0.1.0"

# Names load on first use, so that the command line's help need not wait for torch.
_NAMES_BY_MODULE = {
    "errors": ["ConvergenceWarning", "DataError", "DataWarning"],
    "data": ["Combined", "Export", "Panel", "ProductTree", "combine_exports", "read_table"],
    "modules": ["Model", "Param"],
    "modules.dataset": ["SeriesDataset"],
    "models": ["DemandSystem", "MarketingMix", "MultiStoreVAR", "SparseDemand", "ThresholdPricing"],
    "analysis.checks.review": ["check_data"],
    "analysis.experiments.design": ["design_experiment"],
    "analysis.experiments.measurement": ["measure_experiment"],
    "evaluation": ["Backtest", "backtest", "compare"],
    "many": ["Fits", "fit_many"],
    "fitting": ["Fit", "fit", "load"],
}
_PACKAGES = [
    "analysis",
    "inference",
    "modules",
    "penalties",
    "priors",
    "report",
    "simulate",
    "testing",
]
_PUBLIC = sorted(itertools.chain(_PACKAGES, *_NAMES_BY_MODULE.values()))
if not TYPE_CHECKING:  # a type checker cannot read a computed list, and has the imports above
    __all__ = _PUBLIC


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"torchdemand.{name}")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"torchdemand.{module}"), name)
    raise AttributeError(f"module 'torchdemand' has no attribute {name!r}")


def __dir__() -> list[str]:
    return _PUBLIC
