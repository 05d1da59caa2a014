"""Price plans on simulated retailers, judged by what they would truly earn.

    python experiments/plan_league.py [--tools default single] [--worlds shocks] [--seeds 2000 10]

Costs are 60% of today's prices, so that some prices should rise and others fall. A cell has the
plans' true gain as a share of the best under the same rules, and how often the 90% interval of the
gain held the true one. SciPy's SLSQP finds the best on the true demand. "single" has one elasticity
for deals and lasting changes. The reactive worlds have the cost as an instrument.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize
from common import harness
from league import League, health
from price_league import REACTIVE, fitted

import torchdemand as td
from torchdemand.analysis import PriceRules, optimize_prices
from torchdemand.simulate import PRICE_WORLDS

TOOLS: dict[str, dict[str, Any]] = {"default": {}, "single": {"regular_price": None}}
RULES = {
    "default limits": PriceRules(),
    "10% either way": PriceRules(max_change=0.1),
    "10%, units held": PriceRules(max_change=0.1, min_units=1.0),
}
COST_SHARE = 0.6
LEAGUE = League(
    "plan_league",
    list(TOOLS),
    PRICE_WORLDS,
    "rules",
    only_in={"single": [world for world in PRICE_WORLDS if world not in REACTIVE]},
    extras=["best"],
)


def run(tool: str, world: str, seed: int) -> pd.DataFrame:
    """A row for each set of rules."""
    simulation: Any = td.simulate.retailer(world, seed=seed)
    frame = simulation.frame
    options = {"instruments": ["cost"]} if world in REACTIVE else TOOLS[tool]
    fit, seconds = fitted(frame, seed, options)
    today = optimize_prices(fit, 0.0, rules=PriceRules(max_change=0))
    costs = today.shelf.assign(cost=COST_SHARE * today.shelf["current"])
    now = today.shelf.pivot(index="store", columns="item", values="current").to_numpy()
    week = frame["week"].nunique() + today.rows["week"].nunique() - 1

    def units(ratios: np.ndarray) -> np.ndarray:
        return simulation._expected(now * ratios, week)

    def profit(ratios: np.ndarray) -> float:
        return float((units(ratios) * now * (ratios - COST_SHARE)).sum())

    rows, same = [], np.ones(now.shape[1])
    seen = frame.groupby("item")["price"].agg(["min", "max"]).to_numpy().T
    for name, rules in RULES.items():
        plan = optimize_prices(fit, costs, rules=rules)
        lower, upper = 0.9 * same, 1.1 * same
        if rules.max_change is None:
            lower, upper = (
                np.fmax(lower, seen[0] / now.min(0)),
                np.fmin(upper, seen[1] / now.max(0)),
            )
        least = (rules.min_units or 0) * units(same).sum()
        best = scipy.optimize.minimize(
            lambda x: -profit(x) / profit(same),
            same,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(lower, upper),
            constraints={"type": "ineq", "fun": lambda x, a=least: units(x).sum() - a},
            tol=1e-12,
        )
        truth = profit(1 + plan.prices["change"].to_numpy()) - profit(same)
        figures = {"rules": name, "truth": truth, "best": profit(best.x) - profit(same)}
        rows.append(figures | plan.outcome.loc["gain"].to_dict() | health(fit, seconds))
    return pd.DataFrame(rows)


def table(rows: pd.DataFrame) -> str:
    """A row per world, and a column for each tool and set of rules."""
    slack = 1e-9 * rows["best"].max()
    rows = rows.assign(held=rows["truth"].between(rows["lower"] - slack, rows["upper"] + slack))
    rows = pd.concat([rows, rows.assign(world="all")])
    sums = rows.groupby(["tool", "world", "rules"], sort=False)[
        ["truth", "best", "mean", "held"]
    ].mean()
    cells = (sums["truth"] / sums["best"]).map("{:.0%} / ".format) + sums["held"].map(
        "{:.0%}".format
    )
    cells += (sums["truth"] / sums["mean"]).map(" / {:.0%}".format)
    wide = cells.unstack("rules").reset_index()
    legend = "Share of the best gain / coverage / true gain over the promise\n\n"
    return legend + harness.markdown_table(list(wide), wide.to_numpy().tolist(), labels=2)


if __name__ == "__main__":
    sys.exit(LEAGUE.play(LEAGUE.parser(__doc__, list(TOOLS)).parse_args(), run, table))
