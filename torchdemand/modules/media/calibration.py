"""What is known about a media term from outside the data: lift tests, and priors on ROI."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchdemand.core.component import Scratch, constant, copy_of
from torchdemand.core.param import Param, substitute
from torchdemand.core.prior import Prior, support_limits
from torchdemand.data.panel import Panel
from torchdemand.errors import choose, listing
from torchdemand.modules.likelihoods.base import Likelihood
from torchdemand.modules.media.effect_size import log_size_correction, resized, target_per_predictor
from torchdemand.modules.media.lift_tests import Contrast, read_tests
from torchdemand.modules.media.money import money, unit_values
from torchdemand.modules.what_if import WhatIf

_NEWTON_STEPS = 30


class Calibration(nn.Module):
    """A log density on a media term's parameters, which is added to the log posterior.

    A lift test adds N(lift; the model's lift, standard_error²). A prior on ROI takes the place of
    the prior on the overall size t of the channel's coefficients, as p(ROI) dROI/dlog t.

    Under a log target, effects are shares of the observed target, so that none of this depends on
    the other terms.
    """

    weight: Tensor  # [contrast, series, period]
    measured: Tensor  # [2, test] the lifts and their standard errors
    chosen: Tensor  # [channel] true if the channel has a prior on its ROI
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
            contrasts, measured = read_tests(tests, panel, term.channel_specs)
        self.test_count, usable = len(contrasts), term.usable(panel)
        checked = [_checked_roi_prior(name, prior, term) for name, prior in priors.items()]
        self.priors = nn.ModuleList(checked)
        names, paid = list(term.channel_specs), money(term.channel_specs.values(), panel)
        self.roi_channels = [names.index(name) for name in priors]
        value = 1.0 if term.unit_value is None else unit_values(term.unit_value, panel)
        for name, channel in zip(priors, self.roi_channels, strict=True):
            spent = paid[name][usable].sum()
            contrasts.append(Contrast(channel, np.zeros(panel.shape), usable * value / -spent))
        #: The channels that have a test or a prior.
        self.channels = list(dict.fromkeys(names[each.channel] for each in contrasts))
        exposures = [each.exposure for each in term.channel_specs.values()]
        self.counterfactuals = [(exposures[each.channel], each.media) for each in contrasts]
        self._scratch = Scratch()
        self.log = getattr(likelihood, "log", False)
        size = target_per_predictor(panel, likelihood)
        weight = np.stack([each.counted * size for each in contrasts])
        self.register_buffer("weight", constant(weight), persistent=False)
        chosen = torch.from_numpy(np.isin(names, list(priors)))
        self.register_buffer("chosen", chosen, persistent=False)
        self.register_buffer("measured", constant(measured), persistent=False)

    def log_density(self, what_if: WhatIf, coefficient: Param) -> Tensor:
        changes, (lift, error) = self._changes(what_if), self.measured
        tested = changes[..., : self.test_count, :, :]
        effects = self.weight[: self.test_count] * (tested.expm1() if self.log else tested)
        total = -0.5 * ((effects.sum((-2, -1)) - lift) / error).square().sum(-1)
        if not self.roi_channels:
            return total
        roi, slope = self._roi(changes)
        for prior, each in zip(self.priors, roi.unbind(-1), strict=True):
            total = total + prior.distribution().log_prob(each)
        return total + slope.log().sum(-1) + log_size_correction(coefficient, self.chosen)

    def rescale_draws(
        self, what_if: WhatIf, coefficient: Param, values: dict[Param, Tensor]
    ) -> None:
        """Rescale draws from the parameters' own priors, in place, to follow the priors on ROI."""
        if not self.roi_channels:
            return
        count = len(values[coefficient])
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
        factor = wanted.new_ones(count, len(self.chosen))
        factor[:, self.roi_channels] = torch.cat(ratios)
        values |= resized(coefficient, values, factor)

    def _changes(self, what_if: WhatIf) -> Tensor:
        """What each contrast does to the predictor, `[..., contrast, series, period]`."""

        def prepared() -> Callable[[], Tensor]:
            for name, _ in self.counterfactuals[self.test_count :]:
                if len(readers := what_if.model.terms_reading([name])) > 1:
                    raise ValueError(
                        f"Terms {listing(readers)} all read {name!r}, so a prior on its ROI cannot "
                        "stand for the prior of one of them. Use a lift test instead."
                    )
            arms = [(name, torch.from_numpy(media)) for name, media in self.counterfactuals]
            return what_if.each_change(arms)

        return self._scratch.keep("changes", what_if, prepared)().movedim(0, -3)

    def _roi(self, changes: Tensor, ratio: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The ROI of the `roi_channels` with their effects times `ratio`, and dROI/d`ratio`."""
        off, weight = changes[..., self.test_count :, :, :], self.weight[self.test_count :]
        change = off if ratio is None else off * ratio[..., None, None]
        effect, slope = (change.expm1(), off * change.exp()) if self.log else (change, off)
        return (weight * effect).sum((-2, -1)), (weight * slope).sum((-2, -1))


def log_evidence(term: Any, what_if: WhatIf, exposure: Tensor | None) -> Tensor:
    """The log density of a media term's lift tests and ROI priors, given `RoiPool.exposure`."""
    parts = []
    if hasattr(term, "calibration"):
        parts += [term.calibration.log_density(what_if, term.coefficient)]
    if exposure is not None and term.pooled:
        parts += [term.pool.log_density(term, exposure)]
    return sum(parts[1:], parts[0])


def _checked_roi_prior(name: str, prior: Prior, term: Any) -> Prior:
    signs = dict(zip(term.channel_specs, term.signs, strict=True))
    sign = choose("channel in roi_priors", name, signs)
    if name not in term.spend:
        raise ValueError(f"Channel {name!r} is organic, so it has no ROI to give a prior.")
    if sign <= 0:
        raise ValueError(f"A prior on the ROI of {name!r} needs that channel's sign to be '+'.")
    if not isinstance(prior, Prior) or prior.learns_hyperparameters():
        raise TypeError(f"The ROI of {name!r} needs a prior with fixed arguments, not {prior!r}.")
    lower, upper = support_limits(prior)
    if lower != 0 or upper.isfinite():
        raise ValueError(
            f"The ROI of {name!r} needs a prior on all positive numbers, such as LogNormal or "
            "Gamma."
        )
    return copy_of(prior)
