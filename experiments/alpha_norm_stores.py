"""The alpha-norm paper's application: its Tables 5 and 6, and Figures 5 to 7.

Its IRI data are private. A sample of Breakfast at the Frat, of the same size, stands in. As in the
paper, a row is promoted if its price is cut by more than 5%.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from alpha_norm_methods import ALPHAS, FOLDS, predictions
from common import data_file, rmse
from matplotlib.axes import Axes
from paper_pictures import save

import torchdemand as td
from torchdemand.penalties import AlphaNorm, Ridge
from torchdemand.report.style import GREY, figure

ROWS, BOOTSTRAPS = 15_339, 1000


def sample(data: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """The predictors, and log units."""
    sales, products = (
        td.read_table(data_file(data, f"breakfast_at_the_frat/{name}"))
        for name in ("sales.csv.gz", "products.csv")
    )
    rows = sales.query("units > 0 and price > 0").sample(ROWS, random_state=0).merge(products)
    dates = pd.to_datetime(rows["week_end_date"])
    levels = rows[["store_id", "upc_id", "manufacturer", "sub_category"]].assign(
        year=dates.dt.year, week=dates.dt.isocalendar().week
    )
    numbers = rows[["feature", "display"]].assign(
        log_price=np.log(rows["price"]), promotion=rows["price"] < 0.95 * rows["base_price"]
    )
    x = pd.concat([numbers, pd.get_dummies(levels.astype(str))], axis=1).astype(float)
    return x, np.log(rows["units"].to_numpy(float))


def halves(count: int) -> tuple[np.ndarray, np.ndarray]:
    order = np.random.default_rng(0).permutation(count)
    return order[::2], order[1::2]


def scores(x: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray) -> pd.DataFrame:
    predicted = predictions(x[train], y[train], x[test], dummies=True)
    errors = pd.Series({name: rmse(y[test] - each) for name, each in predicted.items()})
    return pd.DataFrame(
        {"RMSE ratio": errors / errors["alpha-norm"], "R²": 1 - errors**2 / y[test].var()}
    ).T


def draw_selection(errors: Axes, sizes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    train, test = halves(len(y))
    penalties = {f"α = {alpha}": AlphaNorm(alpha) for alpha in (*ALPHAS, 1)} | {"ridge": Ridge()}
    for name, penalty in penalties.items():
        path = td.inference.penalized_path(x[train], y[train], penalty, np.geomspace(0.01, 100, 50))
        misses = y[test, None] - path.intercepts - x[test] @ path.coefficients.T
        errors.plot(path.table["strength"], (misses**2).mean(0), label=name)
        sizes.plot(path.table["strength"], path.table["size"], label=name)
    errors.set(title="Fig. 5: test mean squared error", xlabel="λ", xscale="log")
    sizes.set(title="Fig. 5: columns selected", xlabel="λ", xscale="log")
    errors.legend(frameon=False, fontsize="small")


def best_path(x: np.ndarray, y: np.ndarray) -> tuple[float, pd.Series]:
    """The alpha that cross-validates best, and its path's best row."""
    paths = {
        each: td.inference.penalized_path(x, y, AlphaNorm(each), folds=FOLDS) for each in ALPHAS
    }
    alpha = min(paths, key=lambda each: paths[each].table["error"].min())
    return alpha, paths[alpha].table.iloc[paths[alpha].best]


def bootstrap(x: pd.DataFrame, y: np.ndarray) -> pd.DataFrame:
    """The promotion's coefficient on resampled rows, at the strength chosen on all of them."""
    matrix, column = scipy.sparse.csr_matrix(x), x.columns.get_loc("promotion")
    alpha, best = best_path(matrix, y)
    print(f"\nChosen on all rows: α = {alpha}, λ = {best['strength']:.3g}, {best['size']} columns")
    with_one = scipy.sparse.hstack([matrix, np.ones((len(y), 1))], format="csr")
    rng, draws = np.random.default_rng(0), []
    for _ in range(BOOTSTRAPS):
        rows = rng.integers(len(y), size=len(y))
        design = with_one[rows]
        # A tiny ridge makes collinear dummies solvable. The promotion is not one of them.
        gram = (design.T @ design).toarray() + 1e-6 * np.eye(design.shape[1])
        plain = np.linalg.solve(gram, design.T @ y[rows])
        strengths = best["strength"] * np.array([16, 4, 1])
        path = td.inference.penalized_path(matrix[rows], y[rows], AlphaNorm(alpha), strengths)
        draws.append({"OLS": plain[column], "alpha-norm": path.coefficients[-1, column]})
    return pd.DataFrame(draws)


def draw_lift(spread: Axes, accuracy: Axes, log_lift: pd.DataFrame, draws: pd.DataFrame) -> None:
    for index, (name, values) in enumerate(log_lift.items()):
        density, edges = np.histogram(values, np.linspace(-2, 2.5, 31), density=True)
        spread.plot((edges[1:] + edges[:-1]) / 2, density, f"C{index}", label=name, linewidth=1)
        accuracy.axvline(values.mean(), color=f"C{index}", linewidth=1, linestyle="--")
        if name in draws:
            accuracy.hist(draws[name], 25, density=True, color=f"C{index}", alpha=0.5, label=name)
    spread.axvline(0, color=GREY, linewidth=0.8)
    spread.set(title="Fig. 6: log lift of promoted rows", xlabel="Log lift")
    accuracy.set(
        title="Fig. 7: bootstrap of the promotion's effect",
        xlabel="Coefficient (dashed: each method's mean log lift)",
    )
    for axes in (spread, accuracy):
        axes.legend(frameon=False, fontsize="small")


def stores(data: Path) -> None:
    x, y = sample(data)
    table = scores(x.to_numpy(), y, *halves(len(y)))
    print(f"\nTable 5, with {x.shape[1]} columns\n{table.round(3).to_string()}")

    # The baseline is at the promoted price, so log lift is comparable with the promotion's effect.
    on, others = x["promotion"].to_numpy() > 0, x.drop(columns="promotion").to_numpy()
    baselines = predictions(others[~on], y[~on], others[on], dummies=True)
    log_lift = pd.DataFrame({name: y[on] - each for name, each in baselines.items()})
    summary = pd.DataFrame({"mean": log_lift.mean(), "share below zero": (log_lift < 0).mean()})
    print(f"\nFigure 6: log lift of {on.sum()} rows\n{summary.T.round(3).to_string()}")

    first, second = halves(on.sum())
    folds = [
        scores(others[on], log_lift["alpha-norm"].to_numpy(), *pair)
        for pair in ((first, second), (second, first))
    ]
    print(f"\nTable 6: predicting log lift\n{(sum(folds) / 2).round(3).to_string()}")

    draws = bootstrap(x, y)
    print(f"\nFigure 7: the promotion's coefficient\n{draws.agg(['mean', 'std']).round(4)}")
    picture, axes = figure(4, width=5, height=3, columns=2)
    draw_selection(axes[0], axes[1], x.to_numpy(), y)
    draw_lift(axes[2], axes[3], log_lift, draws)
    save(picture, "alpha_stores")
