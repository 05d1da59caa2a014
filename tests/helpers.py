"""Small tables and models for the tests, and comparisons of two sets of draws."""

import warnings

import numpy as np
import pandas as pd
import pyro
import scipy.stats
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model

import torchdemand as td

MEDIA = ["tv", "search"]
PAPER = {"baseline": "fixed", "pool_roi": False, "lags": 8}
PAPER_SYSTEM = {"baseline": "fixed", "regular_price": None}


def sales(regions=3, weeks=60, seed=0):
    return td.simulate.marketing_mix(regions, weeks, seed=seed).frame


def troubled(regions=1):
    """Sales that grow tenfold, halve in week 20, and are zero in weeks 8 and 9."""
    frame = sales(regions, 70)
    week = frame["week"].rank(method="dense") - 1
    frame[["sales", *MEDIA]] = frame[["sales", *MEDIA]].mul(10 ** (week / 70), axis=0)
    return frame.assign(sales=frame["sales"] * np.where(week < 20, 1, 0.5) * ~week.isin([8, 9]))


def with_frequency(frame):
    return frame.assign(often=np.random.default_rng(0).uniform(1, 6, len(frame)))


def mix(frame, **arguments):
    """A small marketing-mix model as in the paper, and its panel."""
    return moving_mix(frame, **(PAPER | {"week_labels": "first"} | arguments))


def moving_mix(frame, **arguments):
    """The same with the default baseline, priors and lags."""
    panel = td.Panel.from_frame(frame, time="week", group="region" if "region" in frame else None)
    defaults = {"target": "sales", "media": MEDIA, "controls": ["price"], "seasonality": 1}
    return td.MarketingMix(panel, **(defaults | arguments)), panel


def shelf(products=6, weeks=40, stores=2, **options):
    return td.simulate.demand_system(products, weeks, stores, **({"categories": 2} | options)).frame


def tree_of(frame, levels=("category", "subcategory")):
    return td.ProductTree.from_frame(frame, "product", levels)


def system(frame, prior=None, **arguments):
    """A small demand system as in the paper, and its panel."""
    return moving_system(frame, prior, **(PAPER_SYSTEM | arguments))


def moving_system(frame, prior=None, **arguments):
    """The same with the default baseline, deals and prior."""
    panel = td.Panel.from_frame(frame, time="week", group="store", item="product")
    defaults = {"controls": ["feature"], "tree": tree_of(frame), "prior": prior}
    return td.DemandSystem(panel, "units", "price", **(defaults | arguments)), panel


def deals(stores=4, brands=3, weeks=60, seed=0):
    return td.simulate.promotions(stores, brands, weeks, seed=seed).frame


def sparse(frame, **arguments):
    """A small sparse regression, and its panel."""
    panel = td.Panel.from_frame(frame, time="week", group="store", item="brand")
    defaults = {"features": ["store", "brand", "weather", "deal"], "promotion": "deal"}
    return td.SparseDemand(panel, "units", "price", **(defaults | arguments)), panel


def brands(count=3, weeks=60, seed=0):
    return td.simulate.threshold_pricing(count, weeks, seed=seed).frame


def threshold(frame, **arguments):
    """A small threshold model, and its panel."""
    panel = td.Panel.from_frame(frame, time="week", item="brand")
    return td.ThresholdPricing(
        panel, "units", "price", **({"controls": ["feature"]} | arguments)
    ), panel


def chain(stores=3, weeks=60, design=4, seed=0):
    return td.simulate.multistore_var(design, stores, weeks, seed=seed).frame


def var(frame, series=("y0", "y1", "y2"), **arguments):
    """A small multi-store VAR, and its panel."""
    panel = td.Panel.from_frame(frame, time="week", group="store" if "store" in frame else None)
    return td.MultiStoreVAR(panel, list(series), **arguments), panel


def _assert_same_names(ours, theirs):
    assert ours or theirs, "there is nothing to compare"
    assert ours.keys() == theirs.keys(), f"on one side only: {sorted(ours.keys() ^ theirs.keys())}"


def assert_same_law(first, second, level=1e-3):
    """Two dicts of independent draws pass Bonferroni-corrected Kolmogorov-Smirnov tests."""
    _assert_same_names(first, second)
    results = {
        f"{name}[{index}]": scipy.stats.ks_2samp(a, b, method="asymp").pvalue
        for name in first
        for index, (a, b) in enumerate(
            zip(*(x[name].reshape(len(x[name]), -1).T for x in (first, second)), strict=True)
        )
    }
    assert all(x.isfinite().all() for x in (*first.values(), *second.values())), "not finite"
    failed = {name: p for name, p in results.items() if not p > level / len(results)}
    assert not failed, failed


def quick(model, panel, method="hmc", **options):
    """A short run, for tests that are not about convergence."""
    short = {
        "hmc": {"warmup": 4 if model.default_method == "gibbs" else 30, "draws": 10, "chains": 4},
        "nuts": {"warmup": 3, "draws": 4, "max_tree_depth": 2},
        "svi": {"max_steps": 10, "draws": 20, "particles": 2},
        "map": {"starts": 1},
        "proximal": {}
        if isinstance(model, td.SparseDemand | td.MultiStoreVAR)
        else {"max_steps": 10},
        "gibbs": {"warmup": 10, "draws": 10, "chains": 2},
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.ConvergenceWarning)
        if options.get("warmup", 0) < 50:
            warnings.filterwarnings("ignore", "The carry-over")  # too few draws to judge the decay
        return td.fit(
            model, panel, method, **({"progress": False} | short.get(method, {}) | options)
        )


def pyro_nuts(model, panel, guide, draws):
    """Draws, `[1, draw, ...]`, from Pyro's NUTS and MCMC on the model's Pyro program.

    NUTS moves in coordinates in which the draws of `guide` have mean zero and unit covariance. So
    those draws set its start and its speed, as a warm-up would, but not the law that it samples.
    """
    pyro.set_rng_seed(0)
    valid = init_to_value(values={name: param().detach() for name, param in model.params.items()})
    start, potential, transforms, _ = initialize_model(
        model.pyro_model, (panel,), max_plate_nesting=0, init_strategy=valid
    )
    columns = []
    for name in start:
        values, period = guide[name].flatten(0, 1), model.params[name].period
        columns.append(transforms[name](values % period if period else values))
    known = torch.cat([each.reshape(len(each), -1) for each in columns], 1)
    padding = known.std(0) == 0  # a covariance's upper triangle, which is standard normal
    centre, factor = known.mean(0), torch.linalg.cholesky(known.T.cov() + padding.diag())

    def sites(white):
        pieces = (centre + white @ factor.T).split([x.numel() for x in start.values()], -1)
        return {
            name: piece.reshape(white.shape[:-1] + start[name].shape)
            for name, piece in zip(start, pieces, strict=True)
        }

    origin = torch.zeros_like(centre)
    with warnings.catch_warnings(), pyro.validation_enabled(False):
        warnings.simplefilter("ignore", torch.jit.TracerWarning)
        traced = torch.jit.trace(lambda white: potential(sites(white)), origin, check_trace=False)
    kernel = NUTS(
        potential_fn=lambda point: traced(point["white"]), adapt_mass_matrix=False, max_tree_depth=4
    )
    run = MCMC(kernel, draws, 60, initial_params={"white": origin}, disable_progbar=True)
    run.run()
    found = sites(run.get_samples(group_by_chain=True)["white"])
    return {name: transforms[name].inv(value) for name, value in found.items()}


def mean_and_error(draws):
    """The mean of `[chain, draw]`, and its Monte Carlo standard error."""
    import arviz  # here, so that the tests' subprocesses need not wait for it

    draws = np.asarray(draws)
    return draws.mean(), np.asarray(arviz.mcse(draws, method="mean")).item()


def assert_same_posterior(ours, theirs, errors=4.5):
    """Each quantity's share below its pooled quartiles agrees within `errors` standard errors.

    Both sides must have the same quantities, so a caller who means only some selects them.
    """
    _assert_same_names(ours, theirs)
    for name in ours:
        a, b = (x.reshape(*x.shape[:2], -1).double() for x in (ours[name], theirs[name]))
        assert a.shape[-1] == b.shape[-1] > 0, f"{name} has {a.shape[-1]} and {b.shape[-1]} entries"
        for index in range(a.shape[-1]):
            pooled = torch.cat([a[..., index].flatten(), b[..., index].flatten()])
            for cut in pooled.quantile(pooled.new_tensor([0.25, 0.5, 0.75])):
                (x, dx), (y, dy) = (mean_and_error((d[..., index] < cut).double()) for d in (a, b))
                assert abs(x - y) < errors * np.hypot(dx, dy), (
                    f"{name}[{index}]: {x:.3f} and {y:.3f}"
                )


def slow_shelf(items=10, days=70, seed=0, rate=1.5):
    """Daily counts in one store, with an elasticity of -2, busy Saturdays and two categories."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=days)
    cut = np.log(0.7) * (rng.random((items, days // 7 + 1)) < 0.25).repeat(7, 1)[:, :days]
    mean = rate * np.exp(
        rng.normal(0, 0.3, (items, 1)) - 2 * cut + 0.5 * np.asarray(dates.day_of_week == 5)
    )
    columns = {
        "date": np.tile(dates, items),
        "item": np.repeat([f"p{each:02}" for each in range(items)], days),
        "category": np.repeat(np.arange(items) % 2, days),
        "price": 2 * np.exp(cut).ravel(),
        "units": rng.poisson(mean).ravel(),
    }
    return pd.DataFrame(columns)


def whole_store(frame=None, price="price", **options):
    frame = slow_shelf() if frame is None else frame
    panel = td.Panel.from_frame(frame, "date", item="item")
    tree = td.ProductTree.from_frame(frame, "item", ["category"])
    with warnings.catch_warnings(action="ignore", category=td.DataWarning):
        return td.DemandSystem(
            panel, "units", price, tree=tree, **{"prior": "tree"} | options
        ), panel
