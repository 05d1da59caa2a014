"""Recovery around Fok, Franses and Paap's Table 2, and hold-out error on orange juice.

python experiments/threshold_pricing.py [recovery] [juice]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA

import torchdemand as td

KEYS, CONTROLS, HELD_OUT = ["store", "brand"], ["deal", "feature"], 13


def recovery(seed: int) -> None:
    simulation = td.simulate.threshold_pricing(96, 400, seed=seed)
    panel = td.Panel.from_frame(simulation.frame, time="week", item="brand")
    truth = simulation.truth
    fit = td.fit(
        td.ThresholdPricing(panel, "units", "price", ["feature"], truth[["size", "dispersion"]]),
        panel,
    )
    print(fit)
    for name, table, columns in (
        ("elasticities", td.analysis.price_regimes(fit), ["small", "increase", "decrease"]),
        ("thresholds", td.analysis.price_thresholds(fit), ["rise", "cut"]),
    ):
        true = pd.Series(truth[columns].to_numpy().ravel())
        print(
            f"90% intervals cover {true.between(table['lower'], table['upper']).mean():.1%} of "
            f"{len(true)} {name}"
        )
    factors = td.analysis.seasonal_evidence(fit)["bayes_factor_no_cycle"]
    groups = factors.groupby(np.where(truth["amplitude"] > 0, "seasonal", "flat"))
    print(
        groups.agg(
            brands="size", favour_a_cycle=lambda each: (each < 1).sum(), least="min", greatest="max"
        )
    )
    print(td.analysis.trait_effects(fit).round(2))


def linear_forecasts(series: pd.DataFrame, cut: int) -> pd.DataFrame:
    """The paper's equation 2 by least squares: log units one step ahead, and all the way."""
    weeks = series.set_index("week").reindex(range(series["week"].min(), series["week"].max() + 1))
    y, price = np.log(weeks["units"]), np.log(weeks["price"]).ffill()
    x = (
        weeks[CONTROLS]
        .fillna(weeks[CONTROLS][weeks.index < cut].mean())
        .assign(one=1.0, change=price.diff(), level=price.shift(), lag=y.shift())
    )
    used = (weeks.index < cut) & y.notna() & x["lag"].notna()
    beta = pd.Series(np.linalg.lstsq(x[used], y[used])[0], x.columns)
    rest, path = x.drop(columns="lag") @ beta.drop("lag"), y.where(weeks.index < cut)
    for week in weeks.index[path.isna()]:
        path[week] = rest[week] + beta["lag"] * path.get(week - 1, np.nan)
    return (
        pd.DataFrame({"linear, one step": x @ beta, "linear, whole plan": path})
        .loc[series["week"]]
        .set_axis(series.index)
    )


def juice(data: Path) -> None:
    sales = td.read_table(data / "dominicks_oj" / "sales.csv.gz")
    cut = sales["week"].max() - HELD_OUT + 1
    keys = {"time": "week_start", "group": "store", "item": "brand"}
    panel, later = td.Panel.from_frame(sales[sales["week"] < cut], **keys), sales["week"] >= cut
    traits = td.analysis.derive_traits(panel, "units", "price", feature="feature")
    # Forecasts need far fewer draws than the default run to convergence.
    fit = td.fit(
        td.ThresholdPricing(panel, "units", "price", CONTROLS, traits),
        panel,
        chains=2,
        warmup=100,
        draws=150,
    )
    whole = td.Panel.from_frame(sales, **keys)
    one_step = fit.model(whole).detach().masked_fill(~fit.model.prepare(whole).observed, np.nan)
    forecasts = pd.concat(
        [linear_forecasts(series, cut) for _, series in sales.groupby(KEYS)]
    ).sort_index()
    forecasts["threshold, one step"] = one_step[whole.row_series, whole.row_period].numpy()
    forecasts["threshold, whole plan"] = np.log(fit.predict(sales[later])["median"])
    errors = forecasts.sub(np.log(sales["units"]), axis=0)[later].dropna()
    print(
        f"RMSE of log units over the last {HELD_OUT} weeks, {len(errors)} "
        f"rows\n{(errors**2).mean().pow(0.5).round(3).to_string()}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["recovery", "juice"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    warnings.simplefilter("ignore", td.ConvergenceWarning)
    for study in args.studies:
        {"recovery": lambda: recovery(args.seed), "juice": lambda: juice(args.data)}[study]()


if __name__ == "__main__":
    main()
