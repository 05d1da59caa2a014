"""HMC for a model with a moving baseline.

A shared baseline ties every series' coefficients together, so the collapse's arrowhead is lost. The
baseline itself is integrated out, and takes with it the constant, the trend and the seasons, which
are what most coefficients are correlated with. Those stay in the sampler, in coordinates that the
data inform one at a time: `sweep` for signed ones, and `Rescaling` for the others.
"""
