"""A prior on ROI that the channels share."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torchdemand.core.component import constant
from torchdemand.core.param import Param, substitute
from torchdemand.data.panel import Panel
from torchdemand.modules.likelihoods.base import Likelihood
from torchdemand.modules.media.effect_size import log_size_correction, resized, target_per_predictor
from torchdemand.modules.media.money import money
from torchdemand.priors import LogNormal

_MEDIA_SHARE = 0.14  # of the target, which media together explain at the prior's median
_TYPICAL_SPREAD = 0.9  # the prior's standard deviation of log `roi`
_BETWEEN, _BETWEEN_SPREAD = 0.7, 0.3  # the log-normal prior of `spread`: its median and scale
_TESTED_WIDENING = 3.0  # of the prior, for a channel whose lift test should outweigh it
_LOGISTIC = math.sqrt(3) / math.pi  # a logistic's scale, for a standard deviation of one


class RoiPool(nn.Module):
    """log ROI[channel] ~ Logistic(log `roi`, `spread`), in place of the prior on the effect's size.

    The prior of `roi` is set by the target's total over the total spend, so the units of neither
    matter. Logistic tails let one channel be unlike the others. Under a log target, the ROI here
    is that of a small effect.
    """

    weight: Tensor  # [series, period] the share of the target that a unit of the predictor is worth
    cost: Tensor  # [channel] the log of its spend over the target's total
    pooled: Tensor
    width: Tensor

    def __init__(
        self, term: Any, panel: Panel, likelihood: Likelihood, pooled: list[str], tested: list[str]
    ) -> None:
        super().__init__()
        usable = term.usable(panel)
        value = target_per_predictor(panel, likelihood) * usable
        names, paid = list(term.channel_specs), money(term.channel_specs.values(), panel)
        spent = np.array([np.where(usable, paid.get(name, 0), 0).sum(-1).sum() for name in names])
        member = np.isin(names, pooled) & (spent > 0)
        for name, buffer in {
            "weight": constant(value / value.sum()),
            "cost": constant(np.log(np.where(member, spent, 1) / value.sum())),
            "pooled": torch.from_numpy(member),
            "width": constant(np.where(np.isin(names, tested), _TESTED_WIDENING, 1) * _LOGISTIC),
        }.items():
            self.register_buffer(name, buffer, persistent=False)
        explained = _MEDIA_SHARE * member.sum() / len(paid) * value.sum()
        typical = math.log(explained / spent[member].sum())
        self.roi = Param(prior=LogNormal(typical, _TYPICAL_SPREAD), signs=1)
        self.spread = Param(prior=LogNormal(math.log(_BETWEEN), _BETWEEN_SPREAD), signs=1)

    def exposure(self, features: Tensor) -> Tensor:
        """`[..., channel, series]`: the share of the target that a coefficient of one would add."""
        return (features * self.weight).sum(-1)

    def log_density(self, term: Any, exposure: Tensor) -> Tensor:
        scale = self.spread()[..., None] * self.width
        standard = (self._log_roi(term, exposure) - self.roi().log()[..., None]) / scale
        density = torch.where(self.pooled, -standard - 2 * softplus(-standard) - scale.log(), 0)
        return density.sum(-1) + log_size_correction(term.coefficient, self.pooled)

    def rescale_draws(self, term: Any, data: Any, values: dict[Param, Tensor]) -> None:
        """Rescale draws from the parameters' own priors, in place, to follow this prior on ROI."""
        found = []
        for rows in torch.arange(len(values[self.roi]), device=self.cost.device).split(16):
            with substitute({param: value[rows] for param, value in values.items()}):
                found.append(self._log_roi(term, self.exposure(term.features(data))))
        drawn = torch.cat(found)
        standard = torch.rand_like(drawn).logit(1e-9)
        scale = values[self.spread][:, None] * self.width
        wanted = values[self.roi].log()[:, None] + scale * standard
        ratio = torch.where(self.pooled, (wanted - drawn).exp().clamp_max(1e6), 1)
        values |= resized(term.coefficient, values, ratio)

    def _log_roi(self, term: Any, exposure: Tensor) -> Tensor:
        share = (term.by_series()[..., 0] * exposure).sum(-1)
        return torch.where(self.pooled, share, 1).log() - self.cost
