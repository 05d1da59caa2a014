"""What columns of demand, such as queries or visits, say about sales."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.core.state_space.process import WEEKS
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.modules.history import HistoryTerm
from torchdemand.modules.likelihoods.base import Likelihood, TargetScale
from torchdemand.modules.media.followers import is_running, mean_demand
from torchdemand.modules.term import Data, LinearTerm, Pooling, Signs, sign_codes
from torchdemand.priors import StudentT

_SLOPE, _BEND = 0.7, 0.3  # the priors' scales, as elasticities of the target
_SOFTEST = 0.1  # added before a log, so that a period without demand is no outlier
_DECAYS = (0.0, 0.5, 0.85)  # in a week
# The priors' scales: as a share of a channel's usual effect, and then as shares of the target.
_FORM, _RIPPLES, _START = 0.04, 0.002, 0.02
_THIN = 30.0  # degrees of freedom


class Demand(LinearTerm):
    """For each column, a line through its mean, and a slight bend.

    Under a log target the line is in the column's log. Unlike a control's effect, it does not grow
    with the baseline, since the column does that itself.
    """

    capabilities = ("demand",)
    mean: Tensor  # [column, series, 1]

    def __init__(self, columns: list[str], signs: Signs, pooling: Pooling) -> None:
        super().__init__(columns, pooling=pooling)
        self.signs = sign_codes(columns, signs)

    def attach(self, likelihood: Likelihood) -> None:
        self._is_log = getattr(likelihood, "log", False)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        means = np.stack([mean_demand(panel, name) for name in self.columns])
        self.register_buffer("mean", constant(means))
        self.declare(
            panel,
            target,
            [label for name in self.columns for label in (name, f"{name}, bend")],
            size=np.tile([_SLOPE, _BEND], len(self.columns)),
            scale=means[..., 0].T.repeat(2, 1),
            signs=[code for sign in self.signs for code in (sign, 0)],
            axis="control",
        )

    def shapes(self, name: str, values: Tensor) -> Tensor:
        """The two features, `[2, series, period]`, at these values of one column."""
        relative = (values / self.mean[self.columns.index(name)].to(values)).nan_to_num(1.0)
        line = relative - 1
        log = (1 + _SOFTEST) * ((relative.clamp_min(0) + _SOFTEST) / (1 + _SOFTEST)).log()
        return torch.stack([log if self._is_log else line, line - log])

    def prepare(self, panel: Panel) -> Data:
        return {"features": torch.cat([self.shapes(name, panel[name]) for name in self.columns])}

    def parts(self, data: Data) -> dict[str, Tensor]:
        pairs = self.weighted(data).unflatten(-3, (-1, 2)).sum(-3)
        return dict(zip(self.columns, pairs.unbind(-3), strict=True))


class DemandBias(HistoryTerm):
    """Sales that moved with past spend beside a column of demand, and that it did not cause.

    Such a column can leave so little noise that these three errors would decide the intervals:

    - Any channel may nudge the column, and no curve has quite the right form. So each channel gets
      a bias in the shapes that its effect could have, of about a tenth of a usual effect.
    - If the column is noisy, a follower's spend knows demand better, and the *ripples* in its spend
      per unit of demand seem to sell. That bias has long tails, so that pauses prevail.
    - Spend from before the data carries over into their first weeks.
    """

    capabilities = ("baseline", "demand_bias")

    def __init__(self, media: Any) -> None:
        super().__init__(pooling="full")
        self._media = (media,)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        (media,), present = self._media, panel.present
        weeks = WEEKS / panel.timeline.periods_per_year
        data = {k: x.numpy() for k, x in media.scaled(panel.to("cpu", torch.float64)).items()}
        gains = data.get("gain", 1.0) * np.exp(data["demand"] * (not media.is_log))
        found: dict[str, tuple[np.ndarray, float, float]] = {}  # with the prior's scale and freedom
        for name, x, gain, usual in zip(
            media.channel_specs, data["media"], gains, media.usual_shares(), strict=True
        ):
            for decay in _DECAYS[: 1 if name in media.follows_demand else None]:
                shape = gain * lfilter([1], [1, -(decay**weeks)], -np.expm1(-x))
                found[f"{name}, decay {decay}"] = (
                    shape / shape[present].mean(),
                    _FORM * usual,
                    _THIN,
                )
            if media.follows_demand.get(name):
                ripples = _ripples(x, weeks)
                found[f"{name}, ripples"] = ripples / max(ripples[present].std(), 1e-3), _RIPPLES, 2
        for decay in _DECAYS:
            fading = decay ** (weeks * np.arange(panel.shape[1]))
            found[f"start, decay {decay}"] = fading * present, _START, _THIN
        features, scales, freedom = map(np.array, zip(*found.values(), strict=True))
        features = features * scales[:, None, None]  # optimisers do best with priors of unit width
        self._keep(panel, features - masked_mean(features, present[None])[..., None], present)
        self._priors = (StudentT(freedom, 0.0, 1.0, relative=True),)
        self.declare(panel, target, list(found), size=1.0, scale=1 / scales, axis="effect")


def _ripples(spend: np.ndarray, weeks: float) -> np.ndarray:
    """The log of spend over its median nearby, which keeps steps. Pauses have none."""
    logs = pd.DataFrame(np.log(np.where(is_running(spend, WEEKS / weeks), spend, np.nan)).T)
    budget = logs.rolling(max(round(9 / weeks), 3) | 1, 1, center=True).median()
    return (logs - budget).fillna(0).to_numpy().T
