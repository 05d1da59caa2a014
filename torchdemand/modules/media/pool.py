"""A prior on ROI that the channels share."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torchdemand.core.component import constant
from torchdemand.core.normal import HALF_LOG_2PI
from torchdemand.core.param import Param, substitute
from torchdemand.data.panel import Panel
from torchdemand.modules.likelihoods.base import Likelihood
from torchdemand.modules.media import idle
from torchdemand.modules.media.effect_size import log_size_correction, resized, target_per_predictor
from torchdemand.modules.media.money import money, unit_worth
from torchdemand.priors import Beta, LogNormal

_MEDIA_SHARE = 0.14  # of the target, which media together explain at the prior's median
_TYPICAL_SPREAD = 0.9  # the prior's standard deviation of log `roi`
_BETWEEN, _BETWEEN_SPREAD = 0.7, 0.3  # the log-normal prior of `spread`: its median and scale
_TESTED_WIDENING = 3.0  # of the prior, for a channel whose lift test should outweigh it
_HIGH_ROI, _ABOVE_HIGH = 2.0, 0.25  # in money, and the power by which the centre rises above it
_WORKING = 0.7  # the share of the spend that is expected to work, if channels may be idle
_IDLE, _IDLE_SPREAD = -0.55, 0.36  # the normal prior of an idle channel, on the signed scale
_LOGISTIC = math.sqrt(3) / math.pi  # a logistic's scale, for a standard deviation of one


class RoiPool(nn.Module):
    """log ROI[channel] ~ Logistic(log `roi`, `spread`), in place of the prior on the effect's size.

    The prior of `roi` is set by the target's total over the total spend, so the units of neither
    matter. Logistic tails let one channel be unlike the others. Under a log target, the ROI here
    is that of a small effect.

    If the term allows `idle` channels, only a share `active` follows that prior, which is then on
    the scale of `media/idle.py`. The others return next to nothing.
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
        excess, self.idle = 0.0, term.idle
        if self.idle:
            typical -= math.log(_WORKING)
            worth = unit_worth(term.unit_value, panel, likelihood.target, spent.sum() / value.sum())
            excess = np.fmax(typical + np.log(worth / _HIGH_ROI), 0) * (1 - _ABOVE_HIGH)
            self.active = Param(prior=Beta(2.0, 2.0), bounds=(0, 1))
        self.typical = math.exp(typical - excess)
        spread = math.hypot(_TYPICAL_SPREAD, excess / 3)
        self.roi = Param(prior=LogNormal(math.log(self.typical), spread), signs=1)
        self.spread = Param(prior=LogNormal(math.log(_BETWEEN), _BETWEEN_SPREAD), signs=1)

    def exposure(self, features: Tensor) -> Tensor:
        """`[..., channel, series]`: the share of the target that a coefficient of one would add."""
        return (features * self.weight).sum(-1)

    def log_density(self, term: Any, exposure: Tensor) -> Tensor:
        density = torch.where(self.pooled, self._densities(term, exposure)[0], 0)
        return density.sum(-1) + log_size_correction(term.coefficient, self.pooled)

    def evidence(self, term: Any, exposure: Tensor) -> Tensor:
        """`[..., channel]`: the chance that each works, given the parameters."""
        whole, working = self._densities(term, exposure)
        return (working - whole).exp()

    def _densities(self, term: Any, exposure: Tensor) -> tuple[Tensor, Tensor]:
        """The log density of each log ROI, and the part of it in which the channel works."""
        scale, log_roi = self.spread()[..., None] * self.width, self._log_roi(term, exposure)
        if not self.idle:
            return (_logistic(log_roi - self.roi().log()[..., None], scale),) * 2
        relative, centre = (x / self.typical for x in (log_roi.exp(), self.roi()[..., None]))
        signed, active = idle.to_signed(relative), self.active()[..., None]
        working = _logistic(signed - idle.to_signed(centre), scale * idle.spread_factor(centre))
        nothing = (
            -0.5 * ((signed - _IDLE) / _IDLE_SPREAD) ** 2 - math.log(_IDLE_SPREAD) - HALF_LOG_2PI
        )
        slope = idle.log_slope(relative)
        working = working + active.log() + slope
        return torch.logaddexp(working, nothing + (1 - active).log() + slope), working

    def usual_shares(self) -> Tensor | None:
        """`[channel]`: the share of the target that the signed scale is relative to, or zero."""
        return self.typical * self.cost.exp() * self.pooled if self.idle else None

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
        if self.idle:
            centre = values[self.roi][:, None] / self.typical
            working = idle.to_signed(centre) + scale * idle.spread_factor(centre) * standard
            nothing = _IDLE + _IDLE_SPREAD * torch.randn_like(drawn)
            signed = working.where(torch.rand_like(drawn) < values[self.active][:, None], nothing)
            wanted = (self.typical * idle.from_signed(signed)).log()
        ratio = torch.where(self.pooled, (wanted - drawn).exp().clamp_max(1e6), 1)
        values |= resized(term.coefficient, values, ratio)

    def _log_roi(self, term: Any, exposure: Tensor) -> Tensor:
        share = (term.by_series()[..., 0] * exposure).sum(-1)
        return torch.where(self.pooled, share, self.cost.exp()).log() - self.cost


def _logistic(distance: Tensor, scale: Tensor) -> Tensor:
    standard = distance / scale
    return -standard - 2 * softplus(-standard) - scale.log()
