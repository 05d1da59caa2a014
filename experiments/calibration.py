"""Simulation-based calibration of the marketing mix's samplers (Talts and others, 2018).

Draw parameters from the prior, simulate a target, fit, and rank the truth among the posterior
draws. If the sampler is right, every rank is uniform. The log-likelihood is ranked too, since it
catches errors in the joint that the marginals hide.

    python experiments/calibration.py [--runs 300] [--paper]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import scipy.stats
import torch

import torchdemand as td
from torchdemand.analysis.draws import Draws


def small_model(regions: int, weeks: int = 60, paper: bool = False) -> tuple[td.Model, td.Panel]:
    frame = td.simulate.marketing_mix(regions, weeks).frame
    panel = td.Panel.from_frame(frame, time="week", group="region")
    options = {"signs": {"price": "-"}, "lags": 4, "seasonality": 1}
    if paper:
        options |= {"baseline": "fixed", "pool_roi": False}
    return td.MarketingMix(panel, "sales", ["tv", "search"], ["price"], **options), panel


def ranks(model: td.Model, panel: td.Panel, runs: int, **options: int) -> pd.DataFrame:
    """A row per run, of each quantity's rank, spread uniformly within its step of (0, 1)."""
    prior, rng = td.fit(model, panel, "prior", draws=runs), np.random.default_rng(0)
    with_paths, rows = Draws.of(prior, every=True), []
    for run in range(runs):
        truth = {name: value[0, run : run + 1] for name, value in prior.result.draws.items()}
        with with_paths.using(slice(run, run + 1)):
            probability = torch.from_numpy(rng.random(panel.shape))
            target = prior.model.outlook(prior.model.prepare(panel), probability)[1][0].numpy()
        # The model keeps the scaling of its first panel, so its prior does not see this target.
        data = panel.assign({model.likelihood.target: target[panel.row_series, panel.row_period]})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", td.ConvergenceWarning)
            warnings.filterwarnings("ignore", "The carry-over")
            fit = td.fit(model, data, seed=run, progress=False, **options)
        # The first and last draws of each chain are nearly independent.
        values = {
            name: torch.cat([truth[name], value[:, [0, -1]].flatten(0, 1)])
            for name, value in fit.result.draws.items()
        }
        with model.using(values):
            columns = {"log-likelihood": model.log_likelihood(data).sum((-2, -1)).numpy()}
        for name, param in model.params.items():
            columns |= zip(
                param.names(name),
                values[name].reshape(-1, param.shape.numel()).numpy().T,
                strict=True,
            )
        rows.append(
            {name: ((x[1:] < x[0]).sum() + rng.random()) / len(x) for name, x in columns.items()}
        )
    return pd.DataFrame(rows)


def uniformity(table: pd.DataFrame) -> pd.DataFrame:
    """Kolmogorov-Smirnov p-values for bias and for width, and the coverage of 90% intervals."""
    folded = (2 * table - 1).abs()
    tests = {
        label: values.apply(lambda column: scipy.stats.kstest(column, "uniform").pvalue)
        for label, values in (("p_rank", table), ("p_width", folded))
    }
    return pd.DataFrame(tests).assign(coverage=(folded < 0.9).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--regions", type=int, nargs="+", default=[1, 3])
    parser.add_argument("--paper", action="store_true", help="a fixed baseline, and no ROI pool")
    args = parser.parse_args()
    for regions in args.regions:
        model, panel = small_model(regions, paper=args.paper)
        result = uniformity(ranks(model, panel, args.runs, warmup=100, draws=20))
        least, tests = result[["p_rank", "p_width"]].min().min(), 2 * len(result)
        print(f"\n{regions} region(s), {args.runs} runs\n{result.round(3).to_string()}")
        print(
            f"Least of {tests} p-values: {least:.4f} "
            f"({'passes' if least > 0.05 / tests else 'FAILS'} at 5% with Bonferroni). Mean 90% "
            f"coverage: {result['coverage'].mean():.3f}"
        )


if __name__ == "__main__":
    main()
