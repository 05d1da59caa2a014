"""The tables and figures of Chen, Zhang, Han and Lim, and ROI recovery with default settings.

    python experiments/marketing_mix.py [paper] [applications] [roi]

"paper" is its eight simulated cases, and "applications" its section 6 on public data. Pictures go
to docs/papers.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from common import DATA
from marketing_mix_applications import applications
from marketing_mix_cases import CASES, METHODS, cases

import torchdemand as td


def roi_recovery(runs: int) -> None:
    errors, covered = [], []
    for seed in range(runs):
        simulation = td.simulate.marketing_mix(seed=seed)
        panel = td.Panel.from_frame(simulation.frame, time="week", group="region")
        truth = simulation.truth["roi"]
        fit = td.fit(
            td.MarketingMix(panel, "sales", list(truth.index), ["price"]), panel, progress=False
        )
        roi = td.analysis.roi(fit)
        errors.append((roi["mean"] - truth).abs().mean() / truth.mean())
        covered += truth.between(roi["lower"], roi["upper"])[truth > 0].tolist()
        print(f"seed {seed}: error {errors[-1]:.1%}; {fit}")
    print(
        f"Mean absolute ROI error over mean true ROI: {np.mean(errors):.1%} on average, "
        f"{max(errors):.1%} at worst. 90% intervals cover {np.mean(covered):.0%} of the working "
        "channels."
    )


def main() -> None:
    studies = {
        "paper": lambda: cases(args.cases, args.methods, bounded=not args.unbounded),
        "applications": lambda: applications(args.data),
        "roi": lambda: roi_recovery(args.runs),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--runs", type=int, default=10, help="data sets for the ROI study")
    numbers = range(1, len(CASES) + 1)
    parser.add_argument("--cases", type=int, nargs="+", choices=numbers, default=list(numbers))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--unbounded", action="store_true", help="free the optimisers' curves")
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    if unknown := set(args.studies) - set(studies):
        parser.error(f"No study is called {sorted(unknown)}. Choose from {list(studies)}.")
    warnings.simplefilter("ignore", td.ConvergenceWarning)  # marked in the tables instead
    warnings.filterwarnings("ignore", "The carry-over")  # the paper fixes five lags
    for name in args.studies:
        studies[name]()


if __name__ == "__main__":
    main()
