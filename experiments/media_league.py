"""Reach, wear-out and the choice of an experiment, on businesses that the model does not match.

    python experiments/media_league.py frequency|wear|experiment [--seeds 3000 10]

The first two add a video channel to `td.simulate.business`, whose carry-over has no last lag.
"""

import argparse
import time
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import scipy.signal
import scipy.special
import torch
from common import in_parallel

import torchdemand as td
from torchdemand.analysis import next_experiment, optimal_frequency, optimize_budget, roi
from torchdemand.simulate.business import _draw, _flights

CHANNELS = ["tv", "search", "social", "print"]
WEEKS, YEAR, COOL_DOWN = 156, 52, 4
CURVES = {
    "hill": lambda x, shape: 1 / (1 + x**-shape),
    "weibull": lambda x, shape: -np.expm1(-(x ** (1 + shape / 3))),
    "gompertz": lambda x, shape: np.exp(-2 * shape * np.exp(-2 * x)) - np.exp(-2 * shape),
}
ELAPSED = np.linspace(0, 1, WEEKS)
GAINS = {
    "constant": np.ones(WEEKS),
    "fading": 0.2**ELAPSED,
    "linear": 1 - 0.8 * ELAPSED,
    "sudden": np.where(ELAPSED < 0.5, 1, 0.2),
}
Rows = list[dict[str, Any]]


def fitted(frame: pd.DataFrame, media: list[str], **arguments: Any) -> td.Fit:
    warnings.simplefilter("ignore")
    panel = td.Panel.from_frame(frame, "week", "region" if "region" in frame else None)
    return td.fit(td.MarketingMix(panel, "sales", media, **arguments), panel, progress=False)


def with_video(world: str, seed: int) -> tuple[pd.DataFrame, np.ndarray, np.random.Generator]:
    """A business, region by region, and video's `[region, week]` exposure, in bursts."""
    frame, rng = td.simulate.business(world, seed=seed).frame, np.random.default_rng([seed, 17])
    frame = frame.sort_values([key for key in ("region", "week") if key in frame])
    size = frame["sales"].to_numpy().reshape(-1, WEEKS).mean(1, keepdims=True)
    return frame, size * np.array([_flights(rng, WEEKS) for _ in size]), rng


def carried(values: np.ndarray, decay: float) -> np.ndarray:
    return scipy.signal.lfilter([1 - decay], [1, -decay], values)


def frequency(world: str, curve: str, share: float, seed: int) -> Rows:
    frame, reach, rng = with_video(world, seed)
    often = rng.uniform(1, 7, (len(reach), WEEKS // 2)).repeat(2, 1)
    shape, best, grid = rng.uniform(2, 4), rng.uniform(2, 4), np.linspace(0.05, 5, 2000)
    unit = best / grid[np.argmax(CURVES[curve](grid, shape) / grid)]
    effect = carried(reach * CURVES[curve](often / unit, shape), rng.uniform(0.1, 0.7))
    effect *= share * frame["sales"].sum() / effect.sum()
    spend = reach * often * effect.sum() / (reach * often).sum() / 2
    columns = {"reach": reach, "often": often, "video": spend}
    frame = frame.assign(
        sales=frame["sales"] + effect.ravel(), **{k: x.ravel() for k, x in columns.items()}
    )
    fit = fitted(frame, [*CHANNELS, "video"], reach={"video": ("reach", "often")})
    found = optimal_frequency(fit).loc["video"]
    planned, most = (CURVES[curve](x / unit, shape) / x for x in (found["planned"], best))
    error = abs(found["mean"] / best - 1)
    scores = {"error": error, "within 15%": error < 0.15, "of the best effect": planned / most}
    scores |= {"covered": found["lower"] < best < found["upper"]}
    return [{"case": f"{world}, {curve}", **scores, "converged": fit.diagnostics.converged}]


def wear(world: str, gain: str, share: float, seed: int) -> Rows:
    frame, spend, rng = with_video(world, seed)
    decay, half = rng.uniform(0.1, 0.7), spend.mean(1, keepdims=True, where=spend > 0)

    def response(amounts: np.ndarray) -> np.ndarray:
        return half * GAINS[gain] * CURVES["hill"](carried(amounts, decay) / half + 1e-12, 1.3)

    size = share * frame["sales"].sum() / response(spend).sum()
    cost = size * response(spend).sum() / spend.sum() / 2
    frame = frame.assign(
        sales=frame["sales"] + size * response(spend).ravel(), video=cost * spend.ravel()
    )
    rows, dates = [], frame["week"].to_numpy()
    for varying in (["video"], []):
        start = time.process_time()
        fit = fitted(frame, [*CHANNELS, "video"], varying=varying)
        row = {"case": f"{gain}, {'varying' if varying else 'fixed'}", "covered": 0.0}
        row |= {"seconds": time.process_time() - start, "converged": fit.diagnostics.converged}
        for name, first in (("first", 0), ("last", WEEKS - YEAR)):
            during = (np.arange(WEEKS) >= first) & (np.arange(WEEKS) < first + YEAR)
            added = size * (response(spend) - response(spend * ~during)).sum()
            truth = added / (cost * spend * during).sum()
            found = roi(fit, start=dates[first], end=dates[first + YEAR - 1]).loc["video"]
            row[f"{name} year's error"] = error = abs(found["mean"] / truth - 1)
            row[f"{name} within 30%"] = error < 0.3
            row["covered"] += (found["lower"] < truth < found["upper"]) / 2
        rows.append(row | {"last year's width": (found["upper"] - found["lower"]) / truth})
    return rows


def experiment(world: str, seed: int, results: int = 40, steps: int = 40) -> Rows:
    """Each channel's own suggested test is run on the truth, and the draws are reweighted by it.

    The next year's budget is the best of a grid, within the range of spend seen.
    """
    truth = _draw(world, WEEKS, seed)
    fit = fitted(td.simulate.business(world, seed=seed).frame, CHANNELS)
    tests, rows = next_experiment(fit), optimize_budget(fit, periods=YEAR).rows
    past, week = truth.spend[:, 0], np.arange(len(rows))
    usual = past[:, -YEAR:].mean(1)

    def sales(weekly: np.ndarray) -> np.ndarray:
        """`[draw, week]`, with the truth as a last draw."""
        inputs = dict(zip(CHANNELS, torch.from_numpy(weekly), strict=True))
        true = truth.response(np.c_[past, weekly][:, None]).sum((0, 1))[WEEKS:]
        return np.vstack([td.analysis.what_if(fit, inputs, rows).numpy(), true])

    levels, nothing = np.linspace(0, usual.sum(), steps + 1), sales(np.zeros((4, len(week))))
    curves = [
        np.stack([(sales(np.outer(alone * x, week < YEAR)) - nothing).sum(1) for x in levels], 1)
        for alone in np.eye(4)
    ]
    grid = np.array(
        [(*x, steps - sum(x)) for x in product(range(steps + 1), repeat=3) if sum(x) <= steps]
    )
    grid = grid[((levels[grid] >= past.min(1)) & (levels[grid] <= past.max(1))).all(1)]

    def earned(weights: np.ndarray) -> float:
        believed = sum((weights @ each[:-1])[grid[:, c]] for c, each in enumerate(curves))
        return sum(each[-1, at] for each, at in zip(curves, grid[believed.argmax()], strict=True))

    steady, gains = np.outer(usual, week >= 0), {}
    before = earned(np.ones(len(nothing) - 1))
    for name, test in tests.iterrows():
        change = 2 * test["spend_change"] / test["periods"] * (week < test["periods"])
        other = (steady + np.outer(np.isin(CHANNELS, name), change)).clip(0)
        *lifts, lift = (sales(other) - sales(steady))[:, : test["periods"] + COOL_DOWN].sum(1) / 2
        errors = scipy.special.ndtri((np.arange(results) + 0.5) / results)[:, None]
        distances = (lift - np.array(lifts)) / test["standard_error"] + errors
        after = np.mean([earned(each) for each in scipy.special.softmax(-0.5 * distances**2, 1)])
        gains[name] = 100 * (after / before - 1)
    suggested, random = gains[tests.index[0]], np.mean(list(gains.values()))
    scores = {"promised, %": 100 * tests["value"].iloc[0] / before, "suggested, %": suggested}
    return [{"case": world, **scores, "random, %": random, "difference": suggested - random}]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=["frequency", "wear", "experiment"])
    parser.add_argument("--seeds", nargs=2, type=int, default=[3000, 10], help="first, count")
    parser.add_argument("--worlds", nargs="+", default=["clean", "drift"])
    parser.add_argument("--share", type=float, default=0.1, help="video's share of other sales")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    seeds = range(args.seeds[0], sum(args.seeds))
    study, *axes = {
        "frequency": (frequency, CURVES, [args.share]),
        "wear": (wear, GAINS, [args.share]),
        "experiment": (experiment,),
    }[args.study]
    table = in_parallel(study, product(args.worlds, *axes, seeds), args.workers)
    scores = table.drop(columns="case").astype(float)
    means = scores.groupby(table["case"], sort=False).mean()
    means.loc["all"], means.loc["standard error"] = scores.mean(), scores.sem()
    print(means.round(3).to_string())


if __name__ == "__main__":
    main()
