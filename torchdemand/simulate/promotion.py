"""A chain whose promotions have a known lift."""

import numpy as np
import pandas as pd

from torchdemand.simulate.simulation import Simulation, weekly_table


def promotions(stores: int = 10, brands: int = 6, weeks: int = 104, *, seed: int = 0) -> Simulation:
    """Weekly `units`, `price`, `base_price`, `deal` and idle `weather`, by `store` and `brand`.

    The elasticity is -2. A deal is chain-wide, cuts the price, and adds an effect that grows with
    the brand's number. All rows of a week share a shock. `truth` has each brand's expected
    `baseline` and `units` over its promoted rows, and their ratio, `lift`.

    Args:
        stores: how many stores.
        brands: how many each store sells.
        weeks: the length of each series. They are numbered from 1.
        seed: the same one gives the same data.
    """
    rng = np.random.default_rng(seed)
    size = (stores, brands, weeks)
    base_price = rng.uniform(2, 5, (brands, 1)) * rng.lognormal(0, 0.08, size)
    deal = np.broadcast_to(rng.random((brands, weeks)) < 0.25, size)
    price = base_price * (1 - deal * rng.uniform(0.05, 0.25, (brands, weeks)))
    level = 6 + rng.normal(0, 0.4, (stores, 1, 1)) + rng.normal(0, 0.4, (brands, 1))
    baseline = np.exp(level) * base_price**-2
    expected = np.exp(level + deal * np.linspace(0.1, 0.5, brands)[:, None]) * price**-2
    noise = rng.lognormal(-0.02, 0.2, size) * rng.lognormal(-0.005, 0.1, weeks)
    names = [f"b{index + 1}" for index in range(brands)]
    columns = {
        "units": expected * noise,
        "price": price,
        "base_price": base_price,
        "deal": deal.astype(int),
        "weather": rng.standard_normal(size),
    }
    totals = {"baseline": (baseline * deal).sum((0, 2)), "units": (expected * deal).sum((0, 2))}
    truth = pd.DataFrame(totals, pd.Index(names, name="brand"))
    frame = weekly_table(columns, range(1, weeks + 1), store=range(1, stores + 1), brand=names)
    return Simulation(frame, truth.assign(lift=truth["units"] / truth["baseline"]))
