"""Regions and stores with planted tests."""

import numpy as np
import pandas as pd

import torchdemand as td

WEEKS = pd.date_range("2023-01-02", periods=80, freq="7D")
START, END, TREATED = WEEKS[70], WEEKS[75], [0, 1, 2]
DURING = np.s_[:3, 70:76]


def regions(seed=0, count=16, drift=0.004, noise=0.03):
    """`[region, week]` sales that share large shocks, and drift apart."""
    rng, shape = np.random.default_rng(seed), (count, len(WEEKS))
    logs = rng.normal(0, 0.2, len(WEEKS)) + rng.normal(0, drift, shape).cumsum(1)
    return 1e3 * rng.lognormal(0, 0.5, (count, 1)) * np.exp(logs + rng.normal(size=shape) * noise)


def frame_of(sales, **columns):
    region, week = np.indices(sales.shape).reshape(2, -1)
    values = {name: x.ravel() for name, x in ({"sales": sales} | columns).items()}
    return pd.DataFrame({"week": WEEKS[week], "region": region} | values)


def panel_of(sales, **columns):
    return td.Panel.from_frame(frame_of(sales, **columns), "week", "region")


def measured(sales, columns=None, treated=TREATED, **options):
    panel = panel_of(sales, **columns or {})
    return td.measure_experiment(panel, "sales", treated, START, END, **{"level": 0.99} | options)


def holds(result, row, value):
    return result.table.loc[row, "lower"] <= value <= result.table.loc[row, "upper"]


def search_business(follows, seed=0):
    """Search is paused in the test. Returns the panel, and search's true ROI."""
    rng, shape = np.random.default_rng(seed), (8, len(WEEKS))
    size, demand = 1e4 * rng.lognormal(0, 0.3, (8, 1)), rng.normal(0, 0.03, shape)
    search = np.exp(follows * demand + rng.normal(0, 0.03, shape))
    search[DURING] = 0
    effect, tv = 0.2 * search / (1 + search), rng.lognormal(0, 0.5, shape)
    sales = size * (1 + demand + effect + 0.2 * tv / (1 + tv) + rng.normal(0, 0.01, shape))
    roi = (size * effect).sum() / (0.06 * size * search).sum()
    return panel_of(sales, search=0.06 * size * search, tv=0.06 * size * tv), roi


def price_test(world, change=1.15, weeks=8, seed=0):
    """Two of eight products are repriced in four of ten stores. Returns their truth too."""
    chain = td.simulate.retailer(world, stores=10, weeks=90, seed=seed)
    frame, true = chain.frame, chain.truth.query("item == price_of").set_index("item")["elasticity"]
    span = np.sort(frame["week"].unique())[[-weeks, -1]]
    on = (frame["week"] >= span[0]) & (frame["store"] <= 4) & frame["item"].isin(["p1", "p5"])
    frame["price"] *= change**on
    frame["units"] *= change ** (on * frame["item"].map(true))
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    return panel, td.measure_experiment(panel, "units", [1, 2, 3, 4], *span, price="price"), true
