"""The demo: a simulated retailer, written as the files that a user would bring."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from torchdemand.cli import runs
from torchdemand.cli.spec import Spec
from torchdemand.report.tables import write_csv
from torchdemand.simulate.chain import retailer

_SHELF = """\
[data]
path = "products.csv"
time = "week"
group = "store"
item = "product"

[model]
"""
_UNITS = _SHELF + 'units = "units"\nprice = "price"\n'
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
    "prices": _UNITS
    + 'name = "DemandSystem"\ncontrols = ["deal"]\nseasonality = 1\n'
    + 'tree = { levels = ["category"] }\n',
    "promotions": _UNITS
    + 'name = "SparseDemand"\nfeatures = ["store", "product"]\npromotion = "deal"\n'
    + 'base_price = "base_price"\n',
    "thresholds": _UNITS + 'name = "ThresholdPricing"\ncontrols = ["deal"]\n',
    "spillovers": _SHELF
    + 'name = "MultiStoreVAR"\nseries = ["units", "price"]\nlog = true\n'
    + "precision_sparsity = 0.1\n",
}


def run(folder: Path, say: Callable[[str], None]) -> pd.DataFrame:
    """Write the tables and specs, fit them, and report. Returns the ROI beside the truth."""
    chain = retailer()
    tables = {"products": chain.products, "stores": chain.stores, "costs": chain.costs.to_frame()}
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    for name, text in _SPECS.items():
        (folder / f"{name}.toml").write_text(text, encoding="utf-8")
        spec = Spec.read(folder / f"{name}.toml")
        say(runs.describe(runs.fit_spec(spec, folder / name, log_dir=folder / "logs" / name)))
    sections = runs.report(
        [folder / name for name in _SPECS], folder / "report.html", folder / "costs.csv"
    )
    return sections["advertising"].tables["roi"].assign(truth=chain.roi)
