"""The default marketing mix and the paper's on public data: forecasts, and ROI where it is known.

    python experiments/mix_public.py [backtests] [recovery] [growth] [shuffled] [search] [--drop 52]

The backtests forecast the last year in four folds of 13 weeks. `--drop 52` leaves that year out,
for tuning. The recovery uses PyMC Labs' simulated businesses, and its error is
Σ|ROI − truth| / Σ truth. "growth" forecasts the last 13 weeks of Conjura's growing brand.
"shuffled" adds to three tables, ten times each, a channel whose spend is a real one's in random
order. Then it gives that channel an effect that a regression would see at five standard errors.
"search" fits Google's simulated consumers (AMSS) with and without their queries, and names the
real tables' channels that seem to follow demand.
"""

import argparse
import time
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, PAPER_MIX, data_file, in_parallel
from mmm.cases import CASES, Case

import torchdemand as td

MODELS: dict[str, dict[str, Any]] = {"default": {}, "paper": PAPER_MIX}
MOVING = {"baseline": "moving", "pool_roi": True}
BRAND_MEDIA = (
    "search",
    "shopping",
    "pmax",
    "display",
    "video",
    "facebook",
    "instagram",
    "meta_other",
)
BRAND = Case(
    "conjura/beauty.csv", "week_start", "revenue", BRAND_MEDIA, ("discount", "category_search")
)
REAL = {"retailer": CASES["retailer"], "brand": BRAND, "robyn": CASES["robyn"]}
BUSINESSES = ("small", "growing", "medium")
QUERIES = {"follows_demand": {"b": "queries"}}  # the channels' names must say nothing
TOLD: dict[str, dict[str, Any]] = {
    "nothing": {},
    "follows": {"follows_demand": ["b"]},
    "queries": QUERIES,
    "all": QUERIES | {"drives": {"a": ["b"]}, "long_term": ["a"]},
}


def backtest(name: str, model: str, data: Path, drop: int) -> list[dict[str, Any]]:
    case = CASES[name]
    frame = pd.read_csv(data_file(data, case.file), parse_dates=[case.time])
    weeks = sorted(frame[case.time].unique())
    frame = frame[frame[case.time] <= weeks[-1 - drop]]
    panel = td.Panel.from_frame(frame, time=case.time, group=case.group)
    mix = td.MarketingMix(panel, case.target, case.media, case.controls, **MODELS[model])
    result = td.backtest(mix, panel, horizon=13, folds=4)
    scores = result.scores[["wape", "coverage"]].rename({"model": model})
    scores.loc[model, "converged"] = result.folds["converged"].mean()
    return scores.reset_index(names="forecast").assign(case=name).to_dict("records")


def recovery(name: str, model: str, data: Path) -> list[dict[str, Any]]:
    frame = pd.read_csv(data_file(data, f"pymc_labs_recovery/{name}.csv.gz"), parse_dates=["week"])
    media, controls = (list(frame.filter(regex=f"^{letter}[0-9]")) for letter in "xc")
    truth = pd.Series({x: frame[f"true_{x}"].sum() / frame[x].sum() for x in media})
    panel = td.Panel.from_frame(frame, time="week", group="region")
    mix = td.MarketingMix(panel, "sales", media, controls, **MODELS[model])
    fit = td.fit(mix, panel, progress=False)
    roi = td.analysis.roi(fit)
    scores = {
        "error": (roi["mean"] - truth).abs().sum() / truth.sum(),
        "coverage": truth.between(roi["lower"], roi["upper"]).mean(),
        "converged": fit.diagnostics.converged,
    }
    return [{"business": name, "model": model} | scores]


def fitted(frame: pd.DataFrame, case: Case, *more: str, **options: Any) -> td.Fit:
    panel = td.Panel.from_frame(frame, time=case.time)
    mix = td.MarketingMix(panel, case.target, [*case.media, *more], case.controls, **options)
    return td.fit(mix, panel, progress=False, max_rhat=1.02)


def growth(model: str, data: Path, drop: int) -> list[dict[str, Any]]:
    frame = pd.read_csv(data_file(data, BRAND.file), parse_dates=[BRAND.time])
    frame = frame[: len(frame) - drop]
    rows = fitted(frame[:-13], BRAND, **MOVING if model == "moving" else {}).predict(frame[-13:])
    actual = frame[BRAND.target][-13:]
    outside = (rows["lower"] - actual).clip(0) + (actual - rows["upper"]).clip(0)
    scores = {
        "forecast": rows["mean"].sum() / 1e6,
        "actual": actual.sum() / 1e6,
        "coverage": (outside == 0).mean(),
        "interval score": (rows["upper"] - rows["lower"] + 20 * outside).sum() / actual.sum(),
        "least limit": rows["lower"].min(),
    }
    return [{"model": model} | scores]


def shuffled(name: str, seed: int, data: Path) -> list[dict[str, Any]]:
    case, rng = REAL[name], np.random.default_rng(seed)
    frame = pd.read_csv(data_file(data, case.file), parse_dates=[case.time])
    level = frame[case.target].rolling(13, min_periods=1, center=True).median()
    # A growing business's spend is shuffled as a share of its size.
    shares = rng.permutation(frame[rng.choice(case.media)] / level)
    frame["made_up"] = shares * level
    idle = td.analysis.roi(fitted(frame, case, "made_up")).loc["made_up"]
    row = {"case": name, "idle roi": idle["mean"], "idle passes": idle["evidence"] > 0.9}
    if seed % 2:
        return [row]
    effect = pd.Series(shares).ewm(alpha=0.7).mean() ** 0.8
    noise = (frame[case.target] / level).std()
    added = 5 * noise / len(frame) ** 0.5 * effect / effect.std() * level
    frame[case.target] += added
    found = td.analysis.roi(fitted(frame, case, "made_up")).loc["made_up"]
    held = found["lower"] <= added.sum() / frame["made_up"].sum() <= found["upper"]
    return [row | {"planted passes": float(found["evidence"] > 0.9), "planted held": float(held)}]


def suspects(fit: td.Fit) -> set[str]:
    return set(fit.check().query("check == 'follows_demand' and status != 'pass'")["subject"])


def consumers(name: str, told: str, data: Path) -> list[dict[str, Any]]:
    frame = pd.read_csv(data_file(data, f"amss/{name}_memory.csv"), parse_dates=["week"])
    truth = [frame[f"true_{x}"].sum() / frame[x].sum() for x in ("tv", "search")]
    panel = td.Panel.from_frame(frame.rename(columns={"tv": "a", "search": "b"}), time="week")
    start = time.perf_counter()
    fit = td.fit(td.MarketingMix(panel, "sales", ["a", "b"], **TOLD[told]), panel, progress=False)
    seconds, rows = time.perf_counter() - start, td.analysis.roi(fit)[["mean", "lower", "upper"]]
    rows = rows.assign(truth=truth, flagged=rows.index.isin(suspects(fit)), seconds=seconds)
    return rows.assign(table=name, told=told, channel=["tv", "search"]).to_dict("records")


def real_suspects(name: str, data: Path) -> list[dict[str, Any]]:
    case = REAL[name]
    fit = fitted(pd.read_csv(data_file(data, case.file), parse_dates=[case.time]), case)
    return [{"case": name, "flagged": sorted(suspects(fit)), "channels": len(case.media)}]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["backtests", "recovery"])
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--drop", type=int, default=0, help="weeks left out at the end")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    if "backtests" in args.studies:
        jobs = product(CASES, MODELS, [args.data], [args.drop])
        table = in_parallel(backtest, jobs, args.workers)
        print(table.groupby(["case", "forecast"]).first().round(3).to_string())
    if "recovery" in args.studies:
        table = in_parallel(recovery, product(BUSINESSES, MODELS, [args.data]), args.workers)
        print(table.round(3).to_string(index=False))
    if "growth" in args.studies:
        jobs = product(["default", "moving"], [args.data], [args.drop])
        print(in_parallel(growth, jobs, args.workers).round(2).to_string(index=False))
    if "shuffled" in args.studies:
        table = in_parallel(shuffled, product(REAL, range(2000, 2010), [args.data]), args.workers)
        print(table.groupby("case").mean().round(2).to_string())
    if "search" in args.studies:
        table = in_parallel(consumers, product(["short", "long"], TOLD, [args.data]), args.workers)
        print(table.set_index(["table", "told", "channel"]).sort_index().round(2).to_string())
        print(in_parallel(real_suspects, product(REAL, [args.data]), args.workers).to_string())


if __name__ == "__main__":
    main()
