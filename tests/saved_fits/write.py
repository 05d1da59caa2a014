"""Write a small fit of each model in the current format: `python -m tests.saved_fits.write`.

Run it once for each new format version. Earlier versions' folders never change.
"""

from pathlib import Path

import pandas as pd

import torchdemand as td
from tests import helpers
from torchdemand.storage.folder import VERSION


def models():
    frame = helpers.troubled(2)
    test = {
        "channel": "tv",
        "start": frame["week"][0],
        "end": frame["week"][20],
        "lift": 1e5,
        "standard_error": 5e4,
    }
    known = {"lift_tests": pd.DataFrame([test]), "holidays": "US", "week_labels": "first"}
    shelf = td.simulate.retailer("reactive", stores=2, items=4, weeks=30).frame
    shelf = shelf.assign(product=shelf["item"], subcategory="all", regular=shelf["price"] * 1.05)
    shelf = shelf.assign(empty=shelf.index % 17 == 0).iloc[8:]
    shelves = {"regular_price": "regular", "sold_out": "empty", "instruments": ["cost"]}
    return {
        "marketing_mix": (*helpers.moving_mix(frame, **known), "hmc"),
        "demand_system": (*helpers.moving_system(shelf, **shelves), "gibbs"),
        "counts": (*helpers.whole_store(), "variational"),
        "sparse_demand": (*helpers.sparse(helpers.deals(2, 2, 30)), "coordinate"),
        "threshold_pricing": (*helpers.threshold(helpers.brands(2, 30)), "gibbs"),
        "multistore_var": (
            *helpers.var(helpers.chain(2, 30), precision_fusion=5, precision_sparsity=1),
            "proximal",
        ),
    }


if __name__ == "__main__":
    folder = Path(__file__).parent / f"v{VERSION}"
    folder.mkdir()
    for name, (model, panel, method) in models().items():
        fit = helpers.quick(
            model, panel, method, **{"draws": 4} if method in ("hmc", "gibbs") else {}
        )
        fit.save(folder / name)
        fit.predict().tail(5).to_csv(folder / name / "predicted.csv")
        fit.summary()[["mean"]].to_csv(folder / name / "summary.csv")
