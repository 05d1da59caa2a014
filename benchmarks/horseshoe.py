"""The hierarchical horseshoe's least ESS per CPU second, over all that a fit keeps.

    python benchmarks/horseshoe.py [--draws 1500]

It uses public names alone, so it can time another checkout through PYTHONPATH. Chains that have not
mixed give an ESS of a few whatever their length, which flatters a slow sampler in a short run.
"""

import argparse
import time
import warnings

import torch
from harness import markdown_table

import torchdemand as td

CASES = [("sparse", 50, 50), ("dense", 50, 50), ("dense", 30, 100), ("retail", 30, 104)]


def fitted(design: str, products: int, weeks: int, warmup: int, draws: int) -> td.Fit:
    frame = td.simulate.demand_system(products, weeks, design=design, seed=1).frame
    panel = td.Panel.from_frame(frame, time="week", item="product")
    tree = td.ProductTree.from_frame(frame, "product", ["category", "subcategory"])
    paper = {"baseline": "fixed", "regular_price": None, "own_prior": td.priors.Normal(0, 5)}
    model = td.DemandSystem(panel, "units", "price", [], tree, "hierarchical_horseshoe", **paper)
    return td.fit(model, panel, progress=False, warmup=warmup, draws=draws)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1500)
    draws, rows = parser.parse_args().draws, []
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    fitted("dense", 10, 20, 2, 4)
    for case in CASES:
        start = time.process_time()
        ess = fitted(*case, 150, draws).summary()["ess"]
        seconds = time.process_time() - start
        figures = [ess.min(), *(ess.filter(like=f"cross.{x}").min() for x in ("scale", "mean"))]
        rows.append(["{}, {} x {}".format(*case), f"{seconds:.0f}", ess.idxmin()])
        rows[-1] += [f"{figure / seconds:.3g}" for figure in figures]
    print(markdown_table(["truth", "seconds", "slowest", "least", "scales", "group means"], rows))


if __name__ == "__main__":
    main()
