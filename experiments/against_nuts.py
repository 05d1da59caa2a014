"""Each compiled sampler path beside Pyro's NUTS on the model's plain density, on a small problem.

    python experiments/against_nuts.py [student_t] [counts] [curve and lift test] [horseshoe]

It prints how far apart the posterior means are, in Monte Carlo standard errors. The problems are
small and their priors tight, since NUTS has none of our changes of variables.
"""

import argparse
import warnings
from typing import Any

import arviz
import numpy as np
import pandas as pd
import pyro
import torch
from common import PAPER_DEMAND
from pyro.distributions import Delta, Normal
from pyro.infer import MCMC, NUTS
from pyro.infer.reparam.reparam import Reparam

import torchdemand as td

P = td.priors
WEEKS = 12


class Root(td.modules.Saturation):
    def __init__(self) -> None:
        super().__init__()
        self.power = td.Param(prior=P.Beta(4, 4))

    def curve(self, x: torch.Tensor) -> torch.Tensor:
        return (1 + x) ** self.power() - 1


def mix(likelihood: str = "gaussian", *, tested: bool = False) -> tuple[td.Model, td.Panel]:
    frame = td.simulate.marketing_mix(regions=2, weeks=WEEKS).frame
    frame["sales"] = (30 * frame["sales"] / frame["sales"].mean()).round()
    frame.loc[5, "sales"] *= 2
    panel = td.Panel.from_frame(frame, time="week", group="region")
    parts = ("own.level", "own.passing", "shared.level", "shared.passing", "shared.shock")
    priors = {f"baseline.{part}": P.LogNormal(-2.5, 0.3) for part in parts}
    given = {"lags": 2, "seasonality": 0, "pooling": "full", "likelihood": likelihood}
    if likelihood != "negative_binomial":
        priors["noise"] = P.LogNormal(-2.3, 0.3, relative=True)
    if tested:
        weeks = {"start": frame["week"][2], "end": frame["week"][9]}
        test = pd.DataFrame([weeks | {"channel": "tv", "lift": 60, "standard_error": 15}])
        given |= {"saturation": Root(), "lift_tests": test}
    return td.MarketingMix(panel, "sales", ["tv"], priors=priors, **given), panel


def horseshoe() -> tuple[td.Model, td.Panel]:
    frame = td.simulate.demand_system(4, 20, categories=1).frame
    panel = td.Panel.from_frame(frame, time="week", item="product")
    tree = td.ProductTree.from_frame(frame, "product", ["category", "subcategory"])
    prior = P.HierarchicalHorseshoe(tree, P.LogNormal(-0.5, 0.3))
    given = {"prior": prior, "own_prior": P.Normal(-2, 1)} | PAPER_DEMAND
    return td.DemandSystem(panel, "units", "price", **given), panel


CASES = {
    "student_t": lambda: mix("student_t"),
    "counts": lambda: mix("negative_binomial"),
    "curve and lift test": lambda: mix(tested=True),
    "horseshoe": horseshoe,
}


class Standardised(Reparam):
    """A normal site as loc + scale z, which spares NUTS the funnel of a learned scale."""

    def apply(self, message: Any) -> Any:
        law, normal = message["fn"], message["fn"].base_dist
        unit = Normal(normal.loc.new_zeros(law.event_shape), 1).to_event()
        value = normal.loc + normal.scale * pyro.sample(f"{message['name']} z", unit)
        point = Delta(value, event_dim=law.event_dim).mask(False)
        return {"fn": point, "value": value, "is_observed": True}


def standardised_nuts(model: td.Model, panel: td.Panel, draws: int) -> dict[str, torch.Tensor]:
    learned = {name: Standardised() for name, p in model.params.items() if p.has_learned_prior}
    program = pyro.poutine.reparam(model.pyro_model, learned)
    options = {"jit_compile": True, "ignore_jit_warnings": True, "max_plate_nesting": 0}
    kernel = NUTS(program, max_tree_depth=6, target_accept_prob=0.9, **options)
    pyro.set_rng_seed(0)
    (run := MCMC(kernel, draws, 300, disable_progbar=True)).run(panel)
    samples, traces = run.get_samples(), []
    for index in range(draws):
        given = pyro.condition(program, {name: x[index] for name, x in samples.items()})
        traces.append(pyro.poutine.trace(given).get_trace(panel).nodes)
    return {k: torch.stack([each[k]["value"] for each in traces])[None] for k in model.params}


def compare(name: str, draws: int) -> None:
    model, panel = CASES[name]()
    ours = td.fit(model, panel, progress=False, min_ess=2000).result.draws
    options = {"chains": 1, "warmup": 120, "draws": draws, "max_tree_depth": 5}
    if name == "horseshoe":
        theirs = standardised_nuts(model, panel, draws)
    else:
        theirs = td.fit(model, panel, "nuts", progress=False, **options).result.draws
    distances, sizes = [], []
    for key, values in ours.items():
        for entry in model.params[key].entries:
            both = [x.reshape(*x.shape[:2], -1)[..., entry].numpy() for x in (values, theirs[key])]
            error = np.hypot(*(arviz.mcse(each) for each in both))
            distances.append((both[0].mean() - both[1].mean()) / error)
            sizes.append(arviz.ess(both[1]))
    print(
        f"{name}: {len(distances)} means, apart by {np.sqrt(np.mean(np.square(distances))):.2f} "
        f"standard errors (RMS) and {np.abs(distances).max():.2f} at most. NUTS's median ESS: "
        f"{np.median(sizes):.0f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--draws", type=int, default=400)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.cases:
        compare(name, args.draws)


if __name__ == "__main__":
    main()
