"""Integrating out the coefficients of linear terms under a Gaussian likelihood.

Each series has rows (its features, and the target) and local coefficients; shared coefficients are
either common to all series or the means that local ones are drawn around. Write each coefficient as
loc + sign scale v with v ~ N(0, 1). Then the joint precision of all v is an arrowhead matrix, whose
Cholesky factor is found series by series, and then once more for the shared block.

Free coefficients are ordered first and integrate out exactly. The rest are built last to first
from standard normal u by the GHK construction, so that they keep their signs, and the sampler
moves on u. `compiled` does this in Numba with a hand-written gradient; `batched` does the same in
torch, for other devices. `likelihood` puts `compiled` inside compiled trajectories.

Names in the code: `step` is sign x scale, `margin` is how far v may fall before its coefficient
changes sign, `a` is a precision matrix with the target as its last row, and then its factor. A
coefficient is *built* if it comes from u, and *integrated* otherwise. The *sources* are one vector
of the noise, the priors' means and scales, and u.
"""
