"""What the samplers' hot steps cost on a GPU. Without one, what they would ask of it.

    python benchmarks/gpu.py                    # every table
    python benchmarks/gpu.py --tables steps --cases mix system

`steps`: a leapfrog step or a Gibbs sweep, plain, replayed and compiled. A call is an operator that
is not a view. A wait is a read from the device, or an array sent to it. A compiled step's kernels
are Inductor's fused kernels and its calls to libraries, by its rules for a GPU.
`precision`: whole fits in float32 and float64, on the GPU or else on the CPU.
`minibatch`: the loss and its gradient for a share of 1,280 series, on the same device.
"""

import argparse
import copy
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
import torch._inductor.config
from harness import ROOT, log, markdown_table

# For the simulated accelerator, and so that this checkout is measured.
sys.path.insert(0, str(ROOT))

import torchdemand as td
from tests.accelerator import Usage, simulated
from torchdemand.core.replay import step as replay
from torchdemand.core.runtime import first_order, unvalidated
from torchdemand.inference.best_target import best_target
from torchdemand.inference.gibbs.kernel import Gibbs
from torchdemand.inference.hmc.leapfrog import State, leapfrog
from torchdemand.inference.hmc.metric import Metric
from torchdemand.inference.mcmc.diagnostics import rhat_and_ess

CHAINS, REPEATS = 4, 10
Row = dict[str, str]


def mix(series: int = 4, **options: Any) -> td.MarketingMix:
    panel = td.Panel.from_frame(td.simulate.marketing_mix(series).frame, "week", "region")
    media = ["tv", "search", "social"]
    return td.MarketingMix(panel, target="sales", media=media, controls=["price"], **options)


def system(series: int = 40, **options: Any) -> td.DemandSystem:
    frame = td.simulate.demand_system(20, 104, series // 20).frame
    panel = td.Panel.from_frame(frame, "week", "store", "product")
    tree = td.ProductTree.from_frame(frame, "product", ["category", "subcategory"])
    return td.DemandSystem(panel, "units", "price", controls=["feature"], tree=tree, **options)


def threshold(series: int = 12, **options: Any) -> td.ThresholdPricing:
    panel = td.Panel.from_frame(td.simulate.threshold_pricing(series).frame, "week", item="brand")
    return td.ThresholdPricing(panel, "units", "price", controls=["feature"], **options)


CASES: dict[str, Callable[..., Any]] = {
    "mix": mix,
    "paper-mix": partial(mix, baseline="fixed", pool_roi=False, lags=8),
    "system": system,
    "paper-system": partial(system, baseline="fixed", regular_price=None),
    "threshold": threshold,
    "paper-threshold": partial(threshold, baseline="fixed", shrink=False),
}


def hot_step(model: Any) -> tuple[Callable[[], Any], Any]:
    """A function that takes one step of the sampler, and that step's `Replayer`."""
    if model.default_method == "gibbs":
        kernel = Gibbs(model, CHAINS)
        kernel.start(model.panel, 0)
        return kernel.advance, kernel.replayed.replayer
    target = best_target(model, model.panel)
    x = target.start().expand(CHAINS, -1)
    state, metric = State.at(target, x), Metric(x.new_ones(target.dimension).diag(), x.new_ones(0))
    momentum, size = torch.randn_like(x), x.new_full((CHAINS, 1), 1e-4)
    return partial(leapfrog, target, metric, state, momentum, size, 1), target.replayer


def seconds(run: Callable[[], Any], repeats: int = REPEATS) -> float:
    """The mean time of a call, with the GPU's queue emptied before and after."""
    finish = torch.cuda.synchronize if torch.cuda.is_available() else lambda: None
    finish()
    start = time.perf_counter()
    for _ in range(repeats):
        run()
    finish()
    return (time.perf_counter() - start) / repeats


def used(run: Callable[[], Any]) -> tuple[int, int]:
    """The calls and the waits, as the mean of two steps."""
    with Usage() as usage:
        run(), run()
    return usage.calls.total() // 2, (usage.reads.total() + usage.uploads.total()) // 2


def kernels(graph: Any, inputs: list[torch.Tensor]) -> int:
    """Inductor plans the graph as for a GPU, on CPU tensors, and stops before it writes code."""
    module, counts = copy.deepcopy(graph.module).cpu(), []
    for node in module.graph.nodes:
        if "device" in node.kwargs:
            node.update_kwarg("device", torch.device("cpu"))
    module.recompile()

    def count(nodes: list[Any]) -> None:
        kinds = [type(getattr(node, "node", None)).__name__ for node in nodes]
        counts.append(sum(kind not in ("MultiOutput", "ConcatKernel") for kind in kinds))
        raise StopIteration

    rules = {"cpu_backend": "triton", "force_pointwise_cat": True, "fx_graph_cache": False}
    with torch._inductor.config.patch(rules | {"_post_fusion_custom_pass": count}):
        compiled = torch.compile(module.forward, fullgraph=True, dynamic=False)
        try:
            compiled(*(each.cpu().contiguous() for each in inputs))
        except Exception:
            if not counts:
                raise
    return counts[0]


def saved_by_compiling(graph: Any, run: Callable[[], Any]) -> int:
    """A graph's calls less its kernels. The step's calls outside the graph stay as they are."""
    whole, inputs = graph.run, []
    graph.run = lambda *given: inputs.append(given) or whole(*given)
    run(), run()
    graph.run = whole
    return used(partial(whole, *inputs[0]))[0] - kernels(graph, inputs[0])


def steps(case: str, device: torch.device, timed: bool) -> Row:
    run, replayer = hot_step(CASES[case]().to(device))
    run(), run()
    plain, times = used(run), {"plain ms": seconds(run)} if timed else {}
    for step in replayer.steps.values():  # a sweep may alternate between two
        step.calls = replay.RECORD_AFTER
    for _ in range(4):
        run()
    hot = [step for step in replayer.steps.values() if step.calls > replay.RECORD_AFTER]
    if obstacles := [step.obstacle for step in hot if step.obstacle]:
        raise SystemExit(f"The step of {case} is not replayed: {obstacles[0]}.")
    replayed = used(run)

    saved = np.mean([saved_by_compiling(step.graph, run) for step in hot])
    row = {
        "plain calls": plain[0],
        "replayed calls": replayed[0],
        "compiled kernels": round(replayed[0] - saved),
        "plain waits": plain[1],
        "replayed waits": replayed[1],
    }
    if timed:
        times["replayed ms"] = seconds(run, 10 * REPEATS)
        for step in hot:
            step.calls = replay.COMPILE_AFTER - 1
        row["compiling s"] = round(2 * seconds(run, 2))
        times["compiled ms"] = seconds(run, 10 * REPEATS)
        on_cpu = hot_step(CASES[case]())[0]
        on_cpu(), on_cpu()
        times["CPU ms"] = seconds(on_cpu)
    return {k: f"{x:,}" for k, x in row.items()} | {k: f"{1e3 * x:.2f}" for k, x in times.items()}


def precision(case: str, device: torch.device) -> Row:
    """The gaps between the two posterior means, in Monte Carlo standard errors."""
    means, variances, row = [], [], {}
    for seed, dtype in enumerate([torch.float32, torch.float64]):
        model, start = CASES[case]().to(device, dtype), time.perf_counter()
        fit = td.fit(model, model.panel, seed=seed, draws=500, chains=CHAINS, progress=False)
        row[f"{str(dtype)[6:]} s"] = f"{time.perf_counter() - start:.0f}"
        free = [k for k, p in model.params.items() if not (p.fixed or p.auxiliary or p.period)]
        pieces = [fit.result.draws[name].double().cpu().numpy() for name in free]
        draws = np.concatenate([x.reshape(*x.shape[:2], -1) for x in pieces], -1)
        means.append(draws.mean((0, 1)))
        with np.errstate(all="ignore"):  # masked entries never move
            variances.append(draws.var((0, 1)) / rhat_and_ess(draws)[1])
    moving = sum(variances) > 0
    gaps = (means[0] - means[1])[moving] / np.sqrt(sum(variances)[moving])
    return row | {
        "quantities": f"{len(gaps):,}",
        "root mean square gap": f"{np.sqrt(np.mean(gaps**2)):.2f}",
        "largest gap": f"{np.abs(gaps).max():.1f}",
    }


def minibatch(case: str, device: torch.device) -> Row:
    model, row = CASES[case](1280).to(device), {}
    dataset = td.SeriesDataset(model)
    row["elements"] = str(len(dataset))
    for parts in (1, 4, 20):
        batch = dataset[range(0, len(dataset), parts)].to(device)

        def run(batch: Any = batch) -> None:
            model.loss(batch).backward()

        run()
        row[f"1/{parts}, ms"] = f"{1e3 * min(seconds(run, 1) for _ in range(5)):.1f}"
    return row


def table(measure: Callable[[str], Row], cases: list[str]) -> None:
    rows = {}
    for case in cases:
        log(case)
        torch.manual_seed(0)
        rows[case] = measure(case)
    header = ["model", *rows[cases[0]]]
    print(markdown_table(header, [[case, *row.values()] for case, row in rows.items()]), end="\n\n")


def main() -> None:
    tables = ["steps", "precision", "minibatch"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    args, gpu = parser.parse_args(), torch.cuda.is_available()
    device = torch.device("cuda" if gpu else "cpu")
    warnings.simplefilter("ignore", td.ConvergenceWarning)
    print(torch.cuda.get_device_name() if gpu else "No GPU: steps are counted, but not timed.")
    if "steps" in args.tables:
        accelerator = nullcontext(device) if gpu else simulated()
        with accelerator as where, torch.no_grad(), first_order(), unvalidated():
            table(partial(steps, device=where, timed=gpu), args.cases)
    for measure in (precision, minibatch):
        if measure.__name__ in args.tables:
            table(partial(measure, device=device), args.cases)


if __name__ == "__main__":
    main()
