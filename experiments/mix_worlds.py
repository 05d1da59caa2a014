"""The businesses of the marketing-mix leagues, with their true returns.

"compound" draws three of the simulator's troubles. "planted" takes real weekly sales, and adds
known effects of another firm's real spend, which those sales never met. Spend is 12% of sales, ROIs
are log-normal around 1.6, and one channel of five does nothing. "planted_varied" draws that share
and that centre from a tenfold range each.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import scipy.signal
from common import DATA, data_file

import torchdemand as td
from torchdemand.simulate.business import _draw

PLANTED = ("planted", "planted_varied")
YEAR = 365.25 / 7


@dataclass(frozen=True)
class Business:
    frame: pd.DataFrame
    roi: pd.Series
    note: str
    #: From one region's spend, `[channel, week]`, to its effects. None if no budget is judged.
    effects: Callable[[np.ndarray], np.ndarray] | None = None
    #: The same for a planted business, before each channel's is scaled to its ROI.
    curves: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def controls(self) -> list[str]:
        return [name for name in ["sale", "queries"] if name in self.frame]

    @property
    def arguments(self) -> dict[str, Any]:
        """What its analyst would tell the model, knowing which troubles it has."""
        troubles = self.note.split("+") if "tv" in self.roi else []
        told = {
            "follows_demand": ("queries" in self.frame, {"search": "queries"}),
            "drives": ("funnel" in troubles, {"tv": ["search"]}),
            "long_term": ("brand" in troubles, ["tv"]),
        }
        return {name: value for name, (applies, value) in told.items() if applies}

    def earned(self, totals: np.ndarray, weeks: int = 13) -> float:
        """What all media truly add, if these totals are spread over the next weeks."""
        past = self.frame[self.roi.index].to_numpy().T
        plan = np.tile(totals[:, None] / weeks, weeks)
        return self.effects(np.c_[past, plan, np.zeros((len(past), 104))]).sum()


def business(world: str, seed: int) -> Business:
    if world in PLANTED:
        return planted(np.random.default_rng([seed, PLANTED.index(world)]), world != "planted")
    names, effects = [world], None
    if world == "compound":
        names = np.random.default_rng(seed).choice(td.simulate.TROUBLES, 3, replace=False).tolist()
    elif world in (*td.simulate.WORLDS, "auction", "funnel", "brand") and world != "shocks":
        response = _draw(world, 156, seed).response

        def effects(spend: np.ndarray) -> np.ndarray:
            return response(spend[:, None])

    simulation = td.simulate.business(names, weeks=104 if "daily" in names else 156, seed=seed)
    frame = simulation.frame.rename(columns={"date": "week"})
    return Business(frame, simulation.truth["roi"], "+".join(names), effects)


def planted(rng: np.random.Generator, varied: bool) -> Business:
    source = rng.choice(list(real_sales()))
    sales = real_sales()[source].sample(axis=1, random_state=rng).iloc[:, 0]
    advertiser = rng.choice(list(real_spend()))
    spend = real_spend()[advertiser]
    # Both start in the same week of some year, and run for two to three years.
    days = sales.index.to_numpy()[:, None] - spend.index.to_numpy()
    is_aligned = np.abs((days / np.timedelta64(7, "D") + YEAR / 2) % YEAR - YEAR / 2) <= 0.5
    lengths = np.minimum.outer(np.arange(len(sales), 0, -1), np.arange(len(spend), 0, -1))
    lengths = lengths.clip(max=156) * is_aligned
    first, other = rng.choice(np.argwhere(lengths >= lengths.max() - 4))
    weeks = lengths[first, other]
    sales, spend = sales.iloc[first : first + weeks], spend.iloc[other : other + weeks]
    spend = spend.loc[:, (spend > 0).sum() >= 10].sample(5, axis=1, random_state=rng)

    share, centre = np.array([0.12, 1.6]) * 10 ** (varied * rng.uniform([-0.7, -0.5], [0.3, 0.5]))
    x = spend.to_numpy().T * share * sales.sum() / spend.to_numpy().sum()
    roi = rng.lognormal(np.log(centre), 0.5, 5) * (np.arange(5) != rng.integers(5))
    decay, slope = rng.uniform(0.1, 0.8, 5), rng.uniform(0.8, 2, (5, 1))
    half = x.mean(1, keepdims=True, where=x > 0) * rng.uniform(0.5, 1.5, (5, 1))

    def curves(spent: np.ndarray) -> np.ndarray:
        stocks = [
            scipy.signal.lfilter([1 - d], [1, -d], s) for d, s in zip(decay, spent, strict=True)
        ]
        power = (np.array(stocks) / half) ** slope
        return power / (1 + power)

    ceiling = (roi * x.sum(1) / curves(x).sum(1))[:, None]
    names = [f"channel_{letter}" for letter in "abcde"]
    frame = pd.DataFrame(x.T, columns=names).assign(week=sales.index)
    frame["sales"] = sales.to_numpy() + (ceiling * curves(x)).sum(0)
    truth = pd.Series(roi, pd.Index(names, name="channel"))
    return Business(
        frame, truth, f"{source}+{advertiser}", lambda spent: ceiling * curves(spent), curves
    )


@cache
def real_sales() -> dict[str, pd.DataFrame]:
    """By source, a row per week and a column per series that has no gap."""
    stores = pd.read_parquet(data_file(DATA, "rossmann/weekly.parquet"))
    pasta = pd.read_parquet(data_file(DATA, "pasta/weekly.parquet"))
    pasta["brand"] = pasta["item"].str.split("_").str[0]
    foods = pd.read_parquet(data_file(DATA, "m5_one_store/sales.parquet"))
    foods["revenue"] = foods["units"] * foods["sell_price"]
    by_day = foods.groupby("date")[["units", "revenue"]].sum()
    frat = pd.read_csv(data_file(DATA, "breakfast_at_the_frat/sales.csv.gz"))
    frat = frat.merge(pd.read_csv(data_file(DATA, "breakfast_at_the_frat/products.csv")))
    frat["revenue"] = frat["units"] * frat["price"]
    by_category = frat.pivot_table("revenue", "week_end_date", "category", "sum")
    tables = {
        "rossmann": stores.pivot_table("Sales", "Date", "Store"),
        "pasta": pasta.pivot_table("units", "date", "brand", "sum"),
        "m5": by_day.set_axis(pd.to_datetime(by_day.index)).resample("W").sum()[1:-1],
        "frat": by_category.assign(all=by_category.sum(axis=1)),
    }
    return {k: x.set_axis(pd.to_datetime(x.index)).dropna(axis=1) for k, x in tables.items()}


@cache
def real_spend() -> dict[str, pd.DataFrame]:
    read = {"index_col": 0, "parse_dates": True}
    retailer = pd.read_csv(data_file(DATA, "mmm_stan/data.csv"), **read)
    brand = pd.read_csv(data_file(DATA, "conjura/beauty.csv"), **read)
    return {"retailer": retailer.filter(like="mdsp_"), "brand": brand.iloc[:, 1:9]}
