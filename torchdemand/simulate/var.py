"""The five designs of Wilms, Barbaglia and Croux."""

import numpy as np

from torchdemand.errors import choose
from torchdemand.simulate.simulation import Simulation, long_table, weekly_table

_BURN_IN = 50
_SIZE = 10


def multistore_var(
    design: int = 1, stores: int = 15, weeks: int = 100, *, seed: int = 0
) -> Simulation:
    """Ten series `y0` to `y9` by `store` and `week`. `truth` lists every `effect`.

    Stores fall in three equal tiers. Coefficients vary by tier in designs 1, 4 and 5. Errors are
    weakly correlated in designs 2 and 4, and strongly in 3 and 5.
    """
    varying, dependence = choose(
        "design",
        design,
        {1: (True, None), 2: (False, 0.0), 3: (False, 0.6), 4: (True, 0.0), 5: (True, 0.6)},
    )
    rng = np.random.default_rng(seed)
    tier = np.arange(stores) * 3 // stores
    index = np.arange(_SIZE)
    b = np.tile(0.5 * np.eye(_SIZE), (stores, 1, 1))
    b[:, 0, 1:] = (0.2 + 0.05 * tier)[:, None] if varying else 0.25
    b[:, 5, 6:] = b[:, 0, 6:] * varying
    rho = np.zeros(stores) if dependence is None else dependence + 0.05 * (tier + 1)
    factor = np.linalg.cholesky(0.5 * rho[:, None, None] ** np.abs(index[:, None] - index))
    y = factor @ rng.standard_normal((weeks + _BURN_IN, stores, _SIZE, 1))
    for t in range(1, len(y)):
        y[t] += b @ y[t - 1]
    names, labels = [f"y{i}" for i in index], range(1, stores + 1)
    columns = dict(zip(names, y[_BURN_IN:, :, :, 0].T, strict=True))
    frame = weekly_table(columns, range(1, weeks + 1), store=labels)
    return Simulation(frame, long_table({"effect": b}, group=labels, response=names, impulse=names))
