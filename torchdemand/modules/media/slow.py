"""A second, slower carry-over, as of a brand that advertising builds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from torchdemand.core.component import constant
from torchdemand.core.param import Param
from torchdemand.core.state_space.process import WEEKS
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.media.idle import from_signed
from torchdemand.modules.term import Data, Term
from torchdemand.priors import Beta, LogNormal, Normal

_CURVES = (0.25, 0.8, 3.0)  # the multiples of typical spend that earn 63% of the ceiling
_BLUR = 0.45  # in logs: how widely a half-life draws on its neighbours in the grid


@dataclass(frozen=True)
class Pace:
    """How slow a carry-over is, in weeks, and how large it may be."""

    lasts: int
    half_lives: tuple[float, ...]  # the grid
    half_life: tuple[float, float]  # the median and the spread of its log-normal prior
    strength: tuple[float, float]  # the normal prior of its size, on the scale of `media/idle.py`


LONG_TERM = Pace(104, (3, 6, 13, 26, 52), (16, 0.8), (0.45, 0.9))
LINGERING = Pace(26, (1, 2.6, 7), (3, 0.7), (-0.3, 0.65))


class SlowCarryOver(Term):
    """`share × stock`, where each period's saturated media add to a stock that fades slowly.

    The stock is a blend of a few fixed ones, so that its cost does not grow with its length. Its
    mean is about one, so `share` is the part of the target that it brings once it has built up. A
    long-term stock at the start of the data is unknown, and counts as baseline.

    Args:
        media: the model's `Media` term, which scales the channels.
        channels: those of them that have this effect.
        pace: `LONG_TERM`, or `LINGERING` for a tail that counts as short-term.
    """

    capabilities: tuple[str, ...] = ("adds_to_channels",)
    expected: Tensor  # [channel] the share of the target at the prior's usual ROI
    kernels: Tensor  # [half-life, lag]
    grid: Tensor  # [half-life] in logs of periods
    usual: Tensor  # [channel, curve, 1, 1] the mean of the saturated media
    before: Tensor  # [channel, curve, series] their mean in the first year, over `usual`

    def __init__(self, media: Any, channels: list[str], pace: Pace) -> None:
        exposures = [media.channel_specs[name].exposure for name in channels]
        super().__init__([*exposures, *media.demand_columns])
        self._media, self.channels, self._pace = (media,), channels, pace
        self._rows = [list(media.channel_specs).index(name) for name in channels]
        self._is_long = pace is LONG_TERM
        if self._is_long:
            self.capabilities = (*self.capabilities, "long_term")

    def setup(self, panel: Panel, target: TargetScale) -> None:
        (media,), pace, self.timeline = self._media, self._pace, panel.timeline
        per_week = panel.timeline.periods_per_year / WEEKS
        self.memory = max(round(pace.lasts * per_week), media.lags) - 1
        half_lives = np.array(pace.half_lives) * per_week
        kernels = 0.5 ** (np.arange(self.memory + 1) / half_lives[:, None])
        self.register_buffer("kernels", constant(kernels / kernels.sum(1, keepdims=True)), False)
        self.register_buffer("grid", constant(np.log(half_lives)), False)

        curved = _curved(media.scaled(panel.to("cpu", torch.float64))["media"][self._rows]).numpy()
        usual = curved[..., panel.present].mean(-1)[..., None, None]
        first_year = panel.present & (np.arange(panel.shape[1]) < WEEKS * per_week)
        self.register_buffer("usual", constant(usual))
        self.register_buffer("before", constant(masked_mean(curved / usual, first_year)))

        self.register_buffer("expected", constant(media.usual_shares()[self._rows]))
        dims, (median, spread) = {"channel": self.channels}, pace.half_life
        self.strength = Param(dims, prior=Normal(*pace.strength))
        self.half_life = Param(dims, prior=LogNormal(math.log(median * per_week), spread), signs=1)
        self.straightness = Param(dims, prior=Beta(2.0, 1.5), bounds=(0, 1))
        if self._is_long:
            self.start = Param(dims, prior=Beta(1.5, 1.5), bounds=(0, 1))

    def prepare(self, panel: Panel) -> Data:
        (media,) = self._media
        data = media.scaled(panel)
        curved, kernels = _curved(data.pop("media")[self._rows]) / self.usual, self.kernels
        data["stocks"] = _carried(curved, kernels)
        if self._is_long:
            data["early"] = _carried(curved, kernels[:, : media.lags])
            position = panel.timeline.positions_on(self.timeline).clip(0, self.memory)
            data["left"] = (1 - kernels.cumsum(1))[:, panel.tensor(position)]
        return data

    def forward(self, data: Data) -> Tensor:
        built, left = self._stocks(data)
        return ((built + left) * self._gain(data)).sum(-3)

    def parts(self, data: Data) -> dict[str, Tensor]:
        built, left = (each * self._gain(data) for each in self._stocks(data))
        return dict(zip(self.channels, built.unbind(-3), strict=True)) | {"baseline": left.sum(-3)}

    def share(self) -> Tensor:
        """`[..., channel]`. At a `strength` below zero it is next to nothing, and at one usual."""
        return self.expected * from_signed(self.strength())

    def short_term(self, data: Data, actual: Data) -> Data:
        """The data for changed media, whose change is cut off where the first carry-over ends."""
        return data | {"stocks": actual["stocks"] + data["early"] - actual["early"]}

    def columns_with_range(self, panel: Panel) -> list[str]:
        return []  # the media term has them

    def _stocks(self, data: Data) -> tuple[Tensor, Tensor]:
        """What the data's media built, and what is left from before, times `share`."""
        distance = (self.half_life().log()[..., None] - self.grid) / _BLUR
        by_life = self.share()[..., None] * (-0.5 * distance**2).softmax(-1)
        straight = self.straightness()
        by_curve = torch.stack(
            [(1 - straight) ** 2, 2 * straight * (1 - straight), straight**2], -1
        )
        weights = (by_curve[..., None] * by_life[..., None, :]).flatten(-2)
        built = torch.einsum("...ck,ckst->...cst", weights, data["stocks"])
        if not self._is_long:
            return built, torch.zeros_like(data["stocks"][:, 0])
        before = self.start()[..., None] * (by_curve[..., None] * self.before).sum(-2)
        return built, before[..., None] * (by_life @ data["left"])[..., None, :]

    def _gain(self, data: Data) -> Any:
        gain = data.get("gain", 1.0)
        if "demand" not in data:
            return gain
        elasticities = self._media[0].followers.elasticities()[..., self._rows, None, None]
        return gain * (elasticities * data["demand"][self._rows]).exp()


def _curved(media: Tensor) -> Tensor:
    """`[channel, curve, series, period]`."""
    return torch.stack([-(-media / scale).expm1() for scale in _CURVES], 1)


def _carried(curved: Tensor, kernels: Tensor) -> Tensor:
    """`[channel, curve and half-life, series, period]`."""
    padded = pad(curved.flatten(0, 2)[:, None], (kernels.shape[1] - 1, 0))
    stocks = conv1d(padded, kernels.flip(1)[:, None]).unflatten(0, curved.shape[:3])
    return stocks.transpose(2, 3).flatten(1, 2)
