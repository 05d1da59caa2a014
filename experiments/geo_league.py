"""How well `measure_experiment` and `design_experiment` keep their promises.

    python experiments/geo_league.py [published] [real] [designed] [examples] [prices]
        [--runs 1000] [--seed 2000] [--causalpy PYTHON]

published: Recast's four scenarios. False positives and power against 7.5%, at the 95% level.
real: tables where nothing was done, with random units and dates. The share of 90% intervals that
    hold zero, and the error of a planted 5%, beside a plain difference in differences.
    `--causalpy` names a Python that has CausalPy, which then measures a few of the same tests.
designed: on those tables, designed tests against random ones in the periods that follow.
examples: the example tests of GeoLift and of Google's matched markets.
prices: a test of a quarter of the products, where prices react to demand.
Seeds below 100 are for tuning.
"""

import argparse
import functools
import subprocess
import tempfile
import time
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.signal
import scipy.stats
from common import DATA, data_file, in_parallel, own_rows

import torchdemand as td

Rows = list[dict[str, Any]]
# The controls, the days before the test, and the treated region's size over its drawn one.
SCENARIOS = {
    "20 controls": (20, 90, 1),
    "large region": (20, 90, 5),
    "9 controls": (9, 90, 1),
    "30 days before": (20, 30, 1),
}
WEEKDAYS = 1 + 0.1 * np.array([-1, -0.5, 0, 0.2, 0.8, 1, 0.5])
# The file, its columns of time, unit and sales, and the lengths of its tests.
TABLES = {
    "Rossmann": ("rossmann/weekly.parquet", "Date", "Store", "Sales", (4, 8)),
    "Frat": ("breakfast_at_the_frat/sales.csv.gz", "week_end_date", "store_id", "units", (4, 8)),
    "orange juice": ("dominicks_oj/sales.csv.gz", "week", "store", "units", (4, 8)),
    "Google": ("geo_tests/matched_markets_sales.csv", "date", "geo", "sales", (7, 14)),
}
PLANTED, LEAST_BEFORE, CAUSALPY_RUNS = 0.05, 26, 8


def panel_of(sales: np.ndarray, daily: bool) -> td.Panel:
    unit, period = np.nonzero(~np.isnan(sales))
    times = pd.Timestamp("2020-01-06") + pd.to_timedelta(period * (1 if daily else 7), "D")
    frame = pd.DataFrame({"time": times, "unit": unit, "sales": sales[unit, period]})
    return td.Panel.from_frame(frame, "time", "unit")


def measured(
    sales: np.ndarray, treated: Any, start: int, daily: bool, lift: float = 0.0, **options: Any
) -> pd.Series:
    """The lift's row, for a test from `start` to the end, with this lift planted."""
    sales = sales.copy()
    sales[treated, start:] *= 1 + lift
    times = pd.date_range("2020-01-06", periods=sales.shape[1], freq="D" if daily else "7D")
    panel, span = panel_of(sales, daily), (times[start], times[-1])
    result = td.measure_experiment(panel, "sales", list(treated), *span, **options)
    return pd.concat([result.table.loc["lift"], pd.Series({"warned": len(result.notes) > 0})])


def holds(row: Any, value: float = 0.0) -> bool:
    return bool(row["lower"] <= value <= row["upper"])


def published(name: str, seed: int) -> Rows:
    (controls, before, larger), rng = SCENARIOS[name], np.random.default_rng(seed)
    size, day = np.sort(4000 * rng.lognormal(-0.18, 0.6, controls + 1)), np.arange(before + 15)
    errors = scipy.signal.lfilter([1], [1, -0.3], rng.normal(size=(len(size), len(day) + 20)))
    noise = 0.2 * np.sqrt(size / size.mean())[:, None] * errors[:, 20:]
    size[treated := controls // 2] *= larger
    sales = size[:, None] * 1.001**day * WEEKDAYS[day % 7] * np.exp(noise)
    null, lifted = (measured(sales, [treated], before, True, x, level=0.95) for x in (0, 0.075))
    found = {"false positives": not holds(null), "power": not holds(lifted)}
    return [{"scenario": name} | found | {"warned": null["warned"]}]


@functools.cache
def real_sales(name: str) -> np.ndarray:
    """`[unit, period]`. Google's ends before its test."""
    file, when, unit, sales, _ = TABLES[name]
    frame = td.read_table(data_file(DATA, file))
    frame = frame[frame[when] < "2015-02-16"] if name == "Google" else frame
    return frame.pivot_table(sales, unit, when, "sum").to_numpy(float)


def difference_in_differences(sales: np.ndarray, treated: Any, start: int) -> dict[str, float]:
    """On log sales, with effects for units and periods, and independent errors."""
    logs = np.log(np.where(sales > 0, sales, np.nan))
    on = np.zeros_like(logs)
    on[treated, start:] = 1
    both = np.stack([logs, on + 0 * logs])
    for _ in range(20):
        for axis in (1, 2):
            count = np.isfinite(both).sum(axis, keepdims=True).clip(1)
            both -= np.nansum(both, axis, keepdims=True) / count
    y, x = both[:, np.isfinite(logs)]
    slope = x @ y / (x @ x)
    error = np.sqrt(((y - slope * x) ** 2).sum() / (len(y) - sum(logs.shape)) / (x @ x))
    limits = np.expm1(slope + error * scipy.stats.norm.ppf([0.5, 0.05, 0.95]))
    return dict(zip(["mean", "lower", "upper"], limits, strict=True))


def random_test(name: str, seed: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The sales of 20 or up to 100 units, those that are treated, and the start."""
    rng, every = np.random.default_rng(seed), real_sales(name)
    length = rng.choice(TABLES[name][-1])
    start = rng.integers(LEAST_BEFORE, every.shape[1] - length + 1)
    sales = every[rng.permutation(len(every)), : start + length]
    sales = sales[(sales[:, :start] > 0).mean(1) > 0.5][: rng.choice([20, 100])]
    sales = sales[(sales[:, start:] > 0).any(1)]
    return sales, np.arange(rng.choice([1, 3, 8])), start


def real(name: str, seed: int) -> Rows:
    sales, treated, start = random_test(name, seed)
    planted = sales.copy()
    planted[treated, start:] *= 1 + PLANTED
    found = {
        "torchdemand": [measured(x, treated, start, name == "Google") for x in (sales, planted)],
        "difference in differences": [
            difference_in_differences(x, treated, start) for x in (sales, planted)
        ],
    }
    return [scores(name, tool, seed, *pair) for tool, pair in found.items()]


def scores(name: str, tool: str, seed: int, null: Any, planted: Any) -> dict[str, Any]:
    return {"table": name, "tool": tool, "seed": seed} | {
        "holds zero": holds(null),
        "width": null["upper"] - null["lower"],
        "bias": planted["mean"] - PLANTED,
        "error": abs(planted["mean"] - PLANTED),
        "warned": null.get("warned", np.nan),
    }


def causalpy(python: str, name: str, seed: int) -> Rows:
    """One fit serves both lifts, since it is made on the periods before the test."""
    sales, treated, start = random_test(name, seed)
    filled = pd.DataFrame(np.where(sales > 0, sales, np.nan).T).interpolate(limit_direction="both")
    table = filled.drop(columns=treated).iloc[:, :20].assign(treated=filled[treated].sum(axis=1))
    with tempfile.TemporaryDirectory() as folder:
        (table / table[:start].mean()).to_csv(path := Path(folder) / "sales.csv", index=False)
        script = Path(__file__).with_name("geo_causalpy.py")
        subprocess.run([python, script, path, str(start)], check=True, capture_output=True)
        ratio = pd.read_csv(path).iloc[0]
    return [scores(name, "CausalPy", seed, ratio - 1, ratio * (1 + PLANTED) - 1)]


def designed(name: str, seed: int) -> Rows:
    rng, every, daily = np.random.default_rng(seed), real_sales(name), name == "Google"
    length, count = TABLES[name][-1][0], rng.choice([3, 6])
    start = rng.integers(min(60, every.shape[1] - 2 * length), every.shape[1] - length + 1)
    sales = every[rng.permutation(len(every))[:100], : start + length]
    sales = sales[(sales[:, start:] > 0).any(1) & ((sales[:, :start] > 0).mean(1) > 0.5)]
    design = td.design_experiment(
        panel_of(sales[:, :start], daily), "sales", length, count, seed=seed
    )
    chance = measured(sales, rng.choice(len(sales), count, replace=False), start, daily)
    null, lifted = (
        measured(sales, design.treated, start, daily, x) for x in (0, design.detectable_lift)
    )
    found = {"width": null["upper"] - null["lower"], "random": chance["upper"] - chance["lower"]}
    return [{"table": name} | found | {"holds zero": holds(null), "power": not holds(lifted)}]


def examples() -> None:
    frame = td.read_table(data_file(DATA, "geo_tests/geolift.csv"))
    panel = td.Panel.from_frame(frame, "date", "location")
    days = panel.timeline.labels
    print(td.measure_experiment(panel, "Y", ["chicago", "portland"], days[90], days[-1]))
    frame = td.read_table(data_file(DATA, "geo_tests/matched_markets_sales.csv"))
    panel = td.Panel.from_frame(frame, "date", "geo")
    treated = frame.loc[frame["cost"] > 0, "geo"].unique()
    for after in (0, 7):
        span = "2015-02-16", "2015-03-15"
        print(td.measure_experiment(panel, "sales", treated, *span, spend="cost", after=after))
    # Google's method: a regression of one group's daily total on the other's.
    totals = frame.pivot_table("sales", "date", frame["geo"].isin(treated), "sum")
    before, during = totals[:"2015-02-15"].to_numpy(), totals[slice(*span)].to_numpy()
    gap = during[:, 1] - np.polyval(np.polyfit(*before.T, 1), during[:, 0])
    print(f"Time-based regression: an ROI of {gap.sum() / frame['cost'].sum():.2f}")


def prices(world: str, seed: int) -> Rows:
    """Two of eight products cost 10% more in four of twelve stores, in the last eight weeks."""
    simulation, rng = td.simulate.retailer(world, stores=12, seed=seed), np.random.default_rng(seed)
    frame, truth = simulation.frame, own_rows(simulation.truth)["elasticity"]
    items, stores = rng.choice(truth.index, 2, replace=False), rng.choice(12, 4, replace=False) + 1
    weeks = np.sort(frame["week"].unique())[-8:]
    on, change = frame["week"].isin(weeks) & frame["store"].isin(stores), np.log(1.1)
    pairs = simulation.truth[simulation.truth["price_of"].isin(items)]
    frame["units"] *= np.exp(
        on * change * frame["item"].map(pairs.groupby("item")["elasticity"].sum())
    )
    frame["price"] *= np.exp(on * change * frame["item"].isin(items))
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    tree = td.ProductTree.from_frame(frame, "item", ["category"])
    result = td.measure_experiment(
        panel, "units", stores, *weeks[[0, -1]], price="price", items=items
    )
    rows = []
    for tests in (None, [result]):
        model = td.DemandSystem(panel, "units", "price", ["feature"], tree, price_tests=tests)
        fit = td.fit(model, panel, seed=seed, progress=False)
        row = {"world": world, "tested": tests is not None}
        for kind in ("temporary", "regular"):
            found = own_rows(td.analysis.elasticities(fit, kind=kind))
            row[f"{kind} error"] = (found["mean"] - truth).abs().mean()
            row[f"{kind} coverage"] = truth.between(found["lower"], found["upper"]).mean()
            row[f"{kind} width"] = (found["upper"] - found["lower"]).mean()
        rows.append(row | {"disagrees": fit.check()["message"].str.contains("disagree").any()})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    studies = {"published": 1000, "real": 400, "designed": 100, "examples": 0, "prices": 10}
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--runs", type=int)
    parser.add_argument("--seed", type=int, default=2000)
    parser.add_argument("--causalpy")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    for study in args.studies:
        seeds, began = range(args.seed, args.seed + (args.runs or studies[study])), time.time()

        def run(function: Any, names: Any, seeds: Any = seeds) -> pd.DataFrame:
            return in_parallel(function, product(names, seeds), args.workers)

        def show(rows: pd.DataFrame, *keys: str) -> None:
            rows = rows.drop(columns="seed", errors="ignore").set_index(list(keys)).astype(float)
            print(rows.groupby(list(keys), sort=False).mean().round(4).to_string(), flush=True)

        print(f"\n{study}")
        if study == "published":
            show(run(published, SCENARIOS), "scenario")
        elif study == "real":
            show(rows := run(real, TABLES), "table", "tool")
            if args.causalpy:
                few = seeds[:CAUSALPY_RUNS]
                theirs = run(functools.partial(causalpy, args.causalpy), TABLES, few)
                show(pd.concat([rows[rows["seed"].isin(few)], theirs]), "table", "tool")
        elif study == "designed":
            show(run(designed, TABLES), "table")
        elif study == "prices":
            show(run(prices, ["chain_reactive", "reactive", "clean"]), "world", "tested")
        else:
            examples()
        print(f"{time.time() - began:.0f} s")


if __name__ == "__main__":
    main()
