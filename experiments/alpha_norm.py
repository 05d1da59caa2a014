"""The studies of Feng, Polson, Wang and Xu, and the coverage of promotion lift.

    python experiments/alpha_norm.py [table1] [choice] [frat] [lift]

In the discrete-choice study the paper leaves β and the cut-off open. Here β is N(0, 0.5²) on
continuous and N(0, 1) on binary predictors, the intercept centres the utility, a predictor becomes
binary at its median, and a market with no sale counts half a unit.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.special
from common import DATA, in_parallel, with_errors
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, StandardScaler
from sklearn.svm import SVR

import torchdemand as td
from torchdemand.penalties import L1, AlphaNorm, ElasticNet, Ridge

ALPHAS = (0.1, 0.5, 0.9)
Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def correlated(rng: np.random.Generator, rows: int, columns: int, rho: float) -> np.ndarray:
    index = np.arange(columns)
    return (
        rng.standard_normal((rows, columns))
        @ np.linalg.cholesky(rho ** (np.abs(index[:, None] - index) / 3)).T
    )


def penalized(split: Split, *penalties: object) -> float:
    """Test RMSE at the best cross-validated point of all the penalties' paths."""
    x, y, test_x, test_y = split
    # Only the elastic net depends on y's scale, and the paper's reproduces at unit norm.
    scale = np.linalg.norm(y - y.mean())
    paths = [td.inference.penalized_path(x, y / scale, penalty, folds=5) for penalty in penalties]
    path = min(paths, key=lambda each: each.table["error"].min())
    return rmse(
        test_y - scale * (path.intercepts[path.best] + test_x @ path.coefficients[path.best])
    )


def least_squares(split: Split, columns: slice = slice(None)) -> float:
    x, y, test_x, test_y = split
    design, test = (np.c_[np.ones(len(each)), each[:, columns]] for each in (x, test_x))
    return (
        rmse(test_y - test @ np.linalg.lstsq(design, y)[0]) if design.shape[1] < len(y) else np.nan
    )


def rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def ratios(errors: dict[str, float], benchmark: str, **labels: object) -> list[dict[str, object]]:
    return [
        labels | {"method": name, "ratio": error / errors[benchmark]}
        for name, error in errors.items()
    ]


def linear_run(rho: float, columns: int, seed: int) -> list[dict[str, object]]:
    rng = np.random.default_rng(seed)
    x = 10 * correlated(rng, 1200, columns, rho)
    y = 5 * x[:, :5].sum(1) + rng.standard_normal(1200)
    split = x[:600], y[:600], x[600:], y[600:]
    errors = {f"alpha {alpha}": penalized(split, AlphaNorm(alpha)) for alpha in ALPHAS}
    errors |= {
        "lasso": penalized(split, L1()),
        "elastic net": penalized(split, ElasticNet()),
        "OLS": least_squares(split),
    }
    return ratios(errors, "lasso", rho=rho, p=columns)


def compare(split: Split, scaler: object) -> dict[str, float]:
    """The paper's methods, with scikit-learn's for the non-linear ones."""
    x, y, test_x, test_y = split
    errors = {"alpha-norm": penalized(split, *map(AlphaNorm, ALPHAS)), "OLS": least_squares(split)}
    errors |= {
        name: penalized(split, penalty)
        for name, penalty in (("lasso", L1()), ("ridge", Ridge()), ("elastic net", ElasticNet()))
    }
    others = {
        "boosting": HistGradientBoostingRegressor(
            max_iter=60, max_depth=3, max_bins=32, random_state=0
        ),
        "forest": RandomForestRegressor(40, max_features=1 / 3, min_samples_leaf=5, random_state=0),
        "SVM": make_pipeline(scaler, SVR()),
    }
    return errors | {
        name: rmse(test_y - model.fit(x, y).predict(test_x)) for name, model in others.items()
    }


def choice_run(
    binary: int, rho: float, markets: int, columns: int, seed: int
) -> list[dict[str, object]]:
    rng, true = np.random.default_rng([seed, binary, markets, columns]), 2 + binary
    x = np.exp(correlated(rng, 2 * markets, columns, rho) * np.sqrt(rng.uniform(0.5, 1.5, columns)))
    index = np.arange(columns)
    cut = np.where(index < true, index >= 2, index % 2 == 1)
    x[:, cut] = x[:, cut] > 1
    utility = x[:, :true] @ rng.normal(0, np.where(cut[:true], 1, 0.5))
    y = np.log(
        np.maximum(rng.binomial(100, scipy.special.expit(utility - np.median(utility))), 0.5)
    )
    split = x[:markets], y[:markets], x[markets:], y[markets:]
    errors = compare(split, StandardScaler()) | {"oracle": least_squares(split, slice(true))}
    return ratios(errors, "alpha-norm", binary=binary, rho=rho, M=markets, K=columns)


def frat(data: Path) -> None:
    """A random sample as large as the paper's data, split in half."""
    sales, products = (
        td.read_table(data / "breakfast_at_the_frat" / name)
        for name in ("sales.csv.gz", "products.csv")
    )
    rows = sales.query("units > 0 and price > 0").sample(15_339, random_state=0).merge(products)
    dates = pd.to_datetime(rows["week_end_date"])
    levels = rows[["store_id", "upc_id", "manufacturer", "sub_category"]].assign(
        year=dates.dt.year, week=dates.dt.isocalendar().week
    )
    x = np.c_[
        np.log(rows["price"]),
        rows[["feature", "display", "tpr_only"]],
        pd.get_dummies(levels.astype(str)),
    ].astype(float)
    y, order = np.log(rows["units"].to_numpy()), np.random.default_rng(0).permutation(len(rows))
    train, test = order[::2], order[1::2]
    errors = pd.Series(compare((x[train], y[train], x[test], y[test]), MaxAbsScaler()))
    table = pd.DataFrame(
        {"RMSE ratio": errors / errors["alpha-norm"], "R²": 1 - errors**2 / y[test].var()}
    )
    print(f"\nTable 5 on the Frat data, {x.shape[1]} columns\n{table.round(3).T.to_string()}")


def lift_run(seed: int) -> list[dict[str, object]]:
    simulation = td.simulate.promotions(5, 4, seed=seed)
    panel = td.Panel.from_frame(simulation.frame, time="week", group="store", item="brand")
    truth = simulation.truth
    model = td.SparseDemand(
        panel,
        "units",
        "price",
        ["store", "brand", "weather"],
        promotion="deal",
        base_price="base_price",
    )
    lift = td.analysis.promotion_lift(
        td.fit(model, panel, progress=False), replicates=100, seed=seed
    )
    total, results = truth.sum().to_frame("(all)").T, []
    for scope, table, true in (
        ("overall", lift.by(), total),
        ("by brand", lift.by("brand"), truth),
    ):
        values = {
            "lift": true["units"] / true["baseline"],
            "incremental": true["units"] - true["baseline"],
        }
        results.append(
            {"scope": scope}
            | {
                k: v.between(table[f"{k}_lower"], table[f"{k}_upper"]).mean()
                for k, v in values.items()
            }
        )
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["table1", "choice", "frat", "lift"])
    parser.add_argument("--runs", type=int, help="by default 100, and 5 for the choice study")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    if "table1" in args.studies:
        table = in_parallel(
            linear_run,
            itertools.product((0.1, 0.6), (50, 100, 500), range(args.runs or 100)),
            args.workers,
        )
        print(
            "Table 1: test RMSE over the "
            f"lasso's\n{with_errors(table, ['rho', 'p'], 'method', 'ratio').to_string()}"
        )
    if "choice" in args.studies:
        cells = itertools.product(
            (2, 20), (0.1, 0.6), (100, 500, 1000), (50, 100, 500), range(args.runs or 5)
        )
        table = in_parallel(choice_run, cells, args.workers)
        for rows in (["binary", "rho", "M", "K"], ["binary", "rho"]):
            print(
                "\nTables 2 and 3: test RMSE over the "
                f"alpha-norm's\n{with_errors(table, rows, 'method', 'ratio', 2).to_string()}"
            )
    if "frat" in args.studies:
        frat(args.data)
    if "lift" in args.studies:
        table = in_parallel(lift_run, [(seed,) for seed in range(args.runs or 100)], args.workers)
        print(
            f"\nCoverage of 90% intervals\n{table.groupby('scope').agg(['mean', 'sem']).round(3)}"
        )


if __name__ == "__main__":
    main()
