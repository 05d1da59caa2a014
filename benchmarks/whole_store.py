"""The time and memory of the default demand system on large panels of counts.

    python benchmarks/whole_store.py [--products 30 100 300] [--stores 100] [--device cuda]

Each size runs in a fresh process, after a small fit that warms it up. The forecast is the first
analysis, so its time includes drawing the baseline's paths.
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import torch
from harness import machine, markdown_table

import torchdemand as td

ELASTICITY = -2.0


def shelves(products: int, stores: int, periods: int, days: int) -> pd.DataFrame:
    """Slow sellers whose levels wander, with chain-wide deals of a week."""
    rng, shape = np.random.default_rng(0), (stores, products, periods)
    weekly = rng.random((products, periods * days // 7 + 1)) < 0.2
    cut = np.log(0.75) * weekly[:, np.arange(periods) * days // 7]
    level = rng.normal(0, 0.7, (products, 1)) + rng.normal(0, 0.3, (stores, products, 1))
    level = level + rng.normal(0, 0.01 * days**0.5, (products, periods)).cumsum(1)
    store, item, period = np.indices(shape).reshape(3, -1)
    columns = {
        "date": pd.Timestamp("2020-01-06") + pd.to_timedelta(period * days, "D"),
        "store": store,
        "item": item,
        "category": item // 10,
        "price": np.broadcast_to(2 * np.exp(cut), shape).ravel(),
        "units": rng.poisson(np.exp(level + ELASTICITY * cut)).ravel(),
    }
    return pd.DataFrame(columns)


def measured(products: int, args: argparse.Namespace) -> dict[str, str]:
    warnings.simplefilter("ignore", td.DataWarning)
    for size in ((10, min(args.stores, 2), 60), (products, args.stores, args.periods)):
        frame = shelves(*size, 1 if args.daily else 7)
        start = time.perf_counter()
        panel = td.Panel.from_frame(frame, "date", "store", "item")
        tree = td.ProductTree.from_frame(frame, "item", ["category"])
        model = td.DemandSystem(panel, "units", "price", tree=tree, prior="tree")
        fit = td.fit(
            model.to(getattr(torch, args.dtype)), panel, device=args.device, progress=False
        )
        fitted = time.perf_counter()
        fit.forecast(4)
    own = td.analysis.elasticities(fit, rivals=0)
    return {
        "series": f"{panel.shape[0]:,}",
        "passes": str(fit.diagnostics.iterations),
        "fit, s": f"{fitted - start:.1f}",
        "forecast, s": f"{time.perf_counter() - fitted:.1f}",
        "peak GB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f}",
        "mean elasticity": f"{own['mean'].mean():.3f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--products", type=int, nargs="+", default=[30, 100, 300])
    parser.add_argument("--stores", type=int, default=100)
    parser.add_argument("--periods", type=int, default=104)
    parser.add_argument("--daily", action="store_true")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    args, rows = parser.parse_args(), []
    print(machine())
    for products in args.products:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows.append(pool.submit(measured, products, args).result())
    print(markdown_table(list(rows[0]), [list(row.values()) for row in rows]))


if __name__ == "__main__":
    main()
