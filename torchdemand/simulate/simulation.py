"""What every simulator returns, and how its arrays become tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Simulation:
    """A long table, and the true values that a fit to it should recover.

    Attributes:
        frame: a row per week and series, ready for `Panel.from_frame`.
        truth: the true values, in columns that each simulator describes.
    """

    frame: pd.DataFrame
    truth: pd.DataFrame


def mondays(weeks: int) -> pd.DatetimeIndex:
    return pd.date_range("2023-01-02", periods=weeks, freq="7D")


def long_table(columns: dict[str, np.ndarray], **axes: object) -> pd.DataFrame:
    """A row per cell of the arrays, after the labels of their `axes`."""
    keys = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    return keys.assign(**{name: values.ravel() for name, values in columns.items()})


def weekly_table(columns: dict[str, np.ndarray], week: object, **series: object) -> pd.DataFrame:
    """The same for arrays `[*series, week]`, with the week as the first column."""
    return long_table(columns, **series, week=week)[["week", *series, *columns]]
