"""Record the rows and columns of a release's tables, for each ready model under its defaults.

`PYTHONPATH=CHECKOUT python record_tables.py COMMIT.tables.json`. Run it once for each release. An
earlier release's file never changes, so add cases here but leave the existing ones as they are.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import torchdemand as td

WEEKS = 110
MEDIA = ["tv", "search"]
# The columns that say what a row is about.
KEYS = ["store", "group", "item", "price_of", "series", "channel", "regime", "response", "impulse"]
KEYS += ["kind", "level"]


def sales(stores, items):
    """A made-up table of its own, since `td.simulate` may change between releases."""
    weeks = pd.date_range("2022-01-03", periods=WEEKS, freq="7D")
    keys = {"store": stores, "item": items, "week": weeks}
    frame = pd.MultiIndex.from_product(keys.values(), names=list(keys)).to_frame(index=False)
    random, size = np.random.RandomState(0), len(frame)
    frame["deal"] = (random.rand(size) < 0.2).astype(float)
    frame["price"] = 2 * np.exp(0.05 * random.randn(size) - 0.2 * frame["deal"])
    frame[MEDIA] = 10 * random.gamma(2.0, size=(size, 2))
    frame["category"] = frame["item"].map(dict(zip("abcde", "AAABB", strict=True)))
    frame["flavour"] = frame["item"].map(dict(zip("abcde", "ppqpp", strict=True)))
    effects = (
        0.3 * frame["deal"] - 2 * np.log(frame["price"]) + 0.05 * np.log(frame[MEDIA]).sum(axis=1)
    )
    frame["units"] = np.exp(7 + effects + 0.05 * random.randn(size))
    return frame


def built(kind, stores, items, *arguments, tree=False, **options):
    frame = sales(stores, items)
    keys = {"group": "store"} if len(stores) > 1 else {}
    keys |= {"item": "item"} if len(items) > 1 else {}
    panel = td.Panel.from_frame(frame, time="week", **keys)
    if tree:
        options["tree"] = td.ProductTree.from_frame(frame, "item", ["category", "flavour"])
    return getattr(td, kind)(panel, *arguments, **options), panel


def _cases():
    priced = ("units", "price", ["deal"])
    for name, stores in {"one store": ["x"], "three stores": ["x", "y", "z"]}.items():
        for kind, items, arguments, options in [
            ("MarketingMix", "a", ("units", MEDIA, ["price"]), {}),
            ("DemandSystem", "abcde", priced, {}),
            ("DemandSystem", "abcde", priced, {"tree": True}),
            ("SparseDemand", "ab", priced, {"promotion": "deal"}),
            ("ThresholdPricing", "ab", priced, {}),
            ("MultiStoreVAR", "a", (["units", "price"],), {}),
        ]:
            label = f"{kind}, {name}" + ", with a tree" * ("tree" in options)
            yield label, partial(built, kind, stores, list(items), *arguments, **options)


CASES = dict(_cases())

# By model, the analyses and their further arguments.
ANALYSES = {
    "MarketingMix": {
        **dict.fromkeys(["roi", "marginal_roi", "half_lives", "response_curves"], ()),
        **dict.fromkeys(["contributions", "r_squared", "prior_shift", "optimize_budget"], ()),
    },
    "DemandSystem": {
        **dict.fromkeys(["elasticities", "substitutes", "complements", "contributions"], ()),
        **dict.fromkeys(["r_squared", "prior_shift", "group_effects"], ()),
        "optimize_prices": (1.0,),
    },
    "SparseDemand": dict.fromkeys(
        ["coefficients", "selection_path", "elasticities", "contributions"], ()
    ),
    "ThresholdPricing": {
        **dict.fromkeys(["price_regimes", "price_thresholds", "price_asymmetry"], ()),
        **dict.fromkeys(["long_run_elasticities", "seasonal_profiles", "seasonal_evidence"], ()),
        **dict.fromkeys(["contributions", "prior_shift"], ()),
    },
    "MultiStoreVAR": dict.fromkeys(
        ["effects", "impulse_responses", "stability", "portmanteau", "forecast"], ()
    ),
}
# The estimates decide which rows these have.
SELECTIVE = {"substitutes", "complements", "coefficients", "selection_path"}


def outline(table, with_rows=True):
    """A table's columns, its index's names, and its distinct rows' labels."""
    named = [name for name in table.index.names if name is not None]
    keys = table.reset_index()[named + [key for key in KEYS if key in table]]
    rows = [", ".join(map(str, row)) for row in keys.itertuples(index=False)] * with_rows
    return {"index": named, "columns": list(map(str, table)), "rows": list(dict.fromkeys(rows))}


def tables(fit, drawn=None):
    """By name, the `outline` of each table, with the draws of `drawn` or of every parameter."""
    found = {"summary": outline(fit.summary()), "predict": outline(fit.predict(), False)}
    for name in drawn or [name for name, param in fit.model.params.items() if not param.auxiliary]:
        found[f"draws({name})"] = outline(fit.draws(name), False)
    for name, arguments in ANALYSES[type(fit.model).__name__].items():
        result = getattr(td.analysis, name)(fit, *arguments)
        parts = {"": result} if isinstance(result, pd.DataFrame) else vars(result)
        for part, table in parts.items():
            if isinstance(table, pd.DataFrame) and not part.startswith("_"):
                found[f"{name}.{part}".strip(".")] = outline(table, name not in SELECTIVE)
    return found


def short_fit(model, panel):
    """By the default method. A table's labels need no convergence."""
    sampled = not isinstance(model, td.SparseDemand | td.MultiStoreVAR)
    options = {"warmup": 10, "draws": 10, "chains": 2} if sampled else {}
    return td.fit(model, panel, progress=False, **options)


def write(recorded, path):
    """As JSON, with a line for each entry."""
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in recorded.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    recorded = {
        f"{case}: {name}": table
        for case, build in CASES.items()
        for name, table in tables(short_fit(*build())).items()
    }
    write(recorded, Path(sys.argv[1]))
