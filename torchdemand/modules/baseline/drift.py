"""A moving level that is linear in its coefficients, for models with a lagged target."""

import math

import numpy as np

from torchdemand.data.panel import Panel
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, LinearTerm
from torchdemand.priors import LogNormal, Ridge

_STEPS_A_YEAR, _MOST_STEPS = 4, 24
_YEARLY_DRIFT = 0.1  # the prior's median, in units of the predictor


class Drift(LinearTerm):
    """A random walk for each series, with a step a quarter and straight lines between.

    The steps share one learned scale, which can shrink to nothing. Beyond six years of data they
    lengthen. The last coefficient is the drift after the data, whose variance grows with time.
    """

    capabilities = ("baseline",)

    def __init__(self) -> None:
        super().__init__(pooling="none")

    def setup(self, panel: Panel, target: TargetScale) -> None:
        self.timeline, per_year = panel.timeline, panel.timeline.periods_per_year
        span = max(self.timeline.length - 1, 1)
        self.steps = min(max(round(span / per_year * _STEPS_A_YEAR), 1), _MOST_STEPS)
        self.stride = span / self.steps
        median = _YEARLY_DRIFT * math.sqrt(self.stride / per_year)
        self._priors = (Ridge(LogNormal(math.log(median), 1.0, relative=True)),)
        self.declare(panel, target, [*range(1, self.steps + 1), "later"], size=1.0, axis="step")

    def prepare(self, panel: Panel) -> Data:
        position = panel.timeline.positions_on(self.timeline)
        # Centred on the training periods, so that the intercept stays their level.
        centre = self._ramps(np.arange(self.timeline.length)).mean(1, keepdims=True)
        return {"features": panel.tensor((self._ramps(position) - centre)[:, None])}

    def _ramps(self, position: np.ndarray) -> np.ndarray:
        """`[step, period]`: how much of each step has been taken."""
        taken = position / self.stride - np.arange(self.steps + 1)[:, None]
        return np.vstack([taken[:-1].clip(0, 1), np.sqrt(taken[-1].clip(0))])
