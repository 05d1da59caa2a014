"""The five designs of Wilms, Barbaglia and Croux."""

import numpy as np

from torchdemand.errors import check_count, check_flag, choose
from torchdemand.simulate.simulation import Simulation, long_table, weekly_table

# Whether coefficients vary by tier, and the least correlation of errors (None if independent).
_DESIGNS = {1: (True, None), 2: (False, 0.0), 3: (False, 0.6), 4: (True, 0.0), 5: (True, 0.6)}
_BURN_IN = 50
_DEGREES_OF_FREEDOM = 4  # of heavy tails
_PERSISTENCE, _LOG_SIZE_SD = 0.9, 0.4  # of the log of a changing standard deviation


def multistore_var(
    design: int = 1,
    stores: int = 15,
    weeks: int = 100,
    *,
    seed: int = 0,
    series: int = 10,
    gap: float = 0.05,
    shared: float = 0.0,
    heavy_tails: bool = False,
    changing_variance: bool = False,
) -> Simulation:
    """Series `y0`, `y1` and so on, by `store` and `week`. `truth` lists every `effect`.

    Stores fall in three equal tiers, in order. The defaults are the paper's.

    Args:
        design: coefficients vary by tier in 1, 4 and 5. Errors are weakly correlated within a store
            in 2 and 4, and strongly in 3 and 5.
        stores: how many stores.
        weeks: the length of each series. They are numbered from 1.
        seed: fixes the data.
        series: how many columns each store has.
        gap: how much the effects on `y0` and `y5` grow from tier to tier, where they vary.
        shared: the share of the errors' variance that is common to all stores.
        heavy_tails: errors are Student-t, with four degrees of freedom.
        changing_variance: the errors' size drifts, for the chain and for each store.
    """
    varying, dependence = choose("design", design, _DESIGNS)
    if not 0 <= shared < 1:
        raise ValueError(f"shared must be at least 0 and below 1, not {shared}.")
    rng = np.random.default_rng(seed)
    tier = np.arange(stores) * 3 // stores
    index = np.arange(check_count("series", series))
    b = np.tile(0.5 * np.eye(series), (stores, 1, 1))
    b[:, 0, 1:] = (0.2 + gap * tier)[:, None] if varying else 0.25
    b[:, 5:6, 6:] = b[:, :1, 6:] * varying
    rho = np.zeros(stores) if dependence is None else dependence + 0.05 * (tier + 1)
    factor = np.linalg.cholesky(0.5 * rho[:, None, None] ** np.abs(index[:, None] - index))

    def shocks(count: int) -> np.ndarray:
        shape = (weeks + _BURN_IN, count, series, 1)
        if check_flag("heavy_tails", heavy_tails):
            return rng.standard_t(_DEGREES_OF_FREEDOM, shape) * np.sqrt(1 - 2 / _DEGREES_OF_FREEDOM)
        return rng.standard_normal(shape)

    y = factor @ (np.sqrt(1 - shared) * shocks(stores) + np.sqrt(shared) * shocks(1))
    if check_flag("changing_variance", changing_variance):
        y *= (_drifting_size(rng, len(y), 1) * _drifting_size(rng, len(y), stores))[..., None, None]
    for t in range(1, len(y)):
        y[t] += b @ y[t - 1]
    names, labels = [f"y{i}" for i in index], range(1, stores + 1)
    columns = dict(zip(names, y[_BURN_IN:, :, :, 0].T, strict=True))
    frame = weekly_table(columns, range(1, weeks + 1), store=labels)
    return Simulation(frame, long_table({"effect": b}, group=labels, response=names, impulse=names))


def _drifting_size(rng: np.random.Generator, weeks: int, count: int) -> np.ndarray:
    """`[week, count]` positive factors whose logs are persistent."""
    logs = rng.normal(0, _LOG_SIZE_SD * np.sqrt(1 - _PERSISTENCE**2), (weeks, count))
    for t in range(1, weeks):
        logs[t] += _PERSISTENCE * logs[t - 1]
    return np.exp(logs)
