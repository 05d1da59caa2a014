"""On simulated businesses: how much of the true gain a budget earns, and ROI intervals' coverage.

    python experiments/decisions.py [--runs 60]

Every business has its own costs, ceilings, decays and curves, from ranges that are not the priors.
"""

import argparse

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.signal
from common import in_parallel

import torchdemand as td

CHANNELS = ["tv", "search", "social", "print"]
WEEKS, WINDOW, LAGS = 156, 13, 8


def run(seed: int) -> list[dict[str, object]]:
    rng, count = np.random.default_rng(seed), len(CHANNELS)
    frame = td.simulate.marketing_mix(1, WEEKS, seed=seed).frame[["week", "price", *CHANNELS]]
    typical = 1e5 * rng.uniform(0.02, 0.1, (count, 1))
    spend = frame[CHANNELS].to_numpy().T
    spend = typical * spend / frame[CHANNELS].where(spend.T > 0).mean().to_numpy()[:, None]
    ceiling, decay, shape, scale = (
        rng.uniform(*limits, (count, 1))
        for limits in ((5e3, 4e4), (0.1, 0.7), (0.7, 1.4), (0.6, 2))
    )
    weights = decay ** np.arange(LAGS) / (decay ** np.arange(LAGS)).sum(1, keepdims=True)

    def effect(x: np.ndarray) -> np.ndarray:
        adstock = np.array(
            [scipy.signal.lfilter(w, 1, row) for w, row in zip(weights, x, strict=True)]
        )
        return -ceiling * np.expm1(-((adstock / typical / scale) ** shape))

    def outcome(budget: np.ndarray) -> float:
        window = np.repeat(budget.clip(0)[:, None] / WINDOW, WINDOW, 1)
        return effect(np.hstack([spend, window, np.zeros((count, LAGS))]))[:, WEEKS:].sum()

    season = 0.08 * np.sin(2 * np.pi * np.arange(WEEKS) * 7 / 365.25 + rng.uniform(0, 6))
    base = 1e5 * (1 + season - 0.2 * (frame["price"] - 5) + rng.normal(0, 0.02, WEEKS))
    frame = frame.assign(
        sales=base + effect(spend).sum(0), **dict(zip(CHANNELS, spend, strict=True))
    )
    panel = td.Panel.from_frame(frame, time="week")
    fit = td.fit(
        td.MarketingMix(panel, "sales", CHANNELS, ["price"]), panel, seed=seed, progress=False
    )
    roi, truth = td.analysis.roi(fit), effect(spend).sum(1) / spend.sum(1)

    plan = td.analysis.optimize_budget(fit, periods=WINDOW, max_change=None).allocation
    total, now = plan["spend"].sum(), outcome(plan["current"].to_numpy())
    searches = (
        scipy.optimize.minimize(
            lambda share: -outcome(share * total) / now,
            start,
            bounds=scipy.optimize.Bounds(0, spend.max(1) * WINDOW / total),
            constraints={"type": "eq", "fun": lambda share: share.sum() - 1},
            tol=1e-10,
        )
        for start in rng.dirichlet(np.ones(count), 12)
    )
    best = max(-each.fun * now for each in searches if each.success)
    return [
        {
            "covered": ((roi["lower"] <= truth) & (truth <= roi["upper"])).mean(),
            "earned": outcome(plan["spend"].to_numpy()) - now,
            "possible": best - now,
            "converged": fit.diagnostics.converged,
        }
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    table: pd.DataFrame = in_parallel(run, [(seed,) for seed in range(args.runs)], args.workers)
    share = table["earned"] / table["possible"]
    print(f"{table['converged'].sum()} of {len(table)} fits converged")
    print(
        f"90% ROI intervals cover {table['covered'].mean():.1%} (standard error "
        f"{table['covered'].sem():.1%})"
    )
    print(
        f"Budgets earn {table['earned'].sum() / table['possible'].sum():.1%} of the true optima's "
        "gain"
    )
    print(f"By business: median {share.median():.1%}; {(share >= 0.9).mean():.0%} earn 90% or more")


if __name__ == "__main__":
    main()
