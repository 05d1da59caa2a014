"""Price plans and range reviews, judged by the simulated shoppers of `td.simulate.shoppers`.

    python experiments/shopper_league.py [--tools default constant] [--seeds 2000 20]

SciPy's SLSQP finds the best prices on the true demand, under the same limits. "constant" is the
model with constant elasticities, and "no_tree" is not told which products are alike.
"""

import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize
from common import harness
from league import League, health

import torchdemand as td
from torchdemand.analysis import PriceRules, change_range, optimize_prices

TOOLS: dict[str, dict[str, Any]] = {
    "default": {},
    "constant": {"baseline": "moving"},
    "tree": {"prior": "tree"},
    "no_tree": {"tree": None},
}
LIMITS = {"default limits": PriceRules(), "10% either way": PriceRules(max_change=0.1)}
LEAGUE = League("shopper_league", list(TOOLS), ["weak", "strong"], "question", {}, ["best"])


def run(tool: str, world: str, seed: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", td.DataWarning)
    warnings.simplefilter("ignore", td.ConvergenceWarning)  # the results file records it
    truth: Any = td.simulate.shoppers(world, seed=seed)
    start, frame = time.perf_counter(), truth.frame
    panel = td.Panel.from_frame(frame, time="week", group="store", item="item")
    options = {"tree": td.ProductTree.from_frame(frame, "item", ["category", "subcategory"])}
    model = td.DemandSystem(panel, "units", "price", ["feature"], **options | TOOLS[tool])
    fit = td.fit(model, panel, seed=seed, progress=False, max_rhat=1.03, min_ess=200)
    seconds, costs = time.perf_counter() - start, frame.groupby("item")["cost"].last()
    rows = [*judged_plans(fit, truth, costs), *judged_range(fit, truth, costs)]
    return pd.DataFrame(rows).assign(**health(fit, seconds))


def profit(truth: Any, ratios: np.ndarray) -> float:
    prices = truth._prices * ratios
    return float((truth._expected(prices) * np.nan_to_num(prices - truth._costs, posinf=0)).sum())


def judged_plans(fit: td.Fit, truth: Any, costs: pd.Series) -> list[dict[str, Any]]:
    rows, same, now = [], np.ones(len(costs)), truth._prices
    seen = truth.frame.groupby("item")["price"].agg(["min", "max"]).to_numpy().T
    today = profit(truth, same)
    for name, rules in LIMITS.items():
        plan, limits = optimize_prices(fit, costs, rules=rules), np.outer([0.9, 1.1], same)
        if rules.max_change is None:
            limits = limits.clip(seen[0] / now.min(0), seen[1] / now.max(0))
        best = scipy.optimize.minimize(
            lambda x: -profit(truth, x) / today, same, method="SLSQP", bounds=limits.T, tol=1e-10
        )
        prices = plan.shelf.pivot(index="store", columns="item", values="price").to_numpy()
        gains = {"truth": profit(truth, prices / now) - today, "best": (-best.fun - 1) * today}
        rows.append({"question": name} | gains | plan.outcome.loc["gain"].to_dict())
    return rows


def judged_range(fit: td.Fit, truth: Any, costs: pd.Series) -> list[dict[str, Any]]:
    review, count = change_range(fit, costs=costs).items, len(costs)
    without = dict(zip(costs.index, np.where(np.eye(count), np.inf, 1), strict=True))
    sold, rows = truth._expected(truth._prices).sum(0), []
    for own, (item, ratios) in zip(sold, without.items(), strict=True):
        stays = 1 + (truth._expected(truth._prices * ratios).sum() - sold.sum()) / own
        found = review.loc[item, ["stays", "stays_lower", "stays_upper"]]
        found = found.set_axis(["mean", "lower", "upper"]).to_dict()
        rows.append({"question": f"stays {item}", "truth": stays} | found)
    today = profit(truth, np.ones(count))
    losses = pd.Series({item: today - profit(truth, x) for item, x in without.items()})
    chosen, best = losses[review.index[:3]].sum(), losses.nsmallest(3).sum()
    return [*rows, {"question": "cheapest three", "truth": chosen, "best": best}]


def table(rows: pd.DataFrame) -> str:
    rows, lines = rows.assign(held=rows["truth"].between(rows["lower"], rows["upper"])), []
    for keys, own in rows.groupby(["tool", "world"]):
        cells = []
        for name in LIMITS:
            plans = own[own["question"] == name]
            gain, best, promise, held = plans[["truth", "best", "mean", "held"]].mean()
            cells.append(f"{gain / best:.0%} / {held:.0%} / {gain / promise:.0%}")
        stays = own[own["question"].str.startswith("stays")]
        miss, three = stays["mean"] - stays["truth"], own[own["question"] == "cheapest three"]
        cells += [f"{miss.mean():+.3f} / {miss.abs().mean():.3f} / {(miss.abs() < 0.1).mean():.0%}"]
        cells += [
            f"{stays['held'].mean():.0%}",
            f"{(three['truth'] - three['best'] <= 0.2 * three['best'].abs()).mean():.0%}",
        ]
        lines.append([*keys, str(len(three)), *cells, f"{three['seconds'].median():.1f}"])
    header = ["tool", "world", "fits", *LIMITS, "share that stays: bias / error / within 0.1"]
    header += ["its coverage", "cheapest three within 20%", "seconds"]
    legend = "Plans: share of the best gain / coverage / true gain over the promise\n\n"
    return legend + harness.markdown_table(header, lines, labels=2)


if __name__ == "__main__":
    sys.exit(LEAGUE.play(LEAGUE.parser(__doc__, ["default"]).parse_args(), run, table))
