"""The default demand system on public forecasting leaderboards, each by its own protocol.

    python experiments/leaderboards.py [m5] [rossmann] [pasta] [pasta_daily] [juice] [--earlier 1]

m5: one store's foods. WRMSSE over the products for the last 28 days, with weights from the revenue
    of the 28 days before. `--lightgbm` also trains that beside it, and times both.
rossmann, pasta, pasta_daily: as in fev-bench. MASE of the median, over consecutive windows.
juice: Microsoft's twelve rounds. MAPE, at the quantile that suits that loss and at the median.

`--earlier n` moves M5's window back n times, and gives the pasta's n windows before the scored
ones. Those are for tuning.
"""

import argparse
import resource
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, data_file, in_parallel

import torchdemand as td

QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]
# The file, its columns of time, series and target, the controls, horizon, windows and scaling lag.
FEV: dict[str, tuple[Any, ...]] = {
    "rossmann": (
        "rossmann/weekly.parquet", "Date", {"group": "Store"}, "Sales",
        ["Open", "Promo", "StateHoliday", "SchoolHoliday"], 13, 8, 1,
    ),
    "pasta": ("pasta/weekly.parquet", "date", {"item": "item"}, "units", [], 13, 10, 1),
    "pasta_daily": ("pasta/daily.parquet", "date", {"item": "item"}, "units", [], 28, 10, 7),
}  # fmt: skip


def m5_split(earlier: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    frame = pd.read_parquet(data_file(DATA, "m5_one_store/sales.parquet"))
    frame = frame[["date", "item_id", "units", "sell_price", "event_name_1", "snap_TX"]]
    days = (frame["date"].max() - frame["date"]).dt.days - 28 * earlier
    return frame[days >= 28], frame[days.between(0, 27)]


def wrmsse(train: pd.DataFrame, test: pd.DataFrame, forecast: Any) -> float:
    units = train.pivot(index="date", columns="item_id", values="units")
    scale = (units.where(units.cumsum() > 0).diff() ** 2).mean()
    last = train[train["date"] > train["date"].max() - pd.Timedelta(days=28)]
    weight = (last["units"] * last["sell_price"]).groupby(last["item_id"]).sum()
    squares = ((test["units"] - forecast) ** 2).groupby(test["item_id"]).mean()
    return float((weight * np.sqrt(squares / scale)).sum() / weight.sum())


def m5(earlier: int, lightgbm: bool) -> None:
    train, test = m5_split(earlier)
    start = time.perf_counter()
    panel = td.Panel.from_frame(train, "date", item="item_id")
    model = td.DemandSystem(panel, "units", "sell_price", ["event_name_1", "snap_TX"])
    fit = td.fit(model, panel, progress=False)
    fitted = time.perf_counter()
    found = fit.predict(test.drop(columns="units"), quantiles=QUANTILES)
    seconds = f"{fitted - start:.0f} s to fit, {time.perf_counter() - fitted:.0f} s to forecast"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    listed, units = found["mean"].notna(), test["units"]
    print(f"{fit}\n{seconds}, {peak:.1f} GB")
    print(f"WRMSSE {wrmsse(train, test, found['mean'].fillna(0)):.4f}")
    print(f"total over actual {found['mean'].sum() / units.sum():.3f}")
    # A quantile of counts is right if its probability lies between these two shares.
    for level in QUANTILES:
        limit = found[f"q{level}"]
        below, up_to = (x[listed].mean() for x in (units < limit, units <= limit))
        print(f"quantile {level}: {below:.3f} below, {up_to:.3f} up to")
    mean = train.groupby("item_id")["units"].apply(lambda x: x.iloc[-28:].mean())
    print(f"28-day mean: WRMSSE {wrmsse(train, test, test['item_id'].map(mean)):.4f}")
    if lightgbm:
        import lightgbm_daily  # only this needs the package

        start = time.perf_counter()
        score = wrmsse(train, test, lightgbm_daily.predict(train, test.drop(columns="units")))
        print(f"LightGBM: WRMSSE {score:.4f}, {time.perf_counter() - start:.0f} s")


def fev_window(name: str, back: int) -> list[dict[str, Any]]:
    """The window that ends `back` windows before the data do."""
    warnings.simplefilter("ignore", td.DataWarning)
    path, when, keys, target, controls, horizon, _, lag = FEV[name]
    frame, (series,) = pd.read_parquet(data_file(DATA, path)), keys.values()
    times = pd.date_range(frame[when].min(), frame[when].max(), freq="D" if lag == 7 else "7D")
    end, start = len(times) - back * horizon, time.perf_counter()
    train = frame[frame[when] < times[end - horizon]]
    test = frame[frame[when].between(times[end - horizon], times[end - 1])]
    panel = td.Panel.from_frame(train, when, **keys)
    controls = [column for column in controls if train[column].nunique() > 1]
    fit = td.fit(td.DemandSystem(panel, target, None, controls), panel, progress=False)
    found = fit.predict(test.drop(columns=target))
    history = train.pivot(index=when, columns=series, values=target).reindex(times[: end - horizon])
    errors = (test[target] - found["median"]).abs().groupby(test[series]).mean()
    scores = {
        "MASE": (errors / history.diff(lag).abs().mean()).mean(),
        "coverage": test[target].between(found["lower"], found["upper"]).mean(),
        "converged": fit.diagnostics.converged,
        "seconds": time.perf_counter() - start,
    }
    return [{"origin": times[end - horizon]} | scores]


def juice_round(number: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", td.DataWarning)
    frame = pd.read_csv(data_file(DATA, "dominicks_oj/sales.csv.gz"))
    last, start = 133 + 2 * number, time.perf_counter()
    train, test = frame[frame["week"] <= last], frame[frame["week"].isin([last + 2, last + 3])]
    panel = td.Panel.from_frame(train, "week", "store", "brand")
    fit = td.fit(
        td.DemandSystem(panel, "units", "price", ["deal", "feature"]), panel, progress=False
    )
    grid = np.arange(0.025, 1, 0.05).round(3).tolist()
    found = fit.predict(test.drop(columns="units"), quantiles=grid)
    # MAPE is least at the median of the distribution that is weighted by one over the outcome.
    values = found[[f"q{level}" for level in grid]].to_numpy().clip(1)
    so_far = (1 / values).cumsum(1)
    suited = np.take_along_axis(values, (so_far < so_far[:, -1:] / 2).sum(1, keepdims=True), 1)[
        :, 0
    ]
    scores = {
        name: 100 * (np.abs(forecast - test["units"]) / test["units"]).mean()
        for name, forecast in {"MAPE": suited, "at the median": found["median"]}.items()
    }
    return [{"origin": last} | scores | {"seconds": time.perf_counter() - start}]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("boards", nargs="*", default=["m5", *FEV, "juice"])
    parser.add_argument("--earlier", type=int, default=0)
    parser.add_argument("--lightgbm", action="store_true")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    for board in args.boards:
        print(f"\n{board}", flush=True)
        if board == "m5":
            m5(args.earlier, args.lightgbm)
            continue
        if board == "juice":
            table = in_parallel(juice_round, [(number,) for number in range(1, 13)], args.workers)
        else:
            scored = FEV[board][-2]
            windows = range(scored, scored + args.earlier) if args.earlier else range(scored)
            table = in_parallel(fev_window, [(board, back) for back in windows], args.workers)
        table = table.set_index("origin").sort_index().astype(float)
        print(table.round(3).to_string(), table.mean().round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
