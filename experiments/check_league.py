"""Whether the checks tell the fits that are badly wrong from the sound ones.

    python experiments/check_league.py mix|price|compound|planted [--seeds 4000 5] [--results FILE]

Each simulated world is fitted by the default model and by the paper's. The default is also fitted
to data with each planted fault. A marketing mix is badly wrong if Σ|ROI − truth| / Σ truth is over
0.5, and sound under 0.25. A demand system is badly wrong if its own elasticities are off by over
0.4 on average, and sound under 0.15. "compound" and "planted" are the marketing
leagues' businesses, one for each seed, under the default model.
"""

import argparse
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import PAPER_DEMAND, PAPER_MIX, in_parallel, own_rows
from mix_worlds import Business, business

import torchdemand as td
from torchdemand.simulate import PRICE_WORLDS, WORLDS

LIMITS = {"mix": (0.25, 0.5), "price": (0.15, 0.4), "compound": (0.25, 0.5), "planted": (0.25, 0.5)}
MOST_DRAWS = 1500
Fault = Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]


def later(frame: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    return frame["week"] > frame["week"].quantile(rng.uniform(0.3, 0.7))


def scaled(frame: pd.DataFrame, name: str, rows: Any, factor: float) -> pd.DataFrame:
    return frame.assign(**{name: frame[name] * np.where(rows, factor, 1)})


def some(frame: pd.DataFrame, rng: np.random.Generator, count: int) -> np.ndarray:
    return frame.index.isin(rng.choice(frame.index, count, replace=False))


def capped(frame: pd.DataFrame, name: str, keys: list[str]) -> pd.DataFrame:
    cap = frame.groupby(keys or np.zeros(len(frame)))[name].transform("quantile", 0.7)
    return frame.assign(**{name: frame[name].clip(upper=cap)})


def sales_share(frame: pd.DataFrame) -> pd.DataFrame:
    """Search is a share of the same week's sales, as an affiliate's fee is."""
    return frame.assign(search=frame["search"] * (frame["sales"] / frame["sales"].mean()) ** 3)


FAULTS: dict[str, dict[str, Fault]] = {
    "mix": {
        "typo": lambda f, rng: scaled(f, "sales", some(f, rng, 2), rng.choice([3, 10, 100])),
        "thousands": lambda f, rng: scaled(f, "search", later(f, rng), 0.001),
        "level shift": lambda f, rng: scaled(f, "sales", later(f, rng), rng.choice([0.6, 1.5])),
        "capacity": lambda f, rng: capped(f, "sales", []),
        "short": lambda f, rng: f[:30],
        "twins": lambda f, rng: f.assign(print=f["tv"] * rng.lognormal(-1, 0.03, len(f))),
        "fee on sales": lambda f, rng: sales_share(f),
        "late booking": lambda f, rng: f.assign(tv=np.roll(f["tv"], 4)),
    },
    "price": {
        "cents": lambda f, rng: scaled(f, "price", some(f, rng, 40), 100),
        "currency": lambda f, rng: scaled(f, "price", later(f, rng), 7.5),
        "stock-outs": lambda f, rng: capped(f, "units", ["store", "item"]),
        "level shift": lambda f, rng: scaled(f, "units", later(f, rng), 0.5),
        "short": lambda f, rng: f[f["week"] < f["week"].quantile(0.12)],
        "no flags": lambda f, rng: f.assign(feature=rng.permutation(f["feature"])),
        "noisy price": lambda f, rng: f.assign(price=f["price"] * rng.lognormal(0, 0.1, len(f))),
        "late price": lambda f, rng: f.assign(price=f.groupby(["store", "item"])["price"].shift()),
    },
}


def fit_mix(frame: pd.DataFrame, truth: pd.DataFrame, paper: bool) -> tuple[td.Fit, float]:
    panel = td.Panel.from_frame(frame, "week", "region" if "region" in frame else None)
    options = PAPER_MIX if paper else {}
    model = td.MarketingMix(panel, "sales", list(truth.index), **options)
    fit = td.fit(model, panel, progress=False, max_draws=MOST_DRAWS)
    return fit, (td.analysis.roi(fit)["mean"] - truth["roi"]).abs().sum() / truth["roi"].sum()


def fit_business(case: Business) -> tuple[td.Fit, float]:
    panel = td.Panel.from_frame(case.frame, "week", "region" if "region" in case.frame else None)
    model = td.MarketingMix(panel, "sales", list(case.roi.index), case.controls, **case.arguments)
    fit = td.fit(model, panel, progress=False, max_draws=MOST_DRAWS)
    return fit, (td.analysis.roi(fit)["mean"] - case.roi).abs().sum() / case.roi.sum()


def fit_price(frame: pd.DataFrame, truth: pd.DataFrame, paper: bool) -> tuple[td.Fit, float]:
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    tree = td.ProductTree.from_frame(frame, "item", ["category"])
    options = PAPER_DEMAND if paper else {}
    model = td.DemandSystem(panel, "units", "price", ["feature"], tree, **options)
    fit = td.fit(model, panel, progress=False, max_draws=MOST_DRAWS)
    errors = own_rows(td.analysis.elasticities(fit))["mean"] - own_rows(truth)["elasticity"]
    return fit, errors.abs().mean()


def run(league: str, case: str, paper: bool, seed: int) -> list[dict[str, Any]]:
    if league not in FAULTS:
        fit, error = fit_business(business(league, seed))
        return verdicts(fit, {"case": case, "paper": paper, "seed": seed, "error": error})
    simulate, fitted = {
        "mix": (td.simulate.business, fit_mix),
        "price": (td.simulate.retailer, fit_price),
    }[league]
    fault = FAULTS[league].get(case)
    simulation = simulate("clean" if fault else case, seed=seed)
    frame = fault(simulation.frame, np.random.default_rng(seed)) if fault else simulation.frame
    fit, error = fitted(frame, simulation.truth, paper)
    return verdicts(fit, {"case": case, "paper": paper, "seed": seed, "error": error})


def verdicts(fit: td.Fit, about: dict[str, Any]) -> list[dict[str, Any]]:
    checks = fit.check()
    named = {x: " ".join(checks["check"][checks["status"] == x].unique()) for x in ("warn", "fail")}
    figures = checks.groupby("check")["figure"].max().to_dict()
    return [about | named | figures]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("league", choices=LIMITS)
    parser.add_argument("--seeds", nargs=2, type=int, default=[4000, 5], help="first, count")
    parser.add_argument("--results", type=Path, help="a CSV file for each fit's verdicts")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    worlds = WORLDS if args.league == "mix" else PRICE_WORLDS
    cases = [*product(worlds, [False, True]), *product(FAULTS.get(args.league, ()), [False])]
    cases = cases if args.league in FAULTS else [(args.league, False)]
    jobs = [
        (args.league, *case, seed)
        for seed in range(args.seeds[0], sum(args.seeds))
        for case in cases
    ]
    fits = in_parallel(run, jobs, args.workers)
    if args.results:
        fits.to_csv(args.results, index=False)
    kind = pd.cut(
        fits["error"], [0, *LIMITS[args.league], np.inf], labels=["sound", "between", "badly wrong"]
    )
    fits = fits.assign(
        kind=kind, failed=fits["fail"] != "", flagged=fits["warn"] + fits["fail"] != ""
    )
    shares = {
        "fits": ("error", "size"),
        "flagged": ("flagged", "mean"),
        "failed": ("failed", "mean"),
    }
    print(fits.groupby("kind", observed=False).agg(**shares).round(2).to_string())
    missed = fits[(kind == "badly wrong") & ~fits["flagged"]]
    print("\nMissed:", missed[["case", "paper", "seed", "error"]].round(2).to_string(), sep="\n")


if __name__ == "__main__":
    main()
