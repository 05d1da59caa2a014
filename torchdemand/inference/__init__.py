"""Samplers and optimisers. `torchdemand.fit` runs them; the kernels also run under Pyro's MCMC."""

from torchdemand.inference.gibbs.kernel import Gibbs
from torchdemand.inference.hmc import HMC
from torchdemand.inference.penalized.paths import PenalizedPath, penalized_path
from torchdemand.inference.proximal import ProximalGradient

__all__ = ["HMC", "Gibbs", "PenalizedPath", "ProximalGradient", "penalized_path"]
