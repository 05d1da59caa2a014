"""Samplers and optimisers. `torchdemand.fit` runs them; the kernels also run under Pyro's MCMC."""

from torchdemand.inference.gibbs.kernel import Gibbs
from torchdemand.inference.hmc.kernel import HMC
from torchdemand.inference.optimize.proximal import ProximalGradient
from torchdemand.inference.penalized.paths import PenalizedPath, penalized_path

__all__ = ["HMC", "Gibbs", "PenalizedPath", "ProximalGradient", "penalized_path"]
