"""Penalised regression beside skglm, glmnet and scikit-learn, and memory on a million rows.

    python benchmarks/sparse_regression.py [memory] [path] [cv]

Every tool is warmed up, gets the same strengths and folds, and is timed by its best of three runs.
Accuracy is the mean excess of its objective over the lowest that any tool reached. glmnet needs
`Rscript` with that package (Debian's r-cran-glmnet).
"""

import argparse
import resource
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from harness import machine, markdown_table

import torchdemand as td

SIZES = [(600, 500), (15_000, 400)]
GLMNET = """
suppressMessages(library(glmnet))
setwd(commandArgs(TRUE)[1])
n <- as.integer(commandArgs(TRUE)[2])
read <- function(name) readBin(name, "double", file.size(name) / 8)
x <- matrix(read("x"), n); y <- read("y"); lambda <- read("lambda"); folds <- read("folds")
run <- function() cv.glmnet(x, y, lambda = lambda, foldid = folds)
fit <- run(); seconds <- min(replicate(3, system.time(run())[["elapsed"]]))
writeBin(c(seconds, as.vector(as.matrix(fit$glmnet.fit$beta))), "out")
"""


def data(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's highly correlated design, standardised."""
    rng, index = np.random.default_rng(0), np.arange(columns)
    x = (
        rng.standard_normal((rows, columns))
        @ np.linalg.cholesky(0.6 ** (np.abs(index[:, None] - index) / 3)).T
    )
    y = 5 * x[:, :5].sum(1) + rng.standard_normal(rows)
    x -= x.mean(0)
    return x / np.linalg.norm(x, axis=0), y - y.mean()


def timed(run: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    result, times = run(), []
    for _ in range(3):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times), result


def grid(x: np.ndarray, y: np.ndarray, alpha: float) -> np.ndarray:
    """Fifty strengths, whose entry thresholds fall to half the noise."""
    top = td.inference.penalized_path(x, y, td.penalties.AlphaNorm(alpha)).table["strength"][0]
    return top * np.geomspace(1, 0.5 / np.abs(x.T @ y).max(), 50) ** (2 - alpha)


def table_rows(
    x: np.ndarray,
    y: np.ndarray,
    alpha: float,
    strengths: np.ndarray,
    results: dict[str, tuple[float, np.ndarray]],
) -> list[list[str]]:
    objectives = {
        tool: 0.5 * ((y[:, None] - x @ beta.T) ** 2).sum(0)
        + strengths * (np.abs(beta) ** alpha).sum(1)
        for tool, (_, beta) in results.items()
    }
    lowest, ours = np.min(list(objectives.values()), 0), results["torchdemand"][0]
    size = f"{len(y):,} x {x.shape[1]}"
    return [
        [
            size,
            tool,
            f"{seconds:.3f}",
            f"{seconds / ours:.1f}",
            f"{np.mean(objectives[tool] / lowest - 1):.1e}",
        ]
        for tool, (seconds, _) in results.items()
    ]


def path(rows: int, columns: int) -> list[list[str]]:
    from skglm.datafits import Quadratic
    from skglm.penalties import L0_5
    from skglm.solvers import AndersonCD

    x, y = data(rows, columns)
    strengths, fortran = grid(x, y, 0.5), np.asfortranarray(x)
    solver = AndersonCD(ws_strategy="fixpoint", fit_intercept=False)
    results = {
        "torchdemand": timed(
            lambda: (
                td.inference.penalized_path(
                    x, y, td.penalties.AlphaNorm(0.5), strengths
                ).coefficients
            )
        ),
        "skglm": timed(
            lambda: solver.path(fortran, y, Quadratic(), L0_5(1.0), strengths / rows)[1].T
        ),
    }
    return table_rows(x, y, 0.5, strengths, results)


def cross_validation(rows: int, columns: int) -> list[list[str]]:
    from sklearn.linear_model import LassoCV, lasso_path
    from sklearn.model_selection import PredefinedSplit

    x, y = data(rows, columns)
    strengths, folds = grid(x, y, 1.0), np.arange(rows) % 5
    lasso = LassoCV(alphas=strengths / rows, cv=PredefinedSplit(folds), n_jobs=2)
    results = {
        "torchdemand": timed(
            lambda: (
                td.inference.penalized_path(
                    x, y, td.penalties.L1(), strengths, folds=folds
                ).coefficients
            )
        ),
        "scikit-learn": (
            timed(lambda: lasso.fit(x, y))[0],
            lasso_path(x, y, alphas=strengths / rows)[1].T,
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        # glmnet scales columns to unit variance and divides the squares by n.
        for name, values in {
            "x": x.T,
            "y": y,
            "lambda": strengths / rows**0.5,
            "folds": folds + 1.0,
        }.items():
            values.tofile(Path(folder, name))
        Path(folder, "run.R").write_text(GLMNET)
        subprocess.run(["Rscript", Path(folder, "run.R"), folder, str(rows)], check=True)
        out = np.fromfile(Path(folder, "out"))
    results["glmnet"] = out[0], out[1:].reshape(-1, columns)
    return table_rows(x, y, 1.0, strengths, results)


def memory() -> None:
    frame: pd.DataFrame = td.simulate.promotions(1900, 10, 53).frame
    start = time.perf_counter()
    panel = td.Panel.from_frame(frame, time="week", group="store", item="brand")
    model = td.SparseDemand(
        panel,
        "units",
        "price",
        ["store", "brand", "deal"],
        ["week"],
        interactions=[("deal", "week")],
    )
    fit = td.fit(model, panel, progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{len(frame):,} rows: {time.perf_counter() - start:.0f} s, peak {peak:.2f} GB. {fit}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["memory", "path", "cv"])
    warnings.simplefilter("ignore")
    print(machine())
    for part in parser.parse_args().parts:
        if part == "memory":
            memory()
            continue
        rows = [
            row for size in SIZES for row in {"path": path, "cv": cross_validation}[part](*size)
        ]
        print(
            markdown_table(
                [part, "tool", "seconds", "over ours", "excess objective"], rows, labels=2
            )
        )


if __name__ == "__main__":
    main()
