"""The default demand system, the paper's and LightGBM on public tables of store sales.

    python experiments/demand_public.py [forecasts] [replication] [substitutes]
        [--tables oj frat tuna] [--tools default paper lightgbm] [--drop 39]

forecasts: the RMSE of log units, and the coverage of 90% intervals, in each of the last three
    windows of 13 weeks. `--drop 39` leaves those out, for tuning. Predictions are kept in
    `--results` and are not made again, so name a new folder after changing a model.
replication: how far own elasticities from alternate fortnights differ, in standard errors, as a
    root mean square over items. It is near 1 if the intervals are honest. The other fortnights'
    units are "blanked", which leaves their prices known, or their rows are "dropped".
substitutes: the share of Frat's products whose top substitute is in their own category.
"""

import argparse
import time
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
from common import DATA, PAPER_DEMAND, in_parallel, own_rows, rmse
from store_tables import KEYS, TABLES, WEEK, Table, forecast_table, load, origins, split

import torchdemand as td

OURS: dict[str, dict[str, Any]] = {"default": {}, "paper": PAPER_DEMAND}
TOOLS = (*OURS, "lightgbm")
STUDIES = ("forecasts", "replication", "substitutes")
REPLICATED = {"oj": slice(30), "frat": slice(None)}  # the stores of each table
LEVEL = 0.9
Rows = list[dict[str, Any]]


def fit_demand(table: Table, frame: pd.DataFrame, tool: str = "default") -> td.Fit:
    panel = td.Panel.from_frame(frame, time="week", group="store", item="item")
    tree = td.ProductTree.from_frame(frame, "item", table.levels) if table.levels else None
    model = td.DemandSystem(panel, "units", "price", table.controls, tree, **OURS[tool])
    return td.fit(model, panel, progress=False)


def predictions(table: Table, origin: pd.Timestamp, tool: str) -> pd.DataFrame:
    """The hold-out's keys, and in log units its `actual`, `predicted`, `lower` and `upper`."""
    train, holdout = split(table, origin)
    future, start = holdout.drop(columns="units"), time.perf_counter()
    rows = holdout[KEYS].assign(actual=np.log(holdout["units"]))
    if tool == "lightgbm":
        import lightgbm_peer  # only this tool needs the package

        rows["predicted"] = lightgbm_peer.predict(train, future, table.controls)
        rows[["lower", "upper", "converged"]] = np.nan
    else:
        fit = fit_demand(table, train, tool)
        found = fit.predict(future, level=LEVEL, quantiles=np.arange(0.01, 1, 0.02).tolist())
        # The hold-out has only rows with a sale, so the forecast is the mean log given one.
        grid = found.filter(regex=r"^q0\.")
        rows["predicted"] = np.log(grid.where(grid > 0)).mean(axis=1).fillna(0)
        rows[["lower", "upper"]] = np.log(found[["lower", "upper"]].clip(lower=1))
        rows["converged"] = float(fit.diagnostics.converged)
    if not np.isfinite(rows["predicted"]).all():
        raise ValueError(f"{tool} has no prediction for some rows after {origin:%Y-%m-%d}.")
    return rows.assign(seconds=time.perf_counter() - start)


def forecast(name: str, tool: str, window: int, args: argparse.Namespace) -> Rows:
    table = forecast_table(name, args.data).with_stores(slice(args.stores))
    origin, stores = origins(table, args.drop)[window], table.frame["store"].nunique()
    path = args.results / f"{name}_{stores}_stores_{origin:%Y-%m-%d}_{tool}.csv"
    if not path.exists():
        # Written in one step, so that an interrupted run leaves no half of a file to score.
        partial = path.with_suffix(".partial")
        predictions(table, origin, tool).to_csv(partial, index=False)
        partial.replace(path)
    rows = pd.read_csv(path)
    covered = rows["actual"].between(rows["lower"], rows["upper"])
    scores = {
        "rows": len(rows),
        "rmse": rmse(rows["actual"] - rows["predicted"]),
        "coverage": covered.mean() if tool in OURS else np.nan,
        **rows[["converged", "seconds"]].mean(),
    }
    return [{"table": name, "origin": f"{origin:%Y-%m-%d}", "tool": tool} | scores]


def replication(name: str, tool: str, others: str, args: argparse.Namespace) -> Rows:
    table = load(name, args.data).with_stores(REPLICATED[name]).with_stores(slice(args.stores))
    frame = table.frame
    odd = (frame["week"] - frame["week"].min()) // (2 * WEEK) % 2 == 1
    means, variances, converged = [], [], []
    for kept in (odd, ~odd):
        blanked = frame.assign(units=frame["units"].where(kept))
        fit = fit_demand(table, blanked if others == "blanked" else frame[kept], tool)
        own = own_rows(td.analysis.elasticities(fit, level=LEVEL))
        deviation = (own["upper"] - own["lower"]) / (2 * scipy.special.ndtri(0.5 + LEVEL / 2))
        means.append(own["mean"])
        variances.append(deviation**2)
        converged.append(fit.diagnostics.converged)
    difference = (means[0] - means[1]).dropna()
    scores = {
        "items": len(difference),
        "standard errors": rmse(difference / np.sqrt(variances[0] + variances[1])),
        "difference": rmse(difference),
        "converged": np.mean(converged),
    }
    return [{"table": name, "tool": tool, "others": others} | scores]


def substitutes(tool: str, args: argparse.Namespace) -> Rows:
    table = load("frat", args.data).with_stores(slice(args.stores))
    fit = fit_demand(table, table.frame, tool)
    category = table.frame.groupby("item")["category"].first()
    top = td.analysis.substitutes(fit, top=1).set_index("item")["price_of"]
    # A product with no substitute at all counts as a miss.
    inside = top.map(category).reindex(category.index) == category
    scores = {"products": len(inside), "in own category": inside.mean()}
    return [{"tool": tool} | scores | {"converged": fit.diagnostics.converged}]


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.round(3).to_string(index=False, na_rep='')}", flush=True)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("studies", nargs="*", default=STUDIES)
    add("--tables", nargs="+", choices=TABLES, default=TABLES)
    add("--tools", nargs="+", choices=TOOLS, default=TOOLS)
    add("--drop", type=int, default=0, help="weeks that the forecasts leave out at the end")
    add("--stores", type=int, help="only the first few stores, for a quick run")
    add("--results", type=Path, default=Path(__file__).resolve().parents[1] / "runs" / "forecasts")
    add("--data", type=Path, default=DATA)
    add("--workers", type=int, default=2)
    args = parser.parse_args()
    if unknown := set(args.studies) - set(STUDIES):
        parser.error(f"no study {', '.join(unknown)}; choose from {', '.join(STUDIES)}")
    return args


def main() -> None:
    args = parse_arguments()
    ours = [tool for tool in args.tools if tool in OURS]
    replicated = [name for name in args.tables if name in REPLICATED]
    if "forecasts" in args.studies:
        args.results.mkdir(parents=True, exist_ok=True)
        jobs = product(args.tables, args.tools, range(3), [args])
        scores = in_parallel(forecast, jobs, args.workers)
        show("Forecasts", scores.sort_values(["table", "origin"]))
        means = scores.groupby(["table", "tool"])[["rmse", "coverage"]].mean()
        show("Means over the origins", means.reset_index())
    if "replication" in args.studies and ours and replicated:
        jobs = product(replicated, ours, ["blanked", "dropped"], [args])
        show("Replication", in_parallel(replication, jobs, args.workers))
    if "substitutes" in args.studies and ours and "frat" in args.tables:
        show("Substitutes", in_parallel(substitutes, product(ours, [args]), args.workers))


if __name__ == "__main__":
    main()
