"""Terms for demand that the table does not show, but which past prices or spend followed."""

import numpy as np
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.modules.term import Data, LinearTerm

_LATELY = 13  # periods
_CLEAR = 0.975  # the chance that a bias has its sign


def has_clear_sign(draws: np.ndarray) -> bool:
    """Whether nearly all draws of a bias lie on one side of zero. A point estimate has none."""
    return bool(len(draws) > 1 and max((draws > 0).mean(), (draws < 0).mean()) > _CLEAR)


class HistoryTerm(LinearTerm):
    """Its features are fixed by the training data.

    So a counterfactual price or spend does not move them, and forecasts hold their last level.
    """

    history: Tensor  # [feature, series, period + 1], ending with the level for later periods

    def _keep(self, panel: Panel, features: np.ndarray, known: np.ndarray) -> None:
        self.timeline = panel.timeline
        lately = masked_mean(features[..., -_LATELY:], known[None, :, -_LATELY:])
        self.register_buffer("history", constant(np.dstack([features, lately[..., None]])))

    def prepare(self, panel: Panel) -> Data:
        return {"features": self.history[..., panel.tensor(self._history_positions(panel))]}

    def _history_positions(self, panel: Panel) -> np.ndarray:
        position = panel.timeline.positions_on(self.timeline)
        return position.clip(0, self.timeline.length)
