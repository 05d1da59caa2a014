"""Demand systems: a plausible store, and the two designs of Smith and Griffin."""

from typing import Literal

import numpy as np

from torchdemand.errors import choose
from torchdemand.simulate.simulation import Simulation, long_table, mondays, weekly_table

# The elasticities between products, and their means between subcategories and between categories.
_Elasticities = tuple[np.ndarray, np.ndarray, np.ndarray]


def demand_system(
    products: int = 20,
    weeks: int = 104,
    stores: int = 1,
    *,
    design: Literal["retail", "dense", "sparse"] = "retail",
    categories: int = 5,
    seed: int = 0,
) -> Simulation:
    """Weekly `units`, `price` and `feature` by `store` and `product`, with a tree's columns.

    Each category has two subcategories. `truth` has `item`, `price_of` and `elasticity`, and the
    means of the pair's `category` and `subcategory`.

    In the "retail" design close products are substitutes. "dense" and "sparse" are the paper's,
    with standard normal log prices, and its inverse gamma draws taken as variances.

    Args:
        products: how many, split evenly among the subcategories.
        weeks: the length of each series.
        stores: how many. All have the same elasticities.
        design: "retail", "dense" or "sparse", in which 5% of the elasticities are not zero.
        categories: how many groups the tree's first level has.
        seed: the same one gives the same data.
    """
    rng = np.random.default_rng(seed)
    subcategory = np.arange(products) * 2 * categories // products
    category = subcategory // 2
    designs = {"retail": _retail, "dense": _dense, "sparse": _sparse}
    matrix, middle, top = choose("design", design, designs)(rng, subcategory, categories)
    size = (stores, products, weeks)
    feature = (rng.random(size) < 0.12) * (design == "retail")
    if design == "retail":
        discount = (rng.random(size) < 0.2 + 0.5 * feature) * rng.uniform(0.05, 0.35, size)
        x = rng.normal(0, 0.03, size) - discount
        noise = rng.uniform(0.15, 0.3, products)
        level = rng.normal(4, 0.6, (products, 1)) + rng.normal(0, 0.4, (stores, 1, 1))
        regular = rng.uniform(2, 6, (products, 1))
    else:
        x, noise = rng.standard_normal(size), np.sqrt(rng.random(products))
        level = regular = np.ones((products, 1))
    feature_effect = rng.normal(0.4, 0.1, (products, 1)) * feature
    log_units = level + matrix @ x + feature_effect + noise[:, None] * rng.standard_normal(size)
    names = [f"p{index + 1:0{len(str(products))}}" for index in range(products)]
    columns = {
        "category": np.broadcast_to([[f"c{index + 1}"] for index in category], size),
        "subcategory": np.broadcast_to([[f"s{index % 2 + 1}"] for index in subcategory], size),
        "units": np.exp(log_units),
        "price": regular * np.exp(x),
        "feature": feature.astype(int),
    }
    frame = weekly_table(columns, mondays(weeks), store=range(1, stores + 1), product=names)
    means = {"category": _expand(top, category), "subcategory": _expand(middle, subcategory)}
    truth = long_table({"elasticity": matrix} | means, item=names, price_of=names)
    return Simulation(frame.astype(dict.fromkeys(means, "category")), truth)


def _expand(means: np.ndarray, group: np.ndarray) -> np.ndarray:
    return means[np.ix_(group, group)]


def _retail(rng: np.random.Generator, subcategory: np.ndarray, categories: int) -> _Elasticities:
    share = 2 * categories / max(len(subcategory), 2 * categories)  # rivals divide one total effect
    top = share * 0.2 * np.eye(categories)
    middle = _expand(top, np.arange(2 * categories) // 2) + share * 0.5 * np.eye(2 * categories)
    matrix = _expand(middle, subcategory) + rng.normal(0, 0.1 * share**0.5, (len(subcategory),) * 2)
    own = rng.normal(-2, 0.4, categories)[subcategory // 2] + rng.normal(0, 0.4, len(matrix))
    np.fill_diagonal(matrix, own)
    return matrix, middle, top


def _dense(rng: np.random.Generator, subcategory: np.ndarray, categories: int) -> _Elasticities:
    def variance(*shape: int) -> np.ndarray:
        return 2 / rng.gamma(2, 1, shape)

    top = rng.standard_normal((categories, categories))
    local = variance(2 * categories, 2 * categories)
    middle = rng.normal(_expand(top, np.arange(2 * categories) // 2), np.sqrt(local * variance()))
    products = len(subcategory)
    spread = np.sqrt(variance(products, products) * _expand(local, subcategory) * variance())
    return rng.normal(_expand(middle, subcategory), spread), middle, top


def _sparse(rng: np.random.Generator, subcategory: np.ndarray, categories: int) -> _Elasticities:
    size = len(subcategory) ** 2
    values = rng.normal(0, 2, size) * (rng.permutation(size) < 0.05 * size)
    top = np.zeros((categories, categories))
    return values.reshape(len(subcategory), -1), _expand(top, np.arange(2 * categories) // 2), top
