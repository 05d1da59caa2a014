"""A league of demand systems on simulated retailers, whose true elasticities are known.

    python experiments/price_league.py [--tools default paper] [--worlds shocks] [--seeds 2000 20]

A cell has the mean absolute error of the own elasticities, and the coverage of 90% intervals.
In the reactive worlds the cost is an instrument, but for "uninstrumented" and "paper".
"large" has the engine for large panels. "slow" is the default on counts with means of 0.3 to 3, and
"slow_absent" on the same without their rows of no sale.
A complement is found if it is its partner's top complement, with an interval below zero.
Each fit is added to the results file as it ends, and is not run again, so name a new file after
changing a model. Seeds below 100 are for tuning, and those from 2000 for reporting.
"""

import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import PAPER_DEMAND, harness, own_rows
from league import KEYS, League, cells, effort, health

import torchdemand as td
from torchdemand.simulate import PRICE_WORLDS

TOOLS: dict[str, dict[str, Any]] = {
    "default": {},
    "uninstrumented": {},
    "paper": PAPER_DEMAND,
    "large": {"prior": "tree"},
    "slow": {},
    "slow_absent": {},
}
AVERAGED = PRICE_WORLDS[:6]
REACTIVE = ["reactive", "chain_reactive"]
LEAGUE = League(
    "price_league",
    list(TOOLS),
    PRICE_WORLDS,
    "item",
    only_in={"uninstrumented": REACTIVE},
    extras=["found"],
)


def fitted(frame: pd.DataFrame, seed: int, options: dict[str, Any]) -> tuple[td.Fit, float]:
    """A demand system on a simulated retailer, and the seconds that it took."""
    warnings.simplefilter("ignore", td.DataWarning)
    warnings.simplefilter("ignore", td.ConvergenceWarning)  # the results file records it
    start = time.perf_counter()
    panel = td.Panel.from_frame(frame, time="week", group="store", item="item")
    tree = td.ProductTree.from_frame(frame, item="item", levels=["category"])
    model = td.DemandSystem(panel, "units", "price", ["feature"], tree, **options)
    return td.fit(model, panel, seed=seed, progress=False), time.perf_counter() - start


def slow_sellers(frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    rng, by_item = np.random.default_rng(seed), frame.groupby("item")
    rate = 0.3 * 10 ** rng.random(by_item.ngroups)[by_item.ngroup()]
    return frame.assign(
        units=rng.poisson(rate * frame["units"] / by_item["units"].transform("mean"))
    )


def run(tool: str, world: str, seed: int) -> pd.DataFrame:
    """One fit's rows of the results file, a row per item."""
    simulation, options = td.simulate.retailer(world, seed=seed), TOOLS[tool]
    if tool not in ("uninstrumented", "paper") and world in REACTIVE:
        options = options | {"instruments": ["cost"]}
    frame = slow_sellers(simulation.frame, seed) if "slow" in tool else simulation.frame
    fit, seconds = fitted(frame[frame["units"] > 0] if "absent" in tool else frame, seed, options)

    truth = own_rows(simulation.truth)["elasticity"]
    rows = own_rows(td.analysis.elasticities(fit, level=0.9)).reindex(truth.index)
    if rows[["mean", "lower", "upper"]].isna().any(axis=None):
        raise ValueError("Some items have no own elasticity.")
    found = complements_found(fit, simulation.truth)
    return rows.assign(truth=truth, found=found, **health(fit, seconds)).reset_index()


def complements_found(fit: td.Fit, truth: pd.DataFrame) -> pd.Series:
    """One or zero, for each item that has a true complement."""
    pairs = truth[(truth["item"] != truth["price_of"]) & (truth["elasticity"] < 0)]
    top = td.analysis.complements(fit, top=1, level=0.9)
    upper = pairs.merge(top, "left", ["item", "price_of"]).set_index("item")["upper"]
    return (upper < 0).astype(float)


def table(rows: pd.DataFrame) -> str:
    """A row per tool. Its overall figures are over the first six worlds, and need them all."""
    rows = rows.assign(
        error=(rows["mean"] - rows["truth"]).abs(),
        coverage=rows["truth"].between(rows["lower"], rows["upper"]),
    )
    measures = ["error", "coverage", "found", "seconds", "converged"]
    fits = rows.groupby(KEYS)[measures].mean().reset_index()
    worlds = [world for world in PRICE_WORLDS if world in set(fits["world"])]
    lines = []
    for tool in TOOLS:
        own = fits[fits["tool"] == tool]
        if own.empty:
            continue
        means = own.groupby("world")[["error", "coverage"]].mean()
        if {*AVERAGED} <= {*means.index}:
            means.loc["overall"] = means.loc[[*AVERAGED]].mean()
        found = f"{own['found'].mean():.0%}" if own["found"].notna().any() else ""
        lines.append([tool, *cells(means, [*worlds, "overall"], 3), found, *effort(own)])
    totals = ["mean of first six", "complement found", "converged", "median seconds"]
    return harness.markdown_table(["tool", *worlds, *totals], lines)


if __name__ == "__main__":
    sys.exit(LEAGUE.play(LEAGUE.parser(__doc__, list(TOOLS)).parse_args(), run, table))
