"""What the leagues share. A league fits each tool to each simulated world, over many seeds."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from common import harness

import torchdemand as td
from torchdemand.parallel import run_jobs

Job = tuple[str, str, int]
KEYS = ["tool", "world", "seed"]
ESTIMATES = ["truth", "mean", "lower", "upper"]
HEALTH = ["seconds", "converged", "rhat", "ess", "divergences"]


def health(fit: td.Fit, seconds: float) -> dict[str, Any]:
    """A fit's time and convergence diagnostics, as columns of the results file."""
    found = fit.diagnostics
    values = seconds, found.converged, found.max_rhat, found.min_ess, found.divergences
    return dict(zip(HEALTH, values, strict=True))


def cells(means: pd.DataFrame, worlds: Sequence[str], digits: int = 2) -> list[str]:
    """Each world's error and coverage, from a table of them by world."""
    known = {world: f"{error:.{digits}f} / {held:.0%}" for world, error, held in means.itertuples()}
    return [known.get(world, "") for world in worlds]


def effort(fits: pd.DataFrame) -> list[str]:
    """How many fits converged, and their median seconds."""
    return [f"{fits['converged'].sum():.0f} of {len(fits)}", f"{fits['seconds'].median():.1f}"]


@dataclass(frozen=True)
class League:
    """The fits that a league runs, and the columns of its results file."""

    name: str
    tools: Sequence[str]
    worlds: Sequence[str]
    subject: str  # the column that tells a fit's rows apart
    only_in: dict[str, list[str]]  # for a tool that is fitted to only some worlds, those worlds
    extras: Sequence[str] = ()  # further columns of the results file

    @property
    def columns(self) -> list[str]:
        return [*KEYS, self.subject, *ESTIMATES, *HEALTH, *self.extras]

    def parser(self, description: str, tools: Sequence[str]) -> argparse.ArgumentParser:
        parser = argparse.ArgumentParser(
            description=description, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        add = parser.add_argument
        add("--tools", nargs="*", choices=self.tools, default=tools, help="none: only the table")
        add("--worlds", nargs="+", choices=self.worlds, default=self.worlds)
        add("--seeds", nargs=2, type=int, default=[2000, 20], metavar=("FIRST", "COUNT"))
        add("--workers", type=int, default=2)
        add("--results", type=Path, default=harness.ROOT / "runs" / f"{self.name}.csv")
        return parser

    def missing(self, args: argparse.Namespace) -> list[Job]:
        """The fits still to run, seed by seed, so that a run cut short has covered every world."""
        done = set(self._read(args.results)[KEYS].itertuples(index=False, name=None))
        jobs = dict.fromkeys(
            (tool, world, seed)
            for seed in _seeds(args)
            for world in args.worlds
            for tool in args.tools
            if world in self.only_in.get(tool, self.worlds)
        )
        return [job for job in jobs if job not in done]

    def play(
        self,
        args: argparse.Namespace,
        run: Callable[[str, str, int], pd.DataFrame],
        table: Callable[[pd.DataFrame], str],
    ) -> int:
        """Run what is missing, and print the table. A failed fit is reported, and the rest run."""
        jobs, failures = self.missing(args), 0
        args.results.parent.mkdir(parents=True, exist_ok=True)
        for index, rows in run_jobs([partial(run, *job) for job in jobs], args.workers, None):
            name = "{}, {}, seed {}".format(*jobs[index])
            if isinstance(rows, Exception):
                failures += 1
                harness.log(f"{name} failed: {rows}")
                continue
            rows = rows.assign(**dict(zip(KEYS, jobs[index], strict=True)))[self.columns]
            rows.to_csv(args.results, mode="a", header=not args.results.exists(), index=False)
            harness.log(f"{name}: {rows['seconds'].iloc[0]:.1f} s")

        rows = self._read(args.results).drop_duplicates([*KEYS, self.subject], keep="last")
        rows = rows[rows["world"].isin(args.worlds) & rows["seed"].isin(_seeds(args))]
        print(table(rows) if len(rows) else f"{args.results} has none of these fits.")
        if failures:
            print(f"\n{failures} fits failed, and are not in the table.")
        return 1 if failures else 0

    def _read(self, results: Path) -> pd.DataFrame:
        return pd.read_csv(results) if results.exists() else pd.DataFrame(columns=self.columns)


def _seeds(args: argparse.Namespace) -> range:
    first, count = args.seeds
    return range(first, first + count)
