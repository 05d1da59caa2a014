"""Time torchdemand, PyMC-Marketing and Meridian side by side on marketing-mix cases.

Each fit has its own process, and they run one at a time, so use an idle machine. Seconds cover
building, compiling and sampling, but not imports or prediction. Peak RSS covers the whole process.
torchdemand runs last, with three seeds, to at least the larger of the peers' least bulk ESS.
"""

import argparse
import json
import math
import sys
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from typing import Any

import harness
from mmm.cases import ALL_CASES
from public_data import data_file, data_folder

OURS = "torchdemand"
TOOLS = {"pymc": "PyMC-Marketing", "meridian": "Meridian", OURS: OURS}
SEEDS = (0, 1, 2)
# Never ask torchdemand for less than its default, however badly the peers mix.
LEAST_ESS = 400
TINY = {"draws": 20, "min_ess": 20}
# Meridian is absent: JAX compiles for the number of draws, so a tiny run would not help it.
WARMED = ("pymc", OURS)
COLUMNS = {
    "seconds": ("seconds", ".1f"),
    "ess": ("least ESS", ".0f"),
    "ess_per_second": ("ESS/s", ".1f"),
    "rhat": ("max R-hat", ".3f"),
    "divergences": ("divergences", ".0f"),
    "wape": ("WAPE", ".3f"),
    "peak_rss_gb": ("peak RSS, GB", ".2f"),
}

Run = dict[str, Any]


def parse_arguments() -> argparse.Namespace:
    """Read the command line, and check its files before the long work starts."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", choices=list(ALL_CASES), default=list(ALL_CASES))
    add("--tools", nargs="+", choices=list(TOOLS), default=list(TOOLS))
    add("--data", type=Path, default=data_folder(), help="data folder")
    add("--envs", type=Path, default=harness.ROOT / ".peers", help="the peers' environments")
    add("--peer-python", help="Python 3.12, to make missing environments (default: from PATH)")
    add("--out", type=Path, help="JSON file, rewritten after every fit")
    add("--peers-from", type=Path, help="an earlier --out, for the peers that --tools leaves out")
    add("--quick", action="store_true", help="a smoke test: very few draws and one seed")
    args = parser.parse_args()
    args.cases = list(dict.fromkeys(args.cases))
    for case in args.cases:
        data_file(args.data, ALL_CASES[case].file)
    if args.peers_from and not args.peers_from.is_file():
        parser.error(f"{args.peers_from} does not exist")
    return args


def earlier_peer_runs(args: argparse.Namespace) -> list[Run]:
    """Return the saved runs of the peers that are not being run now."""
    if not args.peers_from:
        return []
    saved = json.loads(args.peers_from.read_text())
    if saved["quick"] != args.quick:
        raise harness.BenchmarkError("Quick and full runs cannot be compared; see --peers-from.")
    return [
        {**run, "earlier": True} for run in saved["runs"] if run["tool"] not in (*args.tools, OURS)
    ]


def peer_runs(runs: Sequence[Run], case: str) -> list[Run]:
    """Return the peers' runs on one case."""
    return [run for run in runs if run["case"] == case and run["tool"] != OURS]


def effort(runs: Sequence[Run], case: str) -> dict[str, int]:
    """Return how long a full fit runs: draws for a peer, and a target ESS for torchdemand."""
    min_ess = max([LEAST_ESS, *(run["ess"] for run in peer_runs(runs, case))])
    return {"draws": ALL_CASES[case].peer_draws, "min_ess": math.ceil(min_ess)}


def measure(python: Path, tool: str, case: str, seed: int, data: Path, size: dict[str, int]) -> Run:
    """Fit once, after an untimed tiny fit that fills the tool's compile cache."""
    module = f"mmm.run_{tool}"
    request = {"case": case, "data": str(data.resolve()), "seed": seed}
    if tool in WARMED and seed == SEEDS[0]:
        harness.run_module(python, module, {**request, **TINY, "warm_up": True})
    run = harness.run_module(python, module, {**request, **size, "warm_up": False})
    return {
        "case": case,
        "tool": tool,
        "seed": seed,
        "target_ess": size["min_ess"] if tool == OURS else None,
        "ess_per_second": run["ess"] / run["seconds"],
        **run,
    }


def spread(values: Sequence[float], spec: str) -> str:
    """Format the median, and the range where there is one."""
    low, middle, high = (format(pick(values), spec) for pick in (min, median, max))
    return middle if low == high else f"{middle} ({low}-{high})"


def report(runs: Sequence[Run], cases: Sequence[str]) -> str:
    """Return the table, followed by whatever qualifies it."""
    rows, notes = [], []
    for case in cases:
        best = max((run["ess_per_second"] for run in peer_runs(runs, case)), default=None)
        for tool, label in TOOLS.items():
            own = [run for run in runs if run["case"] == case and run["tool"] == tool]
            if not own:
                continue
            cells = [spread([run[key] for run in own], spec) for key, (_, spec) in COLUMNS.items()]
            busy = [run["cpu_seconds"] / run["seconds"] for run in own if run.get("cpu_seconds")]
            cells.append(spread(busy, ".1f") if busy else "")
            ratio = ""
            if tool == OURS and best:
                ratio = spread([run["ess_per_second"] / best for run in own], ".1f")
            rows.append([case, label, *cells, ratio])
            if found := own[0].get("answers"):
                listed = (
                    f"{name} {' / '.join(f'{x:.2f}' for x in xs)}" for name, xs in found.items()
                )
                notes.append(f"- {case}, {label}, mean / lower / upper: {'; '.join(listed)}.")
            for run in own:
                prefix = f"- {case}, {label}, seed {run['seed']}:"
                if run.get("earlier"):
                    notes.append(f"{prefix} taken from an earlier run.")
                if run["converged"] is False:
                    notes.append(f"{prefix} did not converge.")
                if run["target_ess"] and run["ess"] < run["target_ess"]:
                    notes.append(f"{prefix} ESS is short of its target, {run['target_ess']}.")
    header = ["case", "tool", *(title for title, _ in COLUMNS.values())]
    header += ["cores busy", "ESS/s over better peer"]
    return "\n".join([harness.markdown_table(header, rows, labels=2), "", *notes]).rstrip()


def main() -> int:
    """Run the benchmark. A failed fit is reported and the others still run."""
    args = parse_arguments()
    runs = earlier_peer_runs(args)
    pythons = {
        tool: Path(sys.executable)
        if tool == OURS
        else harness.peer_environment(tool, args.envs, args.peer_python)
        for tool in TOOLS
        if tool in args.tools
    }
    failures: list[str] = []
    results = {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "machine": harness.machine(),
        "quick": args.quick,
        "runs": runs,
        "failures": failures,
    }
    jobs = [
        (tool, case, seed)
        for tool in pythons
        for case in args.cases
        if tool != "pymc" or not ALL_CASES[case].spend  # it has no term for reach
        for seed in (SEEDS if tool == OURS and not args.quick else SEEDS[:1])
    ]
    for number, (tool, case, seed) in enumerate(jobs, start=1):
        name = f"{case}, {TOOLS[tool]}, seed {seed}"
        harness.log(f"[{number}/{len(jobs)}] {name}")
        size = TINY if args.quick else effort(runs, case)
        try:
            runs.append(measure(pythons[tool], tool, case, seed, args.data, size))
            harness.log(f"    {runs[-1]['seconds']:.1f} s, least ESS {runs[-1]['ess']:.0f}")
        except harness.BenchmarkError as error:
            harness.log(str(error))
            failures.append(name)
        if args.out:
            harness.write_json(args.out, results)

    print(report(runs, args.cases))
    for name in failures:
        print(f"- {name}: failed.")
    if args.quick:
        print("\nA smoke test: these figures do not compare the tools.")
    return 1 if failures else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except harness.BenchmarkError as error:
        sys.exit(str(error))
