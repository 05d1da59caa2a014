"""A league of marketing-mix tools on simulated businesses, whose true ROI is known.

    python experiments/mix_league.py [--tools default paper] [--worlds drift] [--seeds 1000 20]
    python experiments/mix_league.py --tools pymc meridian --seeds 1000 2 --workers 1

A cell has the mean over seeds of Σ|ROI − truth| / Σ truth, and the coverage of 90% intervals.
Each fit is added to the results file as it ends, and is not run again, so name a new file after
changing a model. The table has every tool in the file, on the chosen worlds and seeds.
Seeds below 100 are for tuning, and those from 1000 for reporting.
"""

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import torchdemand as td
from torchdemand.parallel import run_jobs
from torchdemand.simulate import WORLDS

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))
import harness

OURS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"baseline": "fixed", "pool_roi": False, "lags": 8},
    "lift_test": {},
}
PEERS = ("pymc", "meridian")
TOOLS = (*OURS, *PEERS)
# The worlds of one region whose data can identify ROI.
AVERAGED = WORLDS[:6]
KEYS = ["tool", "world", "seed"]
COLUMNS = [*KEYS, "channel", "truth", "mean", "lower", "upper"]
COLUMNS += ["seconds", "converged", "rhat", "ess", "divergences"]


def fit_ours(tool: str, world: str, seed: int, simulation: td.simulate.Simulation) -> pd.DataFrame:
    frame, options = simulation.frame, OURS[tool]
    if tool == "lift_test":
        options = {"lift_tests": td.simulate.lift_test(world, seed=seed)}
    # The results file records convergence, and every world has channels that are never off.
    warnings.filterwarnings("ignore", "Channel.* never near zero", td.DataWarning)
    warnings.simplefilter("ignore", td.ConvergenceWarning)
    start = time.perf_counter()
    panel = td.Panel.from_frame(frame, time="week", group="region" if "region" in frame else None)
    model = td.MarketingMix(panel, "sales", list(simulation.truth.index), **options)
    fit = td.fit(model, panel, seed=seed, progress=False)
    seconds = time.perf_counter() - start
    return td.analysis.roi(fit, level=0.9).assign(
        seconds=seconds,
        converged=fit.diagnostics.converged,
        rhat=fit.diagnostics.max_rhat,
        ess=fit.diagnostics.min_ess,
        divergences=fit.diagnostics.divergences,
    )


def fit_peer(
    tool: str, python: Path, seed: int, simulation: td.simulate.Simulation
) -> pd.DataFrame:
    channels = simulation.truth.index
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "business.csv")
        simulation.frame.to_csv(table, index=False)
        request = {"table": str(table), "media": list(channels), "seed": seed}
        return pd.DataFrame(harness.run_module(python, f"mmm.league_{tool}", request), channels)


def run(tool: str, world: str, seed: int, pythons: dict[str, Path]) -> pd.DataFrame:
    """One fit's rows of the results file, a row per channel."""
    simulation = td.simulate.business(world, seed=seed)
    if tool in PEERS:
        rows = fit_peer(tool, pythons[tool], seed, simulation)
    else:
        rows = fit_ours(tool, world, seed, simulation)
    if rows[["mean", "lower", "upper"]].isna().any(axis=None):
        raise ValueError("Some channels have no ROI.")
    rows = rows.assign(tool=tool, world=world, seed=seed, truth=simulation.truth["roi"])
    return rows.reset_index()[COLUMNS]


def read(results: Path) -> pd.DataFrame:
    return pd.read_csv(results) if results.exists() else pd.DataFrame(columns=COLUMNS)


def missing(args: argparse.Namespace) -> Iterator[tuple[str, str, int]]:
    """The fits still to run, seed by seed, so that a run cut short has covered every world."""
    done = set(read(args.results)[KEYS].itertuples(index=False, name=None))
    for seed in args.seeds:
        for world in args.worlds:
            for tool in args.tools:
                if (tool, world, seed) not in done and (tool != "lift_test" or world == "chasing"):
                    yield tool, world, seed


def scores(rows: pd.DataFrame) -> pd.DataFrame:
    """Each fit's error, coverage, seconds and convergence."""
    fits = rows.assign(
        miss=(rows["mean"] - rows["truth"]).abs(),
        coverage=rows["truth"].between(rows["lower"], rows["upper"]),
    ).groupby(KEYS)
    error = fits["miss"].sum() / fits["truth"].sum()
    return fits[["coverage", "seconds", "converged"]].mean().assign(error=error).reset_index()


def table(fits: pd.DataFrame) -> str:
    """A row per tool. Its overall coverage leaves out chasing, which the data cannot identify."""
    worlds = [world for world in WORLDS if world in set(fits["world"])]
    lines = []
    for tool in TOOLS:
        own = fits[fits["tool"] == tool]
        if own.empty:
            continue
        means = own.groupby("world")[["error", "coverage"]].mean()
        cells = {world: f"{error:.2f} / {held:.0%}" for world, error, held in means.itertuples()}
        identified = means["coverage"].drop("chasing", errors="ignore")
        lines.append(
            [
                tool,
                *(cells.get(world, "") for world in worlds),
                f"{means['error'][list(AVERAGED)].mean():.2f}" if {*AVERAGED} <= {*cells} else "",
                f"{identified.mean():.0%}" if len(identified) else "",
                f"{own['converged'].sum():.0f} of {len(own)}",
                f"{own['seconds'].median():.1f}",
            ]
        )
    totals = ["mean of first six", "coverage but for chasing", "converged", "median seconds"]
    return harness.markdown_table(["tool", *worlds, *totals], lines)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--tools", nargs="*", choices=TOOLS, default=list(OURS), help="none: only print the table")
    add("--worlds", nargs="+", choices=WORLDS, default=WORLDS)
    add("--seeds", nargs=2, type=int, default=[1000, 20], metavar=("FIRST", "COUNT"))
    add("--workers", type=int, default=2)
    add("--results", type=Path, default=harness.ROOT / "runs" / "mix_league.csv")
    add("--envs", type=Path, default=harness.ROOT / ".peers", help="the peers' environments")
    add("--peer-python", help="Python 3.12, to make missing environments (default: from PATH)")
    args = parser.parse_args()
    args.seeds = range(args.seeds[0], sum(args.seeds))
    return args


def main() -> int:
    """Run the league. A failed fit is reported, and the others still run."""
    args = parse_arguments()
    jobs = list(dict.fromkeys(missing(args)))
    pythons = {
        peer: harness.peer_environment(peer, args.envs, args.peer_python)
        for peer in PEERS
        if any(tool == peer for tool, _, _ in jobs)
    }
    args.results.parent.mkdir(parents=True, exist_ok=True)
    failures = 0
    for index, rows in run_jobs([partial(run, *job, pythons) for job in jobs], args.workers, None):
        name = "{}, {}, seed {}".format(*jobs[index])
        if isinstance(rows, Exception):
            failures += 1
            harness.log(f"{name} failed: {rows}")
            continue
        rows.to_csv(args.results, mode="a", header=not args.results.exists(), index=False)
        harness.log(f"{name}: {rows['seconds'].iloc[0]:.1f} s")

    rows = read(args.results).drop_duplicates([*KEYS, "channel"], keep="last")
    rows = rows[rows["world"].isin(args.worlds) & rows["seed"].isin(args.seeds)]
    print(table(scores(rows)) if len(rows) else f"{args.results} has none of these fits.")
    if failures:
        print(f"\n{failures} fits failed, and are not in the table.")
    return 1 if failures else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except harness.BenchmarkError as error:
        sys.exit(str(error))
