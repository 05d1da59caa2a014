"""What every simulator returns."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Simulation:
    """A long table, and the true values that a fit to it should recover."""

    frame: pd.DataFrame
    truth: pd.DataFrame
