"""The demo: a simulated retailer, written as the files that a user would bring."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from torchdemand.cli import actions
from torchdemand.cli.spec import Spec
from torchdemand.report.tables import write_csv
from torchdemand.simulate.demo import demo_retailer

_PRODUCT_SPEC = """\
[data]
path = "products.csv"
time = "week"
group = "store"
item = "product"

[model]
"""
_PRICE_SPEC = _PRODUCT_SPEC + 'units = "units"\nprice = "price"\n'
_SPECS = {
    "advertising": """\
[data]
path = "stores.csv"
time = "week"
group = "store"

[model]
name = "MarketingMix"
target = "sales"
media = ["tv", "search", "social", "print"]
controls = ["price_index", "deals"]
""",
    "prices": _PRICE_SPEC
    + 'name = "DemandSystem"\ncontrols = ["deal"]\nseasonality = 1\n'
    + 'tree = { levels = ["category"] }\n',
    "promotions": _PRICE_SPEC
    + 'name = "SparseDemand"\nfeatures = ["store", "product"]\npromotion = "deal"\n'
    + 'base_price = "base_price"\n',
    "thresholds": _PRICE_SPEC + 'name = "ThresholdPricing"\ncontrols = ["deal"]\n',
    "spillovers": _PRODUCT_SPEC
    + 'name = "MultiStoreVAR"\nseries = ["units", "price"]\nlog = true\n'
    + "precision_sparsity = 0.1\n",
}


def run(folder: Path, say: Callable[[str], None]) -> pd.DataFrame:
    """Write the tables and specs, fit them, and report. Returns the ROI beside the truth."""
    chain = demo_retailer()
    tables = {"products": chain.products, "stores": chain.stores, "costs": chain.costs.to_frame()}
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    for name, text in _SPECS.items():
        (folder / f"{name}.toml").write_text(text, encoding="utf-8")
        spec = Spec.read(folder / f"{name}.toml")
        say(actions.describe(actions.fit_spec(spec, folder / name, log_dir=folder / "logs" / name)))
    sections = actions.report(
        [folder / name for name in _SPECS], folder / "report.html", folder / "costs.csv"
    )
    return sections["advertising"].tables["roi"].assign(truth=chain.roi)
