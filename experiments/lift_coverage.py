"""How often promotion lift's 90% intervals cover the true lift of the promotions that ran.

    python experiments/lift_coverage.py [WORLD ...] [--seeds FIRST COUNT]

The world "simulator" is `td.simulate.promotions`. The others are similar chains, of five stores and
four brands, that each break one of its assumptions. The truth is expected units over expected
baseline units, summed over the promoted rows. The world "placebo" has real noise: it marks random
weeks of orange juice without a deal as promoted, so their true lift is one.
"""

import argparse
import functools
import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.signal
from common import DATA, data_file, in_parallel, with_errors

import torchdemand as td

STORES, BRANDS, WEEKS = 5, 4, 104
SCOPES = {"chain": None, "brand": "brand", "store": "store"}


@dataclass(frozen=True)
class World:
    """Spreads are standard deviations of logs."""

    share: float = 0.25  # of a brand's weeks that have a deal
    length: int = 1  # of a deal, in weeks
    hidden: float = 0.0  # spread of deals' effects that no column shows
    hidden_by_store: float = 0.0  # the same, drawn for each store in each deal
    brand_shock: float = 0.0  # spread of a weekly shock to one brand in all stores
    persistence: float = 0.0  # of all shocks, from one week to the next
    deal_noise: float = 1.0  # multiplies a row's own noise in a deal
    unequal: float = 0.0  # spread of the series' levels beyond store and brand, and of their noise
    week_effects: bool = False  # whether the model has the week as a feature


WORLDS = {
    "hidden": World(hidden=0.3),
    "shocks": World(brand_shock=0.15),
    "few": World(share=0.04, hidden=0.3),
    "noisy": World(deal_noise=2),
    "lasting": World(length=4, brand_shock=0.15, persistence=0.7),
    "unequal": World(unequal=0.4),
    "weeks": World(brand_shock=0.15, week_effects=True),
    "local": World(hidden_by_store=0.3),
}
NAMES = ["simulator", *WORLDS, "placebo"]


def simulate(world: World, seed: int) -> pd.DataFrame:
    """A sales table that also has each row's `true_units` and `true_baseline`."""
    rng, size = np.random.default_rng(seed), (STORES, BRANDS, WEEKS)

    def shock(spread: float | np.ndarray, *shape: int) -> np.ndarray:
        """A factor with mean one."""
        steps = rng.standard_normal((*shape, WEEKS))
        steps[..., 1:] *= np.sqrt(1 - world.persistence**2)
        path = scipy.signal.lfilter([1], [1, -world.persistence], steps)
        return np.exp(spread * path - spread**2 / 2)

    slots = WEEKS // world.length
    running = rng.random((BRANDS, slots)).argsort() < round(world.share * slots)
    deal = np.broadcast_to(running.repeat(world.length, 1), size)
    base_price = rng.uniform(2, 5, (BRANDS, 1)) * rng.lognormal(0, 0.08, size)
    price = base_price * (1 - deal * rng.uniform(0.05, 0.25, (BRANDS, WEEKS)))
    level = rng.normal(6, 0.4, (STORES, 1, 1)) + rng.normal(0, 0.4, (BRANDS, 1))
    level = level + rng.normal(0, world.unequal, (STORES, BRANDS, 1))
    effect = rng.normal(np.linspace(0.1, 0.5, BRANDS)[:, None], world.hidden, (BRANDS, WEEKS))
    effect = effect + rng.normal(0, world.hidden_by_store, size)
    own = 0.2 * rng.lognormal(0, world.unequal, (STORES, BRANDS, 1))
    noise = shock(own * np.where(deal, world.deal_noise, 1), STORES, BRANDS)
    noise = noise * shock(0.1) * shock(world.brand_shock, BRANDS)
    expected = np.exp(level + deal * effect) * price**-2
    columns = dict(zip(("store", "brand", "week"), np.indices(size), strict=True)) | {
        "units": expected * noise,
        "price": price,
        "base_price": base_price,
        "deal": deal.astype(int),
        "weather": rng.standard_normal(size),
        "true_units": expected,
        "true_baseline": np.exp(level) * base_price**-2,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def placebo(seed: int) -> pd.DataFrame:
    """Ten stores' rows without a deal, with a false one in a quarter of each brand's weeks."""
    rng = np.random.default_rng(seed)
    sales = juice()
    sales = sales[sales["store"].isin(rng.choice(sales["store"].unique(), 10, replace=False))]
    offer = sales.groupby(["brand", "week"]).ngroup()
    deal = (rng.random(offer.max() + 1) < 0.25).astype(int)[offer]
    return sales.assign(deal=deal, base_price=sales["price"], weather=rng.normal(size=len(sales)))


@functools.cache
def juice() -> pd.DataFrame:
    return td.read_table(data_file(DATA, "dominicks_oj/sales.csv.gz")).query(
        "deal == 0 and feature == 0"
    )


def estimate(frame: pd.DataFrame, week_effects: bool, seed: int) -> td.analysis.PromotionLift:
    panel = td.Panel.from_frame(frame, time="week", group="store", item="brand")
    weeks = ["week"] if week_effects else []
    model = td.SparseDemand(
        panel,
        "units",
        "price",
        ["store", "brand", "weather", *weeks],
        categorical=weeks,
        promotion="deal",
        base_price="base_price",
    )
    # Lift selects a strength of its own, so this fit need not.
    fit = td.fit(model, panel, strengths=[1.0], progress=False)
    return td.analysis.promotion_lift(fit, replicates=59, seed=seed)


def covered(table: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    """The shares of a table's intervals that hold the truth, which has `units` and `baseline`."""
    values = {
        "lift": truth["units"] / truth["baseline"],
        "incremental": truth["units"] - truth["baseline"],
    }
    return {
        name: np.mean(value.between(*(table[f"{name}_{end}"].values for end in ("lower", "upper"))))
        for name, value in values.items()
    }


def run(name: str, seed: int) -> list[dict[str, object]]:
    if name == "simulator":
        simulation = td.simulate.promotions(STORES, BRANDS, WEEKS, seed=seed)
        lift = estimate(simulation.frame, False, seed)
        truths = {"chain": simulation.truth.sum().to_frame().T, "brand": simulation.truth}
    elif name == "placebo":
        lift = estimate(placebo(seed), False, seed)
        truths = {scope: lift.by(key).assign(units=1, baseline=1) for scope, key in SCOPES.items()}
        truths["row"] = lift.rows.assign(units=1, baseline=1)
    else:
        frame = simulate(WORLDS[name], seed)
        lift = estimate(frame, WORLDS[name].week_effects, seed)
        rows = frame.loc[lift.rows.index]
        true = pd.DataFrame({"units": rows["true_units"], "baseline": rows["true_baseline"]})
        truths = {key: true.groupby(rows[key]).sum() for key in ("brand", "store")}
        truths = {"chain": true.sum().to_frame().T, **truths, "row": true}
    return [
        {"world": name, "scope": scope}
        | covered(lift.rows if scope == "row" else lift.by(SCOPES[scope]), truth)
        for scope, truth in truths.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*", default=NAMES)
    parser.add_argument("--seeds", type=int, nargs=2, default=[10_000, 200])
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    first, count = args.seeds
    # Each world has seeds of its own, so that their results are independent.
    offsets = {name: 1000 * index for index, name in enumerate(NAMES)}
    jobs = [
        (name, first + offsets[name] + run)
        for name, run in itertools.product(args.worlds, range(count))
    ]
    table = in_parallel(run, jobs, args.workers)
    for measure in ("lift", "incremental"):
        shares = with_errors(table, "world", "scope", measure)
        print(f"\nCoverage of {measure}, with standard errors\n{shares.to_string()}")


if __name__ == "__main__":
    main()
