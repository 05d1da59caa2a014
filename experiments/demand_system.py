"""Smith and Griffin's Table 2, and its Table 4 on single Frat stores.

    python experiments/demand_system.py [table2] [frat] [--runs 25] [--stores 41]

Table 2 has 50 weeks, and one chain of 150 + 250 sweeps per fit. Its designs draw own elasticities
like any other entry, so they get a wide normal prior in the dense design. In the sparse design they
get the cross elasticities' family, without the tree.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, PAPER_DEMAND, data_file, in_parallel, rmse, with_errors

import torchdemand as td

PRIORS = ["ridge", "lasso", "horseshoe", "hierarchical_ridge", "hierarchical_horseshoe"]
PAPER_SPARSE = pd.DataFrame(
    {50: [0.280, 0.134, 0.063, 0.280, 0.081], 100: [0.324, 0.176, 0.067, 0.325, 0.119]}, PRIORS
)
WEEKS, HELD_OUT = 50, 26
CONTROLS = ["feature", "display"]


def simulated(design: str, products: int, seed: int) -> list[dict[str, object]]:
    simulation = td.simulate.demand_system(products, 2 * WEEKS, design=design, seed=seed)
    frame, truth = simulation.frame, simulation.truth
    early = frame["week"] < frame["week"].unique()[WEEKS]
    panel = td.Panel.from_frame(frame[early], time="week", item="product")
    tree = td.ProductTree.from_frame(frame, "product", ["category", "subcategory"])
    matrix = truth.pivot(index="item", columns="price_of", values="elasticity")
    rows = []
    for prior in PRIORS:
        own = (
            td.priors.Normal(0, 5)
            if design == "dense"
            else getattr(td.priors, prior.rpartition("_")[2].title())()
        )
        model = td.DemandSystem(
            panel, "units", "price", tree=tree, prior=prior, own_prior=own, **PAPER_DEMAND
        )
        fit = td.fit(model, panel, seed=seed, progress=False, chains=1, warmup=150, draws=250)
        later = td.Panel.from_frame(frame[~early], time="week", item="product")
        row = {
            "design": design,
            "products": products,
            "prior": prior,
            "elasticity": rmse(td.analysis.elasticities(fit)["mean"] - matrix.to_numpy().ravel()),
            "prediction": rmse((fit.model(later).detach() - later["units"].log()).numpy()),
        }
        if design == "dense" and prior.startswith("hierarchical"):
            row |= group_coverage(fit, frame, truth)
        rows.append(row)
    return rows


def true_group_effects(fit: td.Fit, frame: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """The group effects with 95% intervals, beside their `true` values."""
    effects = td.analysis.group_effects(fit, level=0.95)
    products = frame.drop_duplicates("product").set_index("product").astype(str)
    paths = {
        "category": products["category"],
        "subcategory": products["category"] + " > " + products["subcategory"],
    }
    tables = []
    for level, path in paths.items():
        true = pd.DataFrame(
            {
                "group": truth["item"].map(path),
                "price_of": truth["price_of"].map(path),
                "true": truth[level],
            }
        )
        tables.append(effects[effects["level"] == level].merge(true.drop_duplicates()))
    return pd.concat(tables)


def group_coverage(fit: td.Fit, frame: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    """The share of true group means within their intervals, by level."""
    both = true_group_effects(fit, frame, truth)
    inside = both["true"].between(both["lower"], both["upper"])
    return inside.groupby(both["level"].to_numpy()).mean().to_dict()


def table2(runs: int, workers: int) -> None:
    jobs = [
        (design, products, seed)
        for design in ("dense", "sparse")
        for products in (50, 100)
        for seed in range(runs)
    ]
    table = in_parallel(simulated, jobs, workers)
    for value in ("prediction", "elasticity"):
        print(f"\n{value} RMSE over {runs} data sets (standard error)")
        print(with_errors(table, "prior", ["design", "products"], value).to_string())
    sparse = table[table["design"] == "sparse"].pivot_table("elasticity", "prior", "products")
    print(f"\nSparse design, ours over the paper's\n{(sparse / PAPER_SPARSE).round(2).to_string()}")
    coverage = table.dropna().groupby(["prior", "products"])[["category", "subcategory"]].mean()
    print(
        "\nDense design, coverage of 95% intervals for group "
        f"effects\n{coverage.round(3).to_string()}"
    )


def separate_regressions(train: pd.DataFrame, test: pd.DataFrame, controls: list[str]) -> float:
    """The hold-out RMSE of one own-price regression per product."""

    def design(rows: pd.DataFrame) -> np.ndarray:
        return np.c_[np.ones(len(rows)), np.log(rows["price"]), rows[controls].astype(float)]

    errors = []
    for item, rows in test.groupby("upc_id"):
        past = train[train["upc_id"] == item]
        errors.append(
            np.log(rows["units"])
            - design(rows) @ np.linalg.lstsq(design(past), np.log(past["units"]))[0]
        )
    return rmse(pd.concat(errors))


def frat_store(data: Path, store: int) -> list[dict[str, object]]:
    sales, products = (
        td.read_table(data_file(data, f"breakfast_at_the_frat/{name}"))
        for name in ("sales.csv.gz", "products.csv")
    )
    cut = np.sort(sales["week_end_date"].unique())[-HELD_OUT]
    sales = sales[(sales["store_id"] == store) & (sales["units"] > 0) & (sales["price"] > 0)]
    # A regression per product needs some history, so both sides leave out the newest products.
    history = sales["upc_id"][sales["week_end_date"] < cut].value_counts()
    sales = sales[sales["upc_id"].isin(history.index[history >= 20])]
    train, test = sales[sales["week_end_date"] < cut], sales[sales["week_end_date"] >= cut]

    baseline, price_only = (
        separate_regressions(train, test, controls) for controls in (CONTROLS, [])
    )
    results = []
    panel = td.Panel.from_frame(train, time="week_end_date", item="upc_id")
    tree = td.ProductTree.from_frame(products, "upc_id", ["category", "sub_category"])
    for prior in PRIORS:
        model = td.DemandSystem(panel, "units", "price", CONTROLS, tree, prior, **PAPER_DEMAND)
        fit = td.fit(model, panel, progress=False, chains=1, warmup=150, draws=250)
        error = rmse(np.log(test["units"] / fit.predict(test)["median"]))
        gains = {"with controls": 1 - error / baseline, "price only": 1 - error / price_only}
        results.append({"prior": prior, "rmse": error} | gains)
    return results


def frat(data: Path, count: int, workers: int) -> None:
    stores = np.sort(
        td.read_table(data_file(data, "breakfast_at_the_frat/sales.csv.gz"))["store_id"].unique()
    )
    chosen = stores[np.linspace(0, len(stores) - 1, count).round().astype(int)]
    table = in_parallel(frat_store, [(data, store) for store in chosen], workers)
    print(
        f"\nHold-out RMSE of log units in {count} stores, and gains over a regression per product"
    )
    print(table.groupby("prior", sort=False).agg(["mean", "sem"]).round(4))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["table2", "frat"])
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--stores", type=int, default=41, help="evenly spaced among the 41")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    studies = {
        "table2": lambda: table2(args.runs, args.workers),
        "frat": lambda: frat(args.data, args.stores, args.workers),
    }
    for study in args.studies:
        studies[study]()


if __name__ == "__main__":
    main()
