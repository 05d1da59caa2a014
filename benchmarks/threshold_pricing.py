"""The threshold model's Gibbs sampler beside NumPyro's NUTS, and its growth to 960 series.

python benchmarks/threshold_pricing.py [numpyro] [scaling]
"""

import argparse
import math
import resource
import time
import warnings
from pathlib import Path

from harness import ROOT, machine, markdown_table, peer_environment
from same_posterior import HEADER, compare

import torchdemand as td


def fitted(brands: int, **options: int) -> tuple[td.Fit, float]:
    simulation = td.simulate.threshold_pricing(brands, 400)
    start = time.perf_counter()
    panel = td.Panel.from_frame(simulation.frame, time="week", item="brand")
    traits, paper = simulation.truth[["size", "dispersion"]], {"baseline": "fixed", "shrink": False}
    model = td.ThresholdPricing(panel, "units", "price", ["feature"], traits, **paper)
    return td.fit(model, panel, progress=False, **options), time.perf_counter() - start


def against_numpyro(python: Path) -> None:
    fit, seconds = fitted(96)
    model, batch = fit.model, fit.model.prepare(fit.panel)
    data = (
        batch.terms["price"]
        | batch.terms["season"]
        | {"target": batch.target, "observed": batch.observed}
    )
    data |= {
        "phase": fit.result.mean("season.peak") * 2 * math.pi / 52,
        "design": model.params["price"].prior.design,
        "noise_rate": model.params["noise"].prior.rate,
    }
    for name in ("intercept", "lag", "controls"):
        loc, scale = (
            moment.expand(model.params[name].shape) for moment in model.params[name].moments()
        )
        data |= {name: batch.terms[name]["features"], f"{name}_loc": loc, f"{name}_scale": scale}
    print(fit)
    effort = {"warmup": 200, "draws": 250, "options": {"max_tree_depth": 7}}
    rows = compare(python, "peers.numpyro_threshold", data, fit, seconds, **effort)
    print(markdown_table(HEADER, rows))


def scaling() -> None:
    rows = []
    for brands in (96, 320, 960):
        _, seconds = fitted(brands, warmup=50, draws=150)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        rows.append([str(brands), f"{seconds:.1f}", f"{1e3 * seconds / brands:.0f}", f"{peak:.1f}"])
    print(markdown_table(["series", "seconds for 200 sweeps", "ms per series", "peak GB"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["scaling", "numpyro"])
    parser.add_argument("--envs", type=Path, default=ROOT / ".peers")
    parser.add_argument("--peer-python")
    args = parser.parse_args()
    warnings.simplefilter("ignore", td.ConvergenceWarning)
    print(machine())
    fitted(3, warmup=5, draws=5)
    if "scaling" in args.parts:
        scaling()
    if "numpyro" in args.parts:
        against_numpyro(peer_environment("numpyro", args.envs, args.peer_python))


if __name__ == "__main__":
    main()
