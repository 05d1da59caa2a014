"""The ready models."""

from torchdemand.models.demand_system import DemandSystem
from torchdemand.models.marketing_mix import MarketingMix

__all__ = ["DemandSystem", "MarketingMix"]
