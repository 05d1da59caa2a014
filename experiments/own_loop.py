"""How often the intervals from a training loop of one's own hold a simulated truth.

    python experiments/own_loop.py [--tools laplace uncorrected fit] [--seeds 2000 5]

The loop is plain Adam on `model.loss`. "laplace" is then `Fit.from_model(model, laplace=True)`,
"uncorrected" adds `correct=False`, and "fit" is `td.fit` with no loop. The width is the median
ratio to that of "fit", on the seeds that have both. Each fit is added to the results file as it
ends, and is not run again. Seeds below 100 are for tuning, and those from 2000 for reporting.
"""

import sys
import time
import warnings

import pandas as pd
import torch
from common import harness, own_rows
from league import KEYS, League, effort, health

import torchdemand as td

TOOLS = ["laplace", "uncorrected", "fit"]
BUSINESSES = ["clean", "drift", "growth", "holiday", "tiny", "weak"]
RETAILERS = ["clean", "seasonal", "inflation", "shocks"]
WORLDS = [f"roi.{x}" for x in BUSINESSES] + [f"elasticity.{x}" for x in RETAILERS]
LEAGUE = League("own_loop", TOOLS, WORLDS, "subject", only_in={})
STEPS, RATE = 300, 0.05


def problem(world: str, seed: int) -> tuple[td.Model, pd.Series]:
    """An untrained default model, and the truth."""
    answer, name = world.split(".")
    if answer == "roi":
        simulation = td.simulate.business(name, seed=seed)
        panel = td.Panel.from_frame(simulation.frame, time="week")
        truth = simulation.truth["roi"]
        return td.MarketingMix(
            panel, "sales", list(truth.index), baseline="moving", pool_roi=True
        ), truth
    simulation = td.simulate.retailer(name, stores=3, items=8, weeks=78, seed=seed)
    panel = td.Panel.from_frame(simulation.frame, time="week", group="store", item="item")
    tree = td.ProductTree.from_frame(simulation.frame, item="item", levels=["category"])
    model = td.DemandSystem(panel, "units", "price", ["feature"], tree)
    return model, own_rows(simulation.truth)["elasticity"]


def trained(model: td.Model) -> td.Model:
    batch, optimizer = model.prepare(model.panel), torch.optim.Adam(model.parameters(), RATE)
    for _ in range(STEPS):
        optimizer.zero_grad()
        model.loss(batch).backward()
        optimizer.step()
    return model


def run(tool: str, world: str, seed: int) -> pd.DataFrame:
    """One fit's rows of the results file. Its CPU seconds leave out the loop."""
    warnings.simplefilter("ignore", td.DataWarning)
    warnings.simplefilter("ignore", td.ConvergenceWarning)  # the results file records it
    model, truth = problem(world, seed)
    model = model if tool == "fit" else trained(model)
    start = time.process_time()
    if tool == "fit":
        fit = td.fit(model, model.panel, seed=seed, progress=False)
    else:
        fit = td.Fit.from_model(model, laplace=True, seed=seed, correct=tool == "laplace")
    found = health(fit, time.process_time() - start)
    is_roi = world.startswith("roi")
    rows = td.analysis.roi(fit) if is_roi else own_rows(td.analysis.elasticities(fit))
    return rows.assign(truth=truth, subject=rows.index, **found)


def table(rows: pd.DataFrame) -> str:
    rows = rows.assign(
        answer=rows["world"].str.split(".").str[0],
        held=rows["truth"].between(rows["lower"], rows["upper"]),
        width=rows["upper"] - rows["lower"],
    )
    same = ["world", "seed", "subject"]
    usual = rows.loc[rows["tool"] == "fit", [*same, "width"]]
    rows = rows.merge(usual, "left", same, suffixes=("", "_of_fit"))
    lines = []
    for (answer, tool), own in rows.groupby(["answer", "tool"]):
        ratio = (own["width"] / own["width_of_fit"]).dropna()
        width = f"{ratio.median():.2f} (least {ratio.min():.2f})" if len(ratio) else ""
        fits = own.drop_duplicates(KEYS)
        lines.append(
            [answer, tool, str(len(own)), f"{own['held'].mean():.0%}", width, *effort(fits)]
        )
    columns = ["answer", "tool", "intervals", "90% coverage", "width", "converged", "CPU seconds"]
    return harness.markdown_table(columns, lines)


if __name__ == "__main__":
    parser = LEAGUE.parser(__doc__, TOOLS)
    parser.set_defaults(seeds=[2000, 5])
    sys.exit(LEAGUE.play(parser.parse_args(), run, table))
