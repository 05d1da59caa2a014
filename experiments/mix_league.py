"""A league of marketing-mix tools on simulated businesses, whose true ROI is known.

    python experiments/mix_league.py [--tools default paper] [--worlds drift] [--seeds 2000 20]
    python experiments/mix_league.py --tools pymc meridian --seeds 2000 2 --workers 1

A cell has the mean over seeds of Σ|ROI − truth| / Σ truth, and the coverage of 90% intervals.
Each fit is added to the results file as it ends, and is not run again, so name a new file after
changing a model. The table has every tool in the file, on the chosen worlds and seeds.
Seeds below 100 are for tuning, and those from 2000 for reporting.
"""

import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from common import PAPER_MIX, harness
from league import KEYS, League, cells, effort, health

import torchdemand as td
from torchdemand.simulate import WORLDS

OURS: dict[str, dict[str, Any]] = {"default": {}, "paper": PAPER_MIX, "lift_test": {}}
PEERS = ("pymc", "meridian")
TOOLS = (*OURS, *PEERS)
# The worlds of one region whose data can identify ROI.
AVERAGED = WORLDS[:6]
LEAGUE = League("mix_league", TOOLS, WORLDS, "channel", only_in={"lift_test": ["chasing"]})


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
    return td.analysis.roi(fit, level=0.9).assign(**health(fit, seconds))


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
    return rows.assign(truth=simulation.truth["roi"]).reset_index()


def scores(rows: pd.DataFrame) -> pd.DataFrame:
    """Each fit's error, coverage, seconds and convergence."""
    fits = rows.assign(
        miss=(rows["mean"] - rows["truth"]).abs(),
        coverage=rows["truth"].between(rows["lower"], rows["upper"]),
    ).groupby(KEYS)
    error = fits["miss"].sum() / fits["truth"].sum()
    return fits[["coverage", "seconds", "converged"]].mean().assign(error=error).reset_index()


def table(rows: pd.DataFrame) -> str:
    """A row per tool. Its overall coverage leaves out chasing, which the data cannot identify."""
    fits = scores(rows)
    worlds = [world for world in WORLDS if world in set(fits["world"])]
    lines = []
    for tool in TOOLS:
        own = fits[fits["tool"] == tool]
        if own.empty:
            continue
        means = own.groupby("world")[["error", "coverage"]].mean()
        identified = means["coverage"].drop("chasing", errors="ignore")
        complete = {*AVERAGED} <= {*means.index}
        lines.append(
            [
                tool,
                *cells(means, worlds),
                f"{means['error'][list(AVERAGED)].mean():.2f}" if complete else "",
                f"{identified.mean():.0%}" if len(identified) else "",
                *effort(own),
            ]
        )
    totals = ["mean of first six", "coverage but for chasing", "converged", "median seconds"]
    return harness.markdown_table(["tool", *worlds, *totals], lines)


def main() -> int:
    parser = LEAGUE.parser(__doc__, list(OURS))
    add = parser.add_argument
    add("--envs", type=Path, default=harness.ROOT / ".peers", help="the peers' environments")
    add("--peer-python", help="Python 3.12, to make missing environments (default: from PATH)")
    args = parser.parse_args()
    needed = {tool for tool, _, _ in LEAGUE.missing(args)}
    pythons = {
        peer: harness.peer_environment(peer, args.envs, args.peer_python)
        for peer in PEERS
        if peer in needed
    }
    return LEAGUE.play(args, partial(run, pythons=pythons), table)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except harness.BenchmarkError as error:
        sys.exit(str(error))
