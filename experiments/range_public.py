"""Breakfast at the Frat's real exits and launches, forecast from the weeks before them.

    python experiments/range_public.py [--every 2]

Each category is fitted up to an origin, and scored on 13 weeks once the change was complete. The
rivals' forecast is at their actual prices, with and without the transfer that `change_range` gives.
Its error is that of each store's total. A new product is described by its subcategory, maker and
first regular price, and is set beside the store's average product. Its error is in logs.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, data_file, in_parallel

import torchdemand as td

TIME, STORE, ITEM = KEYS = ["week_end_date", "store_id", "upc_id"]
CONTROLS = ["feature", "display"]
#: The category, the last week that is fitted, and the first that is scored.
EVENTS = {
    "Quaker's three cereals leave": ("COLD CEREAL", 128, 143),
    "Colgate's Wisp leaves": ("ORAL HYGIENE PRODUCTS", 100, 116),
    "Post's Honey Bunches arrive": ("COLD CEREAL", 12, 21),
    "Post's Fruity Pebbles arrive": ("COLD CEREAL", 24, 31),
    "Newman's three pizzas arrive": ("FROZEN PIZZA", 57, 66),
}


def scored(event: str, data: Path, every: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    category, origin, first = EVENTS[event]
    products = pd.read_csv(data_file(data, "breakfast_at_the_frat/products.csv"))
    sales = pd.read_csv(data_file(data, "breakfast_at_the_frat/sales.csv.gz"), parse_dates=[TIME])
    sales = sales.dropna().merge(products[products["category"] == category])
    sales = sales[sales[STORE].isin(sales[STORE].unique()[::every])]
    week = sales[TIME].rank(method="dense") - 1
    past, later = sales[week <= origin], sales[week.between(first, first + 12)]
    panel = td.Panel.from_frame(past, *KEYS)
    tree = td.ProductTree.from_frame(products, ITEM, ["sub_category"])
    model = td.DemandSystem(panel, "units", "price", CONTROLS, tree)
    fit = td.fit(model, panel, progress=False, draws=250)

    before = td.analysis.change_range(fit, remove=panel.items[:1]).shelf.set_index(KEYS[1:]).index
    after = later.groupby(KEYS[1:]).agg(units=("units", "sum"), price=("base_price", "first"))
    gone = before.difference(after.index).to_frame(index=False).groupby(ITEM)[STORE].agg(list)
    new = after[~after.index.get_level_values(ITEM).isin(panel.items)].reset_index().groupby(ITEM)
    add = {k: {"price": x["price"].median(), "stores": list(x[STORE])} for k, x in new}
    makers = products[[ITEM, "manufacturer"]]
    shelf = td.analysis.change_range(fit, gone.to_dict(), add, attributes=makers).shelf
    shelf = shelf.set_index(KEYS[1:])

    rivals = later[later.set_index(KEYS[1:]).index.isin(before)]
    plan = rivals[[*KEYS, "price", *CONTROLS]]
    rows = rivals.merge(fit.forecast(first + 12 - origin, plan=plan), on=KEYS)
    share = (shelf["mean"] / shelf["current"]).rename("share")
    rows = rows.join(share, on=KEYS[1:]).assign(moved=lambda x: x["mean"] * (1 + x["share"]))
    totals = rows.groupby(STORE)[["units", "mean", "moved"]].sum()
    errors = (
        totals[["mean", "moved"]].sub(totals["units"], axis=0).abs().sum() / totals["units"].sum()
    )
    found = {"event": event, "no transfer": errors["mean"], "transfer": errors["moved"]}
    lower, upper = (rows[side] * (1 + rows["share"]) for side in ("lower", "upper"))
    found["rows covered"] = rows["units"].between(lower, upper).mean()
    if add:
        own = shelf[shelf["current"] == 0].assign(actual=after["units"] / 13).reset_index()
        lately = past[week[past.index] > origin - 13].groupby(KEYS[1:])["units"].mean()
        own = own.join(lately.groupby(STORE).mean().rename("average"), on=STORE)
        for name, column in (("average product", "average"), ("new product", "mean")):
            found[name] = np.log(own[column] / own["actual"]).abs().mean()
        found["stores covered"] = own["actual"].between(own["lower"], own["upper"]).mean()
    return [found]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--every", type=int, default=2, help="take one store in so many")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    table = in_parallel(scored, [(event, args.data, args.every) for event in EVENTS], args.workers)
    print(table.set_index("event").loc[list(EVENTS)].round(4).to_string())
