"""What is known about a media term from outside the data: lift tests, and priors on ROI."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchdemand.core.component import Scratch, constant
from torchdemand.core.param import Param, params_of, substitute
from torchdemand.core.prior import Prior
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import choose, listing
from torchdemand.modules.likelihoods.base import Likelihood
from torchdemand.modules.media.lift_tests import Contrast, read_tests
from torchdemand.modules.what_if import WhatIf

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

    weight: Tensor  # [contrast, series, period]
    measured: Tensor  # [2, test]
    priors: Any

    def __init__(
        self,
        term: Any,
        panel: Panel,
        likelihood: Likelihood,
        tests: pd.DataFrame | None,
        priors: Mapping[str, Prior],
    ) -> None:
        super().__init__()
        contrasts, measured = list[Contrast](), np.zeros((2, 0))
        if tests is not None:
            contrasts, measured = read_tests(tests, panel, term.spend)
        self.channels = len(term.columns)
        self.tested, usable = len(contrasts), term.usable(panel)
        self.priors = nn.ModuleList(_checked(name, prior, term) for name, prior in priors.items())
        self.stated = [term.columns.index(name) for name in priors]
        for name, channel in zip(priors, self.stated, strict=True):
            spent = panel.array(term.spend[name])[usable].sum()
            contrasts.append(Contrast(channel, np.zeros(panel.shape), usable / -spent))
        self.arms = [(term.columns[each.channel], each.media) for each in contrasts]
        self._scratch = Scratch()
        self.log = getattr(likelihood, "log", False)
        size = likelihood.scale.unit[:, None]
        if self.log:
            target = panel.array(likelihood.target)
            size = np.where(target > 0, target, masked_mean(target, target > 0)[:, None])
        weight = np.stack([each.counted * size for each in contrasts])
        self.register_buffer("weight", constant(weight), persistent=False)
        self.register_buffer("measured", constant(measured), persistent=False)

    def log_density(self, what_if: WhatIf, coefficient: Param) -> Tensor:
        changes, (lift, error) = self._changes(what_if), self.measured
        tested = changes[..., : self.tested, :, :]
        effects = self.weight[: self.tested] * (tested.expm1() if self.log else tested)
        total = -0.5 * ((effects.sum((-2, -1)) - lift) / error).square().sum(-1)
        if not self.stated:
            return total
        roi, slope = self._roi(changes)
        for prior, each in zip(self.priors, roi.unbind(-1), strict=True):
            total = total + prior.distribution().log_prob(each)
        values = {param: param() for param in params_of(coefficient).values()}
        sizes = (
            x.reshape(*x.shape[: x.dim() - len(coefficient.shape)], -1, x.shape[-1])
            for x in (coefficient.start, coefficient())
        )
        ratio = torch.div(*(x.mean(-2)[..., self.stated] for x in sizes))
        moved = self._scaled(values, ratio)
        count = sum(param.shape[:-1].numel() for param in values if "channel" in param.dims)
        total = total + (slope.log() + count * ratio.log()).sum(-1)
        return total + _log_prior(moved) - _log_prior(values)

    def restate(self, what_if: WhatIf, coefficient: Param, values: dict[Param, Tensor]) -> None:
        """Rescale draws from the parameters' own priors, in place, so that ROI follows its own."""
        if not self.stated:
            return
        count = len(values[coefficient])
        own = params_of(coefficient).values()
        wanted = torch.stack([prior.distribution().sample((count,)) for prior in self.priors], -1)
        ratios = []
        for rows in torch.arange(count, device=wanted.device).split(16):
            with substitute({param: value[rows] for param, value in values.items()}):
                changes = self._changes(what_if)
            ratio = torch.zeros_like(wanted[rows])
            for _ in range(_NEWTON_STEPS if self.log else 1):
                roi, slope = self._roi(changes, ratio)
                ratio = ratio + (wanted[rows] - roi) / slope.clamp_min(1e-30)
            ratios.append(ratio.clamp_max(1e6))
        values |= self._scaled({param: values[param] for param in own}, torch.cat(ratios))

    def _changes(self, what_if: WhatIf) -> Tensor:
        """What each contrast does to the predictor, `[..., contrast, series, period]`."""

        def prepared() -> Callable[[], Tensor]:
            for name, _ in self.arms[self.tested :]:
                if len(readers := what_if.model._readers([name])) > 1:
                    raise ValueError(
                        f"Terms {listing(readers)} all read {name!r}, so a prior on its ROI cannot "
                        "stand for the prior of one of them. Use a lift test instead."
                    )
            arms = [(name, torch.from_numpy(media)) for name, media in self.arms]
            return what_if.each_change(arms)

        return self._scratch.keep("changes", what_if, prepared)().movedim(0, -3)

    def _roi(self, changes: Tensor, ratio: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each stated channel's ROI with its effect times `ratio`, and the derivative in that."""
        off, weight = changes[..., self.tested :, :, :], self.weight[self.tested :]
        change = off if ratio is None else off * ratio[..., None, None]
        effect, slope = (change.expm1(), off * change.exp()) if self.log else (change, off)
        return (weight * effect).sum((-2, -1)), (weight * slope).sum((-2, -1))

    def _scaled(self, values: dict[Param, Tensor], ratio: Tensor) -> dict[Param, Tensor]:
        factor = ratio.new_ones(*ratio.shape[:-1], self.channels)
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


def _checked(name: str, prior: Prior, term: Any) -> Prior:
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
