"""The demo: a simulated retailer, written as the files that a user would bring."""

from pathlib import Path

import pandas as pd

from torchdemand import simulate
from torchdemand.report.tables import write_csv

_SPEC = """\
[data]
path = "sales.csv"
time = "week"
group = "region"

[model]
name = "MarketingMix"
target = "sales"
media = ["tv", "search", "social", "print"]
controls = ["price"]
signs = { price = "-" }
"""


def write_inputs(folder: Path) -> tuple[Path, pd.Series]:
    """Write the table and its spec. Returns the spec's path and the true ROI."""
    simulation = simulate.marketing_mix()
    write_csv(
        simulation.frame.round(dict.fromkeys(simulation.frame.columns[2:], 2)),
        folder / "sales.csv",
        index=False,
    )
    (folder / "spec.toml").write_text(_SPEC)
    return folder / "spec.toml", simulation.truth["roi"]
