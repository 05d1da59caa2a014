"""Whether each example's default fit converges, in its parameters and in its ROI.

python experiments/convergence.py [example ...]
"""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd
import torch
from common import DATA, data_file

import torchdemand as td
from torchdemand.analysis.draws import Draws
from torchdemand.cli.spec import Spec
from torchdemand.inference.mcmc.diagnostics import rhat_and_ess

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
SAMPLED = [
    "tuna",
    "retailer",
    "meridian_regions",
    "orange_juice_by_store",
    "frat",
    "orange_juice_regimes",
]


def run(name: str, data: Path, stores: int) -> None:
    spec = Spec.read(EXAMPLES / f"{name}.toml")
    frame = spec.table(data_file(data, "mmm_stan/data.csv") if name == "retailer" else None)
    parts = [frame]
    if name.endswith("by_store"):
        parts = [rows for _, rows in frame.groupby("store")]
        parts = parts[:: max(len(parts) // stores, 1)]
    for rows in parts:
        model, start = spec.build(rows), time.process_time()
        fit = td.fit(model, model.panel, progress=False, **spec.fit)
        print(f"\n{name}, {time.process_time() - start:.0f} CPU seconds: {fit.diagnostics.message}")
        print(f"converged: {fit.diagnostics.converged}\n{slowest(fit).to_string()}", flush=True)
        if "media" in fit.model.terms:
            print("ROI: largest R-hat {:.4f}, least ESS {:.0f}".format(*of_roi(fit)), flush=True)


def of_roi(fit: td.Fit) -> tuple[float, float]:
    """The largest R-hat and least ESS of the channels' total effects, which equal those of ROI."""
    model, by_chain = fit.model, fit.result.draws
    draws = Draws(model, {name: value.flatten(0, 1) for name, value in by_chain.items()})
    batch, unit = model.prepare(fit.panel), model.likelihood.unit

    def effects(_: slice) -> torch.Tensor:
        return (model.terms["media"].weighted(batch.terms["media"]) * unit).sum((-2, -1))

    totals = draws.map(effects, batch.target.numel()).reshape(*by_chain["media"].shape[:2], -1)
    rhat, ess = rhat_and_ess(totals)
    return rhat.max(), ess.min()


def slowest(fit: td.Fit) -> pd.DataFrame:
    summary = fit.summary()
    block = summary.index.str.partition("[").get_level_values(0)
    table = summary.groupby(block).agg(
        count=("ess", "size"), ess=("ess", "min"), rhat=("rhat", "max")
    )
    return table.dropna().nsmallest(8, "ess").round({"ess": 0, "rhat": 4})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", default=SAMPLED)
    parser.add_argument("--stores", type=int, default=4, help="for the example by store")
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    warnings.simplefilter("ignore", td.DataWarning)
    for name in args.examples:
        run(name, args.data, args.stores)


if __name__ == "__main__":
    main()
