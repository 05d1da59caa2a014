"""A prior on ROI that the channels share."""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, roots_jacobi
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
from torchdemand.priors import LogNormal

_MEDIA_SHARE = 0.14  # of the target, which media together explain at the prior's median
_TYPICAL_SPREAD = 0.9  # the prior's standard deviation of log `roi`
_BETWEEN, _BETWEEN_SPREAD = 0.7, 0.3  # the log-normal prior of `spread`: its median and scale
_TESTED_WIDENING = 3.0  # of the prior, for a channel whose lift test should outweigh it
_HIGH_ROI, _ABOVE_HIGH = 2.0, 0.25  # in money, and the power by which the centre rises above it
_NARROWER = 0.55  # in place of `_TYPICAL_SPREAD`, since idle channels leave the total open too
_SHARE = (1.0, 0.5)  # the beta prior of the share of the channels that work
_WORKING = 0.8  # the share of the spend that is expected to work, if channels may be idle
_UNLIKE, _UNLIKE_SPREAD = 0.05, 1.0  # the share of working channels that ignore the pool
_IDLE, _IDLE_SPREAD = -0.4, 0.42  # the normal prior of an idle channel, on the signed scale
_NOTHING = 0.1  # on that scale: a channel works if its ROI is above about a tenth of the usual
_LOGISTIC = math.sqrt(3) / math.pi  # a logistic's scale, for a standard deviation of one


class RoiPool(nn.Module):
    """log ROI[channel] ~ Logistic(log `roi`, `spread`), in place of the prior on the effect's size.

    The prior of `roi` is set by the target's total over the total spend, so the units of neither
    matter. Logistic tails let one channel be unlike the others. Under a log target, the ROI here
    is that of a small effect.

    If the term allows `idle` channels, only a share of them works, which is integrated
    out. The prior is then on the scale of `media/idle.py`, and a few channels may ignore the pool.
    """

    weight: Tensor  # [series, period] the share of the target that a unit of the predictor is worth
    cost: Tensor  # [channel] the log of its spend over the target's total
    pooled: Tensor
    width: Tensor
    shares: Tensor  # [node, 1] of the channels that work
    log_weights: Tensor  # [node]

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
            # The density is a polynomial in the share that works, so this quadrature is exact.
            nodes, weights = roots_jacobi(len(names) // 2 + 1, _SHARE[1] - 1, _SHARE[0] - 1)
            self.register_buffer("shares", constant((nodes[:, None] + 1) / 2), persistent=False)
            self.register_buffer(
                "log_weights", constant(np.log(weights / weights.sum())), persistent=False
            )
        self.typical = math.exp(typical - excess)
        spread = math.hypot(_NARROWER, max(excess - 1, 0) / 2) if self.idle else _TYPICAL_SPREAD
        self.roi = Param(prior=LogNormal(math.log(self.typical), spread), signs=1)
        self.spread = Param(prior=LogNormal(math.log(_BETWEEN), _BETWEEN_SPREAD), signs=1)

    def exposure(self, features: Tensor) -> Tensor:
        """`[..., channel, series]`: the share of the target that a coefficient of one would add."""
        return (features * self.weight).sum(-1)

    def log_density(self, term: Any, exposure: Tensor) -> Tensor:
        log_roi, correction = (
            self._log_roi(term, exposure),
            log_size_correction(term.coefficient, self.pooled),
        )
        if not self.idle:
            scale = self.spread()[..., None] * self.width
            density = _logistic(log_roi - self.roi().log()[..., None], scale)
            return torch.where(self.pooled, density, 0).sum(-1) + correction
        either, chance = self._either(log_roi)
        by_share = self._at_each_share(chance).log().sum(-1) + self.log_weights
        return torch.where(self.pooled, either, 0).sum(-1) + by_share.logsumexp(-1) + correction

    def evidence(self, term: Any, exposure: Tensor) -> Tensor:
        """`[..., channel, 2]`. Its posterior means are the odds for and against that each works.

        Each side is divided by its prior chance, given the other channels. So the odds start even,
        and a channel gains nothing by the others' success.
        """
        log_roi = self._log_roi(term, exposure)
        densities = self._at_each_share(self._either(log_roi)[1])
        weights = (densities.log().sum(-1) + self.log_weights).softmax(-1)[..., None] / densities
        share = (weights * self.shares).sum(-2) / weights.sum(-2)
        signed, centre, scale = self._signed(log_roi)
        alike = ((centre - _NOTHING) / scale).sigmoid()
        unlike, nothing = ndtr(
            [(idle.USUAL - _NOTHING) / _UNLIKE_SPREAD, (_IDLE - _NOTHING) / _IDLE_SPREAD]
        )
        prior = share * ((1 - _UNLIKE) * alike + _UNLIKE * unlike) + (1 - share) * nothing
        return torch.stack([(signed > _NOTHING) / prior, (signed <= _NOTHING) / (1 - prior)], -1)

    def _signed(self, log_roi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The ROIs on the signed scale, with the pool's centre and scale there."""
        relative, centre = (x / self.typical for x in (log_roi.exp(), self.roi()[..., None]))
        scale = self.spread()[..., None] * self.width * idle.spread_factor(centre)
        return idle.to_signed(relative), idle.to_signed(centre), scale

    def _either(self, log_roi: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the working plus the idle density of each log ROI, and the first's share."""
        signed, centre, scale = self._signed(log_roi)
        alike = _logistic(signed - centre, scale) + math.log(1 - _UNLIKE)
        unlike = _normal(signed - idle.USUAL, _UNLIKE_SPREAD) + math.log(_UNLIKE)
        working = torch.logaddexp(alike, unlike)
        either = torch.logaddexp(working, _normal(signed - _IDLE, _IDLE_SPREAD))
        return either + idle.log_slope(log_roi.exp() / self.typical), (working - either).exp()

    def _at_each_share(self, chance: Tensor) -> Tensor:
        """`[..., node, channel]`: the density of each log ROI, as a share of `_either`'s."""
        mixed = 1 - self.shares + (2 * self.shares - 1) * chance[..., None, :]
        return torch.where(self.pooled, mixed, 1)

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
            share = torch.distributions.Beta(0 * centre + _SHARE[0], _SHARE[1]).sample()
            normal = torch.randn_like(drawn)
            unlike, nothing = idle.USUAL + _UNLIKE_SPREAD * normal, _IDLE + _IDLE_SPREAD * normal
            working = working.where(torch.rand_like(drawn) > _UNLIKE, unlike)
            signed = working.where(torch.rand_like(drawn) < share, nothing)
            wanted = (self.typical * idle.from_signed(signed)).log()
        ratio = torch.where(self.pooled, (wanted - drawn).exp().clamp_max(1e6), 1)
        values |= resized(term.coefficient, values, ratio)

    def _log_roi(self, term: Any, exposure: Tensor) -> Tensor:
        share = (term.by_series()[..., 0] * exposure).sum(-1)
        return torch.where(self.pooled, share, self.cost.exp()).log() - self.cost


def _normal(distance: Tensor, spread: float) -> Tensor:
    return -0.5 * (distance / spread) ** 2 - math.log(spread) - HALF_LOG_2PI


def _logistic(distance: Tensor, scale: Tensor) -> Tensor:
    standard = distance / scale
    return -standard - 2 * softplus(-standard) - scale.log()
