"""Integrating out the coefficients of linear terms under a Gaussian likelihood.

Each series has rows (its features, and the target) and local coefficients; shared coefficients are
either common to all series or the means that local ones are drawn around. Write each coefficient as
loc + sign scale v with v ~ N(0, 1). Then the joint precision of all v is an arrowhead matrix, whose
Cholesky factor is found series by series, and then once more for the shared block.

Free coefficients are ordered first and integrate out exactly. The rest are built last to first
from standard normal u by the GHK construction, so that they keep their signs, and the sampler
moves on u. `compiled` does this in Numba with a hand-written gradient; `batched` does the same in
torch, for other devices. `program` runs whole trajectories around `compiled`.
"""
