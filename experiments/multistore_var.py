"""The five designs and four estimators of Wilms, Barbaglia and Croux.

    python experiments/multistore_var.py [--runs 10]

"LS clustered" averages each least-squares effect within Ward clusters of stores, whose number is
where the within-cluster sum of squares bends most (the Tracew index).
"""

import argparse
import itertools

import numpy as np
import scipy.cluster.hierarchy
from common import in_parallel, with_errors

import torchdemand as td

SINGLE = {"fusion": 0, "precision_fusion": 0}
ESTIMATORS = {
    "LS": SINGLE | {"sparsity": 0, "precision_sparsity": 0},
    "single-store": SINGLE,
    "multi-store": {},
}


def clustered(values: np.ndarray) -> np.ndarray:
    cuts = scipy.cluster.hierarchy.cut_tree(
        scipy.cluster.hierarchy.ward(values[:, None]), range(1, 8)
    ).T
    options = np.array([(np.bincount(cut, values) / np.bincount(cut))[cut] for cut in cuts])
    return options[1 + np.diff(((options - values) ** 2).sum(1), 2).argmax()]


def run(design: int, seed: int) -> list[dict[str, object]]:
    simulation = td.simulate.multistore_var(design, seed=seed)
    panel = td.Panel.from_frame(simulation.frame, time="week", group="store")
    series = list(simulation.frame.columns[2:])
    fits = {
        name: td.fit(td.MultiStoreVAR(panel, series, **given), panel, progress=False)
        for name, given in ESTIMATORS.items()
    }
    estimates = {name: td.analysis.effects(fit)["mean"].to_numpy() for name, fit in fits.items()}
    estimates["LS clustered"] = np.apply_along_axis(
        clustered, 0, estimates["LS"].reshape(15, -1)
    ).ravel()
    errors = {
        name: np.abs(values - simulation.truth["effect"]).mean()
        for name, values in estimates.items()
    }
    errors["multi-store over LS"] = errors["multi-store"] / errors["LS"]
    return [{"design": design, "estimator": name, "error": error} for name, error in errors.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    table = in_parallel(run, itertools.product(range(1, 6), range(args.runs)), args.workers)
    print(
        f"Mean absolute error over {args.runs} "
        f"runs\n{with_errors(table, 'design', 'estimator', 'error', 4).to_string()}"
    )


if __name__ == "__main__":
    main()
