"""The ready models."""

from torchdemand.models.demand_system import DemandSystem
from torchdemand.models.marketing_mix import MarketingMix
from torchdemand.models.multistore_var import MultiStoreVAR
from torchdemand.models.sparse_demand import SparseDemand
from torchdemand.models.threshold_pricing import ThresholdPricing

__all__ = ["DemandSystem", "MarketingMix", "MultiStoreVAR", "SparseDemand", "ThresholdPricing"]
