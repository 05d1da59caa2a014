"""The default demand system at a chain's scale: 200 products and 156 weeks, in up to 100 stores.

    python benchmarks/chain.py [STORES ...]

Each size has a fresh process. A fit draws its baseline's paths once for all of its analyses, so
they have a row of their own. A peak counts all that the process holds, the fit included.
"""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from harness import log, machine, markdown_table, run_module

STORES, ITEMS, WEEKS = (10, 30, 100), 200, 156


def peak_gb() -> float:
    """The most resident memory since the last call on Linux, and elsewhere since the start."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if sys.platform == "darwin":
        return peak / 1e9
    Path("/proc/self/clear_refs").write_text("5")
    return peak * 1024 / 1e9


def measure(stores: int) -> dict[str, Any]:
    import torchdemand as td
    from torchdemand.analysis.draws import Draws

    warnings.simplefilter("ignore", td.DataWarning)
    steps = {}

    def timed(name: str, work: Callable[[], Any]) -> Any:
        wall, cpu = time.perf_counter(), time.process_time()
        result = work()
        steps[name] = time.perf_counter() - wall, time.process_time() - cpu, peak_gb()
        return result

    simulated = td.simulate.retailer("clean", stores=stores, items=ITEMS, weeks=WEEKS)
    frame, system, fit_of = simulated.frame, td.DemandSystem, td.fit  # imported before the clock
    costs = 0.6 * frame.groupby("item")["price"].median()

    def fitted() -> td.Fit:
        panel = td.Panel.from_frame(frame, time="week", group="store", item="item")
        tree = td.ProductTree.from_frame(frame, item="item", levels=["category"])
        model = system(panel, "units", "price", controls=["feature"], tree=tree)
        return fit_of(model, panel, seed=0, progress=False)

    fit = timed("The fit", fitted)
    timed("The baseline's paths", lambda: Draws.of(fit))
    timed("A forecast of 13 weeks", lambda: fit.forecast(13))
    timed("A price plan", lambda: td.analysis.optimize_prices(fit, costs))
    own = td.analysis.elasticities(fit).merge(simulated.truth).query("item == price_of")
    error = (own["mean"] - own["elasticity"]).abs().mean()
    slowest = fit.summary()["ess"].idxmin()
    verdict = f"{fit} The slowest is {slowest}. Own elasticities are off by {error:.3f}."
    return {"steps": steps, "verdict": verdict}


def main(sizes: list[int]) -> None:
    print(machine())
    rows = []
    for stores in sizes:
        found = run_module(Path(sys.executable), "chain", {"stores": stores})
        log(f"{stores} stores: {found['verdict']}")
        for name, (wall, cpu, peak) in found["steps"].items():
            rows.append([str(stores), name, f"{wall:.1f}", f"{cpu:.1f}", f"{peak:.1f}"])
    print(markdown_table(["Stores", "Step", "Seconds", "CPU seconds", "Peak GB"], rows, 2))


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        Path(sys.argv[2]).write_text(json.dumps(measure(**json.loads(sys.argv[1]))))
    else:
        main([int(each) for each in sys.argv[1:]] or list(STORES))
