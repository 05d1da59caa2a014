"""Smith and Griffin's Figures 2 to 6.

    python experiments/demand_figures.py [densities] [timing] [recovery] [store]

`store` uses the first store of Breakfast at the Frat in place of the paper's private data.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.stats
import store_tables
import torch
from common import DATA, PAPER_DEMAND
from demand_system import PRIORS, true_group_effects
from paper_pictures import save

import torchdemand as td
from torchdemand.inference.gibbs.demand.equations import Equations
from torchdemand.inference.gibbs.demand.solvers import Wide
from torchdemand.report.style import BLUE, GREY, figure

WEEKS = 50


def densities() -> None:
    """Figure 2: the marginal prior of a deviation, as a mean of normal densities."""
    rng, count, x = np.random.default_rng(0), 200_000, np.linspace(0.02, 7, 120)
    products = np.cumprod(rng.standard_cauchy((4, count)) ** 2, 0)
    variances = {"Laplace": rng.exponential(2, count), "Horseshoe": products[0]}
    variances |= {f"{levels} levels": products[:levels].sum(0) for levels in (2, 3, 4)}
    result, (axes,) = figure(width=6, height=3.2)
    for label, variance in variances.items():
        density = [scipy.stats.norm.pdf(each, scale=variance**0.5).mean() for each in x]
        axes.semilogy(x, density, label=label)
    axes.set(xlabel="Size of the deviation", ylabel="Prior density")
    axes.legend()
    save(result, "demand_densities")


def timing() -> None:
    """Figure 3: one draw of all elasticities. The plain sampler is timed on ten equations."""
    rows = []
    for products in (50, 100, 250, 500, 1000):
        frame = td.simulate.demand_system(products, WEEKS).frame
        panel = td.Panel.from_frame(frame, time="week", item="product")
        model = td.DemandSystem(panel, "units", "price", prior="horseshoe", **PAPER_DEMAND)
        equations = Equations(model, model.prepare(panel), "price")
        solver, ones = Wide(equations), torch.ones(1, products, dtype=torch.float64)
        local = torch.rand(1, products, products, dtype=torch.float64)
        gram = (solver.prices[0].T @ solver.prices[0]).numpy()
        for _ in range(2):  # the first warms up
            start = time.perf_counter()
            solver.set_local(local)
            solver.draw(solver.factor(ones, ones), equations.rotated.columns[None, ..., -1])
            middle = time.perf_counter()
            for each in local[0, :10].numpy():
                factor = scipy.linalg.cho_factor(gram + np.diag(each**-2), check_finite=False)
                scipy.linalg.cho_solve(factor, each, check_finite=False)
            plain = (time.perf_counter() - middle) * products / 10
        rows.append({"products": products, "fast": middle - start, "plain": plain})
    print(pd.DataFrame(rows).eval("ratio = plain / fast").round(4))


def recovery() -> None:
    """Figure 4: group effects against their true values."""
    simulation, prior = td.simulate.demand_system(100, WEEKS, design="dense"), PRIORS[-1]
    panel = td.Panel.from_frame(simulation.frame, time="week", item="product")
    tree = td.ProductTree.from_frame(simulation.frame, "product", ["category", "subcategory"])
    own = td.priors.Normal(0, 5)
    model = td.DemandSystem(panel, "units", "price", [], tree, prior, own_prior=own, **PAPER_DEMAND)
    fit = td.fit(model, panel, progress=False, chains=1, warmup=150, draws=400)
    effects = true_group_effects(fit, simulation.frame, simulation.truth)
    result, axes = figure(2, width=4.5, height=3.4, columns=2)
    for each, (level, rows) in zip(axes, effects.groupby("level"), strict=True):
        each.vlines(rows["true"], rows["lower"], rows["upper"], color=BLUE, alpha=0.5)
        each.plot(rows["true"], rows["mean"], ".", color=BLUE)
        each.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        each.set(title=level.title(), xlabel="True effect", ylabel="Mean and 95% interval")
        print(f"{level}: {rows['true'].between(rows['lower'], rows['upper']).mean():.0%} covered")
    save(result, "demand_recovery")


def store(data: Path) -> None:
    """Table 3, and Figures 5 and 6: elasticities under each prior, and the tree's effects."""
    table = store_tables.load("frat", data).with_stores(slice(1))
    frame = table.frame[table.frame["units"] > 0]
    print(frame.groupby(table.levels)["item"].nunique())
    frame = frame.assign(quarter=frame["week"].dt.quarter)
    panel = td.Panel.from_frame(frame, time="week", item="item")
    tree = td.ProductTree.from_frame(frame, "item", table.levels)
    given = {"categorical": ["quarter"], "own_prior": td.priors.Normal(-3, 1)} | PAPER_DEMAND
    result, axes = figure(4, width=4.5, height=3, columns=2)
    for prior in PRIORS:
        model = td.DemandSystem(panel, "units", "price", table.controls[:2], tree, prior, **given)
        fit = td.fit(model, panel, progress=False, chains=1, warmup=150, draws=500)
        found = td.analysis.elasticities(fit)
        is_own = found["item"] == found["price_of"]
        own, cross = found["mean"][is_own], found["mean"][~is_own]
        print(f"{prior}: own {own.mean():.2f}, cross from {cross.min():.2f} to {cross.max():.2f}")
        axes[0].hist(own, np.linspace(-4, 1, 16), histtype="step", label=prior.replace("_", " "))
        axes[1].hist(cross, np.linspace(-1.5, 1.5, 61), histtype="step", log=True)
        if prior == "hierarchical_ridge":
            effects = td.analysis.group_effects(fit).query("kind == 'cross'")
    for each, (level, rows) in zip(axes[2:], effects.groupby("level"), strict=True):
        names = pd.Index(rows["group"].unique())
        within = rows["group"] == rows["price_of"]
        for part, colour in ((rows[~within], GREY), (rows[within], BLUE)):
            each.plot(part["mean"], names.get_indexer(part["group"]), "o", color=colour, alpha=0.6)
        each.set_yticks(range(len(names)), [x.rpartition(" > ")[2].title() for x in names])
        each.set(xlabel="Effect (blue: own group)")
        print(f"{level}\n{rows.groupby(within)['mean'].describe().round(3)}")
    axes[0].set(xlabel="Own elasticity", ylabel="Products")
    axes[1].set(xlabel="Cross elasticity", ylabel="Pairs")
    result.legend(loc="outside upper center", ncols=5, fontsize="small")
    save(result, "demand_store")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["densities", "timing", "recovery", "store"])
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    warnings.simplefilter("ignore", td.ConvergenceWarning)
    warnings.simplefilter("ignore", td.DataWarning)
    studies = {
        "densities": densities,
        "timing": timing,
        "recovery": recovery,
        "store": lambda: store(args.data),
    }
    for study in args.studies:
        studies[study]()


if __name__ == "__main__":
    main()
