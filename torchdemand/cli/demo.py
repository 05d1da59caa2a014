"""The demo: a simulated retailer, written as the files that a user would bring."""

from pathlib import Path

import click

from torchdemand.cli import actions
from torchdemand.cli.spec import Spec
from torchdemand.report.tables import as_text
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


def run(out: Path) -> None:
    """Write the tables and specs, fit them, report, and print the ROI beside the truth."""
    click.echo("Fitting five models to a simulated retailer.")
    tables, true_roi = demo_retailer()
    actions.write_tables(tables, out)
    for name, text in _SPECS.items():
        (out / f"{name}.toml").write_text(text, encoding="utf-8")
        actions.fit_spec(Spec.read(out / f"{name}.toml"), out / name, log_dir=out / "logs" / name)
    page = out / "report.html"
    sections = actions.report([out / name for name in _SPECS], page, out / "costs.csv")
    roi = sections["advertising"].tables["roi"].assign(truth=true_roi)
    click.echo(f"\nROI per channel: sales per unit of spend, with 90% intervals\n{as_text(roi)}")
    click.echo(f"\nOpen {page}. For the logs: tensorboard --logdir {out / 'logs'}")
