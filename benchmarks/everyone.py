"""The marketing mix off its fastest path, each as a ratio to the fit on that path.

    python benchmarks/everyone.py [first] [busy] [variants]

It uses public names alone, so `--tree FOLDER` can time another checkout in the same run. Times
leave out imports. A variant's time is scaled to the plain fit's least ESS.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

from harness import ROOT, machine, markdown_table

WEEKS, CHANNELS, AT_ONCE = 156, ["tv", "search", "social"], 6
VARIANTS = ["student_t", "negative_binomial", "own curve", "lift test", "own term"]


def timed_fit(regions: int, variant: str, repeats: int, is_fixed: bool = False) -> dict[str, float]:
    """The first of some fits in this process, and the mean of the others."""
    import numpy as np
    import pandas as pd
    import torch

    import torchdemand as td
    from torchdemand import MarketingMix, fit

    class Exponential(td.modules.Saturation):
        """The built-in curve under its priors, so that only the code differs."""

        def __init__(self) -> None:
            super().__init__()
            self.shape = td.Param(prior=td.priors.LogNormal(0.1, 0.3))
            self.scale = td.Param(prior=td.priors.LogNormal(0.4, 0.5))

        def curve(self, x: torch.Tensor) -> torch.Tensor:
            return 1 - torch.exp(-((x / self.scale()) ** self.shape()))

    class Heat(td.modules.Term):
        """An effect that sets in above a learned temperature."""

        def __init__(self) -> None:
            super().__init__(["heat"])
            self.size = td.Param(prior=td.priors.Normal(0, 0.1))
            self.onset = td.Param(prior=td.priors.Normal(0, 0.5))

        def forward(self, data: dict[str, torch.Tensor]) -> torch.Tensor:
            above = data["heat"] - self.onset()[..., None, None]
            return self.size()[..., None, None] * (3 * above).sigmoid()

    frame = td.simulate.marketing_mix(regions=regions, weeks=WEEKS).frame
    rng, given = np.random.default_rng(0), dict[str, Any]()
    if variant == "student_t":
        frame["sales"] *= 1 + 0.03 * rng.standard_t(3, len(frame))
        given["likelihood"] = variant
    elif variant == "negative_binomial":
        frame["sales"] = rng.negative_binomial(
            50, 1 / (1 + 4 * frame["sales"] / frame["sales"].mean())
        )
        given["likelihood"] = variant
    elif variant == "own curve":
        given["saturation"] = Exponential()
    elif variant == "lift test":
        start, end = frame["week"].unique()[[100, 107]]
        spent = frame["tv"][frame["week"].between(start, end)].sum()
        test = {"start": start, "end": end, "lift": 1.5 * spent, "standard_error": 0.5 * spent}
        given["lift_tests"] = pd.DataFrame([test | {"channel": "tv"}])
    elif variant == "own term":
        frame["heat"] = rng.standard_normal(len(frame))
        frame["sales"] *= 1 + 0.05 * (frame["heat"] > 0.3)
        given["terms"] = {"heat": Heat()}
    if is_fixed:
        given |= {"baseline": "fixed", "pool_roi": False}
    warnings.simplefilter("ignore")
    times, sizes = [], []
    for seed in range(repeats):
        began = time.perf_counter()
        panel = td.Panel.from_frame(frame, time="week", group="region")
        model = MarketingMix(panel, "sales", CHANNELS, ["price"], **given)
        state = fit(model, panel, seed=seed, progress=False).diagnostics
        times.append(time.perf_counter() - began)
        sizes.append(state.min_ess)
    later = slice(repeats > 1, None)
    return {"first": times[0], "seconds": np.mean(times[later]), "ess": np.mean(sizes[later])}


class Runner:
    """Fits in fresh processes, with the package of one checkout."""

    def __init__(self, tree: Path, patience: float) -> None:
        self.environment, self.patience = os.environ | {"PYTHONPATH": str(tree)}, patience

    def start(self, *job: Any, **environment: str) -> subprocess.Popen[str]:
        command = [sys.executable, __file__, "--job", json.dumps(job)]
        env = self.environment | environment
        return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)

    def finish(self, process: subprocess.Popen[str]) -> dict[str, float] | None:
        try:
            return json.loads(process.communicate(timeout=self.patience)[0])
        except subprocess.TimeoutExpired:
            process.kill()
            return None


def first(runner: Runner) -> list[list[str]]:
    """Of three processes with an empty cache, the one with the middle ratio."""

    def cold(regions: int) -> Any:
        with tempfile.TemporaryDirectory() as cache:
            return runner.finish(runner.start(regions, "", 3, NUMBA_CACHE_DIR=cache))

    rows = []
    for regions in (1, 4):
        runs = [cold(regions) for _ in range(3)]
        found = sorted(runs, key=lambda run: run["first"] / run["seconds"])[1]
        rows.append(row(f"First fit, {regions} region(s)", found["first"], found["seconds"]))
    return rows


def busy(runner: Runner) -> list[list[str]]:
    """Each process fits three times. The last two count, by when all are running."""
    alone: Any = runner.finish(runner.start(1, "", 3))
    found: Any = [runner.finish(each) for each in [runner.start(1, "", 3) for _ in range(AT_ONCE)]]
    slowest = max(each["seconds"] for each in found)
    return [row("Six fits at once, over six in turn", slowest, AT_ONCE * alone["seconds"])]


def variants(runner: Runner, repeats: int, is_fixed: bool) -> list[list[str]]:
    rows = []
    for regions in (1, 3):
        plain: Any = runner.finish(runner.start(regions, "", repeats, is_fixed))
        for variant in VARIANTS:
            label = f"{variant}, {regions} region(s)"
            if found := runner.finish(runner.start(regions, variant, repeats, is_fixed)):
                rows.append(
                    row(label, found["seconds"] * plain["ess"] / found["ess"], plain["seconds"])
                )
            else:
                rows.append(
                    [label, f"stopped at {runner.patience:.0f}", f"{plain['seconds']:.1f}", ""]
                )
    return rows


def row(label: str, seconds: float, reference: float) -> list[str]:
    print(label, f"{seconds:.1f} {reference:.1f}", file=sys.stderr, flush=True)
    return [label, f"{seconds:.1f}", f"{reference:.1f}", f"{seconds / reference:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["first", "busy", "variants"])
    parser.add_argument("--tree", type=Path, default=ROOT)
    parser.add_argument("--repeats", type=int, default=3, help="fits; the first only warms up")
    parser.add_argument("--patience", type=float, default=300, help="seconds for each process")
    parser.add_argument("--paper", action="store_true", help="variants of the paper's model")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        print(json.dumps(timed_fit(*json.loads(args.job))))
        return
    runner = Runner(args.tree, args.patience)
    parts = {
        "first": first,
        "busy": busy,
        "variants": lambda r: variants(r, args.repeats, args.paper),
    }
    print(machine())
    rows = [each for part in args.parts for each in parts[part](runner)]
    print(markdown_table(["case", "seconds", "reference", "ratio"], rows))


if __name__ == "__main__":
    main()
