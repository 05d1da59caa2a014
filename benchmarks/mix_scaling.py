"""The marketing-mix sampler beside NumPyro's NUTS on one posterior, and its growth with the data.

python benchmarks/mix_scaling.py [robyn] [retailer] [geo20] [regions] [days]
"""

import argparse
import resource
import time
import timeit
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from harness import ROOT, machine, markdown_table, peer_environment
from mmm.cases import CASES, Case
from public_data import data_file, data_folder
from same_posterior import HEADER, compare

import torchdemand as td
from torchdemand.inference.best_target import best_target

PAPER = {"baseline": "fixed", "pool_roi": False, "lags": 8}


def fitted(
    frame: pd.DataFrame, case: Case, arguments: dict[str, Any] | None = None, **options: Any
) -> tuple[td.Fit, float]:
    start = time.perf_counter()
    panel = td.Panel.from_frame(frame, time=case.time, group=case.group)
    model = td.MarketingMix(panel, case.target, case.media, case.controls, **(arguments or {}))
    return td.fit(model, panel, progress=False, **options), time.perf_counter() - start


def against_numpyro(python: Path, name: str, folder: Path) -> list[list[str]]:
    case = CASES[name]
    fit, seconds = fitted(case.split(folder)[0], case, PAPER, min_ess=1000)
    batch = fit.model.prepare_uncached(fit.panel)
    data = batch.terms["media"] | {"target": batch.target, "observed": batch.observed}
    data |= {
        f"{term}:features": each["features"]
        for term, each in batch.terms.items()
        if "features" in each
    }
    for site, param in fit.model.params.items():
        data |= {f"{site}:{key}": value for key, value in param.prior.named_buffers(recurse=False)}
        data[f"{site}:shape"] = param.start
    warmup = 300 if case.group else 1000
    draws = {"warmup": warmup, "draws": 2 * warmup}
    return [
        [name, *row] for row in compare(python, "peers.numpyro_mix", data, fit, seconds, **draws)
    ]


def regions(folder: Path) -> None:
    frame = td.read_table(data_file(folder, "deepcausalmmm/mmm_data.csv.gz"))
    media, controls = (tuple(frame.filter(regex=f"^{kind}")) for kind in ("impressions", "control"))
    case = Case("", "weekid", "target_visits", media, controls, "dmacode")
    rows = []
    # Two channels have several modes under the default, which hours of draws might not join.
    for name, arguments, cap in (("paper", PAPER, 10_000), ("default", None, 400)):
        fit, seconds = fitted(frame, case, arguments, max_draws=cap)
        state, peak = fit.diagnostics, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        cells = {
            "model": name,
            "seconds": f"{seconds:.0f}",
            "chains x draws": f"{len(fit.result.stats['steps'])} x {state.iterations}",
            "least ESS": f"{state.min_ess:.0f}",
            "median ESS": f"{fit.summary()['ess'].median():.0f}",
            "max R-hat": f"{state.max_rhat:.3f}",
            "divergences": state.divergences,
            "converged": state.converged,
            "peak GB so far": f"{peak:.1f}",
        }
        rows.append([str(cell) for cell in cells.values()])
    print(markdown_table(list(cells), rows))


def days() -> None:
    """The drifting business, with each of its periods taken as a day."""
    case, rows = Case("", "day", "sales", ("tv", "search", "social", "print"), ()), []
    for years in (1, 2, 5):
        frame = td.simulate.business("drift", weeks=365 * years).frame
        frame["day"] = pd.date_range("2020-01-01", periods=len(frame))
        fit, seconds = fitted(frame, case)
        rows.append([str(len(frame)), f"{seconds:.1f}", f"{fit.diagnostics.min_ess:.0f}"])
        target = best_target(fit.model, fit.panel)
        points = target.start().expand(200, -1)
        target.value_and_grad(points)
        each = min(timeit.repeat(partial(target.value_and_grad, points), number=1)) / len(points)
        rows[-1] += [f"{1e6 * each:.0f}", f"{1e9 * each / len(frame):.0f}"]
    print(markdown_table(["days", "seconds", "least ESS", "µs a gradient", "ns a day"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*CASES, "regions", "days"])
    parser.add_argument("--data", type=Path, default=data_folder())
    parser.add_argument("--envs", type=Path, default=ROOT / ".peers")
    parser.add_argument("--peer-python")
    args = parser.parse_args()
    for name in CASES.keys() & {"robyn", *args.parts}:
        data_file(args.data, CASES[name].file)
    warnings.simplefilter("ignore", td.DataWarning)
    print(machine())
    for arguments in (None, PAPER):
        fitted(CASES["robyn"].split(args.data)[0], CASES["robyn"], arguments)
    for name in (name for name in args.parts if name in CASES):
        rows = against_numpyro(
            peer_environment("numpyro", args.envs, args.peer_python), name, args.data
        )
        print(markdown_table(["case", *HEADER], rows, labels=2), flush=True)
    if "regions" in args.parts:
        regions(args.data)
    if "days" in args.parts:
        days()


if __name__ == "__main__":
    main()
