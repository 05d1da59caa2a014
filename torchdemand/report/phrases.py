"""Names and estimates, as they stand in a sentence."""

from typing import Any

import numpy as np
import pandas as pd

from torchdemand.report.tables import number

Tables = dict[str, pd.DataFrame]

_NAMED = 5


def names(labels: Any) -> str:
    """'a, b and c', with a count in place of a long tail."""
    shown = [str(label) for label in labels]
    if len(shown) > _NAMED + 1:
        shown = [*shown[:_NAMED], f"{len(shown) - _NAMED:,} others"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def estimate(row: Any, prefix: str = "") -> str:
    """A value with its interval, if it has one."""
    lower, upper = (row[f"{prefix}_{side}" if prefix else side] for side in ("lower", "upper"))
    value = number(row[prefix or "mean"])
    return value if np.isnan(lower) else f"{value} (likely {number(lower)} to {number(upper)})"
