"""The multi-store VAR on the paper's data, its coefficient step beside CVXPY, and growth in stores.

python benchmarks/multistore_var.py [scaling] [application] [cvxpy]
"""

import argparse
import itertools
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from harness import machine, markdown_table
from public_data import data_file, data_folder

import torchdemand as td
from torchdemand.inference.var.errors import Within
from torchdemand.inference.var.estimator import Estimate, Estimator

AUTHORS_SECONDS = 945  # their R code on one thread, on the same kind of machine on another day


def timed(panel: td.Panel, series: list[str], **options: int) -> tuple[td.Fit, float]:
    start = time.perf_counter()
    return td.fit(
        td.MultiStoreVAR(panel, series), panel, progress=False, **options
    ), time.perf_counter() - start


def simulated(stores: int) -> tuple[td.Fit, float]:
    frame = td.simulate.multistore_var(4, stores).frame
    return timed(td.Panel.from_frame(frame, time="week", group="store"), list(frame.columns[2:]))


def against_cvxpy(fit: td.Fit) -> None:
    import cvxpy as cp

    term = fit.model.terms["var"]
    batch = fit.model.prepare(fit.panel)
    chosen = fit.result.details["strengths"]
    data = term.regression(
        batch.terms["var"],
        batch.terms["var"]["values"],
        term.vector.to_grid(batch.observed).all(-1),
    )
    estimator = Estimator(term, Within(data))
    omega = term.vector.precision().detach()
    pair = (chosen["fusion"], chosen["sparsity"])
    start = time.perf_counter()
    found = estimator.coefficients(Estimate(0 * data.cross, omega), pair, 1e-6)
    ours = time.perf_counter() - start
    value = float(estimator.objective(found, pair, (0, 0)) + (data.count * omega.logdet()).sum())

    bs = [cp.Variable(each.shape) for each in found.b]
    parts = zip(
        data.x.numpy(),
        data.y.numpy(),
        torch.linalg.cholesky(omega).numpy(),
        estimator.weights.numpy(),
        bs,
        strict=True,
    )
    loss = sum(
        cp.sum_squares((y - x @ b.T) @ root) + pair[1] * cp.sum(cp.multiply(w, cp.abs(b)))
        for x, y, root, w, b in parts
    )
    problem = cp.Problem(
        cp.Minimize(
            loss + pair[0] * sum(cp.sum(cp.abs(a - b)) for a, b in itertools.combinations(bs, 2))
        )
    )
    best, theirs = problem.solve(cp.CLARABEL), problem.solver_stats.solve_time
    print(
        f"Coefficient step from zero: {ours:.3f} s; CVXPY's Clarabel, solver time alone, "
        f"{theirs:.1f} s"
    )
    print(f"Ratio {theirs / ours:.0f}; relative objective gap {value / best - 1:.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["scaling", "application", "cvxpy"])
    parser.add_argument("--data", type=Path, default=data_folder())
    args = parser.parse_args()
    warnings.simplefilter("ignore", td.DataWarning)
    print(machine())
    simulated(3)
    if "scaling" in args.parts:
        rows = []
        for stores in (15, 48, 150):
            seconds = simulated(stores)[1]
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            rows.append(
                [str(stores), *(f"{x:.2f}" for x in np.array([seconds, seconds / stores, peak]))]
            )
        print(markdown_table(["stores", "seconds", "per store", "peak GB"], rows))
    frame = td.read_table(data_file(args.data, "wilms_multistore/series.csv"))
    panel = td.Panel.from_frame(frame, time="t", group="store", item="category")
    series = ["sales", "price", "promo"]
    fit, seconds = timed(panel, series)
    if "application" in args.parts:
        print(
            f"Application: {seconds:.1f} s, {AUTHORS_SECONDS / seconds:.0f} times the authors' "
            f"code. {fit}"
        )
        fit, total = timed(panel, series, bootstrap=1000)
        print(
            f"With 1,000 bootstrap replicates: {total:.0f} s; converged: "
            f"{fit.diagnostics.converged}"
        )
    if "cvxpy" in args.parts:
        against_cvxpy(fit)


if __name__ == "__main__":
    main()
