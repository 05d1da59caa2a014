"""Leagues of marketing-mix tools on businesses whose true ROI is known; see `mix_worlds.py`.

    python experiments/mix_league.py [--tools default moving] [--worlds drift] [--seeds 2000 20]
    python experiments/mix_league.py --worlds compound planted planted_varied
    python experiments/mix_league.py --tools pymc meridian --seeds 2000 2 --workers 1

A cell has the mean over seeds of Σ|ROI − truth| / Σ truth, and the coverage of 90% intervals.
Each fit is added to the results file as it ends, and is not run again, so name a new file after
changing a model. The tables have every tool in the file, on the chosen worlds and seeds.
Seeds below 100 are for tuning, and those from 2000 for reporting.
"""

import re
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize
from common import PAPER_MIX, harness
from league import KEYS, League, cells, effort, health
from mix_worlds import PLANTED, Business, business

import torchdemand as td

OURS: dict[str, dict[str, Any]] = {
    "default": {},
    "moving": {"baseline": "moving", "pool_roi": True},
    "paper": PAPER_MIX,
    "lift_test": {},
    "untold": {},  # the default, and not told of any auction, funnel or brand
    "all_paths": {  # told of all three, whether they are there or not
        "follows_demand": {"search": "queries"},
        "drives": {"tv": ["search"]},
        "long_term": ["tv"],
    },
    "no_queries": {"drives": {"tv": ["search"]}},
    "long_term": {"long_term": ["tv"]},
}
PEERS = ("pymc", "meridian")
TOOLS = (*OURS, *PEERS)
SINGLE = td.simulate.WORLDS
WORLDS = (*dict.fromkeys([*SINGLE, *td.simulate.TROUBLES]), "compound", *PLANTED)
# The worlds of one region whose data can identify ROI.
AVERAGED = SINGLE[:6]
LEAGUES = {"single": SINGLE[:7], "compound": ["compound"], "planted": PLANTED}
BUDGET = ["gain_lower", "gain_upper", "true_gain", "best_gain"]
EXTRAS = ["note", "evidence", "named_by", *BUDGET]
LEAGUE = League(
    "mix_league",
    TOOLS,
    WORLDS,
    "channel",
    {"lift_test": ["chasing"], "all_paths": ["auction", "funnel"]},
    EXTRAS,
)
NOTHING = 0.05  # an idle channel is covered if its interval reaches this


def fit_ours(tool: str, world: str, seed: int, case: Business, decide: bool) -> pd.DataFrame:
    frame, options = case.frame, case.arguments if tool == "default" else OURS[tool]
    controls = [x for x in case.controls if x != "queries" or tool not in ("untold", "no_queries")]
    if tool == "lift_test":
        options = {"lift_tests": td.simulate.lift_test(world, seed=seed)}
    # The results file records convergence and the checks.
    warnings.simplefilter("ignore", td.DataWarning)
    warnings.simplefilter("ignore", td.ConvergenceWarning)
    start = time.perf_counter()
    panel = td.Panel.from_frame(frame, time="week", group="region" if "region" in frame else None)
    model = td.MarketingMix(panel, "sales", list(case.roi.index), controls, **options)
    fit = td.fit(model, panel, seed=seed, progress=False)
    rows = td.analysis.roi(fit, level=0.9).assign(**health(fit, time.perf_counter() - start))
    if tool not in ("default", "untold", "no_queries") or not decide:
        return rows
    problems = fit.check().query("status != 'pass'")
    said = problems["subject"].astype(str) + " " + problems["message"]
    naming = (problems["check"][said.str.contains(rf"\b{re.escape(x)}\b")] for x in rows.index)
    return rows.assign(named_by=[" ".join(x) for x in naming], **judged_budget(fit, case))


def judged_budget(fit: td.Fit, case: Business) -> dict[str, float]:
    """The default plan's gains, as shares of the budget, and the best within 30% of today's mix."""
    if case.effects is None:
        return {}
    plan = td.analysis.optimize_budget(fit)
    spend, current = (plan.allocation[name].to_numpy() for name in ("spend", "current"))
    total, before = current.sum(), case.earned(current)

    def gain(shares: np.ndarray) -> float:
        return (case.earned(shares * total) - before) / total

    limits = np.outer(current / total, [0.7, 1.3])
    search = {"bounds": limits, "constraints": {"type": "eq", "fun": lambda x: x.sum() - 1}}
    starts = current / total, spend / total
    best = max(-scipy.optimize.minimize(lambda x: -gain(x), x, **search).fun for x in starts)
    interval = plan.outcome.loc["gain", ["lower", "upper"]] / total
    return dict(zip(BUDGET, [*interval, gain(spend / total), best], strict=True))


def fit_peer(tool: str, python: Path, seed: int, case: Business) -> pd.DataFrame:
    channels = case.roi.index
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "business.csv")
        case.frame.to_csv(table, index=False)
        columns = {"media": list(channels), "controls": case.controls}
        request = {"table": str(table), "seed": seed, **columns}
        return pd.DataFrame(harness.run_module(python, f"mmm.league_{tool}", request), channels)


def run(tool: str, world: str, seed: int, pythons: dict[str, Path], decide: bool) -> pd.DataFrame:
    """One fit's rows of the results file, a row per channel."""
    case = business(world, seed)
    if tool in PEERS:
        rows = fit_peer(tool, pythons[tool], seed, case)
    else:
        rows = fit_ours(tool, world, seed, case, decide)
    if rows[["mean", "lower", "upper"]].isna().any(axis=None):
        raise ValueError("Some channels have no ROI.")
    rows = rows.assign(truth=case.roi, note=case.note).reset_index()
    return rows.assign(**{name: np.nan for name in EXTRAS if name not in rows})


def judged(rows: pd.DataFrame) -> pd.DataFrame:
    truth, lower, upper = (rows[name].astype(float) for name in ("truth", "lower", "upper"))
    outside = (lower - truth).clip(lower=0) + (truth - upper).clip(lower=0)
    is_far = ((truth > 2 * upper) | (truth < lower / 2)) & (outside > 0.25)
    return rows.assign(
        miss=(rows["mean"] - truth).abs(),
        coverage=(outside == 0) | ((truth == 0) & (lower <= NOTHING)),
        score=upper - lower + 20 * outside,
        far=is_far,
        named=rows["named_by"].notna(),
    )


def scores(rows: pd.DataFrame) -> pd.DataFrame:
    """Each fit's error, interval score, coverage, seconds and convergence."""
    fits = judged(rows).groupby(KEYS)
    shares = fits[["miss", "score"]].sum().div(fits["truth"].sum(), axis=0)
    means = fits[["coverage", "seconds", "converged", *BUDGET]].mean()
    return means.join(shares.rename(columns={"miss": "error"})).reset_index()


def table(rows: pd.DataFrame) -> str:
    return "\n\n".join([by_world(rows), by_league(rows), by_channel(rows)])


def by_world(rows: pd.DataFrame) -> str:
    fits = scores(rows)
    worlds = [world for world in WORLDS if world in set(fits["world"])]
    lines = []
    for tool, own in fits.groupby("tool"):
        means = own.groupby("world")[["error", "coverage"]].mean()
        complete = {*AVERAGED} <= {*means.index}
        mean = f"{means['error'][list(AVERAGED)].mean():.3f}" if complete else ""
        lines.append([tool, *cells(means, worlds), mean, *effort(own)])
    totals = ["mean of first six", "converged", "median seconds"]
    return harness.markdown_table(["tool", *worlds, *totals], lines)


def by_league(rows: pd.DataFrame) -> str:
    """An ROI is far off if the truth is beyond its interval by a factor of two, and by 0.25."""
    lines = []
    for league, worlds in LEAGUES.items():
        for tool, own in judged(rows[rows["world"].isin(worlds)]).groupby("tool"):
            fits = scores(own)
            plans = fits.dropna(subset="true_gain")
            gain = plans["true_gain"]
            shares = [
                own["coverage"].mean(),
                own["far"].mean(),
                (own["far"] & ~own["named"]).mean(),
                own["named"][own["coverage"]].mean(),
                gain.mean(),
                (gain < -0.05).mean(),
                gain.between(plans["gain_lower"] - 1e-9, plans["gain_upper"] + 1e-9).mean(),
                gain.mean() / plans["best_gain"].mean(),
            ]
            sizes = [f"{fits[name].mean():.3f}" for name in ("error", "score")]
            lines.append([league, tool, str(len(fits)), *sizes, *(f"{x:.1%}" for x in shares)])
    header = ["league", "tool", "fits", "error", "interval score", "coverage", "far off"]
    header += ["and unnamed", "right but named", "budget's gain", "loses 5%", "gain covered"]
    return harness.markdown_table([*header, "of the best"], lines)


def by_channel(rows: pd.DataFrame) -> str:
    """Tv and search in the worlds that tie them together, and in two that do not."""
    kept = rows["world"].isin(["clean", "drift", "auction", "funnel", "brand"])
    rows, lines = judged(rows[kept & rows["channel"].isin(["tv", "search"])]), []
    for keys, own in rows.groupby(["world", "tool", "channel"]):
        ratios = own[["mean", "miss", "lower", "upper"]].div(own["truth"], axis=0).mean()
        shares = [ratios["mean"] - 1, ratios["miss"], ratios["upper"] - ratios["lower"]]
        shares += [
            own["coverage"].mean(),
            own["named_by"].astype(str).str.contains("follows").mean(),
        ]
        shares += [own["true_gain"].mean() / own["best_gain"].mean()]
        lines.append(
            [*keys, str(len(own)), *(f"{x:.0%}" for x in shares), f"{own['seconds'].mean():.1f}"]
        )
    header = ["world", "tool", "channel", "fits", "bias", "error", "width", "coverage"]
    return harness.markdown_table([*header, "said to follow", "of the best gain", "seconds"], lines)


def main() -> int:
    parser = LEAGUE.parser(__doc__, list(OURS)[:4])
    add = parser.add_argument
    add("--envs", type=Path, default=harness.ROOT / ".peers", help="the peers' environments")
    add("--peer-python", help="Python 3.12, to make missing environments (default: from PATH)")
    add("--roi-only", action="store_true", help="leave out the checks and the budgets")
    parser.set_defaults(worlds=SINGLE)
    args = parser.parse_args()
    needed = {tool for tool, _, _ in LEAGUE.missing(args)}
    pythons = {
        peer: harness.peer_environment(peer, args.envs, args.peer_python)
        for peer in PEERS
        if peer in needed
    }
    return LEAGUE.play(args, partial(run, pythons=pythons, decide=not args.roi_only), table)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except harness.BenchmarkError as error:
        sys.exit(str(error))
