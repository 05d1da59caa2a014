"""Simulated data with known answers, written in NumPy and independent of the models."""

from torchdemand.simulate.business import TROUBLES, WORLDS, business, lift_test
from torchdemand.simulate.demand import demand_system
from torchdemand.simulate.marketing import marketing_mix
from torchdemand.simulate.promotion import promotions
from torchdemand.simulate.retailer import PRICE_WORLDS, retailer
from torchdemand.simulate.shoppers import shoppers
from torchdemand.simulate.simulation import Simulation
from torchdemand.simulate.threshold import threshold_pricing
from torchdemand.simulate.var import multistore_var

__all__ = [
    "PRICE_WORLDS",
    "TROUBLES",
    "WORLDS",
    "Simulation",
    "business",
    "demand_system",
    "lift_test",
    "marketing_mix",
    "multistore_var",
    "promotions",
    "retailer",
    "shoppers",
    "threshold_pricing",
]
