"""Names and estimates, as they stand in a sentence."""

from typing import Any

import pandas as pd

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.media.channels import target_values

Tables = dict[str, pd.DataFrame]

_NAMED = 5


def names(labels: Any) -> str:
    """'a, b and c', with a count in place of a long tail."""
    shown = [str(label) for label in labels]
    if len(shown) > _NAMED + 1:
        shown = [*shown[:_NAMED], f"{len(shown) - _NAMED:,} others"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def product(label: Any) -> str:
    """A bare number would read as an amount: "the price of 3"."""
    return f"product {label}" if str(label).isdecimal() else str(label)


def earned(fit: Fitted) -> str:
    """What a channel's returns are counted in."""
    return fit.model.targets[0] if target_values(fit) is None else "revenue"
