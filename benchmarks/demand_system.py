"""The demand system's Gibbs sweep beside a plain NumPy sampler, and convergence at 1,000 products.

    python benchmarks/demand_system.py [sweeps] [large] [moving]

Smith and Griffin's C++ cannot be part of the project, so its times, from the same kind of machine
on another day, are quoted. The NumPy sampler draws the elasticities alone, by a Cholesky factor per
equation, so it is a lower bound on a plain sweep.
"""

import argparse
import resource
import time
import warnings

import numpy as np
import scipy.linalg
from harness import machine, markdown_table
from threadpoolctl import threadpool_limits

import torchdemand as td

AUTHORS_MS = {(50, 100): {"ridge": 17, "horseshoe": 18}, (80, 250): {"ridge": 90, "horseshoe": 194}}
PRIORS = {
    "ridge": 400,
    "hierarchical_ridge": 400,
    "horseshoe": 60,
    "hierarchical_horseshoe": 60,
}  # timed sweeps
CHAINS = 4
PAPER = {"baseline": "fixed", "regular_price": None}


def build(weeks: int, products: int, prior: str, categories: int = 10) -> tuple[td.Model, td.Panel]:
    frame = td.simulate.demand_system(products, weeks, categories=categories).frame
    panel = td.Panel.from_frame(frame, time="week", item="product")
    tree = td.ProductTree.from_frame(frame, "product", ["category", "subcategory"])
    return td.DemandSystem(panel, "units", "price", ["feature"], tree, prior, **PAPER), panel


def numpy_ms(panel: td.Panel) -> float:
    x, y = (np.log(panel.array(name)).T for name in ("price", "units"))
    rng, gram, moments, times = np.random.default_rng(0), x.T @ x, y.T @ x, []
    variances = rng.exponential(0.01, moments.shape)
    # One BLAS thread is its faster setting for matrices this small.
    with threadpool_limits(1):
        for _ in range(6):
            start = time.perf_counter()
            for moment, variance in zip(moments, variances, strict=True):
                factor = scipy.linalg.cholesky(
                    gram / 0.05 + np.diag(1 / variance), lower=True, check_finite=False
                )
                white = scipy.linalg.solve_triangular(
                    factor, moment / 0.05, lower=True, check_finite=False
                )
                scipy.linalg.solve_triangular(
                    factor,
                    white + rng.standard_normal(len(white)),
                    lower=True,
                    trans=1,
                    check_finite=False,
                )
            times.append(time.perf_counter() - start)
    return 1e3 * float(np.median(times[1:]))


def sweeps() -> None:
    """Each time is a whole fit's, with set-up, recording and diagnostics, over its chain-sweeps."""
    rows = []
    td.fit(*build(20, 10, "hierarchical_horseshoe", 2), progress=False, warmup=5, draws=5)
    for (weeks, products), authors in AUTHORS_MS.items():
        for prior, count in PRIORS.items():
            model, panel = build(weeks, products, prior)
            count *= 1 if products > 100 or "ridge" in prior else 5
            start = time.perf_counter()
            fit = td.fit(
                model,
                panel,
                progress=False,
                chains=CHAINS,
                warmup=count // 3,
                draws=count - count // 3,
            )
            seconds = time.perf_counter() - start
            ours = 1e3 * seconds / (CHAINS * count)
            plain = numpy_ms(panel)
            theirs = authors[prior.rpartition("_")[2]]
            ess = fit.summary()["ess"].filter(like="price.cross.scale").min()
            figures = [ours, plain, plain / ours, theirs, theirs / ours, ess / seconds]
            rows.append([f"{weeks} x {products}", prior, *(f"{figure:.3g}" for figure in figures)])
    header = [
        "weeks x products",
        "prior",
        "ms",
        "NumPy ms",
        "ratio",
        "C++ ms",
        "ratio",
        "global scales' ESS/s",
    ]
    print(markdown_table(header, rows, labels=2))


def large() -> None:
    start = time.perf_counter()
    fit = td.fit(*build(100, 1000, "hierarchical_ridge", 20), progress=False)
    seconds = time.perf_counter() - start
    td.analysis.elasticities(fit)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"100 weeks x 1,000 products: {seconds:.0f} s, peak {peak:.1f} GB. {fit}")


def moving() -> None:
    """Whole fits, to convergence, of the default model and the paper's on a simulated retailer."""

    def seconds(stores: int, items: int, weeks: int, **arguments: str | None) -> float:
        frame = td.simulate.retailer("seasonal", stores=stores, items=items, weeks=weeks).frame
        panel = td.Panel.from_frame(frame, time="week", group="store", item="item")
        tree = td.ProductTree.from_frame(frame, "item", ["category"])
        start = time.perf_counter()
        model = td.DemandSystem(panel, "units", "price", ["feature"], tree, **arguments)
        td.fit(model, panel, progress=False)
        return time.perf_counter() - start

    seconds(2, 4, 52)
    rows = []
    for shape in [(8, 8, 156), (80, 8, 156), (320, 8, 156), (8, 8, 624), (40, 48, 156)]:
        fixed, ours = seconds(*shape, **PAPER), seconds(*shape)
        rows.append([*map(str, shape), *(f"{each:.1f}" for each in (fixed, ours, ours / fixed))])
    print(markdown_table(["stores", "items", "weeks", "fixed, s", "moving, s", "ratio"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["large", "sweeps", "moving"])
    warnings.simplefilter("ignore", td.ConvergenceWarning)
    print(machine())
    for part in parser.parse_args().parts:
        {"sweeps": sweeps, "large": large, "moving": moving}[part]()


if __name__ == "__main__":
    main()
