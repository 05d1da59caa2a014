"""Retailers that no built-in model fits exactly, each with a problem that biases elasticities."""

from dataclasses import dataclass

import numpy as np
import scipy.signal

from torchdemand.errors import check_count, choose
from torchdemand.simulate.simulation import Simulation, long_table, mondays, weekly_table
from torchdemand.simulate.timing import YEAR, fading_shocks

_NOISE = 0.15
_DEAL_SHARE = 0.2
_LEAST_ITEMS = 4
_LEAST_WEEKS = 26


@dataclass(frozen=True)
class _World:
    """How a world departs from the clean one. Sizes are in logs."""

    season: float = 0.0  # the amplitude of each item's yearly wave
    inflation: float = 0.0  # prices' rise from the first week to the last
    growth: float = 0.0  # demand's rise, at a given price
    dips: tuple[float, ...] = ()  # in the weeks after a deal, as shares of its price's lift
    shocks: float = 0.0  # the standard deviation of shocks that all stores share
    hidden_demand: float = 0.0  # the standard deviation of unobserved demand
    chain_share: float = 0.25  # the share of hidden demand's variance that stores share
    reaction: float = 0.0  # the elasticity of price to hidden demand
    costs: float = 0.0  # the standard deviation of costs
    complement: float = 0.0  # the pair's cross elasticity


_WORLDS = {
    "clean": _World(),
    "seasonal": _World(season=0.26),
    "inflation": _World(inflation=0.2, growth=0.4),
    "stockpiling": _World(dips=(0.2, 0.1)),
    "shocks": _World(shocks=0.16),
    "reactive": _World(hidden_demand=0.215, reaction=0.3, costs=0.1),
    "complement": _World(complement=-0.6),
    "chain_reactive": _World(hidden_demand=0.215, chain_share=1, reaction=0.3, costs=0.1),
}
PRICE_WORLDS = tuple(_WORLDS)
"""The names of the worlds that `retailer` takes and describes, as a tuple."""


@dataclass(frozen=True)
class _Retailer(Simulation):
    """A simulation with its true demand function, by which the experiments judge price plans."""

    _world: _World
    _level: np.ndarray  # [store, item] log units at the first list prices
    _list_price: np.ndarray  # [item]
    _matrix: np.ndarray  # [store, item, price of]
    _phase: np.ndarray  # [item]
    _last_week: int

    def _expected(self, prices: np.ndarray, week: int) -> np.ndarray:
        """`[store, item]` expected units at these prices, with no deal."""
        world = self._world
        season = world.season * np.sin(2 * np.pi * (week / YEAR + self._phase))
        variance = world.shocks**2 + world.hidden_demand**2 + _NOISE**2
        by_price = np.einsum("sij,sj->si", self._matrix, np.log(prices / self._list_price))
        growth = world.growth * week / self._last_week
        return np.exp(self._level + season + growth + by_price + variance / 2)


def retailer(
    world: str, *, stores: int = 8, items: int = 8, weeks: int = 156, seed: int = 0
) -> Simulation:
    """Weekly `units`, `price` and `feature` by `store` and `item`, in one of eight worlds.

    Each item is in one `category` of two, whose items are mild substitutes. Deals of 10 to 30% run
    in every store in about a fifth of the weeks, and some are featured, which has its own lift.
    Own elasticities are -1.5 to -3.2. Stores differ in size, and a little in their prices and
    elasticities. The noise is 15%. `truth` has the immediate `elasticity` of each `item` to the
    `price_of` each, as a mean over stores.

    The worlds other than "clean" each differ in one way:

    - "seasonal": each item has a high season, in which most of its deals fall.
    - "inflation": prices rise by a fifth, in steps, while demand grows.
    - "stockpiling": sales dip for two weeks after a deal, by 30% of its price's lift in all.
    - "shocks": each item has weekly shocks of 16%, which all stores share.
    - "reactive": prices follow unobserved demand, and a `cost` that moves nothing else.
    - "complement": two items in different categories have cross elasticities of -0.6.
    - "chain_reactive": as "reactive", where all stores share the unobserved demand.

    Args:
        world: one of `PRICE_WORLDS`.
        stores: how many stores.
        items: how many products each store sells, at least 4.
        weeks: the length of the data, at least 26.
        seed: the same one gives the same data.
    """
    setting = choose("world", world, _WORLDS)
    check_count("stores", stores)
    check_count("items", items, _LEAST_ITEMS)
    week = np.arange(check_count("weeks", weeks, _LEAST_WEEKS))
    rng = np.random.default_rng([seed, PRICE_WORLDS.index(world)])
    shape, category = (stores, items, weeks), np.arange(items) * 2 // items

    own = rng.uniform(-3.2, -1.5, (items, 1)) + rng.normal(0, 0.1, (stores, items, 1))
    cross = _cross_elasticities(rng, category, setting.complement)
    phase = rng.random((items, 1))
    wave = np.sin(2 * np.pi * (week / YEAR + phase))
    chain, local = fading_shocks(rng, items, weeks), fading_shocks(rng, *shape)
    share = setting.chain_share
    hidden = setting.hidden_demand * (share**0.5 * chain + (1 - share) ** 0.5 * local)
    cost = setting.costs * fading_shocks(rng, items, weeks)

    on_deal = rng.random((items, weeks)) < _DEAL_SHARE * (1 + wave * bool(setting.season))
    cut = np.log1p(-rng.uniform(0.1, 0.3, on_deal.shape)) * on_deal
    feature = on_deal & (rng.random(on_deal.shape) < 0.4)
    list_price = rng.uniform(1.5, 6, (items, 1))
    markup = rng.normal(0, 0.03, (stores, 1, 1)) + rng.normal(0, 0.01, (stores, items, 1))
    rise = setting.inflation * _last_price_change(rng, items, week) / week[-1]
    log_price = markup + rise + cut + 0.8 * cost + setting.reaction * hidden  # over the list price

    size = rng.normal(0, 0.4, (stores, 1, 1)) + rng.normal(0, 0.15, (stores, items, 1))
    level = rng.normal(4.5, 0.5, (items, 1)) + size
    demand = level + hidden
    demand += setting.season * wave + setting.growth * week / week[-1]
    demand += rng.normal(0, setting.shocks, (items, weeks))
    response = own * log_price + cross @ log_price + rng.uniform(0.2, 0.5, (items, 1)) * feature
    dip = scipy.signal.lfilter([0, *setting.dips], [1], own * cut)

    columns = {
        "category": np.array([[f"c{index + 1}"] for index in category]),
        "units": np.exp(demand + response - dip + rng.normal(0, _NOISE, shape)),
        "price": list_price * np.exp(log_price),
        "feature": feature.astype(int),
    }
    if setting.costs:
        columns["cost"] = 0.55 * list_price * np.exp(cost)
    columns = {name: np.broadcast_to(values, shape) for name, values in columns.items()}
    names = [f"p{index + 1:0{len(str(items))}}" for index in range(items)]
    matrix = cross + np.diag(own.mean(0).ravel())
    return _Retailer(
        weekly_table(columns, mondays(weeks), store=range(1, stores + 1), item=names),
        long_table({"elasticity": matrix}, item=names, price_of=names),
        setting,
        level[..., 0],
        list_price[:, 0],
        cross + own * np.eye(items),
        phase[:, 0],
        weeks - 1,
    )


def _cross_elasticities(
    rng: np.random.Generator, category: np.ndarray, complement: float
) -> np.ndarray:
    """`[item, price_of]`. An item's rivals divide a total of about 0.6, however many they are."""
    rivals = (category[:, None] == category) & ~np.eye(len(category), dtype=bool)
    cross = rivals * rng.uniform(0.2, 1.0, rivals.shape) / rivals.sum(1, keepdims=True)
    first, second = (rng.choice(np.flatnonzero(category == each)) for each in (0, 1))
    cross[first, second] = cross[second, first] = complement
    return cross


def _last_price_change(rng: np.random.Generator, items: int, week: np.ndarray) -> np.ndarray:
    """`[item, week]`: the week in which the list price was last set, about once a quarter."""
    reviewed = rng.random((items, len(week))) < 1 / 13
    return np.maximum.accumulate(reviewed * week, axis=1)
