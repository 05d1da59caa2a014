"""The ready models."""

from torchdemand.models.demand_system import DemandSystem
from torchdemand.models.marketing_mix import MarketingMix
from torchdemand.models.sparse_demand import SparseDemand

__all__ = ["DemandSystem", "MarketingMix", "SparseDemand"]
