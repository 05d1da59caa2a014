"""Small shelves with strong cross effects, and their profit by plain arithmetic."""

import numpy as np
import pandas as pd

import torchdemand as td
from tests.helpers import PAPER_SYSTEM, quick

ITEMS = list("abcd")


def small_fit(seed, stores=1, spread=0.0, noise=0.15, edit=None, **options):
    """The paper's demand system, on prices whose regular level stores share but for `spread`."""
    rng, shape = np.random.default_rng(seed), (stores, len(ITEMS), 60)
    regular = rng.uniform(3, 5, (len(ITEMS), 1)) * np.exp(rng.normal(0, spread, (*shape[:2], 1)))
    change = rng.uniform(-0.25, 0.2, shape) * (np.arange(60) < 48) * (rng.random(shape) < 0.6)
    matrix = rng.uniform(-0.1, 0.7, (4, 4))
    np.fill_diagonal(matrix, rng.uniform(-4.5, -2, 4))
    units = np.exp(rng.normal(5, 0.3, (4, 1)) + matrix @ change + rng.normal(0, noise, shape))
    keys = pd.MultiIndex.from_product(
        [range(1, stores + 1), ITEMS, range(60)], names=["store", "item", "week"]
    )
    prices = (regular.round(2) * np.exp(change)).ravel()
    frame = keys.to_frame(index=False).assign(units=units.ravel(), price=prices)
    frame = edit(frame) if edit else frame
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    model = td.DemandSystem(panel, "units", "price", **PAPER_SYSTEM | options)
    return quick(model, panel, "gibbs", warmup=40, draws=25)


def today(fit):
    """The last week's prices, by store and item."""
    frame = fit.panel.to_frame()
    return frame[frame["week"] == 59].set_index(["store", "item"])["price"]


def units_at(fit, prices):
    """`[plan, draw, item]` for one store's `[plan, item]`, from the draws and no analysis."""
    values = {name: x.flatten(0, 1).numpy() for name, x in fit.result.draws.items()}
    matrix = values["price.cross"] * (1 - np.eye(4)) + values["price.own"] * np.eye(4)
    change = np.log(prices) - np.log(fit.panel.array("price")).mean(1)
    level = values["intercept"][..., 0] + values["noise"] ** 2 / 2
    return np.exp(level + np.einsum("dij,pj->pdi", matrix, change))
