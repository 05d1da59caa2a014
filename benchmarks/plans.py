"""Plans for all 41 stores of Breakfast at the Frat, beside the fit that they come from.

    python benchmarks/plans.py

Each time includes drawing the baseline's paths, which a fit does once for all of its analyses.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from harness import machine, markdown_table

import torchdemand as td
from torchdemand.analysis import PriceRules, optimize_prices
from torchdemand.analysis.draws import Draws

sys.path.append(str(Path(__file__).resolve().parents[1] / "experiments"))
from demand_public import fit_demand
from store_tables import load

RULES = PriceRules(
    max_change=0.1,
    endings=[0.29, 0.49, 0.79, 0.99],
    min_margin=0.15,
    max_changes=20,
    min_units=0.97,
)
OFFERS = [
    0.1,
    {"discount": 0.1, "display": 1, "cost": 100},
    {"discount": 0.2, "feature": 1, "display": 1, "cost": 250},
]


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def main() -> None:
    warnings.simplefilter("ignore", td.DataWarning)
    table = load("frat")
    small = table.with_stores(slice(2))
    optimize_prices(fit_demand(small, small.frame), 1.0)  # so that nothing is left to compile
    fit, fitting = timed(partial(fit_demand, table, table.frame))
    paths = timed(partial(Draws.of, fit))[1]
    shelf = optimize_prices(fit, 0.0).shelf
    costs = shelf.assign(cost=0.7 * shelf["current"])
    every = table.frame.groupby(["store", "item"])["price"].quantile(0.75) * 0.7
    plans = {
        "Prices, default limits": partial(optimize_prices, fit, costs),
        "Prices, five rules": partial(optimize_prices, fit, costs, rules=RULES),
        "Prices by store, a floor on units": partial(
            optimize_prices, fit, costs, by_group=True, rules=PriceRules(min_units=0.98)
        ),
        "A calendar of 13 weeks, three offers": partial(
            td.analysis.optimize_promotions,
            fit,
            costs,
            13,
            OFFERS,
            budget=30_000,
            slots=4,
            min_gap=3,
        ),
        "Effects of all past promotions": partial(td.analysis.promotion_effects, fit, every),
    }
    seconds = {"The fit": fitting} | {name: paths + timed(work)[1] for name, work in plans.items()}
    rows = [[name, f"{each:.1f}", f"{each / fitting:.2f}"] for name, each in seconds.items()]
    print(machine(), f"The paths took {paths:.1f} s.\n", sep="\n")
    print(markdown_table(["Task", "Seconds", "Over the fit"], rows))


if __name__ == "__main__":
    main()
