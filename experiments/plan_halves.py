"""Price plans made from half of the weeks of a real table, and valued by the other half.

    python experiments/plan_halves.py [--tables oj frat] [--splits months eras] [--cross-fit]

Each half plans in turn. Gains are shares of the current profit, since the halves end on different
prices. Costs are the juice table's own, and 70% of the regular price on Frat. "fortnights" and
"eras" drop the other half's rows, and "months" blanks their units.
"""

import argparse
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from common import DATA, data_file, in_parallel
from demand_public import REPLICATED, fit_demand, show
from store_tables import WEEK, load

import torchdemand as td
from torchdemand.analysis import PricePlan, PriceRules, optimize_prices

SPLITS = ("fortnights", "months", "eras")
LIMITS: dict[str, dict[str, Any]] = {
    "default limits": {},
    "10% either way": {"rules": PriceRules(max_change=0.1)},
    "endings, 98% of units": {
        "rules": PriceRules(max_change=0.1, endings=[0.29, 0.49, 0.79, 0.99], min_units=0.98)
    },
    "average within 2%": {"max_average_change": 0.02},
}
SERIES = ["store", "item"]


def halves(frame: pd.DataFrame, split: str) -> list[pd.DataFrame]:
    week = (frame["week"] - frame["week"].min()) // WEEK
    side = {"fortnights": week // 2 % 2, "months": week // 4 % 2, "eras": week > week.max() / 2}
    kept = [side[split] == each for each in (0, 1)]
    if split == "months":
        return [frame.assign(units=frame["units"].where(each)) for each in kept]
    return [frame[each] for each in kept]


def costs_of(name: str, today: PricePlan, data: Path) -> pd.DataFrame:
    """By store and item. For juice, the median of the quarter before the plan."""
    if name != "oj":
        return today.shelf[SERIES].assign(cost=0.7 * today.shelf["current"])
    sales = pd.read_csv(data_file(data, "dominicks_oj/sales.csv.gz"), parse_dates=["week_start"])
    sales = sales[sales["week_start"] < today.rows["week"].min()].rename(columns={"brand": "item"})
    latest = sales.sort_values("week_start").groupby(SERIES).tail(13)
    cost = latest["price"] * (1 - latest["margin_pct"] / 100)
    return latest.assign(cost=cost).groupby(SERIES)["cost"].median().reset_index()


def valued(plan: PricePlan, fit: td.Fit, today: PricePlan, costs: pd.DataFrame) -> float:
    """The gain that `fit` predicts for the plan's changes, as a share of the current profit."""
    rows = today.rows.merge(plan.shelf[[*SERIES, "change"]], "left").merge(costs[[*SERIES, "cost"]])
    rows["price"] *= 1 + rows["change"].fillna(0)
    profit = fit.predict(rows)["mean"] * (rows["price"] - rows["cost"])
    current = optimize_prices(fit, costs, rules=PriceRules(max_change=0)).totals["current"][
        "profit"
    ]
    return profit[rows["week"] == rows["week"].max()].sum() / current - 1


def study(name: str, split: str, args: argparse.Namespace) -> list[dict[str, Any]]:
    table = load(name, args.data).with_stores(REPLICATED[name])
    fits = [fit_demand(table, half) for half in halves(table.frame, split)]
    todays = [optimize_prices(fit, 0.0, rules=PriceRules(max_change=0)) for fit in fits]
    costs = [costs_of(name, today, args.data) for today in todays]
    rows = []
    for limits, (own, other) in product(args.limits, [(0, 1), (1, 0)]):
        plan = optimize_prices(fits[own], costs[own], cross_fit=args.cross_fit, **LIMITS[limits])
        promised = plan.totals["change"]["profit"]
        found = valued(plan, fits[other], todays[other], costs[other])
        keys = {"table": name, "limits": limits, "split": split, "half": own}
        rows.append(keys | {"promised": promised, "valued": found, "kept": found / promised})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--tables", nargs="+", choices=REPLICATED, default=list(REPLICATED))
    add("--splits", nargs="+", choices=SPLITS, default=SPLITS)
    add("--limits", nargs="+", choices=LIMITS, default=list(LIMITS))
    add("--cross-fit", action="store_true")
    add("--data", type=Path, default=DATA)
    add("--workers", type=int, default=2)
    args = parser.parse_args()
    plans = in_parallel(study, product(args.tables, args.splits, [args]), args.workers)
    show("Each plan", plans)
    means = plans.groupby(["table", "limits"], sort=False).agg(
        promised=("promised", "mean"), valued=("valued", "mean"), least=("kept", "min")
    )
    show("Means", means.assign(kept=means["valued"] / means["promised"]).reset_index())


if __name__ == "__main__":
    main()
