"""Fok, Franses and Paap's tables and figures, and forecasts of store sales.

    python experiments/threshold_pricing.py [recovery] [shapes] [brands] [forecasts]

`brands` uses the products of Breakfast at the Frat, summed over its stores, in place of the paper's
96 brands. `forecasts` uses the last three windows of 13 weeks; `--drop 39` gives the three before.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import store_tables
import torch
from common import DATA
from paper_pictures import save

import torchdemand as td
from torchdemand.modules.price.transition import beyond
from torchdemand.report.style import figure

PAPER = {"baseline": "fixed", "shrink": False}
# The slopes for a small change, a large rise and a large cut, and the two thresholds.
SHAPES = [
    (-2.0, -3.0, -1.0, 0.1, 0.1),
    (-3.0, -1.5, -1.5, 0.1, 0.2),
    (-1.0, -2.5, -2.5, 0.15, 0.15),
    (-0.5, -1.5, -3.0, 0.2, 0.1),
]


def recovery(seed: int, arguments: dict[str, object]) -> None:
    simulation = td.simulate.threshold_pricing(96, 400, seed=seed)
    panel = td.Panel.from_frame(simulation.frame, time="week", item="brand")
    truth = simulation.truth
    traits = truth[["size", "dispersion"]]
    model = td.ThresholdPricing(panel, "units", "price", ["feature"], traits, **arguments)
    fit = td.fit(model, panel, progress=False)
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


def shapes() -> None:
    """Figures 1 and 2: responses that the price term can take, and their elasticities."""
    result, axes = figure(2, width=4.5, height=3, columns=2)
    change, sharpness = torch.linspace(-0.4, 0.4, 200, requires_grad=True), torch.tensor(50.0)
    for small, increase, decrease, rise, cut in SHAPES:
        response = small * change + (increase - small) * beyond(change, rise, sharpness)
        response = response - (decrease - small) * beyond(-change, cut, sharpness)
        (slope,) = torch.autograd.grad(response.sum(), change)
        for each, curve in zip(axes, (response, slope), strict=True):
            each.plot(change.detach(), curve.detach())
    for each, label in zip(axes, ("Change in log units", "Elasticity"), strict=True):
        each.set(xlabel="Change in log price", ylabel=label)
    save(result, "threshold_shapes")


def brands(data: Path) -> None:
    """Tables 1 and 2 and Figures 3 to 5, with the paper's model."""
    frame = store_tables.load("frat", data).frame
    chain = frame.assign(revenue=frame["units"] * frame["price"]).groupby(["week", "item"])
    totals = {"units": "sum", "revenue": "sum", "feature": "mean", "display": "mean"}
    sales = chain.agg(totals | {"category": "first"}).reset_index().query("units > 0")
    sales["price"] = sales["revenue"] / sales["units"]
    sales[["featured", "displayed"]] = (sales[["feature", "display"]] > 0.25).astype(int)
    panel = td.Panel.from_frame(sales, time="week", item="item")
    roles = {"feature": "featured", "display": "displayed", "category": "category"}
    traits = td.analysis.derive_traits(panel, "units", "price", **roles)
    # Four categories can support three traits of their own.
    traits = traits.drop(columns=["concentration", "promotion depth", "promotion frequency"])
    print(f"Table 1\n{traits.drop(columns='item').describe().T.round(2)}")
    model = td.ThresholdPricing(panel, "units", "price", ["feature", "display"], traits, **PAPER)
    fit = td.fit(model, panel, progress=False)
    print(f"{fit}\nTable 2\n{td.analysis.trait_effects(fit).round(2).to_string()}")
    print(fit.summary()["mean"].filter(like="price.covariance").round(2))
    evidence = td.analysis.seasonal_evidence(fit)
    cycles, ratios = evidence["bayes_factor_no_cycle"] < 1, evidence["variance_ratio"]
    print(f"{cycles.sum()} of {len(cycles)} favour a cycle")
    print(f"Variance ratios: {(ratios > 1).mean():.0%} above 1, {(ratios < 5).mean():.0%} below 5")
    save(td.report.plot_variance_ratios(fit), "threshold_ratios")
    save(td.report.plot_seasonal_profiles(fit), "threshold_seasons")
    save(td.report.plot_price_response(fit), "threshold_responses")


def least_squares(train: pd.DataFrame, test: pd.DataFrame, controls: list[str]) -> pd.Series:
    """Log units from one regression per series, on its own log price and the controls."""

    def design(rows: pd.DataFrame) -> np.ndarray:
        return np.c_[np.log(rows["price"]), rows[controls].astype(float)]

    pasts, forecasts = train[train["units"] > 0].groupby(["store", "item"]), []
    for series, rows in test.groupby(["store", "item"]):
        past = pasts.get_group(series)
        centre, y = design(past).mean(0), np.log(past["units"])
        slopes = np.linalg.lstsq(design(past) - centre, y - y.mean(), rcond=1e-8)[0]
        forecasts.append(pd.Series(y.mean() + (design(rows) - centre) @ slopes, rows.index))
    return pd.concat(forecasts)


def forecasts(data: Path, drop: int, first: int) -> None:
    """The RMSE of log units over 13 weeks whose prices and promotions are known."""
    for name, stores in (("oj", slice(first, None, 11)), ("frat", slice(first, None, 10))):
        table, rows = store_tables.load(name, data).with_stores(stores), []
        for origin in store_tables.origins(table, drop):
            train, test = store_tables.split(table, origin)
            panel = td.Panel.from_frame(train, time="week", group="store", item="item")
            logs, row = {"least squares": least_squares(train, test, table.controls)}, {}
            for label, arguments in (("the paper's", PAPER), ("default", {})):
                model = td.ThresholdPricing(panel, "units", "price", table.controls, **arguments)
                # Forecasts need far fewer draws than the default run to convergence.
                fit = td.fit(model, panel, progress=False, chains=1, warmup=60, draws=200)
                predicted = fit.predict(test.drop(columns="units"))
                logs[label] = np.log(predicted["median"])
                inside = test["units"].between(predicted["lower"], predicted["upper"])
                row[f"{label}, coverage"] = inside.mean()
            errors = pd.DataFrame(logs).sub(np.log(test["units"]), axis=0)
            rows.append(dict(errors.pow(2).mean().pow(0.5)) | row)
        results = pd.DataFrame(rows).T
        results["mean"] = results.mean(axis=1)
        print(f"{name}, {panel.shape[0]} series\n{results.round(3)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["recovery", "shapes", "brands", "forecasts"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--drop", type=int, default=0, help="weeks to leave off the end")
    parser.add_argument("--first", type=int, default=0, help="the first of the stores taken")
    parser.add_argument("--paper", action="store_true", help="recover with the paper's model")
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    warnings.simplefilter("ignore", td.ConvergenceWarning)
    warnings.simplefilter("ignore", td.DataWarning)
    studies = {
        "recovery": lambda: recovery(args.seed, PAPER if args.paper else {}),
        "shapes": shapes,
        "brands": lambda: brands(args.data),
        "forecasts": lambda: forecasts(args.data, args.drop, args.first),
    }
    for study in args.studies:
        studies[study]()


if __name__ == "__main__":
    main()
