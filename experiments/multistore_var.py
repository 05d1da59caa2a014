"""The tables and figures of Wilms, Barbaglia and Croux, and a study of the tests between stores.

    python experiments/multistore_var.py [table1] [application] [extensions] [pairs] [--runs 10]

table1: the five designs and four estimators. "LS clustered" averages each least-squares effect
    within Ward clusters of stores, whose number is where the within-cluster sum of squares bends
    most (the Tracew index).
application: Figures 1 to 3 on the paper's data, with the fit that BIC chooses and with separate
    stores, and the path between them. It writes docs/papers/var_*.png.
extensions: the three variants of section 6.
pairs: the size and power of `store_differences`, on simulated clusters of stores.
"""

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.cluster.hierarchy
import scipy.stats
from common import DATA, data_file, in_parallel, with_errors
from paper_pictures import save

import torchdemand as td

SINGLE = {"fusion": 0, "precision_fusion": 0}
LEAST_SQUARES = SINGLE | {"sparsity": 0, "precision_sparsity": 0}
ESTIMATORS = {  # the model's arguments, and the criterion
    "LS": (LEAST_SQUARES, "bic"),
    "single-store": (SINGLE, "bic"),
    "multi-store": ({}, "bic"),
    "multi-store, AICc": ({}, "aicc"),
}

COLUMNS = ["sales", "price", "promo"]
LEVEL = 0.95
FIGURE_1 = [("RFJ sales", "BER price"), ("FRJ sales", "BER promo"), ("BJC sales", "BER sales")]
HIGH_TIER = [12, 13, 14, 15]

SHAPES = {"paper": (15, 76, 15), "small": (6, 100, 3)}  # stores, weeks, series
GAPS = {"paper": 0.5, "small": 0.6}
ERRORS: dict[str, dict[str, Any]] = {
    "normal": {},
    "heavy tails": {"heavy_tails": True},
    "changing variance": {"changing_variance": True},
    "shared shocks": {"shared": 0.7},
    "all three": {"heavy_tails": True, "changing_variance": True, "shared": 0.7},
}
FIRST_SEED = 10_000  # the test was designed on seeds below 1,000


def fit_simulated(
    simulation: td.simulate.Simulation, given: dict, criterion: str = "bic"
) -> td.Fit:
    panel = td.Panel.from_frame(simulation.frame, time="week", group="store")
    model = td.MultiStoreVAR(panel, list(simulation.frame.columns[2:]), **given)
    return td.fit(model, panel, progress=False, criterion=criterion)


def clustered(values: np.ndarray) -> np.ndarray:
    cuts = scipy.cluster.hierarchy.cut_tree(
        scipy.cluster.hierarchy.ward(values[:, None]), range(1, 8)
    ).T
    options = np.array([(np.bincount(cut, values) / np.bincount(cut))[cut] for cut in cuts])
    return options[1 + np.diff(((options - values) ** 2).sum(1), 2).argmax()]


def estimation_errors(design: int, seed: int) -> list[dict[str, object]]:
    simulation = td.simulate.multistore_var(design, seed=seed)
    truth = simulation.truth["effect"].to_numpy().reshape(15, 10, 10)
    estimates = {
        name: td.analysis.effects(fit_simulated(simulation, *how))["mean"].to_numpy()
        for name, how in ESTIMATORS.items()
    }
    estimates = {name: values.reshape(truth.shape) for name, values in estimates.items()}
    estimates["LS clustered"] = np.apply_along_axis(clustered, 0, estimates["LS"])
    return [
        {
            "design": design,
            "seed": seed,
            "estimator": name,
            "absolute": np.abs(values - truth).mean(),
            "squared": np.square(values - truth).mean(),
            "transposed": np.abs(values - truth.swapaxes(1, 2)).mean(),
        }
        for name, values in estimates.items()
    ]


def table1(args: argparse.Namespace) -> None:
    jobs = itertools.product(range(1, 6), range(args.runs))
    table = in_parallel(estimation_errors, jobs, args.workers)
    for score, heading in {
        "absolute": "Mean absolute error",
        "transposed": "The same against the transposed truth",
        "squared": "Mean squared error",
    }.items():
        print(f"{heading}\n{with_errors(table, 'design', 'estimator', score, 4).to_string()}")
    wide = table.pivot_table("absolute", ["design", "seed"], "estimator")
    for design, runs in wide.groupby("design"):
        test = scipy.stats.ttest_rel(runs["multi-store"], runs["single-store"])
        print(f"Design {design}, multi-store against single-store: paired p = {test.pvalue:.1g}")


def fit_paper(bootstrap: int = 0, **given: Any) -> td.Fit:
    frame = td.read_table(data_file(DATA, "wilms_multistore/series.csv"))
    panel = td.Panel.from_frame(frame, time="t", group="store", item="category")
    model = td.MultiStoreVAR(panel, COLUMNS, **given)
    return td.fit(model, panel, progress=False, bootstrap=bootstrap)


def read_off_figures(fit: td.Fit) -> dict[str, object]:
    """The numbers that the paper's text takes from its three figures."""
    found: dict[str, object] = {}
    effects = td.analysis.effects(fit, level=LEVEL).groupby(["response", "impulse"])
    for response, impulse in FIGURE_1:
        rows = effects.get_group((response, impulse))
        signs = (rows["group"][clear].tolist() for clear in (rows["lower"] > 0, rows["upper"] < 0))
        found[f"1: {impulse} on {response}"] = "positive in {}, negative in {}".format(*signs)
    edges = td.analysis.networks(fit, "price", "sales", level=LEVEL)
    into_soft_drinks = edges["group"][edges["target"] == "SDR"].isin(HIGH_TIER)
    found |= {
        "2: edges": len(edges),
        "2: negative share": (edges["mean"] < 0).mean(),
        "2: stores with SDR to FRJ": len(edges.query("source == 'SDR' and target == 'FRJ'")),
        "2: edges out of, into SDR": [
            int((edges[end] == "SDR").sum()) for end in ("source", "target")
        ],
        "2: edges out of, into BJC": [
            int((edges[end] == "BJC").sum()) for end in ("source", "target")
        ],
        "2: into SDR, per high-tier store": into_soft_drinks.sum() / 4,
        "2: into SDR, per other store": (~into_soft_drinks).sum() / 11,
    }
    for column in COLUMNS:
        shares = td.analysis.similarity(fit, column, "sales", level=LEVEL)
        found[f"3: mean similarity, {column}"] = np.nanmean(
            shares.to_numpy()[~np.eye(15, dtype=bool)]
        )
        if column == "price":
            found["3: store 13's and 6's in store 4"] = shares.loc[[13, 6], 4].tolist()
    return found


def application(args: argparse.Namespace) -> None:
    fit = fit_paper(args.bootstrap, lags="bic")
    print(f"{fit}\nOrder by BIC: {fit.model.memory}")
    for name, each in {"chosen": fit, "least squares": fit_paper(**LEAST_SQUARES)}.items():
        rejected = [
            int((td.analysis.portmanteau(each, lags)["p_value"] < 0.05).sum()) for lags in (2, 10)
        ]
        print(f"Stores whose residuals are not white at 2 and 10 lags, {name}: {rejected}")

    for columns in ((None, None), *((column, "sales") for column in COLUMNS)):
        pairs = td.analysis.store_differences(fit, *columns).pairs
        print(
            f"Pairs that differ in {columns}: {pairs['differs'].sum()} of {len(pairs)}, least "
            f"adjusted p {pairs['adjusted_p_value'].min():.2f}"
        )
    contrasts = td.analysis.store_differences(fit, *FIGURE_1[0][::-1], level=LEVEL).effects
    print(contrasts.query("group in (4, 6, 13) and other == 15").round(2).to_string())

    path = td.analysis.fusion_path(fit)
    print(f"Fusion alone relaxed\n{path.round(3).to_string()}")
    reselected = td.analysis.fusion_path(fit, [3.5, 1.7, 0.43, 0], reselect=True)
    print(f"With sparsity chosen anew\n{reselected.round(3).to_string()}")
    parted = td.analysis.at_fusion(fit, args.fusion)
    for name, each in {"chosen": fit, f"fusion {args.fusion}": parted}.items():
        print(name, *(f"  Figure {k}: {v}" for k, v in read_off_figures(each).items()), sep="\n")
    save(td.report.plot_fusion_path(path), "var_path")
    save(td.report.plot_store_clusters(parted, FIGURE_1, level=LEVEL), "var_clusters")
    save(td.report.plot_networks(parted, "price", "sales", level=LEVEL), "var_networks")
    if args.keep:
        fit.save(args.keep / "chosen")
        parted.save(args.keep / "parted")


def extensions(_: argparse.Namespace) -> None:
    distances = pd.read_csv(data_file(DATA, "wilms_multistore/distances.csv"), index_col=0)
    basic = td.analysis.effects(fit_paper())["mean"]
    for given in ({"penalty": "group"}, {"distances": distances}, {"errors": "across"}):
        fit = fit_paper(**given)
        agreement = td.analysis.effects(fit)["mean"].corr(basic)
        print(f"{next(iter(given))}: {fit}\n  Correlation with the basic effects: {agreement:.2f}")
    precision = fit.result.details["precision"].numpy()
    scale = np.sqrt(precision.diagonal())
    partial = (precision / np.outer(scale, scale))[np.triu_indices(len(scale), 1)]
    print(
        f"  Partial correlations that are zero: {(partial == 0).mean():.0%}; mean size of the "
        f"rest {np.abs(partial[partial != 0]).mean():.3f}"
    )


def pair_tests(shape: str, errors: str, gap: float, seed: int) -> list[dict[str, object]]:
    stores, weeks, series = SHAPES[shape]
    simulation = td.simulate.multistore_var(
        4, stores, weeks, seed=seed, series=series, gap=gap, **ERRORS[errors]
    )
    found = td.analysis.store_differences(
        fit_simulated(simulation, LEAST_SQUARES), replicates=199, seed=seed
    )
    first, second = np.triu_indices(stores, 1)
    truth = simulation.truth["effect"].to_numpy().reshape(stores, -1)
    difference, pairs, effects = truth[first] - truth[second], found.pairs, found.effects
    same, cluster = ~difference.any(1), found.clusters["cluster"].to_numpy()
    scores = {
        "size, one pair": (pairs["p_value"][same] <= 0.05).mean(),
        "any false pair": pairs["differs"][same].any(),
        "any false effect": effects["differs"][difference.ravel() == 0].any(),
        "coverage": (
            (effects["lower"] <= difference.ravel()) & (difference.ravel() <= effects["upper"])
        ).mean(),
        "power": pairs["differs"][~same].mean(),
        "exact clusters": ((cluster[first] == cluster[second]) == same).all(),
    }
    return [
        {"shape": shape, "gap": gap, "errors": errors} | {k: float(x) for k, x in scores.items()}
    ]


def pairs(args: argparse.Namespace) -> None:
    cases = [
        (shape, errors, gap) for shape in SHAPES for gap in (0, GAPS[shape]) for errors in ERRORS
    ]
    cases += [("paper", "normal", 0.05), ("paper", "normal", 0.3)]
    # Small systems are quick, and have few pairs to average over.
    runs = [case for case in cases for _ in range(args.runs * (2 if case[0] == "small" else 1))]
    jobs = ((*case, seed) for seed, case in enumerate(runs, FIRST_SEED))
    table = in_parallel(pair_tests, jobs, args.workers)
    print(table.groupby(["shape", "gap", "errors"], sort=False).mean().round(3).to_string())
    pooled = table.drop(columns="errors").groupby(["shape", "gap"], sort=False)
    print(pooled.agg(["mean", "sem"]).round(3).to_string())


def main() -> None:
    parts = {each.__name__: each for each in (table1, application, extensions, pairs)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--bootstrap", type=int, default=200)
    parser.add_argument("--fusion", type=float, default=0.87, help="where to draw the pictures")
    parser.add_argument("--keep", type=Path, help="a folder for the application's two fits")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"Unknown part {unknown}. Choose from {', '.join(parts)}.")
    warnings.simplefilter("ignore", td.DataWarning)
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
