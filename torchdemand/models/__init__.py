"""The ready models."""

from torchdemand.models.marketing_mix import MarketingMix

__all__ = ["MarketingMix"]
