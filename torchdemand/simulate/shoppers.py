"""Stores whose sales add up from the choices of individual shoppers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize

from torchdemand.errors import check_count, choose
from torchdemand.simulate.simulation import Simulation, long_table, mondays, weekly_table
from torchdemand.simulate.timing import YEAR, fading_shocks

_SHOPPERS, _HOUSEHOLDS = 600, 12  # each shopper stands for so many households that are alike
_DEAL_SHARE = 0.15
_BASKET = 0.3  # what a purchase in the first category adds to the second's appeal
_AHEAD = 11  # the weeks in which a price plan settles
_MOST_STOCK = 2  # weeks


@dataclass(frozen=True)
class _World:
    elasticity: tuple[float, float]  # the range, for a product with a small share
    need: float  # how much shoppers differ in their liking for the category
    loyalty: float  # and for each subcategory
    buyers: float  # the share who buy in a category each week


_WORLDS = {"weak": _World((2.5, 4), 0.8, 1.0, 0.2), "strong": _World((7, 11), 3.5, 2.5, 0.5)}


@dataclass(frozen=True)
class _Shoppers(Simulation):
    """A simulation with its true demand function, by which the experiments judge plans."""

    _taste: np.ndarray  # [store, shopper, item] the appeal of each, before its price
    _thrift: np.ndarray  # [store, shopper, item] what a unit of money takes off that
    _size: np.ndarray  # [store, item] households, times the season once a plan has settled
    _prices: np.ndarray  # [store, item] the last regular prices
    _costs: np.ndarray  # [item]

    def _expected(self, prices: np.ndarray) -> np.ndarray:
        """`[store, item]` weekly units at lasting prices. An infinite price delists a product."""
        return _demand(self._taste, self._thrift, self._size, prices)


def shoppers(
    substitution: str = "strong",
    *,
    stores: int = 8,
    items: int = 12,
    weeks: int = 156,
    seed: int = 0,
) -> Simulation:
    """Weekly `units`, `price`, `feature` and `cost` by `store` and `item`, from shoppers' choices.

    Each week a shopper buys at most one product in each `category` of two, by a mixed logit.
    Shoppers differ in their need, thrift, and taste for each `subcategory` and product. A purchase
    in the first category makes one in the second likelier. On a deal they may fill the pantry, and
    then stay away until it is empty. Regular prices change about twice a year, and lie above or
    below the most profitable. `truth` has the lasting `elasticity` at the last regular prices.

    Args:
        substitution: "weak", with own elasticities of about -2 to -3, or "strong", with -4 to -8.
        stores: how many stores.
        items: how many products each store sells, at least 8.
        weeks: the length of the data, at least 26.
        seed: the same one gives the same data.
    """
    world = choose("substitution", substitution, _WORLDS)
    rng = np.random.default_rng([seed, list(_WORLDS).index(substitution)])
    check_count("weeks", weeks, 26)
    nest = np.arange(check_count("items", items, 8)) * 4 // items
    people = check_count("stores", stores), _SHOPPERS
    listed = rng.uniform(2, 3, 4)[nest] * rng.lognormal(0, 0.12, items)
    thrift = rng.uniform(*world.elasticity, 4)[nest] / listed
    taste = rng.normal(0, 0.7, items) + rng.normal(0, 0.2, (stores, 1, items))
    taste = taste + world.need * rng.normal(size=(*people, 2))[..., nest // 2]
    taste += world.loyalty * rng.normal(size=(*people, 4))[..., nest]
    taste += rng.normal(0, 0.5, (*people, items))
    thrift = thrift * rng.lognormal(0, 0.2, (*people, 1))
    taste += scipy.optimize.brentq(
        lambda x: _chances(taste + x).sum(-1).mean() / 2 - world.buyers, -30, 30
    )
    taste += thrift * listed

    reviewed = np.maximum.accumulate((rng.random((items, weeks)) < 1 / 26) * np.arange(weeks), 1)
    reviewed = np.minimum(reviewed, reviewed[:, [weeks - 10]])
    level = np.take_along_axis(rng.normal(0, 0.05, (items, weeks)), reviewed, 1)
    regular = listed[:, None] * np.exp(level + rng.normal(0, 0.02, (stores, 1, 1)))
    cut = rng.uniform(0.08, 0.25, (items, weeks)) * (rng.random((items, weeks)) < _DEAL_SHARE)
    feature = (cut > 0) & (rng.random(cut.shape) < 0.4)
    price = (regular * (1 - cut)).round(2)
    years = np.arange(weeks + _AHEAD) / YEAR + rng.random((2, 1))
    season = np.exp(0.1 * np.sin(2 * np.pi * years))[nest // 2]
    mood = 0.05 * fading_shocks(rng, items, weeks) + rng.uniform(0.2, 0.6, (items, 1)) * feature

    size = _HOUSEHOLDS * rng.lognormal(0, 0.3, (stores, 1))
    units, away = np.zeros(price.shape), np.zeros((_MOST_STOCK, *people, 2))
    for week in range(weeks):
        chances = _chances(taste + mood[:, week] - thrift * price[:, None, :, week])
        bought = chances * (1 - away.sum(0))[..., nest // 2]
        stocked = bought * cut[:, week]  # a deeper deal fills more pantries
        units[..., week] = size * (bought + _MOST_STOCK * stocked).sum(1)
        away = np.concatenate([[stocked @ np.eye(2)[nest // 2]], away[:-1]])
    units *= season[:, :weeks] * rng.lognormal(0, 0.05, units.shape)

    now, size, step = regular[..., -1].round(2), size * season[:, -1], 1e-4
    factors = 1 + step * np.eye(items + 1, items, -1)
    sold, *raised = (_demand(taste, thrift, size, now * each).sum(0) for each in factors)
    matrix = np.log(np.transpose(raised) / sold[:, None]) / step
    best = np.linalg.solve((sold[:, None] * matrix).T, -sold * now.mean(0)) / now.mean(0)
    costs = now.mean(0) * (1 - (best * rng.lognormal(0, 0.25, items)).clip(0.08, 0.85))

    columns = {
        "category": np.array([[f"c{index // 2 + 1}"] for index in nest]),
        "subcategory": np.array([[f"s{index + 1}"] for index in nest]),
        "units": rng.poisson(units),
        "price": price,
        "feature": feature.astype(int),
        "cost": costs[:, None].round(2),
    }
    columns = {name: np.broadcast_to(values, price.shape) for name, values in columns.items()}
    names = [f"p{index + 1:0{len(str(items))}}" for index in range(items)]
    frame = weekly_table(columns, mondays(weeks), store=range(1, stores + 1), item=names)
    truth = long_table({"elasticity": matrix}, item=names, price_of=names)
    return _Shoppers(frame, truth, taste, thrift, size, now, costs.round(2))


def _demand(taste: np.ndarray, thrift: np.ndarray, size: np.ndarray, prices: np.ndarray) -> Any:
    return size * _chances(taste - thrift * prices[:, None]).sum(1)


def _chances(appeal: np.ndarray) -> np.ndarray:
    """Of buying each `[..., item]`. The first half of the items are one category."""
    first, second = np.split(np.exp(appeal), [(appeal.shape[-1] + 1) // 2], -1)

    def logit(odds: np.ndarray) -> np.ndarray:
        return odds / (1 + odds.sum(-1, keepdims=True))

    first = logit(first)
    buys = first.sum(-1, keepdims=True)
    second = buys * logit(second * np.exp(_BASKET)) + (1 - buys) * logit(second)
    return np.concatenate([first, second], -1)
