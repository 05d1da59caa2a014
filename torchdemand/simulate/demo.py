"""One retailer with prices, promotions and advertising, for the demo."""

import numpy as np
import pandas as pd

from torchdemand.simulate.marketing import advertising
from torchdemand.simulate.simulation import long_table, mondays

_PRODUCTS = pd.DataFrame(
    {
        "category": ["juice", "juice", "juice", "soda", "soda", "soda"],
        "price": [3.6, 2.9, 2.2, 1.9, 1.7, 1.2],
        "cost": [1.7, 1.7, 1.2, 0.9, 1.1, 0.5],
        "elasticity": [-1.9, -2.4, -3.0, -2.2, -2.7, -1.7],
        "display": [0.15, 0.25, 0.35, 0.4, 0.3, 0.1],
    },
    index=pd.Index(
        ["fresh orange", "apple", "value orange", "cola", "lemonade", "value cola"], name="product"
    ),
)
_CROSS_ELASTICITY = 0.3
_PERSISTENCE = 0.3


def demo_retailer() -> tuple[dict[str, pd.DataFrame], pd.Series]:
    """The weekly tables of products and of stores, the unit costs, and each channel's true ROI."""
    rng, items = np.random.default_rng(0), _PRODUCTS
    stores, weeks = 4, 104
    size = (stores, len(items), weeks)
    regular = rng.normal(0, 0.07, (*size[:2], weeks // 6 + 1)).repeat(6, -1)[..., :weeks]
    deal = rng.random(size) < 0.15
    change = regular - deal * rng.uniform(0.05, 0.3, size)
    rivals = items["category"].to_numpy(str)[:, None] == items["category"].to_numpy(str)
    matrix = np.where(np.eye(len(items)), items["elasticity"], _CROSS_ELASTICITY * rivals)
    shock = rng.normal(0, 0.06, size)
    for week in range(1, weeks):
        shock[..., week] += _PERSISTENCE * shock[..., week - 1]
    season = 0.1 * np.sin(2 * np.pi * np.arange(weeks) * 7 / 365.25 - 1.5)
    level = 7.5 + rng.normal(0, 0.4, (stores, 1, 1)) + rng.normal(0, 0.2, (len(items), 1))
    base = np.exp(level + matrix @ change + deal * items[["display"]].to_numpy() + season + shock)
    price = items[["price"]].to_numpy() * np.exp(change)
    revenue = (base * price).sum(1)
    relative_spend, effects = zip(*advertising(rng, stores, weeks).values(), strict=True)
    channels = pd.Index(["tv", "search", "social", "print"], name="channel")
    spend = np.array(relative_spend) * revenue.mean(1, keepdims=True) * 0.5
    units = (base * (1 + np.sum(effects, 0))[:, None]).round()

    dates = mondays(weeks)
    names = [f"store {index + 1}" for index in range(stores)]
    by_product = {"units": units, "price": price.round(2), "deal": deal.astype(int)}
    by_product["base_price"] = (price * np.exp(regular - change)).round(2)
    by_store = {"sales": (units * price).sum(1), "price_index": np.exp(change.mean(1)) * 100}
    by_store |= {"deals": deal.sum(1)} | dict(zip(channels, spend, strict=True))
    products = long_table(by_product, store=names, product=items.index, week=dates)
    tables = {
        "products": products.join(items["category"], "product"),
        "stores": long_table(by_store, store=names, week=dates).round(dict.fromkeys(by_store, 2)),
        "costs": items[["cost"]],
    }
    roi = (np.array(effects) * revenue).sum((1, 2)) / spend.sum((1, 2))
    return tables, pd.Series(roi, channels)
