"""Labels, written for use in a sentence."""

from typing import Any

import pandas as pd

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.media.channels import target_values

Tables = dict[str, pd.DataFrame]

_MOST_NAMED = 5


def names(labels: Any) -> str:
    """The labels as "a, b and c". A long list ends in a count, as in "and 12 others"."""
    shown = [str(label) for label in labels]
    if len(shown) > _MOST_NAMED + 1:
        shown = [*shown[:_MOST_NAMED], f"{len(shown) - _MOST_NAMED:,} others"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def product(label: Any) -> str:
    """A product's label, with "product" before a number, lest "the price of 3" be misread."""
    return f"product {label}" if str(label).isdecimal() else str(label)


def outcome_name(fit: Fitted) -> str:
    """What ROI is measured in: the target, or revenue if the model has a value per unit."""
    return fit.model.targets[0] if target_values(fit) is None else "revenue"
