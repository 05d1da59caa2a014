"""The alpha-norm paper's simulations: its Tables 1 to 3, and Figures 1 to 4.

In the discrete-choice study the paper leaves β and the cut-off open. Here β is N(0, 0.5²) on
continuous and N(0, 1) on binary predictors, the intercept centres the utility, a predictor becomes
binary at its median, and a market with no sale counts half a unit.
"""

import itertools

import numpy as np
import pandas as pd
import scipy.special
import torch
from alpha_norm_methods import ALPHAS, least_squares, penalized, predict, predictions
from common import in_parallel, rmse, with_errors
from matplotlib.axes import Axes
from paper_pictures import save

import torchdemand as td
from torchdemand.penalties import L1, AlphaNorm, ElasticNet
from torchdemand.report.style import GREY, figure

ROWS, WIDTHS, TRUE_SIZE, TRUE_VALUE = 600, (50, 100, 500), 5, 5.0


def correlated(rng: np.random.Generator, rows: int, columns: int, rho: float) -> np.ndarray:
    index = np.arange(columns)
    return (
        rng.standard_normal((rows, columns))
        @ np.linalg.cholesky(rho ** (np.abs(index[:, None] - index) / 3)).T
    )


def linear_data(rows: int, columns: int, rho: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    x = 10 * correlated(rng, rows, columns, rho)
    return x, TRUE_VALUE * x[:, :TRUE_SIZE].sum(1) + rng.standard_normal(rows)


def linear_run(rho: float, columns: int, seed: int) -> list[dict[str, object]]:
    x, y = linear_data(2 * ROWS, columns, rho, seed)
    penalties = {f"alpha {alpha}": AlphaNorm(alpha) for alpha in ALPHAS}
    penalties |= {"lasso": L1(), "elastic net": ElasticNet()}
    fits = {name: penalized(x[:ROWS], y[:ROWS], each) for name, each in penalties.items()}
    fits["OLS"] = least_squares(x[:ROWS], y[:ROWS])
    errors = {name: rmse(y[ROWS:] - predict(fit, x[ROWS:])) for name, fit in fits.items()}
    return [
        {"rho": rho, "p": columns, "method": name, "ratio": errors[name] / errors["lasso"]}
        | {"β1": 1000 * (values[0] - TRUE_VALUE), "β6": 1000 * values[TRUE_SIZE]}
        for name, (_, values) in fits.items()
    ]


def table1(widths: list[int], runs: int, workers: int) -> None:
    cells = ["rho", "p"]
    table = in_parallel(linear_run, itertools.product((0.1, 0.6), widths, range(runs)), workers)
    errors = with_errors(table, cells, "method", "ratio")
    print(f"\nTable 1: test RMSE over the lasso's\n{errors.to_string()}")
    for name in ("β1", "β6"):
        # The paper divides by the lasso's bias, which hides how noisy both are.
        bias = with_errors(table, cells, "method", name, 2)
        variance = table.pivot_table(name, cells, "method", "var", sort=False)
        print(f"\nTable 1: bias of {name}, in thousandths\n{bias.to_string()}")
        ratios = variance.div(variance["lasso"], axis=0).round(2)
        print(f"\nTable 1: variance of {name} over the lasso's\n{ratios.to_string()}")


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
    predicted = predictions(x[:markets], y[:markets], x[markets:])
    predicted["oracle"] = predict(
        least_squares(x[:markets, :true], y[:markets]), x[markets:, :true]
    )
    errors = {name: rmse(y[markets:] - each) for name, each in predicted.items()}
    labels = {"binary": binary, "rho": rho, "M": markets, "K": columns}
    return [
        labels | {"method": name, "ratio": error / errors["alpha-norm"]}
        for name, error in errors.items()
    ]


def choice(runs: int, workers: int) -> None:
    jobs = itertools.product((2, 20), (0.1, 0.6), (100, 500, 1000), WIDTHS, range(runs))
    table = in_parallel(choice_run, jobs, workers)
    cells = table.pivot_table("ratio", ["binary", "rho", "M", "K"], "method", sort=False)
    print(f"\nTables 2 and 3: test RMSE over the alpha-norm's\n{cells.round(2).to_string()}")
    print(f"Means\n{with_errors(table, 'binary', 'method', 'ratio', 2).to_string()}")
    medians = table.pivot_table("ratio", "binary", "method", "median", sort=False)
    print(f"Medians\n{medians.round(2).to_string()}")


def proximal_map(alpha: float, strength: float, z: np.ndarray) -> np.ndarray:
    return AlphaNorm(alpha, strength=strength).prox(torch.from_numpy(z), 1.0).numpy()


def draw_proximal_maps(first: Axes, second: Axes, third: Axes) -> None:
    z = np.linspace(0, 20, 4001)
    for alpha in (0, 0.2, 0.5, 0.9, 0.99):
        first.plot(z, proximal_map(alpha, 10, z), label=f"α = {alpha}")
    first.set(title="Fig. 1: proximal map at λ = 10", xlabel="z")
    for strength, colour in ((1, "C0"), (10, "C1")):
        second.plot(z, proximal_map(0.5, strength, z), colour, label=f"λ = {strength}")
        second.axvline(strength, color=colour, linestyle="--", linewidth=0.8)
    second.set(
        title="Fig. 2: map at α = 0.5", xlabel="z (dashed: λ)", xlim=(0, 12), ylim=(-0.5, 12)
    )
    strengths = np.linspace(0.02, 10, 60)
    for alpha in ALPHAS:
        thresholds = [z[proximal_map(alpha, each, z) == 0].max() for each in strengths]
        third.plot(strengths, thresholds, label=f"α = {alpha}")
    third.plot(strengths, strengths, color=GREY, label="lasso")
    third.set(title="Fig. 2: threshold", xlabel="λ")


def draw_paths(values: Axes, sizes: Axes, columns: int) -> None:
    x, y = linear_data(ROWS, columns, 0, seed=0)
    for alpha, colour in zip((*ALPHAS, 1), ("C0", "C1", "C2", GREY), strict=True):
        path = td.inference.penalized_path(x, y, AlphaNorm(alpha), np.geomspace(0.1, 1e6, 200))
        table, style = path.table, {"color": colour, "label": f"α = {alpha}"}
        values.plot(table["strength"], path.coefficients[:, 0], **style)
        sizes.plot(table["strength"], table["size"], **style)
    values.set(title=f"Fig. 3: β1, {columns} columns", xlabel="λ", xscale="log")
    sizes.set(title=f"Fig. 3: selected of {columns}", xlabel="λ", xscale="log")
    sizes.set_yscale("symlog", linthresh=TRUE_SIZE)
    ticks = [0, TRUE_SIZE, 20, columns]
    sizes.set_yticks(ticks, map(str, ticks))
    sizes.set_ylim(-0.3, 1.2 * columns)


def draw_jumps(axes: Axes) -> None:
    x, y = linear_data(ROWS, WIDTHS[-1], 0.1, seed=0)
    path = td.inference.penalized_path(x, y, AlphaNorm(0.1), np.geomspace(3e4, 5e6, 200))
    lines = pd.DataFrame(path.coefficients[:, :TRUE_SIZE], path.table["strength"])
    axes.plot(lines, label=[f"β{index + 1}" for index in lines])
    axes.set(title="Fig. 4: α = 0.1, correlated", xlabel="λ", xscale="log")


def figures() -> None:
    picture, axes = figure(10, width=3.1, height=2.6, columns=4)
    draw_proximal_maps(*axes[:3])
    draw_jumps(axes[3])
    for index, columns in enumerate(WIDTHS):
        draw_paths(axes[4 + 2 * index], axes[5 + 2 * index], columns)
    for each in axes[:5]:
        each.legend(frameon=False, fontsize="small")
    save(picture, "alpha_paths")
