"""Simulated data with known answers, written in NumPy and independent of the models."""

from torchdemand.simulate.marketing import marketing_mix
from torchdemand.simulate.simulation import Simulation

__all__ = ["Simulation", "marketing_mix"]
