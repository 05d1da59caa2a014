"""How a new product's sales find their level."""

import numpy as np
import pandas as pd

from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.term import Data, LinearTerm, Pooling

_FADES = (1, 4, 13)  # weeks
_LATE_WEEKS = 3


class Launches(LinearTerm):
    """Effects that fade over one, four and thirteen weeks from a series' first sale.

    They keep a launch's rise from being credited to the end of its opening price. A series that
    sold from its store's start has none.

    Args:
        prior: replaces the coefficients' whole default prior; see `LinearTerm`.
        pooling: how the series share coefficients; see `LinearTerm`.
    """

    capabilities = ("baseline",)

    def __init__(self, *, prior: Prior | None = None, pooling: Pooling = "item") -> None:
        super().__init__(prior=prior, pooling=pooling)

    def attach(self, likelihood: Likelihood) -> None:
        self._target = likelihood.target

    def setup(self, panel: Panel, target: TargetScale) -> None:
        self.timeline, self.first = panel.timeline, launch_periods(panel, self._target)
        self.declare(panel, target, [f"{weeks} weeks" for weeks in _FADES], size=0.5, axis="fade")

    def prepare(self, panel: Panel) -> Data:
        age = (panel.timeline.positions_on(self.timeline) - self.first[:, None]).clip(0)
        weeks = age * 52.18 / self.timeline.periods_per_year
        return {"features": panel.tensor(np.stack([np.exp(-weeks / each) for each in _FADES]))}


def launch_periods(panel: Panel, target: str) -> np.ndarray:
    """`[series]`: the period of the first sale, or minus infinity if that was no launch."""
    sold = panel.array(target) > 0
    first = np.where(sold.any(1), sold.argmax(1), np.nan)
    late = first - pd.Series(first).groupby(panel.series_group).transform("min").to_numpy()
    # A slow seller may just have waited for its first customer.
    waiting = 7 * (panel.shape[1] - first) / sold.sum(1).clip(1)
    least = np.maximum(_LATE_WEEKS * panel.timeline.periods_per_year / 52.18, waiting - 7)
    return np.where(late > least, first, -np.inf)
