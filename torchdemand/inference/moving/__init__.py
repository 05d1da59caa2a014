"""HMC for a model with a moving baseline.

A shared baseline ties every series' coefficients together, so the collapse's arrowhead is lost. The
baseline itself is integrated out, with the constant, the trend and the seasons, which most
coefficients are correlated with. The coefficients stay in the sampler, in nearly independent
coordinates: `TotalAndShares` for signed ones, and `Rescaling` for the others.
"""
