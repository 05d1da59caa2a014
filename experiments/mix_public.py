"""The default marketing mix and the paper's on public data: forecasts, and ROI where it is known.

    python experiments/mix_public.py [backtests] [recovery] [--drop 52]

The backtests forecast the last year in four folds of 13 weeks. `--drop 52` leaves that year out,
for tuning. The recovery uses PyMC Labs' simulated businesses, and its error is
Σ|ROI − truth| / Σ truth.
"""

import argparse
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from common import DATA, PAPER_MIX, data_file, in_parallel
from mmm.cases import CASES

import torchdemand as td

MODELS: dict[str, dict[str, Any]] = {"default": {}, "paper": PAPER_MIX}
BUSINESSES = ("small", "growing", "medium")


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


if __name__ == "__main__":
    main()
