"""The coverage of the hierarchical horseshoe's 95% intervals for group effects.

    python experiments/horseshoe.py [--runs 30] [--seed 2000]

If the truth is drawn from the model's own prior, coverage can miss 95% only by a fault in the
sampler. If it comes from the paper's dense design, the prior is wrong, which can also cause a miss.
"""

import argparse

import numpy as np
import pandas as pd
import torch
from common import PAPER_DEMAND, in_parallel, with_errors
from demand_system import group_coverage

import torchdemand as td
from torchdemand.inference.prior import prior_draws

PRODUCTS, WEEKS = 30, 30
LEVELS = ["category", "subcategory"]
LARGEST_LOG_UNITS = 200  # a rule on the data alone, so that it leaves the posterior calibrated
PRIORS = {"noise": td.priors.RootInverseGamma(3, 1), "intercept": td.priors.Normal(0, 1)}


def build(frame: pd.DataFrame) -> tuple[td.Model, td.Panel]:
    panel = td.Panel.from_frame(frame, time="week", item="product")
    tree = td.ProductTree.from_frame(frame, "product", LEVELS)
    priors = {"own_prior": td.priors.Normal(0, 5), "priors": PRIORS}
    prior = "hierarchical_horseshoe"
    return td.DemandSystem(
        panel, "units", "price", [], tree, prior, **priors, **PAPER_DEMAND
    ), panel


def from_the_prior(frame: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, dict[str, torch.Tensor]]:
    """The table with new units, and the parameters behind them."""
    model, panel = build(frame)
    torch.manual_seed(seed)
    while True:
        truth = prior_draws(model, 1)
        with model.using(truth), torch.no_grad():
            logs = model(panel)[0]
            logs = logs + truth["noise"][0, :, None] * torch.randn_like(logs)
        if logs.abs().max() < LARGEST_LOG_UNITS:
            return frame.assign(units=logs.exp()[panel.row_series, panel.row_period]), truth


def run(source: str, seed: int) -> list[dict[str, object]]:
    simulation = td.simulate.demand_system(PRODUCTS, WEEKS, design="dense", seed=seed)
    frame = simulation.frame
    if source == "the prior":
        frame, truth = from_the_prior(frame, seed)
    fit = td.fit(*build(frame), seed=seed, progress=False, chains=1, warmup=100, draws=900)
    if source != "the prior":
        shares = group_coverage(fit, frame, simulation.truth)
    else:
        shares = {}
        for level, name in zip(LEVELS, ["price.cross.mean1", "price.cross.mean2"], strict=True):
            lower, upper = np.quantile(fit.result.draws[name][0], [0.025, 0.975], 0)
            shares[level] = ((lower < truth[name].numpy()) & (truth[name].numpy() < upper)).mean()
    return [{"truth": source, "level": level, "covered": x} for level, x in shares.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--seed", type=int, default=2000)
    parser.add_argument("--truths", nargs="*", default=["the prior", "the dense design"])
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    seeds = range(args.seed, args.seed + args.runs)
    jobs = [(source, seed) for source in args.truths for seed in seeds]
    print(with_errors(in_parallel(run, jobs, args.workers), "truth", "level", "covered"))


if __name__ == "__main__":
    main()
