"""Samplers and optimisers. `torchdemand.fit` runs them; the kernels also run under Pyro's MCMC."""

from torchdemand.inference.gibbs.kernel import Gibbs
from torchdemand.inference.hmc import HMC

__all__ = ["HMC", "Gibbs"]
