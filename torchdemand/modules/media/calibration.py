"""What is known about a media term from outside the data: lift tests, and priors on ROI."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchdemand.core.component import constant
from torchdemand.core.param import Param, params_of, substitute
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import choose
from torchdemand.modules.likelihoods.base import Likelihood
from torchdemand.modules.media.lift_tests import Contrast, read_tests

if TYPE_CHECKING:
    from torchdemand.modules.media.term import Media

_NEWTON_STEPS = 30


class Calibration(nn.Module):
    """A log density on a media term's parameters, which joins the posterior.

    A lift test adds N(lift; the model's lift, standard_error²). A prior on ROI takes the place of
    the prior on the overall size t of the channel's coefficients θ: their prior p(θ) becomes
    p(θ t₀/t) (t₀/t)^dim(θ), which is flat in log t, times p(ROI) dROI/dlog t. So ROI has exactly
    the stated prior, whatever the curves are.

    Under a log target, effects are shares of the observed target, so that none of this depends on
    the other terms.
    """

    media: Tensor  # [arm, channel, series, period]: the data, then the other arms
    weight: Tensor  # [contrast, series, period]
    measured: Tensor  # [2, test]
    priors: Any

    def __init__(
        self,
        term: "Media",
        panel: Panel,
        likelihood: Likelihood,
        tests: pd.DataFrame | None,
        priors: Mapping[str, Prior],
    ) -> None:
        super().__init__()
        contrasts, measured = list[Contrast](), np.zeros((2, 0))
        if tests is not None:
            contrasts, measured = read_tests(tests, panel, term.spend)
        self.tested, usable = len(contrasts), term.usable(panel)
        self.priors = nn.ModuleList(_checked(name, prior, term) for name, prior in priors.items())
        self.stated = [term.columns.index(name) for name in priors]
        for name, channel in zip(priors, self.stated, strict=True):
            spent = panel.array(term.spend[name])[usable].sum()
            contrasts.append(Contrast(channel, np.zeros(panel.shape), usable / -spent))

        # Channels do not interact, so one arm serves a test of each.
        self.channels = [each.channel for each in contrasts]
        self.arms = [self.channels[: i + 1].count(c) for i, c in enumerate(self.channels)]
        self.arms = self.arms[: self.tested]
        data = np.stack([np.nan_to_num(panel.array(name)) for name in term.columns])
        media = np.stack([data] * (1 + max(self.arms, default=0)))
        for arm, each in zip(self.arms, contrasts, strict=False):
            media[arm, each.channel] = each.media
        self.log = getattr(likelihood, "log", False)
        size = likelihood.scale.unit[:, None]
        if self.log:
            target = panel.array(likelihood.target)
            size = np.where(target > 0, target, masked_mean(target, target > 0)[:, None])
        weight = np.stack([each.counted * size for each in contrasts])
        self.register_buffer("media", constant(media) / term.scale, persistent=False)
        self.register_buffer("weight", constant(weight), persistent=False)
        self.register_buffer("measured", constant(measured), persistent=False)

    def log_density(self, term: "Media") -> Tensor:
        parts = [term.weighted(term._scaled_data(arm)) for arm in self.media]
        lift, error = self.measured
        total = torch.zeros_like(parts[0][..., 0, 0, 0])
        for index, (arm, channel) in enumerate(zip(self.arms, self.channels, strict=False)):
            change = parts[arm].select(-3, channel) - parts[0].select(-3, channel)
            effect = (self.weight[index] * (change.expm1() if self.log else change)).sum((-2, -1))
            total = total - 0.5 * ((effect - lift[index]) / error[index]) ** 2
        if not self.stated:
            return total
        roi, slope = self._roi(parts[0])
        for prior, each in zip(self.priors, roi.unbind(-1), strict=True):
            total = total + prior.distribution().log_prob(each)
        values = {param: param() for param in params_of(term.coefficient).values()}
        sizes = (
            x.reshape(*x.shape[: x.dim() - len(term.coefficient.shape)], -1, x.shape[-1])
            for x in (term.coefficient.start, term.coefficient())
        )
        ratio = torch.div(*(x.mean(-2)[..., self.stated] for x in sizes))
        moved = self._scaled(values, ratio)
        count = sum(param.shape[:-1].numel() for param in values if "channel" in param.dims)
        total = total + (slope.log() + count * ratio.log()).sum(-1)
        return total + _log_prior(moved) - _log_prior(values)

    def restate(self, term: "Media", values: dict[Param, Tensor]) -> None:
        """Rescale draws from the parameters' own priors, in place, so that ROI follows its own."""
        if not self.stated:
            return
        count = len(values[term.coefficient])
        own = params_of(term.coefficient).values()
        wanted = torch.stack([prior.distribution().sample((count,)) for prior in self.priors], -1)
        data, ratios = term._scaled_data(self.media[0]), []
        for rows in torch.arange(count, device=wanted.device).split(16):
            with substitute({param: value[rows] for param, value in values.items()}):
                parts = term.weighted(data)
            ratio = torch.zeros_like(wanted[rows])
            for _ in range(_NEWTON_STEPS if self.log else 1):
                roi, slope = self._roi(parts, ratio)
                ratio = ratio + (wanted[rows] - roi) / slope.clamp_min(1e-30)
            ratios.append(ratio.clamp_max(1e6))
        values |= self._scaled({param: values[param] for param in own}, torch.cat(ratios))

    def _roi(self, parts: Tensor, ratio: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each stated channel's ROI with its effect times `ratio`, and the derivative in that."""
        own, weight = parts[..., self.stated, :, :], self.weight[self.tested :]
        change = -own if ratio is None else -own * ratio[..., None, None]
        effect, slope = (change.expm1(), -own * change.exp()) if self.log else (change, -own)
        return (weight * effect).sum((-2, -1)), (weight * slope).sum((-2, -1))

    def _scaled(self, values: dict[Param, Tensor], ratio: Tensor) -> dict[Param, Tensor]:
        factor = ratio.new_ones(*ratio.shape[:-1], self.media.shape[1])
        factor[..., self.stated] = ratio
        return {
            param: value * factor[(..., *[None] * (len(param.shape) - 1), slice(None))]
            if "channel" in param.dims
            else value
            for param, value in values.items()
        }


def _log_prior(values: dict[Param, Tensor]) -> Tensor:
    with substitute(values):
        return torch.stack([param.log_prior(value) for param, value in values.items()]).sum(0)


def _checked(name: str, prior: Prior, term: "Media") -> Prior:
    if choose("channel in roi_priors", name, dict(zip(term.columns, term.signs, strict=True))) <= 0:
        raise ValueError(f"A prior on the ROI of {name!r} needs that channel's sign to be '+'.")
    if not isinstance(prior, Prior) or prior._is_learned():
        raise TypeError(f"The ROI of {name!r} needs a prior with fixed arguments, not {prior!r}.")
    lower, upper = prior._support()
    if lower != 0 or upper.isfinite():
        raise ValueError(
            f"The ROI of {name!r} needs a prior on all positive numbers, such as LogNormal or "
            "Gamma."
        )
    return prior._copy()
